"""An initial state that is random in some components and fixed in others."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from malgpro import checks
from malgpro.errors import InputError


class Joined(Distribution):
    """Independent parts, side by side. Each is a distribution, a number or a vector."""

    def __init__(self, parts: Sequence[object]) -> None:
        self.parts = [part if isinstance(part, Distribution) else checks.array("x0", part) for part in parts]
        shapes = (
            part.shape if isinstance(part, Tensor) else part.batch_shape + part.event_shape for part in self.parts
        )
        super().__init__(event_shape=torch.Size([sum(shape.numel() for shape in shapes)]), validate_args=False)

    @property
    def mean(self) -> Tensor:
        return torch.cat([(part if isinstance(part, Tensor) else part.mean).double().flatten() for part in self.parts])

    def sample(self, sample_shape: Any = ()) -> Tensor:
        columns = (
            part.flatten().expand(*sample_shape, -1) if isinstance(part, Tensor) else part.sample(sample_shape)
            for part in self.parts
        )
        return torch.cat([column.double().reshape(*sample_shape, -1) for column in columns], -1)

    def __repr__(self) -> str:
        return f"Joined({self.parts})"


def read_start(x0: object) -> Tensor | Distribution:
    if isinstance(x0, list | tuple) and any(isinstance(part, Distribution) for part in x0):
        x0 = Joined(x0)
    if not isinstance(x0, Distribution):
        return torch.atleast_1d(checks.array("x0", x0))
    refuse_designs("start x0", x0)
    return x0


def refuse_designs(name: str, distribution: Distribution) -> None:
    """A draw has no derivative in its distribution's parameters."""
    for part in (*vars(distribution).values(), *getattr(distribution, "parts", ())):
        if isinstance(part, Distribution):
            refuse_designs(name, part)
        elif any(getattr(leaf, "is_design", False) for leaf in checks.leaves(part)):
            raise InputError(
                f"The {name} depends on a Design, which its draws would not follow. Draw a standard number, and shift "
                "or scale it by the Design in the problem's methods."
            )
