"""Fits from several starts: where the next begins, which is best, and how many optima they found."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from malgpro.optimise.starts import perturbation
from malgpro.training.transcription import Transcription

_BOLDNESS = (2.0, 8.0, 4.0, 1.0)  # Of each pair of starts in turn, in sizes of the first start's answer.


class Outcome(NamedTuple):
    """Of a start that has ended."""

    converged: bool
    feasible: bool
    cost: float  # The objective, signed so that lower is better,
    doubt: float  # and how far it may be off.
    state: dict[str, Any]  # The loop's, with its ending.


def best_of(outcomes: list[Outcome]) -> Outcome:
    """The lowest of the feasible ones. One that has converged is preferred to any that is not clearly lower."""
    return min(outcomes, key=lambda each: (not each.feasible, each.cost + each.doubt * (not each.converged)))


def another_start(first: Transcription, last: Transcription, answer: Tensor, number: int) -> Tensor:
    """The first start's `answer`, on its `last` transcription, gives the size of the control."""
    if number >= first.settings.starts:  # One that was added to a resumed fit.
        return first.variables.start
    variables, (pair, second) = first.variables, divmod(number - 1, 2)  # The two of a pair lie in opposite directions.
    found = last.regridded(first.grid, answer, False).start.clone()
    if variables.policy is not None and variables.table is not None:  # Its offsets may far exceed what it does.
        sizes = last.paths(answer).controls.square().mean((0, 1)).sqrt()
        found[: math.prod(variables.table)] = sizes.repeat(variables.table[0]).to(found)
    move = perturbation(variables, found, first.settings.seed % 2**32 * 2**16 + pair)
    return variables.project(variables.start + (-1) ** second * _BOLDNESS[pair % len(_BOLDNESS)] * move)


def census(outcomes: list[Outcome]) -> str:
    """Optima count as different if their objectives differ by more than their errors."""
    found = sorted((each for each in outcomes if each.converged), key=lambda each: each.cost)
    optima = [[each] for each in found[:1]]
    for each in found[1:]:
        if each.cost - optima[-1][-1].cost > each.doubt + optima[-1][-1].doubt:
            optima.append([])
        optima[-1].append(each)
    counted = "1 local optimum" if len(optima) == 1 else f"{len(optima)} different local optima"
    best = f", the best of them {len(optima[0])} times" if len(optima) > 1 and len(optima[0]) > 1 else ""
    return f"Of {len(outcomes)} starts, {len(found)} converged and found {counted}{best}."
