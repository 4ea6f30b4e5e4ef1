import math

import numpy as np
import pytest
import torch
from torch.distributions import Normal, Uniform

import malgpro
from malgpro import DynamicProgramming
from malgpro.dynamic.quadrature import quadrature
from malgpro.dynamic.trials import Trials
from malgpro.problems import Generator, MaxCall, Pricing, Put, Reservoir, Ruin, Storage
from tests import stages
from tests.real_models import deadline, queue, steered
from tests.stages import american, riccati, staged

slow = pytest.mark.slow


def solve(problem, **keywords):
    return malgpro.solve(problem, solver=DynamicProgramming(), **keywords)


@pytest.mark.parametrize(
    ("make", "best"),
    [
        (Reservoir, 58.607),
        (Generator, 52.142),
        (staged, riccati(5)),
        (stages.cake, 2.9897),
        pytest.param(Put, 4.478, marks=slow),
        pytest.param(MaxCall, 13.902, marks=slow),
        pytest.param(Storage, 5734, marks=slow),
        pytest.param(stages.whole_orders, 4.395, marks=slow),
        pytest.param(lambda: stages.hydro(10.0), 154.455, marks=slow),
        pytest.param(stages.regulator, 0.125, marks=slow),
        pytest.param(stages.drift_control, 1.5, marks=slow),
        pytest.param(stages.late_tariff, 200 * 0.995**183, marks=slow),
        pytest.param(queue, 0.713068, marks=slow),
        pytest.param(Pricing, 6.0004, marks=slow),
    ],
)
def test_it_comes_within_half_a_percent_and_its_stated_error(make, best):
    result = solve(make())
    assert result.converged and result.engine == "fused" and result.objective == pytest.approx(best, rel=0.005)
    assert abs(result.objective - best) <= 1.5 * result.errors.total + 2e-4 * best


@slow
@pytest.mark.parametrize("seed", [0, 3])  # With the second, noise hides much of the time step's bias.
def test_beside_an_absorbing_wall_the_stated_error_holds(seed):
    result = solve(Ruin(), seed=seed)
    assert abs(result.objective - 0.093310) <= result.errors.total < 0.003


@slow
def test_a_fixed_charge_for_ordering_gives_an_s_s_rule():
    result = malgpro.solve(stages.reorder())
    assert result.solver == "DynamicProgramming" and result.objective == pytest.approx(35.022, rel=0.005)
    assert result.control(0, [[0.0], [6.0], [7.0]])[:, 0].tolist() == [40, 34, 0]


def lot_sizing(constraint):
    """322.5: one order of 100 covers all 50 stages."""

    def cost(t, x, u, w):
        left = x[0] + u[0] - 2
        return 200 * (u[0] > 0) + 0.05 * left.relu() + 20 * (-left).relu()

    return certain(horizon=50, constraint=constraint, transition=lambda t, x, u, w: (x + u - 2).relu(), stage_cost=cost)


def certain(**parts):
    return staged(**{"x0": [0.0], "disturbance": None, "transition": lambda t, x, u, w: x} | parts)


def test_a_large_order_is_found_in_an_open_range():
    result = solve(lot_sizing(malgpro.Box(0, integer=True)))
    assert result.objective == pytest.approx(322.5) and "best policy" in result.message


def tiers(unit):
    price = lambda t, x, u, w: u[0] / unit * torch.where(u[0] <= 6 * unit, 10.0, 0.5)  # noqa: E731
    return certain(horizon=3, sense="max", constraint=malgpro.Box(0, 100 * unit), stage_cost=price)


def bonus(deviation=0.0, whole=False):
    """12.7 with no noise: a stock of 37.3 at the end earns 50, and a unit costs 1."""
    return certain(
        horizon=3,
        sense="max",
        constraint=malgpro.Box(0, 100, integer=whole),
        disturbance=Normal(0.0, deviation) if deviation else None,
        transition=lambda t, x, u, w: x + u + w,
        stage_cost=lambda t, x, u, w: -u[0],
        terminal_cost=lambda x: 50.0 * (x[0] >= 37.3),
    )


