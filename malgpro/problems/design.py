"""Numbers that are chosen together with the control."""

from typing import Any

import torch
from torch import nn

from malgpro import checks
from malgpro.errors import InputError
from malgpro.problems.sets import Box


class Design(nn.Parameter):
    """A number or tensor that is chosen with the control, within bounds. Any method may use it like a tensor."""

    box: Box

    def __new__(cls, value: object, low: object = None, high: object = None) -> "Design":
        start, box = checks.array("A Design's value", value), Box(low, high)
        if not box.project(start).equal(start):
            raise InputError(f"A Design starts at {start.tolist()}, outside its bounds {box}. Start it within them.")
        return _rebuild(start, box)

    def __init__(self, value: object, low: object = None, high: object = None) -> None:
        """`__new__` has done the work."""

    def cast(self, dtype: torch.dtype, device: torch.device) -> "Design":
        """A copy."""
        return _rebuild(self.detach().to(device, dtype, copy=True), self.box)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Design":
        return self.cast(self.dtype, self.device)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _rebuild, (self.detach(), self.box)


def designs_of(problem: nn.Module) -> dict[str, Design]:
    return {name: value for name, value in problem.named_parameters() if isinstance(value, Design)}


def _rebuild(value: torch.Tensor, box: Box) -> Design:
    design = torch.Tensor._make_subclass(Design, value, True)
    design.box = box
    return design
