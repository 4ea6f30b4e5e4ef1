import math

import pytest
import torch
from scipy.integrate import solve_ivp

import malgpro
from malgpro.problems import LQR, Put, Reservoir
from tests.stages import riccati, staged


@pytest.mark.parametrize("solver", [malgpro.MalGPro, malgpro.DynamicProgramming])
def test_the_worth_of_water(solver):
    problem = Reservoir()
    value = malgpro.value_function(
        problem, malgpro.solve(problem, solver=solver(), control=malgpro.NeuralFeedback(problem))
    )
    assert float(value(0, [5.0])) == pytest.approx(58.607, rel=0.002)
    assert float(value.gradient(0, [5.0])) == pytest.approx(0.521, rel=0.02)
    assert value(torch.tensor([[10.0], [52.0]]), [[3.0], [4.0], [5.0]])[1].tolist() == [1.5, 2.0, 2.5]


def test_a_linear_feedback_has_riccatis_value():
    a, q = torch.tensor([[-0.5, 1.0], [0.0, 0.3]]).double(), torch.eye(2).double()
    problem = LQR(A=a, B=q, Q=q, R=q, Sigma=0.5 * q, x0=[1.0, -1.0])
    value = malgpro.value_function(problem, malgpro.solve(problem, control=malgpro.LinearFeedback(problem)))

    def backwards(t, y):
        p = torch.from_numpy(y[:4]).view(2, 2)
        return [*(a.T @ p + p @ a - p @ p + q).flatten().tolist(), float(p.trace()) / 8]

    for t in (0.0, 0.37):
        *entries, constant = solve_ivp(backwards, (0, 1 - t), [0.0] * 5, rtol=1e-8).y[:, -1].tolist()
        p, x = torch.tensor(entries).double().view(2, 2), torch.tensor([0.8, -0.5]).double()
        assert float(value(t, x)) == pytest.approx(float(x @ p @ x) / 2 + constant, rel=0.02)
        assert (value.gradient(t, x) - p @ x).norm() < 0.05 * (p @ x).norm()


def test_a_value_is_discounted_to_its_own_time_and_an_average_is_relative():
    for horizon, factor in ((6, 0.7), (math.inf, 1.0)):
        problem = staged(horizon=horizon, discount_factor=factor)
        value = malgpro.value_function(problem, malgpro.solve(problem, control=malgpro.LinearFeedback(problem)))
        expected = (riccati(4, 0.7), [1.0]) if factor < 1 else (-(1 + 5**0.5) / 2, [0.0])
        assert float(value(2, expected[1])) == pytest.approx(expected[0], rel=0.02)


def test_the_gap_of_a_schedule_is_what_feedback_gains():
    schedule = malgpro.solve(problem := staged())
    gap = malgpro.optimality_gap(problem, schedule)
    assert gap.method == "gap" and gap.value == pytest.approx(schedule.objective - riccati(5), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "kind", "best", "method", "share"),
    [
        (Reservoir(), malgpro.NeuralFeedback, 58.607, "gap", 0.2),
        (LQR(), malgpro.LinearFeedback, 0.419209, "estimate", 0.5),
    ],
)
def test_the_gap_of_a_policy_that_was_stopped_early(problem, kind, best, method, share):
    early = malgpro.solve(problem, control=kind(problem), callbacks=[lambda run: len(run.history) == 14 and run.stop()])
    gap = malgpro.optimality_gap(problem, early)
    assert gap.method == method and gap.value == pytest.approx(abs(early.objective - best), rel=share)


def test_the_dual_bound_covers_a_rule_that_was_made_for_another_strike():
    problem = Put(dates=5)
    best, poor = malgpro.solve(problem), malgpro.solve(Put(strike=43.0, dates=5))
    loss = best.objective - malgpro.Trainer().evaluate(problem, poor.control).objective
    assert malgpro.optimality_gap(problem, best).value < 0.01 < loss < malgpro.optimality_gap(problem, poor).value


def test_what_has_no_value_or_no_gap_is_refused():
    wary, spending = staged(risk=malgpro.MeanVariance(0.1)), staged(constraint=malgpro.Budget(1.0))
    with pytest.raises(malgpro.InputError, match="risk measure"):
        malgpro.value_function(wary, malgpro.solve(wary))
    with pytest.raises(malgpro.InputError, match="Budget"):
        malgpro.optimality_gap(spending, result := malgpro.solve(spending))
    with pytest.raises(malgpro.InputError, match="no time of decision"):
        malgpro.value_function(spending, result)(0.5, [1.0])
