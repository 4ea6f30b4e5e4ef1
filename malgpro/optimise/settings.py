"""The Trainer's keywords, checked."""

import enum
from dataclasses import dataclass, fields
from typing import Any

import torch

from malgpro import checks
from malgpro.engines.selection import ENGINES
from malgpro.errors import InputError
from malgpro.sde.noise import SAMPLINGS
from malgpro.sde.schemes import SCHEMES

AIM = 1e-3  # The default tolerance: about the error of the default grid, so that more would be wasted.
ACCEPTABLE = 5e-2  # With no tolerance given, the most error that noise may leave in a converged result.
FEASIBLE = 1e-2  # Of its own scale: the most by which a converged result may miss a constraint, beyond noise.
SIGNIFICANT = 3  # Standard errors that chance seldom explains.
_MOST_STARTS = 10_000
_DTYPES = {"float64": torch.float64, "float32": torch.float32}


class Stream(enum.IntEnum):
    """Where each use of noise starts among a seed's streams, so that no two share a path."""

    TRAINING = 0
    GRADIENT = 2**30
    PILOT = 2**31
    OBJECTIVE = 2**31 + 100
    OPTIMALITY = 2**31 + 200
    DISCRETISATION = 2**31 + 300
    EVALUATION = 2**31 + 400


@dataclass(kw_only=True)
class Settings:
    dt: float | None
    control_dt: float | None = None
    scheme: str = "auto"
    lr: float | str
    batch_size: int
    max_batch_size: int | None
    max_iterations: int | None
    tolerance: float | None
    sampling: str
    extrapolate: bool
    interpolation: str
    engine: str
    device: Any
    dtype: Any
    seed: int
    starts: int = 1
    through_data: bool = True  # Whether the default grid has a point at each step of a series. No user sets it.

    def __post_init__(self) -> None:
        if self.dt is not None:
            self.dt = checks.positive("dt", self.dt)
        if self.control_dt is not None:
            self.control_dt = checks.positive("control_dt", self.control_dt)
        checks.one_of("scheme", self.scheme, ("auto", *SCHEMES))
        if isinstance(self.lr, str) and self.lr != "auto":
            raise InputError(f'lr must be "auto" or a positive number; got {self.lr!r}.')
        if self.lr != "auto":
            self.lr = checks.positive("lr", self.lr)
        self.batch_size = checks.whole("batch_size", self.batch_size, high=checks.MAX_PATHS)
        if self.max_batch_size is not None:
            self.max_batch_size = checks.whole("max_batch_size", self.max_batch_size, self.batch_size, checks.MAX_PATHS)
        if self.max_iterations is not None:
            self.max_iterations = checks.whole("max_iterations", self.max_iterations, high=10**9)
        if self.tolerance is not None:
            self.tolerance = checks.real("tolerance", self.tolerance)
            if not 0 <= self.tolerance < 1:
                raise InputError(f"tolerance is relative, so it must be at least 0 and below 1; got {self.tolerance}.")
        checks.one_of("sampling", self.sampling, SAMPLINGS)
        if not isinstance(self.extrapolate, bool):
            raise InputError(f"extrapolate must be True or False; got {self.extrapolate!r}.")
        checks.one_of("interpolation", self.interpolation, ("auto", "constant", "linear"))
        checks.one_of("engine", self.engine, ENGINES)
        self.dtype = _DTYPES[checks.one_of("dtype", str(self.dtype).removeprefix("torch."), tuple(_DTYPES))]
        self.seed = checks.whole("seed", self.seed, low=0, high=2**63 - 1)
        self.starts = checks.whole("starts", self.starts, high=_MOST_STARTS)
        try:
            self.device = torch.zeros(1, device=self.device).device
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            reason = str(error).splitlines()[0].split(". ")[0]
            raise InputError(f'device={self.device!r} cannot be used ({reason}). Use device="cpu".') from None

    @property
    def aim(self) -> float:
        return AIM if self.tolerance is None else self.tolerance

    @property
    def linear(self) -> bool:
        """Whether an open-loop control is read as a line through the step midpoints."""
        return self.extrapolate if self.interpolation == "auto" else self.interpolation == "linear"

    def plain(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(Settings) if field.name != "through_data"}
        return {**values, "device": str(self.device), "dtype": str(self.dtype).removeprefix("torch.")}
