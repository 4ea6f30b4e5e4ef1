import math

import pytest
import torch

import malgpro
from malgpro.controls.conversion import from_steps, interpret
from malgpro.controls.policies import ModulePolicy
from tests.problems import Portfolio, tensor

MIDPOINTS = tensor([0.25, 0.75, 1.25, 1.75])
FINE = torch.linspace(0, 2, 801, dtype=torch.float64)


def read(control, k=1):
    return interpret(control, 2.0, k, None, True)


def test_a_line_is_recovered_from_its_midpoints_up_to_both_ends():
    torch.testing.assert_close(from_steps(3 * MIDPOINTS[:, None] - 1, 2.0, None, True)(FINE)[:, 0], 3 * FINE - 1)


def test_the_line_stays_in_the_set():
    assert from_steps(MIDPOINTS[:, None], 2.0, malgpro.Box(0.2, 1.8), True)(tensor([0, 2]))[:, 0].tolist() == [0.2, 1.8]


def test_the_line_keeps_a_budget():
    values = MIDPOINTS[:, None] ** 3
    total = float(values.sum() / 2)
    assert torch.trapezoid(from_steps(values, 2.0, malgpro.Budget(total), True)(FINE)[:, 0], FINE) == pytest.approx(
        total
    )


@pytest.mark.parametrize(
    "control",
    [
        MIDPOINTS[:, None],
        [[0.25], [0.75], [1.25], [1.75]],
        malgpro.PiecewiseLinear([0, 2], [[0], [2]]),
        lambda t: t,
        lambda t: t.reshape(1),
        lambda t: math.exp(math.log(t)),
        lambda t: [t if t > 0 else 0],
        lambda t, scale=1: scale * t,
    ],
)
def test_every_form_of_a_schedule(control):
    torch.testing.assert_close(read(control)(MIDPOINTS), MIDPOINTS[:, None])


@pytest.mark.parametrize(
    "rows", ["0.5,1\n1.5,3", "0,1\n1,3", "0,0\n2,4", "0,0\n0.1,0.2\n2,4"], ids=["midpoints", "starts", "ends", "points"]
)
def test_the_times_of_a_file_say_how_to_read_it(rows, tmp_path):
    (tmp_path / "control.csv").write_text(f"t,u0\n{rows}\n")
    assert read(tmp_path / "control.csv")(tensor([0.5, 1.5]))[:, 0].tolist() == pytest.approx([1, 3])


def test_a_file_for_another_horizon_is_refused(tmp_path):
    (tmp_path / "control.csv").write_text("t,u0\n0.25,1\n0.75,3\n")
    with pytest.raises(malgpro.InputError, match="does not match the horizon 2"):
        read(tmp_path / "control.csv")


def test_a_function_of_time_and_state_is_a_policy():
    policy = read(lambda t, x: t * x)
    assert isinstance(policy, ModulePolicy)
    assert policy(0.5, [3.0]).tolist() == [1.5]


@pytest.mark.parametrize(
    ("control", "message"),
    [
        (malgpro.LinearFeedback, "pass an object"),
        (malgpro.LinearFeedback(Portfolio()), "made for the horizon 1; the problem's is 2"),
        (torch.zeros(4, 3), r"expected \(steps, 2\)"),
        (lambda t: t, r"returned shape \(\); expected \(2,\)"),
        (lambda t: torch.stack([t, t / 0]), "not finite"),
    ],
)
def test_a_control_that_does_not_fit_is_refused(control, message):
    with pytest.raises(malgpro.InputError, match=message):
        read(control, k=2)(MIDPOINTS)
