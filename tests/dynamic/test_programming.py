import numpy as np
import pytest
import torch
from torch.distributions import Normal

import malgpro
from malgpro.problems import Generator, MaxCall, Pricing, Put, Reservoir, Ruin, Storage
from tests import stages
from tests.dynamic.cases import certain, lot_sizing, solve
from tests.real_models import deadline, queue, steered
from tests.stages import riccati, staged

slow = pytest.mark.slow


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


def test_a_large_order_is_found_in_an_open_range():
    result = solve(lot_sizing(malgpro.Box(0, integer=True)))
    assert result.objective == pytest.approx(322.5) and "best policy" in result.message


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
