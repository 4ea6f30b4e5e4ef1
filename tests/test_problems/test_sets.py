import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import linprog

import malgpro
from malgpro.problems.sets import project
from tests.problems import compose, tensor

STEPS, K, DT = 4, 3, 0.5
schedules = arrays(np.float64, (STEPS, K), elements=st.floats(-1e3, 1e3) | st.sampled_from([0.0, 0.5, 1.0]))
seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)


class HalfSpace(malgpro.ConstraintSet):
    """Σ u ≤ 1, written with a Python branch as a user might."""

    def project(self, u):
        return u if u.sum() <= 1 else u - (u.sum() - 1) / len(u)


EACH_STEP, EACH_COMPONENT = np.kron(np.eye(STEPS), np.ones(K)), DT * np.kron(np.ones(STEPS), np.eye(K))
# Each polyhedron is described a second time, in linprog's terms.
POLYHEDRA = [
    (malgpro.Box(-1, 2), {"bounds": [(-1, 2)] * K}),
    (malgpro.Box([0, None, 1], [1, 0.5, 1]), {"bounds": [(0, 1), (None, 0.5), (1, 1)]}),
    (malgpro.Box(high=0), {"bounds": [(None, 0)] * K}),
    (malgpro.Simplex(), {"bounds": [(0, None)] * K, "A_eq": EACH_STEP, "b_eq": np.ones(STEPS)}),
    (malgpro.Budget(3), {"bounds": [(None, None)] * K, "A_eq": EACH_COMPONENT, "b_eq": [3] * K}),
    (malgpro.Budget(3, low=0), {"bounds": [(0, None)] * K, "A_eq": EACH_COMPONENT, "b_eq": [3] * K}),
    (malgpro.Budget([0, 1, 4], 0, 2), {"bounds": [(0, 2)] * K, "A_eq": EACH_COMPONENT, "b_eq": [0, 1, 4]}),
    (HalfSpace(), {"bounds": [(None, None)] * K, "A_ub": EACH_STEP, "b_ub": np.ones(STEPS)}),
]


@pytest.mark.parametrize(("constraint", "description"), POLYHEDRA, ids=[type(pair[0]).__name__ for pair in POLYHEDRA])
@seeded
@given(schedules)
def test_a_projection_is_feasible_idempotent_and_nearest(constraint, description, values):
    projected = project(constraint, torch.from_numpy(values), DT)
    torch.testing.assert_close(project(constraint, projected, DT), projected, rtol=0, atol=1e-10)

    point = projected.numpy().ravel()
    low, high = np.array(description["bounds"] * STEPS, dtype=float).T
    assert not ((point < low) | (point > high)).any()
    if "A_eq" in description:
        np.testing.assert_allclose(description["A_eq"] @ point, description["b_eq"], rtol=0, atol=1e-10)
    if "A_ub" in description:
        assert (description["A_ub"] @ point <= description["b_ub"] + 1e-10).all()

    # A point of a convex set is the nearest if and only if no feasible move from it heads towards the original.
    direction = values.ravel() - point
    nearby = np.stack([np.fmax(low, point - 1), np.fmin(high, point + 1)], 1)
    best = linprog(-direction, **{**description, "bounds": nearby})
    assert direction @ (best.x - point) <= 1e-6 * (1 + np.abs(direction).max())


@seeded
@given(schedules)
def test_the_ball_rescales_what_lies_outside(values):
    projected = project(malgpro.Ball(2), torch.from_numpy(values), DT)
    expected = [row if np.linalg.norm(row) <= 2 else 2 * row / np.linalg.norm(row) for row in values]
    np.testing.assert_allclose(projected, expected, rtol=1e-14, atol=1e-300)
    torch.testing.assert_close(project(malgpro.Ball(2), projected, DT), projected, rtol=1e-14, atol=1e-300)


def test_a_budget_in_natural_units_is_met_to_rounding():
    values = 1e5 * torch.randn(2, 600, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    totals = 0.1 * malgpro.Budget(5e5, low=0).project(values, 0.1).sum(1)
    torch.testing.assert_close(totals, tensor([[5e5], [5e5]]), rtol=1e-13, atol=0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: malgpro.Box(1, 0), "low=1.0 is above high=0.0. Swap"),
        (lambda: malgpro.Box([0, 0], [1, 1, 1]), "2 lower and 3 upper"),
        (lambda: malgpro.Box(float("nan"), 1), "not finite"),
        (lambda: malgpro.Ball(0), "radius must be positive"),
        (lambda: compose(constraint=malgpro.Box([0, 0], 1)), "2 components; expected 1"),
        (lambda: compose(constraint=malgpro.Budget(5, high=1)), "is empty"),
        (lambda: compose(constraint=malgpro.Simplex), "must be a set"),
        (lambda: compose(constraint=(0, 1)), r"such as Box\(low, high\)"),
        (lambda: compose(constraint=malgpro.ConstraintSet()), "ConstraintSet.project failed"),
    ],
)
def test_a_set_that_makes_no_sense_is_refused(build, message):
    with pytest.raises(malgpro.InputError, match=message):
        build()
