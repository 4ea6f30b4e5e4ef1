"""Notes and warnings for the user. Under torchrun only rank 0 gives them."""

import logging
import sys
import traceback
import warnings

from malgpro.engines import ranks
from malgpro.errors import MalgproWarning

_WRAPPERS = ("malgpro", "torch", "contextlib")  # The frames between a user's call and a warning.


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