@pytest.mark.parametrize(
    ("make", "best"),
    [
        (lambda: tiers(1000), 180),
        (bonus, 12.7),
        pytest.param(lambda: bonus(1e-4), 12.7, marks=slow),
        pytest.param(lambda: lot_sizing(malgpro.Box(0)), 322.5, marks=slow),
    ],
)
def test_a_jump_leaves_no_claim_to_be_the_best(make, best):
    result = solve(make())
    assert result.objective == pytest.approx(best, rel=0.02) and "a better policy may lie between" in result.message
    assert result.converged and result.errors.optimisation is None and result.accuracy is None


@slow
@pytest.mark.parametrize("rain", [0.0, 1.0])
def test_an_edge_is_seen_from_an_empty_start_and_after_a_noisy_season(rain):
    store = staged(
        x0=[0.0],
        horizon=5,
        sense="max",
        disturbance=Uniform(0.0, 1.0),
        control_bounds=lambda t, x: (0 * x, x),
        transition=lambda t, x, u, w: x - u + 1 + rain * (t < 3) * w,
        stage_cost=lambda t, x, u, w: u[0],
        terminal_cost=lambda x: 5.0 * (x[0] >= 2.3),
    )
    assert solve(store).errors.optimisation is None


def test_a_jump_between_whole_numbers_is_no_edge():
    result = solve(bonus(whole=True))
    assert result.objective == pytest.approx(12) and result.errors.total == pytest.approx(0)


@slow
def test_a_jump_that_noise_blurs_is_no_edge():
    assert solve(bonus(5.0), tolerance=0.02).errors.optimisation is not None


def filling(level, rain):
    """Buying the `level` earns 50 less that, whatever it rains."""
    return staged(
        x0=[0.0],
        horizon=1,
        sense="max",
        constraint=malgpro.Box(0, 100),
        disturbance=Uniform(0.0, rain),
        transition=lambda t, x, u, w: x + u + w,
        stage_cost=lambda t, x, u, w: -u[0],
        terminal_cost=lambda x: 50.0 * (x[0] >= level),
    )


@slow
def test_a_far_reward_is_found_and_two_rounds_that_agree_by_chance_do_not_end_the_fit():
    result = solve(filling(37.3, 8.0))
    assert abs(result.objective - 12.7) <= result.errors.total < 0.2


@slow
def test_a_jump_that_two_states_must_cross_together_is_an_edge():
    both = certain(
        x0=[0.0, 0.0],
        horizon=1,
        sense="max",
        constraint=malgpro.Box(0, 100),
        transition=lambda t, x, u, w: x + u,
        stage_cost=lambda t, x, u, w: -0.1 * u[0],
        terminal_cost=lambda x: 50.0 * (x >= 97.3).all(),
    )
    assert solve(both).errors.total is None


def test_a_jump_where_the_grid_is_coarse_is_an_edge():
    assert solve(filling(49.0, 8.0)).errors.total is None


@pytest.mark.parametrize(("unit", "origin"), [(1.0, 0.0), (0.5, 0.25)])
def test_a_reward_that_needs_a_long_run_of_right_choices(unit, origin):
    def count(t, x, u, w):
        run = (x - origin) / unit
        return origin + unit * torch.where(u == 1 + run % 2, run + 1, 0 * run).clamp(max=14)

    streak = certain(
        x0=[origin],
        horizon=40,
        sense="max",
        constraint=malgpro.Box(0, 2, integer=True),
        transition=count,
        stage_cost=lambda t, x, u, w: 5.0 * (x[0] >= origin + 14 * unit) - 0.1 * (u[0] > 0),
    )
    assert solve(streak).objective == pytest.approx(26 * 5 - 0.1 * 39)


