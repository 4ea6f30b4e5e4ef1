import copy
import math
import pickle

import pytest
import torch

import malgpro
from malgpro.analysis.sensitivity import sensitivities
from malgpro.problems import LQR, Execution, Merton
from malgpro.problems.design import Design


class Steer(malgpro.Problem):
    """dx = u dt + √variance dw, min ∫ ½u² dt + weight · E (x_T − 2)². The best u is constant."""

    def __init__(self, cap=10.0, variance=0.25, weight=1.0, horizon=1.0, x0=0.0, risk=None):
        super().__init__(x0=[x0], horizon=horizon, control_dim=1, constraint=malgpro.Box(-cap, cap), risk=risk)
        self.cap, self.variance, self.weight, self.half_weight = cap, variance, weight, weight / 2
        self.count, self.unused = 3, 0.7

    def drift(self, t, x, u):
        return u

    def diffusion(self, t, x, u):
        return x.new_ones(1, 1) * math.sqrt(self.variance)

    def running_cost(self, t, x, u):
        return 0.5 * u[0] ** 2

    def terminal_cost(self, x):
        return (self.weight / 2 + self.half_weight) * (x[0] - 2) ** 2


def best(cap=10.0, variance=0.25, weight=1.0, horizon=1.0, x0=0.0):
    u = min(cap, 2 * weight * (2 - x0) / (1 + 2 * weight * horizon))
    return horizon * u**2 / 2 + weight * ((x0 + u * horizon - 2) ** 2 + variance * horizon)


def difference(function, given, name, step):
    return (function(**given | {name: given[name] + step}) - function(**given | {name: given[name] - step})) / 2 / step


def solved(problem, names, paths=4096, **keywords):
    return sensitivities(problem, malgpro.solve(problem, **{"dt": 0.1} | keywords), names, paths=paths)


def assert_near(found, expected, share=0.01):
    assert float(found.value) == pytest.approx(expected, rel=share)
    assert float(found.stderr) < share * abs(expected)


def test_mertons_closed_forms():
    found = solved(Merton(premium=0.08, volatility=0.4), ["premium", "volatility", "x0", "rate"], dt=None)
    for name, expected in {"premium": 0.5, "volatility": -0.1, "x0": 1.0, "rate": 1.0}.items():
        assert_near(found[name], expected)
    assert found["premium"].value.shape == (1,) and isinstance(found["rate"].value, float)


@pytest.mark.parametrize("cap", [0.9, 10.0])
def test_what_the_constructor_and_plain_python_derive_moves_too(cap):
    given = {"cap": cap, "variance": 0.25, "weight": 1.0, "horizon": 1.0, "x0": 0.0}
    names = list(given)[cap > 1 :]
    problem = Steer(**given)
    found = solved(problem, names)
    for name in names:
        assert_near(found[name], difference(best, given, name, 1e-5))
    assert (problem.cap, problem.constraint.high, problem.horizon) == (cap, cap, 1.0)


def test_what_was_set_after_construction_stays_and_can_be_named():
    problem = Steer()
    problem.constraint = malgpro.Box(0, 0.9)
    found = solved(copy.deepcopy(problem), ["weight", "constraint.high"])
    for name, key in [("weight", "weight"), ("constraint.high", "cap")]:
        assert_near(found[name], difference(best, {"cap": 0.9, "weight": 1.0}, key, 1e-5))


def test_a_number_at_the_edge_of_its_range():
    class Fee(Steer):
        def __init__(self, fee=0.0):
            assert fee >= 0
            super().__init__()
            self.fee = fee

        def running_cost(self, t, x, u):
            return 0.5 * u[0] ** 2 + self.fee * u[0]

    assert_near(solved(Fee(), "fee")["fee"], 4 / 3)


def test_a_budget_and_a_risk_measure():
    def optimum(shares, variance):
        urgency = math.sqrt(1e-6 * variance / 2.5e-6)
        return 2.5e-6 * shares**2 * urgency / math.tanh(60 * urgency)

    given = {"shares": 5e5, "variance": 0.144}
    found = solved(Execution(), [*given, "risk.weight"], dt=0.25)
    for name, value in given.items():
        assert_near(found[name], difference(optimum, given, name, 1e-5 * value), 0.02)
    assert_near(found["risk.weight"], optimum(**given) / 2e-6, 0.02)


class Fenced(Steer):
    def __init__(self, fence=0.4, goal=0.3):
        super().__init__()
        self.fence, self.goal = fence, goal

    def running_cost(self, t, x, u):
        return 0.5 * u[0] ** 2 + 10 * (x[0] - 1) ** 2

    def path_constraints(self, t, x, u):
        return x - self.fence

    def terminal_equalities(self, x):
        return x - self.goal


@pytest.mark.parametrize(
    ("make", "given"),
    [(Fenced, {"fence": 0.4, "goal": 0.3}), (lambda **k: Steer(**k, risk=malgpro.CVaR(0.9)), {"variance": 0.25})],
)
def test_it_agrees_with_solving_again(make, given):
    found = solved(make(**given), list(given), dt=0.05)
    for name in given:
        again = difference(
            lambda **k: malgpro.solve(make(**k), dt=0.05, interpolation="constant").objective, given, name, 0.01
        )
        assert_near(found[name], again, 0.02)


def test_a_feedback():
    class Regulate(Steer):
        def running_cost(self, t, x, u):
            return 0.5 * (x[0] ** 2 + u[0] ** 2)

        def terminal_cost(self, x):
            return 0 * x[0]

    problem = Regulate(x0=1.0)
    found = solved(problem, ["x0", "variance"], control=malgpro.LinearFeedback(problem), dt=0.02)
    assert_near(found["x0"], math.tanh(1), 0.02)
    assert_near(found["variance"], math.log(math.cosh(1)) / 2, 0.03)  # An open-loop control would have 0.25.


