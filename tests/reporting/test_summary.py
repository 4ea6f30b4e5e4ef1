import dataclasses
import math

import numpy as np
import pytest
import torch

import malgpro
from malgpro.problems import HJB, BlackScholes, VectorTracking


@pytest.fixture(scope="module")
def result(fit):
    return fit(20)


def test_the_figure_shows_the_history_the_control_and_its_reference(result, tmp_path):
    problem = BlackScholes()
    figure = malgpro.plot(problem, result, tmp_path / "new" / "figure.png")
    objective, _, control, _ = figure.axes
    assert list(objective.lines[0].get_ydata()) == [record.objective for record in result.history]
    for line, function in zip(control.lines, (result.control, problem.optimal_control), strict=True):
        assert line.get_ydata() == pytest.approx([float(function(torch.tensor(t))) for t in line.get_xdata()])
    assert "NOT CONVERGED" in figure.get_suptitle()
    assert (tmp_path / "new" / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert figure.canvas.manager is None  # pyplot does not know it.


def test_rejected_steps_do_not_flatten_the_objective(result, tmp_path):
    history = list(result.history)
    for index, value in {3: math.nan, 4: math.inf, 5: 1e200}.items():
        history[index] = history[index]._replace(objective=value, gradient_norm=value)
    figure = malgpro.plot(BlackScholes(), dataclasses.replace(result, history=history), tmp_path / "figure.svg")
    low, high = figure.axes[0].get_ylim()
    assert low < history[-1].objective < history[0].objective < high < 2 * history[0].objective


def test_a_feedback_in_100_dimensions_shows_a_few_components(result):
    problem = HJB()
    feedback = dataclasses.replace(result, problem="HJB", control=malgpro.LinearFeedback(problem, knots=2), history=[])
    for axes in malgpro.plot(problem, feedback).axes[2:]:
        assert "first 3 of 100" in axes.get_title() and len(axes.collections) == 3


def test_the_fan_has_the_law_of_the_state(result):
    # x_T = −1 + Σ (u − t/2) Δt + σ w_T
    held = dataclasses.replace(result, problem="VectorTracking", control=malgpro.PiecewiseConstant([[3.0]], 1.0))
    times, band = malgpro.plot(VectorTracking(sigma=2.0), held).axes[3].collections[0].get_paths()[0].vertices.T
    final = band[times == 1]
    stderr = 2 * 2.11 / math.sqrt(256)  # Of the 5% quantile of 256 normal draws.
    assert [final.min(), final.max()] == pytest.approx(2 - 3 / 16 + 2 * np.array([-1.645, 1.645]), abs=4 * stderr)


def test_mistakes_are_refused(result, tmp_path):
    with pytest.raises(malgpro.InputError, match="problem that was solved"):
        malgpro.plot(VectorTracking(), result)
    with pytest.raises(malgpro.InputError, match="image format"):
        malgpro.plot(BlackScholes(), result, tmp_path / "figure")