def test_a_disturbance_that_matters_at_one_stage_alone():
    """Each stage has a bill of 1 with a chance of 0.1. One offers a project that costs 30 and returns 100 w."""
    project = certain(
        horizon=20,
        sense="max",
        disturbance=Uniform(0.0, 1.0),
        constraint=malgpro.Box(0, 1, integer=True),
        stage_cost=lambda t, x, u, w: u[0] * torch.where(t == 7, 100 * w[0] - 30, -1.0) - 1.0 * (w[0] < 0.1),
    )
    result = solve(project)
    assert result.converged and abs(result.objective - 18) <= 1.5 * result.errors.total < 0.2


@slow
def test_a_step_keeps_a_noise_that_acts_at_one_time_alone():
    """Waiting costs 0.1 a step, and the shock of t = 0.35 adds 1 to the mean of x²."""
    shocked = american(
        x0=[0.0],
        discount_rate=0.0,
        drift=lambda t, x, u: 0 * x,
        diffusion=lambda t, x, u: 20**0.5 * ((t - 0.35).abs() < 0.01) + 0 * x,
        stopping_cost=lambda t, x: x[0] ** 2 + 3 - 2 * t,
    )
    with pytest.warns(malgpro.MalgproWarning, match="max_iterations=1"):
        assert not solve(shocked, dt=0.05, max_iterations=1).control.stops(0.3, [0.0])


def machine(whole):
    """Upkeep u costs 3 u, and cuts the chance of a failure to 0.004 (1 − u)². The best is u = 7/12, or else 1."""
    return staged(
        x0=[0.0],
        horizon=math.inf,
        discount_factor=0.9,
        disturbance=Uniform(0.0, 1.0),
        constraint=malgpro.Box(0, 1, integer=whole),
        transition=lambda t, x, u, w: (w < 0.004 * (1 - u) ** 2).double(),
        stage_cost=lambda t, x, u, w: 3 * u[0] + 1000 * x[0],
    )


@slow
@pytest.mark.parametrize(("whole", "best"), [(True, 30), (False, 23.75)])
def test_a_rare_failure_is_worth_preventing(whole, best):
    u = float(solve(machine(whole)).control(0, [0.0]))
    assert 30 * u + 36 * (1 - u) ** 2 == pytest.approx(best, rel=0.005)


@slow
def test_an_endless_table_that_misses_a_rare_failure_is_found_out(monkeypatch):
    monkeypatch.setattr(
        Trials, "rule", lambda trials, level: quadrature(trials.model, 1, 0)._replace(weights=np.eye(9)[4])
    )
    with pytest.warns(malgpro.MalgproWarning, match="max_iterations=3"):
        result = solve(machine(True), max_iterations=3)
    assert not result.converged and result.errors.optimisation > 36 - 30


@pytest.mark.parametrize("cap", [lambda t: torch.tensor([1.0, 2.0, 3.0])[t.long()], lambda t: t.detach() + 1])
def test_bounds_that_change_with_the_stage(cap):
    bounds = lambda t, x: (0 * x, 0 * x + cap(t))  # noqa: E731
    problem = certain(horizon=3, sense="max", stage_cost=lambda t, x, u, w: u[0], control_bounds=bounds)
    assert solve(problem).objective == pytest.approx(6)


def test_a_regression_finds_an_order_in_a_small_part_of_its_range():
    demand = malgpro.Scenarios(np.random.default_rng(0).normal(10, 2, size=(2000, 3)))
    cost = lambda t, x, u, w: u[0] + 4 * (w[0] - u[0]).relu()  # noqa: E731
    result = solve(certain(horizon=3, disturbance=demand, constraint=malgpro.Box(0, 200), stage_cost=cost))
    assert float(result.control(0, [0.0])) == pytest.approx(10 + 2 * 0.6745, abs=0.3)


def test_the_value_at_the_last_date_is_the_payoff():
    walk = staged(
        x0=[36.0],
        control_dim=0,
        sense="max",
        transition=lambda t, x, u, w: x + w,
        stage_cost=None,
        stopping_cost=lambda t, x: (40 - x[0]).relu(),
    )
    assert float(malgpro.value_function(walk, solve(walk))(5, [30.0])) == pytest.approx(10)


