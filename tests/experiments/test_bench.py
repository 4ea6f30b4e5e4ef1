import json

import numpy as np
import pytest
import torch

from experiments.bench import equations, optima
from experiments.bench.__main__ import main
from experiments.report import Target, cell
from malgpro.problems import LQR, ScalarNonlinear, VectorNonlinear
from tests.harness import Rig, assert_same_sums


def test_a_section_saves_its_measurements_beside_their_targets(tmp_path):
    main(["--quick", "--sections", "accuracy", "--output", str(tmp_path)])
    rows = json.loads((tmp_path / "accuracy.json").read_bytes())["tables"][0]["rows"]
    text = (tmp_path / "accuracy.md").read_text(encoding="utf-8")
    assert "cores of" in text
    assert [row["Problem"] for row in rows] == ["black_scholes", "vector_tracking", "lqr"]
    assert all(str(Target(**row["control_error"])) in text for row in rows)


def test_a_missed_target_is_marked():
    assert str(Target(7.123, "≥", 6)) == "7.12 (≥ 6: met)"
    assert str(Target(1.5e-6, "≤", 1e-6)) == "1.5e-6 (≤ 1e-6: **missed**)"
    assert "missed" in str(Target(float("nan"), "≤", 1))
    assert [cell(value) for value in (1234.5, -2e-10, 0.0, float("inf"))] == ["1,234", "-2e-10", "0", "inf"]


@pytest.mark.parametrize("name", ["regulator", "hedge", "savings"])
def test_no_nearby_feedback_beats_a_reference(name):
    model = getattr(equations, name)(np)._replace(steps=6)
    law = getattr(optima, name)(model)
    costs = [optima.path_costs(model, lambda j, x, f=f: f * law(j, x), 50_000).mean() for f in (0.95, 1, 1.05)]
    assert np.argmin(costs) == 1


@pytest.mark.parametrize("kind", [ScalarNonlinear, VectorNonlinear, LQR])
def test_the_peer_has_the_equations_of_the_built_in_problem(kind):
    name = {ScalarNonlinear: "scalar_nonlinear", VectorNonlinear: "vector_nonlinear", LQR: "lqr"}[kind]
    problems = kind(), equations.Written(getattr(equations, name)(torch))
    assert_same_sums(*(Rig(problem, steps=3).sums("plain", 8) for problem in problems))


def test_the_riccati_law_is_a_stationary_point_on_the_grid():
    problem, steps = LQR(dim=2), 5
    law = optima.riccati_law(problem, steps)
    second_moment, cost, dt = problem.x0[:, None] * problem.x0, 0.0, 1 / steps
    for gain in law.gain:
        closed = torch.eye(2) + dt * (problem.A + problem.B @ gain)
        after = closed @ second_moment @ closed.T + dt * problem.Sigma @ problem.Sigma.T
        cost += (
            dt / 2 * torch.trace(problem.Q @ (second_moment + after) / 2 + problem.R @ gain @ second_moment @ gain.T)
        )
        second_moment = after
    assert torch.autograd.grad(cost, law.gain)[0].abs().max() < 1e-12
