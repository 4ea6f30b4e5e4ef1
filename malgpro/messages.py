"""Notes and warnings for the user. Under torchrun only rank 0 gives them."""

import logging
import math
import sys
import traceback
import warnings
from collections.abc import Sequence

from torch import Tensor

from malgpro.engines import ranks
from malgpro.errors import MalgproWarning

_WRAPPERS = ("malgpro", "torch", "contextlib")  # The frames between a user's call and a warning.
_SHOWN = 6  # As many numbers as fit on a line.
_PRECISION = (10, 1e7)  # The least and the most of value / standard error that count: 3 to 9 digits are printed.


def estimate(value: float, stderr: float) -> str:
    """With the digits that the standard error supports, and one more."""
    ratio = abs(value) / stderr if stderr > 0 and math.isfinite(value) else math.inf
    least, most = _PRECISION
    digits = math.ceil(math.log10(min(max(ratio, least), most))) + 2
    return f"{float(f'{value:.{digits}g}'):.12g} ± {two_digits(stderr)}"


def two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def listed(values: Tensor, names: Sequence[str] = (), digits: int = 6) -> str:
    """The first few, each after its name if they have `names`."""
    texts = [f"{value + 0:.{digits}g}" for value in values.flatten()[:_SHOWN].tolist()]
    return ", ".join(labelled(texts, names)) + ", ..." * (values.numel() > _SHOWN)


def labelled(texts: Sequence[str], names: Sequence[str]) -> list[str]:
    return [f"{name}: {text}" for name, text in zip(names, texts, strict=False)] or list(texts)


def percent(share: float) -> str:
    """A rough share, which is never shown as less than a thousandth of a percent."""
    return f"{float(f'{max(100 * share, 1e-3):.2g}'):g}%"


def note(message: str) -> None:
    if ranks.rank() == 0:
        logging.getLogger("malgpro").warning(message)


def warn(message: str) -> None:
    """The warning points at the user's own line."""
    if ranks.rank() == 0:
        modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())]
        outside = (level for level, name in enumerate(modules, 1) if name.split(".")[0] not in _WRAPPERS)
        warnings.warn(message, MalgproWarning, stacklevel=next(outside, 1))
