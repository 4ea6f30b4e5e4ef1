"""C functions that take Python's objects, for where the microsecond of each ctypes call or tensor attribute counts."""

import ctypes
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor

from malgpro import native

_LINKING = ("-undefined", "dynamic_lookup") if sys.platform == "darwin" else ()


def load(source: str, *bound: object) -> Callable[..., Any] | None:
    """The `function` that `source` defines, which gets the list `bound` as its `self`. None if it cannot be built."""
    try:
        library = native.load(Path(__file__).with_suffix(".c").read_text(encoding="utf-8") + source, *_LINKING)
        make = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object, ctypes.py_object)(("make_function", library))
        function: Callable[..., Any] | None = make(Tensor.__dlpack_c_exchange_api__, list(bound))
    except (native.CompilerError, AttributeError, ValueError):
        return None
    return function
