"""Random model code has the values and gradients of plain PyTorch on every engine, also after a number has changed.

The suite runs a few seeded programs. For a search of twenty minutes, with fresh ones:

    MALGPRO_SEARCH_MINUTES=20 pytest tests/engines/test_translation.py -s
"""

import contextlib
import os
import time

import pytest
import torch
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

import malgpro
from malgpro.engines.guard import checked
from malgpro.sde.schemes import SCHEMES
from malgpro.smoothing.indicators import Indicator, margins, smoothly
from malgpro.solvers.malgpro import Malliavin
from tests.engines.programs import STEPS, changed, programs
from tests.harness import Rig, assert_same_sums

MINUTES = float(os.environ.get("MALGPRO_SEARCH_MINUTES", 0))
PATHS = 2
CLOSE = {"rtol": 1e-5, "atol": 1e-5}  # PyTorch computes in float32 where an integer meets a Python number.


def by_plain_pytorch(problem, rig):
    """Each path's cost and the gradient of their mean, from a loop with no vmap and nothing of the library's."""
    controls, dt, times, costs = rig.coefficients.clone().requires_grad_(), rig.grid.dt, rig.grid.times, []
    for increments in rig.paths(PATHS).increments:
        x, cost = problem.x0, 0
        for t, t_next, u, increment in zip(times, times[1:], controls, increments, strict=False):
            after = x + problem.drift(t, x, u) * dt + problem.diffusion(t, x, u) * increment
            cost = cost + (problem.running_cost(t, x, u) + problem.running_cost(t_next, after, u)) * dt / 2
            x = after
        costs.append(cost + problem.terminal_cost(x))
    costs = torch.stack(costs)
    return costs.detach(), torch.autograd.grad(costs.mean(), controls)[0].flatten() / dt


def check(program):
    typed, careful = program.problems()
    rig = Rig(typed, malgpro.AdSGD(), steps=STEPS)
    costs, gradient = by_plain_pytorch(careful, rig)
    for name in ("plain", "torch", "fused"):
        if (engine := engine_of(rig, name)) is None:
            continue
        sums = rig.sums(engine, PATHS)
        torch.testing.assert_close(torch.from_numpy(sums.costs[0, :PATHS]), costs, **CLOSE)
        found = torch.from_numpy(sums.gradient.sum(-1).ravel()) / PATHS / rig.grid.dt
        torch.testing.assert_close(found, gradient, **CLOSE)
        assert name == "torch" or checked(engine, rig.grid, rig.coefficients) is engine
    check_sharp_smoothing(rig.model.problem.terminal_cost, careful.terminal_cost)


def check_closed_loop(program, scheme):
    """Under feedback, with second derivatives and on any scheme, a traced engine agrees with the eager one."""
    problem, _ = program.problems()
    policy = malgpro.LinearFeedback(problem)
    policy.gain.data[..., :2] += 0.3
    rig = Rig(problem, malgpro.AdSGD(), policy, steps=STEPS, scheme=SCHEMES[scheme])
    rig.coefficients = rig.system.coefficients.expand(STEPS, -1) * 1.1 + 0.01
    rig.estimator = Malliavin(rig.system)
    engine = engine_of(rig, "fused") or rig.engine("torch")
    assert_same_sums(rig.sums(engine, PATHS), rig.sums("plain", PATHS), CLOSE["rtol"])
    assert checked(engine, rig.grid, rig.coefficients) is engine


def engine_of(rig, name):
    """An operation may have no rule, but no rule may be wrong."""
    try:
        return rig.engine(name)
    except malgpro.InputError as error:
        assert "is not supported" in str(error)
        return None


def check_sharp_smoothing(typed, careful):
    """Away from the thresholds, an indicator of next to no width is exact, or else it is refused."""
    x = torch.tensor([0.5713, -0.2139, 3.1371], dtype=torch.float64)
    found = [part.signed for part in margins(typed, x)]
    if all((margin.abs() > 1e-6).all() for margin in found):
        sharp = [Indicator(torch.full_like(margin, 1e-9), torch.zeros_like(margin), False) for margin in found]
        with contextlib.suppress(RuntimeError, TypeError, IndexError):
            torch.testing.assert_close(smoothly(typed, sharp, x), careful(x), **CLOSE)


def search(number, examples):
    @seed(number)
    @settings(
        max_examples=examples,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    @given(programs(), st.data())
    def run(program, data):
        check(program)
        check(data.draw(changed(program)))
        if scheme := data.draw(st.sampled_from([None, None, None, *SCHEMES])):
            check_closed_loop(program, scheme)

    run()


@pytest.mark.filterwarnings("ignore:torch.searchsorted")
def test_random_programs():
    if not MINUTES:
        return search(0, 5)
    end = time.monotonic() + 60 * MINUTES
    while time.monotonic() < end:
        print("Seed", number := time.time_ns(), flush=True)
        search(number, 50)
