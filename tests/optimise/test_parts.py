"""Each part alone, on functions that need no simulation."""

import math
from types import SimpleNamespace

import pytest
import torch
from scipy import optimize

from malgpro import NumericalError
from malgpro.optimise.constraints import QuadraticPenalty
from malgpro.optimise.descent import Descent
from malgpro.optimise.fixed_step import WindowTest
from malgpro.optimise.line_search import LineSearch, Trial
from malgpro.optimise.sample_size import Effort, SampleSize
from tests.problems import tensor

SEARCH = LineSearch(rounding=1e-13)


def exact(function):
    def estimate(point):
        gradient, value = torch.func.grad_and_value(function)(point)
        return SimpleNamespace(value=float(value), gradient=gradient, spread=0.0, finite=bool(value.isfinite()))

    return estimate


def search(function, direction):
    start, evaluate = tensor([3.0]), exact(function)
    return SEARCH(Trial(start, evaluate(start)), tensor([direction]), evaluate, lambda point: point)


@pytest.mark.parametrize("direction", [-1e-9, -1.0, -1e6])
def test_the_line_search_meets_wolfes_conditions_from_any_length(direction):
    found = search(lambda x: (x - x.log()).sum(), direction)
    assert found.estimate.value < 3 - math.log(3) and float(found.estimate.gradient) <= 0.9 * 2 / 3


def test_the_line_search_refuses_an_ascent_and_an_endless_descent():
    assert search(lambda x: x @ x, 1.0) is None
    with pytest.raises(NumericalError, match="no optimum"):
        search(torch.sum, -1.0)


@pytest.mark.parametrize("high", [2.0, 0.5])
def test_a_descent_on_rosenbrocks_function_agrees_with_scipy(high):
    function = exact(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    descent = Descent(function, lambda point: point.clamp(max=high), tensor([-1.2, 0.3]), SEARCH)
    descent.latest = first = function(descent.point)
    while not descent.stuck and descent.count < 100:
        descent.advance(descent.direction())
    expected = optimize.minimize(optimize.rosen, [0, 0], jac=optimize.rosen_der, bounds=[(None, high)] * 2, tol=1e-14)
    assert descent.point.tolist() == pytest.approx(expected.x, abs=1e-5)
    assert descent.gain == pytest.approx(first.value - expected.fun)


@pytest.mark.parametrize(("tolerance", "expected"), [(None, [1e-3, 1e-2, 5e-2, 5e-2]), (1e-3, [1e-3] * 4)])
def test_only_the_default_tolerance_relaxes_as_the_sample_grows(tolerance, expected):
    settings = SimpleNamespace(batch_size=128, max_batch_size=None, tolerance=tolerance, aim=1e-3)
    size, seen = SampleSize(settings, 1e5, Effort(seconds=0.1, growth=32)), {}
    for _ in range(5):
        seen[size.paths] = size.tolerance
        size.grow(10)
    assert seen == dict(zip([128, 1024, 16384, 32768], expected, strict=True)) and size.exhausted


@pytest.mark.parametrize("means", [[0.3, -0.2], [-5.0, 4.0]])
def test_the_multipliers_are_the_slope_of_the_penalty(means):
    penalty, means = QuadraticPenalty(tensor([0.0, -math.inf]), steps=1, path_count=0), tensor(means)
    penalty.values, penalty.strength = tensor([1.0, -2.0]), 3.0
    penalty.measure(tensor([2.0, 0.5]))
    slopes = [(penalty(means + step) - penalty(means - step)) / 2e-6 for step in 1e-6 * torch.eye(2).double()]
    assert penalty.multipliers(means).tolist() == pytest.approx(slopes, abs=1e-6)


@pytest.mark.parametrize(("drift", "settles"), [(0.0, True), (1e-3, False)])
def test_the_windows_tell_jitter_from_drift(drift, settles):
    noise = 0.01 * torch.randn(2000, 8, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    test = WindowTest(noise[0], components=1, aim=1e-3)
    errors = [test.add(count, 1 + drift * count + row) for count, row in enumerate(noise, 1)]
    assert [error for error in errors[200:] if error][:1] == pytest.approx([0.01] * settles, rel=0.2)