def test_a_put_on_an_sde_stops_only_on_its_dates():
    problem = american()
    result = malgpro.solve(problem, control_dt=0.5, dt=0.05)
    z, weights = np.polynomial.hermite_e.hermegauss(150)
    growth, weights = np.exp(0.02 + 0.2 * 0.5**0.5 * z), math.exp(-0.03) * weights / weights.sum()
    later = np.maximum(40 - 36 * np.outer(growth, growth), 0) @ weights
    assert result.objective == pytest.approx(np.maximum(40 - 36 * growth, later) @ weights, rel=0.005)
    assert result.control.stops(0.5, [[30.0], [39.0], [60.0]]).tolist() == [True, False, False]
    evaluation = malgpro.Trainer(dt=0.05).evaluate(problem, result.control)
    assert evaluation.objective == pytest.approx(result.objective, abs=4 * evaluation.objective_stderr)


def test_a_path_may_stop_at_once_and_a_users_own_rule_may_stop_too():
    assert malgpro.solve(Put(x0=20.0, dates=3)).objective == pytest.approx(20)

    class Early(torch.nn.Module):
        def forward(self, t, x):
            return x[:0]

        def stops(self, t, x):
            return x[0] < 40

    assert malgpro.Trainer().evaluate(Put(), Early(), paths=64).objective == pytest.approx(4)


@pytest.mark.slow
def test_job_search_without_end():
    """The wage w* that is just accepted solves w* = ½ (1 − γ) + γ (1 + w*²) / 2."""
    search = staged(
        x0=Uniform(0.0, 1.0),
        horizon=math.inf,
        control_dim=0,
        discount_factor=0.9,
        sense="max",
        disturbance=Uniform(0.0, 1.0),
        transition=lambda t, x, u, w: w,
        stage_cost=lambda t, x, u, w: 0.5 + 0 * t,
        stopping_cost=lambda t, x: 10 * x[0],
    )
    result, wage = malgpro.solve(search), (1 - (1 - 0.9) ** 0.5) / 0.9
    assert result.objective == pytest.approx(5 * (1 + wage**2), rel=0.005)
    assert result.control.stops(0, [[wage - 0.02], [wage + 0.02]]).tolist() == [False, True]


def test_a_discontinuous_cost_and_a_held_control():
    result = solve(deadline(), control_dt=1.0, dt=0.25)  # One decision, so a policy is no better than a schedule.
    assert result.objective == pytest.approx(0.696650, rel=0.01)


def test_regression_serves_more_states_and_recorded_paths():
    three = {"x0": [1.0, 0.0, 0.0, 0.0], "disturbance": Normal(torch.zeros(4), 0.5), "horizon": 3}
    moves = {"transition": lambda t, x, u, w: torch.cat([x[:1] + u + w[:1], w[1:]]), "constraint": malgpro.Box(-2, 2)}
    result = solve(staged(**three, **moves, stage_cost=lambda t, x, u, w: x[0] ** 2 + u @ u))
    assert result.objective == pytest.approx(riccati(3), rel=0.01) and "Regression" in result.message


@slow
def test_a_generator_from_recorded_paths_is_nearly_the_best():
    problem, trainer = stages.recorded_generator(), malgpro.Trainer()
    found, best = (trainer.evaluate(problem, malgpro.solve(each).control) for each in (problem, Generator()))
    assert found.objective > 0.98 * best.objective


@slow
@pytest.mark.parametrize(("dim", "low", "high"), [(2, 13.902, 13.902), (5, 26.14, 26.17), (50, 69.56, 69.95)])
def test_the_dual_bound_covers_the_published_price(dim, low, high):
    result = malgpro.solve(problem := MaxCall(dim))
    gap = malgpro.optimality_gap(problem, result)
    assert 0.99 * low < result.objective < 1.01 * high and gap.method == "bound" and gap.value < 0.02 * low
    assert result.objective + gap.value > low - 2 * math.hypot(result.objective_stderr, gap.stderr)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 8))])
