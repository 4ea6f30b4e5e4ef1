import json

import pytest
import torch

from experiments.bench import agreement
from experiments.bench.__main__ import main
from experiments.bench.feedback import riccati_law
from experiments.report import Target, cell
from malgpro.problems import LQR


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


def test_a_peer_with_another_gradient_stops_the_benchmark():
    generator = torch.Generator().manual_seed(0)

    def noisy(mean):
        return lambda: mean + torch.randn(100, 2, generator=generator)

    with pytest.raises(RuntimeError, match="same noise"):
        agreement.on_same_noise("peer", torch.ones(3, 1), 1.00001 * torch.ones(3, 1))
    assert agreement.in_the_mean("peer", noisy(0.0), noisy(0.0)) < 4
    with pytest.raises(RuntimeError, match="standard errors"):
        agreement.in_the_mean("peer", noisy(0.0), noisy(0.3))


def test_the_riccati_law_is_a_stationary_point_on_the_grid():
    problem, steps = LQR(dim=2), 5
    law = riccati_law(problem, steps)
    second_moment, cost, dt = problem.x0[:, None] * problem.x0, 0.0, 1 / steps
    for gain in law.gain:
        closed = torch.eye(2) + dt * (problem.A + problem.B @ gain)
        after = closed @ second_moment @ closed.T + dt * problem.Sigma @ problem.Sigma.T
        cost += (
            dt / 2 * torch.trace(problem.Q @ (second_moment + after) / 2 + problem.R @ gain @ second_moment @ gain.T)
        )
        second_moment = after
    assert torch.autograd.grad(cost, law.gain)[0].abs().max() < 1e-12