def test_a_matrix_takes_one_sweep(monkeypatch):
    monkeypatch.setattr("malgpro.analysis.sensitivity._by_differences", None)
    problem = LQR(dim=3)
    found, direction = solved(problem, "A", dt=0.02)["A"], torch.arange(9.0).double().view(3, 3)

    def optimum(step):
        moved, trainer = LQR(A=problem.A + step * direction, B=problem.B), malgpro.Trainer(dt=0.02)
        return trainer.evaluate(moved, trainer.fit(moved).control).objective

    assert (found.value * direction).sum() == pytest.approx(difference(optimum, {"step": 0}, "step", 1e-3), rel=0.01)


def test_a_long_initial_state_takes_one_sweep(monkeypatch):
    monkeypatch.setattr("malgpro.analysis.sensitivity._by_differences", None)
    problem = LQR(A=torch.zeros(5, 5), B=1.0, R=1.0, x0=torch.arange(5.0))
    found = sensitivities(problem, malgpro.solve(problem, dt=0.1), "x0", paths=128)
    torch.testing.assert_close(found["x0"].value, problem.x0 * math.tanh(1), rtol=0.01, atol=1e-6)


def test_a_tensor_that_passes_through_python_loses_nothing():
    class Listed(Steer):
        def __init__(self):
            super().__init__()
            self.parts = torch.full((5,), 0.05)

        def diffusion(self, t, x, u):
            return x.new_ones(1, 1) * math.sqrt(sum(self.parts.tolist()))

    torch.testing.assert_close(solved(Listed(), "parts")["parts"].value, torch.ones(5).double(), rtol=0.01, atol=0)


def test_the_time_of_a_switch():
    class Toll(Steer):
        until = 0.503

        def running_cost(self, t, x, u):
            return 0.5 * u[0] ** 2 + 2.0 * (t < self.until)

    found = solved(Toll(), "until", dt=0.01)["until"]
    assert abs(found.value - 2) < 0.15 and found.stderr < 0.15


def test_a_kink_that_holds_the_optimum_is_reported():
    class Stuck(Steer):
        usual = 0.0

        def running_cost(self, t, x, u):
            return 10 * (u[0] - self.usual).abs()

    with pytest.warns(malgpro.MalgproWarning, match="kink"):
        found = solved(Stuck(), "usual")["usual"]
    assert abs(found.value - -4) < found.stderr


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("wieght", "unknown.*Did you mean weight"),
        ("count", "integer"),
        ("unused", "does not affect the objective: nothing"),
        ("constraint", "constraint.low, constraint.high"),
        (3, "by name"),
    ],
)
def test_a_bad_name_is_explained(name, message):
    with pytest.raises(malgpro.InputError, match=message):
        solved(Steer(), [name])


def test_a_limit_that_does_not_bind_has_none():
    with pytest.warns(malgpro.MalgproWarning, match="cap does not affect the objective at this optimum"):
        assert solved(Steer(cap=1.5), "cap")["cap"] == (0, 0)


def test_the_result_must_be_that_of_the_problem(tmp_path):
    malgpro.solve(Steer(), dt=0.1).save(tmp_path)
    result = malgpro.load(tmp_path)
    assert_near(sensitivities(Steer(), result, "variance")["variance"], 1.0)
    with pytest.warns(malgpro.MalgproWarning, match="changed since the fit"):
        sensitivities(Steer(weight=2.0), result, "variance")
    with pytest.raises(malgpro.InputError, match="another problem"):
        sensitivities(Merton(), result, "rate")


def test_a_problem_pickles_whatever_it_was_built_with():
    class Local(float):
        pass

    assert pickle.loads(pickle.dumps(Merton(rate=Local(0.01)))).rate == 0.01


def test_a_bound_that_depends_on_the_time():
    class Limited(Steer):
        limit = 0.9

        def control_bounds(self, t, x):
            return None, self.limit + 0 * t

    assert_near(solved(Limited(), "limit")["limit"], difference(best, {"cap": 0.9}, "cap", 1e-5))


def test_a_design_is_held_or_follows_its_bound():
    class Sized(Steer):
        def __init__(self, most):
            super().__init__()
            self.most, self.price, self.boost = most, 1.0, Design(0.0, high=most)

        def drift(self, t, x, u):
            return u + self.boost

        def running_cost(self, t, x, u):
            return 0.5 * u[0] ** 2 + self.price * self.boost

    # The cost is boost + (2 − boost)² / 3 + a constant, which is least at a boost of ½.
    assert_near(solved(Sized(1.0), "price")["price"], 0.5)
    assert_near(solved(Sized(0.2), "most")["most"], 1 - 2 * 1.8 / 3)


def test_the_threshold_of_an_indicator_and_the_rate_of_a_jump():
    class Deadline(Steer):
        goal, rate = 1.0, 0.5

        def jump_rate(self, t, x, u):
            return self.rate * torch.ones_like(x)

        def jump(self, t, x, u, z):
            return -0.3 * torch.ones_like(x)[None]

        def terminal_cost(self, x):
            return 3 * (x[0] < self.goal).double()

    def optimum(goal, rate):
        u, counts = torch.linspace(0, 2, 2001, dtype=torch.float64)[:, None], torch.arange(11.0)
        chances = torch.distributions.Binomial(1000, rate / 1000).log_prob(counts).exp().double()
        return float((u[:, 0] ** 2 / 2 + 3 * torch.special.ndtr((goal - u + 0.3 * counts) / 0.5) @ chances).min())

    given = {"goal": 1.0, "rate": 0.5}
    for name, found in solved(Deadline(), list(given), None).items():
        assert_near(found, difference(optimum, given, name, 0.02), 0.05)