def test_both_methods_agree_on_a_random_problem(seed):
    a, b, c, d, e = np.random.default_rng(seed).uniform(0.3, 1, 5).tolist()
    problem = staged(
        horizon=6,
        constraint=malgpro.Box(-e, 2 * d),
        transition=lambda t, x, u, w: a * x + b * u + (c + d * x.sin() / 4) * w,
        stage_cost=lambda t, x, u, w: (1 + (x[0] - (t * e).cos()) ** 2).sqrt() + c * u[0] ** 2 / 4,
    )
    table, network = solve(problem), malgpro.solve(problem, control=malgpro.NeuralFeedback(problem), seed=seed)
    assert table.objective == pytest.approx(network.objective, abs=table.errors.total + network.errors.total)


@pytest.mark.parametrize("make", [lambda: Generator(horizon=8), pytest.param(lambda: MaxCall(4, dates=2), marks=slow)])
def test_resuming_saving_and_plotting(make, tmp_path):
    problem, x = make(), torch.linspace(0, 130, 40).double()[:, None].expand(-1, len(make().x0))
    stopped = malgpro.solve(
        problem, callbacks=[malgpro.Checkpoint(tmp_path), malgpro.TensorBoard(tmp_path), lambda run: run.stop()]
    )
    resumed = malgpro.solve(problem, resume=tmp_path)
    assert stopped.status == "stopped" and resumed.objective == malgpro.solve(problem).objective
    resumed.save(tmp_path)
    loaded = malgpro.load(tmp_path, problem=problem)
    assert loaded.control(1, x).equal(resumed.control(1, x)) and loaded.control.stops(1, x).equal(
        resumed.control.stops(1, x)
    )
    titles = [axes.get_title() for axes in malgpro.plot(problem, loaded).axes]
    assert "Value V" in titles and any("stops" in title for title in titles) == (problem.control_dim == 0)


def test_a_table_exports():
    control, t, x = solve(staged()).control, torch.tensor(1.0).double(), torch.tensor([0.7]).double()
    assert torch.export.export(control, (t, x), strict=False).module()(t, x).equal(control(t, x))


def test_too_few_rounds_is_not_converged():
    with pytest.warns(malgpro.MalgproWarning, match="max_iterations=1"):
        assert solve(staged(), max_iterations=1).errors.total is None


WHOLE = malgpro.Box(-1, 1, integer=True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: solve(steered(risk=malgpro.CVaR(0.9))), "a risk measure"),
        (lambda: solve(steered(terminal_constraints=lambda x: x)), "constraints on means"),
        (lambda: solve(steered(constraint=malgpro.Ball(1))), "Ball"),
        (lambda: solve(malgpro.problems.LQR()), "more than 3 continuous controls"),
        (lambda: solve(malgpro.problems.LostSales(lead_time=4)), "horizon=math.inf with more than 3 states"),
        (lambda: solve(staged(), control=malgpro.LinearFeedback(staged(), observed=[])), "observed="),
        (lambda: solve(staged(constraint=malgpro.Box(0, 10**4, integer=True))), "10,001 combinations"),
        (lambda: malgpro.solve(staged(constraint=WHOLE), solver=malgpro.MalGPro()), "whole-number.*DynamicProgramming"),
        (lambda: malgpro.solve(Put(), solver=malgpro.AdSGD()), "stopping.*DynamicProgramming"),
        (lambda: malgpro.RecedingHorizon(Generator())(0, [0.0, 0.0]), "whole-number"),
        (lambda: malgpro.Box(0.2, 0.8, integer=True), "empty"),
        (lambda: malgpro.Box([0, 0], 1, integer=[True] * 3), "a flag for each"),
        (lambda: staged(control_dim=0), "control_dim"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(make, message):
    with pytest.raises(malgpro.InputError, match=message):
        make()
