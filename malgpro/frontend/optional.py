"""Try the methods for jumps, walls and bounds before training."""

from torch import Tensor

from malgpro import checks
from malgpro.errors import InputError
from malgpro.frontend.screening import screen_function
from malgpro.problems.base import Problem, defines
from malgpro.problems.bounds import limits


def screen_optional(problem: Problem, t: Tensor, x: Tensor, u: Tensor) -> int:
    """The number of sources of jumps, after checking each method that the problem defines."""
    name, sources = type(problem).__name__, 0

    def shape(method: str, *arguments: Tensor) -> tuple[int, ...]:
        return tuple(screen_function(f"{name}.{method}", getattr(problem, method), t, x, *arguments).shape)

    if defines(problem, "control_bounds"):
        screen_function(f"{name}.control_bounds", lambda t, x: limits(problem, t, x), t, x)
    for method in ("exit_cost", "stopping_cost"):
        if defines(problem, method) and (found := shape(method)):
            raise InputError(
                f"{name}.{method} returned shape {found}; expected (). Reduce it to a scalar, as with .sum()."
            )
    if defines(problem, "jump_rate"):
        if len(found := shape("jump_rate", u)) != 1:
            raise InputError(
                f"{name}.jump_rate returned shape {found}; expected (m,), one rate for each source. "
                "For one source, return rate[None]."
            )
        sources = checks.whole("The number of sources of jumps", found[0], high=checks.MAX_DIMENSION)
        if (found := shape("jump", u, x.new_zeros(sources))) != (len(x), sources):
            raise InputError(
                f"{name}.jump returned shape {found}; expected {(len(x), sources)}, one column for each rate. "
                "For one source, return size[:, None]."
            )
    return sources
