import copy
import math
import pickle

import pytest
import torch
from scipy import stats

import malgpro
from malgpro import Box, InputError, Trainer, solve
from malgpro.problems.design import Design
from tests.engineering import Arrival, Capacity, Integrator


def test_a_capacity_is_chosen_with_the_control():
    problem = Capacity()
    result = solve(problem)
    assert result.converged and result.objective == pytest.approx(-9.864447, rel=1e-3)
    assert float(result.design["capacity"]) == pytest.approx(5.337245, rel=2e-3)
    assert float(result.control(0.5)) == pytest.approx(3, rel=2e-3)
    assert problem.capacity.item() == 1 and problem.capacity.grad is None
    assert result.history[0].design["capacity"] == 1 and result.history[-1].design == result.design
    assert Trainer().evaluate(problem, result.control).objective == pytest.approx(result.objective, rel=1e-3)


def test_a_design_stops_at_its_bound():
    result = solve(Capacity(high=4), dt=0.25)
    rate = float(result.control(0.5))
    assert result.converged and result.design["capacity"] == 4 and result.projected_gradient < 0.1
    assert rate == pytest.approx(4 * stats.norm.cdf((2 - rate) / 0.5), rel=5e-3)


@pytest.mark.parametrize("start", [0.1, 20.0])
def test_a_free_horizon(start):
    problem = Arrival(start)
    result = solve(problem)
    horizon = float(result.design["horizon"])
    assert result.converged and result.objective == pytest.approx(3.803718, rel=2e-3)
    assert horizon == pytest.approx(0.975978, rel=2e-3)
    assert result.control.horizon == pytest.approx(horizon) == result.dt * result.steps
    assert Trainer().evaluate(problem, result.control).objective == pytest.approx(3.803718, rel=2e-3)


def test_the_least_time_under_a_constraint():
    problem = Integrator(horizon=Design(3.0), constraint=Box(-2, 2))
    problem.running_cost, problem.terminal_equalities = (lambda t, x, u: 1 + 0 * t), (lambda x: x - 1)
    result = solve(problem)
    assert result.converged and float(result.design["horizon"]) == pytest.approx(0.5, rel=2e-3)
    assert float(result.multipliers.terminal_equalities) == pytest.approx(-0.5, rel=0.01)


class Sized(Integrator):
    """The terminal cost is `cost(self, x)`."""

    def __init__(self, cost, size=None):
        super().__init__()
        self.cost, self.size = cost, Design(1.0, low=0.1) if size is None else size

    def terminal_cost(self, x):
        return self.cost(self, x[0])


def test_designs_in_a_list_and_in_other_units():
    def cost(self, x):
        return (self.size[0] / 1e6 - 2) ** 2 + ((1e3 * self.size[1] - torch.tensor([1.0, 3.0])) ** 2).sum() - x

    design = solve(Sized(cost, [Design(1e5), Design([0.0, 0.0], high=[1, 2e-3])]), dt=0.25).design
    assert [float(design["size.0"]), *design["size.1"].tolist()] == pytest.approx([2e6, 1e-3, 2e-3], rel=1e-3)


def test_a_fit_with_a_design_resumes_bit_for_bit(tmp_path):
    def stop(run):
        if len(run.history) == 9:
            run.stop()

    solve(Capacity(), dt=0.25, callbacks=[malgpro.Checkpoint(tmp_path), stop])
    resumed, whole = solve(Capacity(), dt=0.25, resume=tmp_path), solve(Capacity(), dt=0.25)
    assert resumed.design == whole.design and resumed.control.values.equal(whole.control.values)


OUTSIDE = Design(1.0)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda self, x: self.size + x * math.sqrt(self.size.item()), "torch.sqrt"),
        (lambda self, x: self.size + x * self.size.detach(), "detach"),
        (lambda self, x: x, "No method"),
        (lambda self, x: x * self.size * OUTSIDE, "not part of the problem"),
    ],
)
def test_a_lost_derivative_is_refused(cost, message):
    with pytest.raises(InputError, match=message):
        solve(Sized(cost))


def test_a_switching_time_is_refused():
    class Switching(Sized):
        def drift(self, t, x, u):
            return u + (t < self.size / 2)

    with pytest.raises(InputError, match="sigmoid"):
        solve(Switching(lambda self, x: self.size**2 - x))


@pytest.mark.parametrize(
    "use",
    [lambda size: 2 * size, math.sqrt, lambda size: Box(0, size), lambda size: Integrator(x0=size)],
)
def test_a_design_that_a_constructor_would_freeze_is_refused(use):
    class Frozen(Capacity):
        def __init__(self):
            super().__init__()
            self.derived = use(self.capacity)

    with pytest.raises(InputError, match="Design"):
        Frozen()


def test_what_is_computed_outside_the_problem_is_refused():
    with pytest.raises(InputError, match="computed from a Design once"):
        solve(Sized(lambda self, x: self.size * x, 2 * Design(1.0)))
    with pytest.raises(InputError, match="Budget needs a fixed horizon"):
        solve(Arrival(constraint=malgpro.Budget(1.0)))


def test_a_design_survives_copying():
    for copied in (copy.deepcopy(Capacity(high=4)), pickle.loads(pickle.dumps(Capacity(high=4)))):
        assert repr(copied.capacity) == "Design(1.0, low=0.0, high=4.0)"
