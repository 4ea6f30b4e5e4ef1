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


def maps_in(figure):
    return [axes for axes in figure.axes[4:] if "(t, " in axes.get_title()]


def test_the_figure_shows_the_history_the_control_and_its_reference(result, tmp_path):
    problem = BlackScholes()
    figure = malgpro.plot(problem, result, tmp_path / "new" / "figure.png")
    objective, _, control, _ = figure.axes
    assert list(objective.lines[0].get_ydata()) == [record.objective for record in result.history]
    for line, function in zip(control.lines, (result.control, problem.optimal_control), strict=True):
        assert line.get_ydata() == pytest.approx([float(function(torch.tensor(t))) for t in line.get_xdata()])
    assert "NOT CONVERGED" in figure.get_suptitle()
    assert (tmp_path / "new" / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert figure.canvas.manager is None  # pyplot does not know it,
    assert figure._repr_png_().startswith(b"\x89PNG")  # so this is how a notebook shows it.


@pytest.mark.parametrize(("grid", "text"), [(0.2, "± 0.5,"), (None, "± 0.05 (sampling only),")])
def test_the_heading_states_the_total_error_or_says_that_it_does_not(result, grid, text):
    errors = result.errors._replace(sampling=0.1, grid=grid, smoothing=0.0, optimisation=0.2)
    changed = dataclasses.replace(result, errors=errors, objective_stderr=0.05)
    assert text in malgpro.plot(BlackScholes(), changed).get_suptitle()


def test_a_single_step_has_no_fractional_ticks(result):
    figure = malgpro.plot(BlackScholes(), dataclasses.replace(result, history=result.history[:1]))
    for axes in figure.axes[:2]:
        low, high = axes.get_xlim()
        assert [tick for tick in axes.get_xticks() if low <= tick <= high] == [1]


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
    figure = malgpro.plot(problem, feedback)
    for axes in figure.axes[2:4]:
        assert "first 3 of 100" in axes.get_title() and len(axes.collections) == 3
    assert [axes.get_title()[:2] for axes in maps_in(figure)] == ["u0", "u1", "u2"]


class Spreading(malgpro.Problem):
    """x(t) = x0 + t + w(t), whatever the control."""

    def __init__(self, x0, **options):
        super().__init__(x0=x0, horizon=1.0, control_dim=1, noise="diagonal", **options)

    def drift(self, t, x, u):
        return torch.ones_like(x)

    def diffusion(self, t, x, u):
        return torch.ones_like(x)

    def running_cost(self, t, x, u):
        return u[0] ** 2


def maps_of(result, x0, policy):
    return maps_in(malgpro.plot(Spreading(x0), dataclasses.replace(result, problem="Spreading", control=policy)))


def cells(axes):
    """The time at which each cell of a map starts, the state at its middle, and its value."""
    corners = axes.collections[0].get_coordinates()
    return corners[:-1, :-1, 0], (corners[:-1, :-1, 1] + corners[1:, :-1, 1]) / 2, axes.collections[0].get_array()


# Of the 5% quantile of 256 standard normal draws. That of their median is smaller.
QUANTILE_STDERR = 2.11 / math.sqrt(256)


def test_a_map_shows_the_policy_and_where_paths_go(result):
    (axes,) = maps_of(result, [5.0], lambda t, x: t * x**2)
    t, x, u = cells(axes)
    assert np.allclose(u, t * x**2) and axes.get_title() == "u0(t, x0)" and axes.get_xlim() == (0, 1)
    for line, quantile in zip(axes.lines, (-1.645, 1.645, 0), strict=True):
        times = line.get_xdata()
        assert line.get_ydata() == pytest.approx(5 + times + quantile * np.sqrt(times), abs=4 * QUANTILE_STDERR)
    assert x.min() < axes.lines[0].get_ydata().min() and axes.lines[1].get_ydata().max() < x.max()


def test_slices_vary_the_states_that_matter_and_hold_the_others_at_their_medians(result):
    maps = maps_of(result, [0.0, 10.0, 20.0, 30.0], lambda t, x: (x[1] + 9 * x[3] + 0.1 * x[2])[None])
    assert [axes.get_ylabel() for axes in maps] == ["x3", "x1", "x2"]
    t, x, u = cells(maps[0])
    assert np.allclose(u, (10 + t) + 9 * x + 0.1 * (20 + t), rtol=0, atol=4 * QUANTILE_STDERR)


def test_a_policy_may_be_undefined_where_paths_do_not_go(result):
    (axes,) = maps_of(result, [0.0], lambda t, x: (x - t + 10 * t.sqrt()).sqrt())
    assert cells(axes)[2].mask.any() and np.isfinite(axes.collections[0].get_clim()).all()


def test_the_fan_has_the_law_of_the_state(result):
    # x_T = −1 + Σ (u − t/2) Δt + σ w_T
    held = dataclasses.replace(result, problem="VectorTracking", control=malgpro.PiecewiseConstant([[3.0]], 1.0))
    times, band = malgpro.plot(VectorTracking(sigma=2.0), held).axes[3].collections[0].get_paths()[0].vertices.T
    final = band[times == 1]
    stderr = 2 * QUANTILE_STDERR
    assert [final.min(), final.max()] == pytest.approx(2 - 3 / 16 + 2 * np.array([-1.645, 1.645]), abs=4 * stderr)


def test_mistakes_are_refused(result, tmp_path):
    with pytest.raises(malgpro.InputError, match="problem that was solved"):
        malgpro.plot(VectorTracking(), result)
    with pytest.raises(malgpro.InputError, match="image format"):
        malgpro.plot(BlackScholes(), result, tmp_path / "figure")


def test_walls_and_absorbed_paths_are_drawn():
    problem = malgpro.problems.Ruin()
    figure = malgpro.plot(problem, malgpro.solve(problem, dt=0.5, tolerance=0.05))
    lines = {line.get_label().partition(":")[0]: line for line in figure.axes[3].lines}
    assert list(lines["wall of reserve"].get_ydata()) == [0, 0]
    assert set(lines["absorbed"].get_ydata()) == {0}


@pytest.mark.parametrize("values", [[1e9, 3, 2.2, 2.0], [-1e9, -1e6, 1, 1.8, 1.9, 2.0], [1e9, 2.0]])
def test_a_wild_start_is_marked_and_left_off_the_scale(result, values):
    history = [record._replace(objective=value) for record, value in zip(result.history, values, strict=False)]
    axes = malgpro.plot(BlackScholes(), dataclasses.replace(result, history=history, objective=2.0)).axes[0]
    low, high = axes.get_ylim()
    assert 0 < low < 2 < high < 4 and f"{values[0]:.3g}" in axes.lines[-1].get_label()


def test_named_states_of_different_sizes_get_their_own_axes(result):
    problem = Spreading([0.0, 1e3, 1.0], state_names=["a", "$ in $^", "c"], control_names=["push"])
    figure = malgpro.plot(problem, dataclasses.replace(result, problem="Spreading"))
    assert [axes.get_legend_handles_labels()[1] for axes in figure.axes[2:]] == [["push"], ["a", "c"], [r"\$ in \$^"]]


def test_a_risk_measure_gets_a_histogram_of_the_total(result):
    class Final(Spreading):
        def terminal_cost(self, x):
            return x[0]

    held = dataclasses.replace(result, problem="Final", control=malgpro.PiecewiseConstant([[2.0]], 1.0))
    axes = malgpro.plot(Final([0.0], risk=malgpro.CVaR(0.9), sense="max"), held).axes[-1]
    # The total is u² + x_T, which is N(5, 1). The lines are its mean and its 5% quantile.
    assert [line.get_xdata()[0] for line in axes.lines] == pytest.approx([5, 5 - 1.645], abs=4 * 2.11 / 2048**0.5)
    assert axes.patches[0].get_data().values.sum() == pytest.approx(1) and axes.get_xlabel() == "reward"
