"""Compile a kernel's source, and link it with the operations of blocks.c that it calls."""

import contextlib
import ctypes
import functools
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from malgpro import native
from malgpro.engines.threads import side_by_side
from malgpro.sde import generator

_MATHS, _SLOTS, _BLOCKS = (
    Path(__file__).with_name(f"{name}.c").read_text("utf-8") for name in ("maths", "slots", "blocks")
)
_PRELUDE = f"#define LANES {generator.LANES}\n{_MATHS}{_SLOTS}"
_FUSING = "-ffp-contract=fast"
# Full optimisation of a long kernel takes seconds and gains little. The second flag keeps fused multiply-adds.
_LONG_SOURCE, _LESS_EFFORT = 150_000, ("-O1", "-fexpensive-optimizations")


def build(kernel: str, calls: Collection[str]) -> Callable[..., object]:
    """Its function `run`. The `calls` are names such as f_product, whose first letter gives the precision."""
    effort, kinds = _LESS_EFFORT if len(kernel) > _LONG_SOURCE else (), sorted({name[0] for name in calls})
    own = functools.partial(native.load, _PRELUDE + kernel, _FUSING, *effort)
    library, *blocks = _together([own, *(functools.partial(_blocks, kind) for kind in kinds)])
    for name in calls:
        function = getattr(blocks[kinds.index(name[0])], name)
        ctypes.c_void_p.in_dll(library, name).value = ctypes.cast(function, ctypes.c_void_p).value
    return library.run


def build_for_networks() -> None:
    """The two libraries that any fit of a network will need, side by side."""
    with contextlib.suppress(native.CompilerError):  # Choosing the engine reports it.
        _together([generator.compiled, functools.partial(_blocks, "f")])


def _together(loads: list[Callable[[], Any]]) -> list[Any]:
    return list(side_by_side(lambda load: load(), loads))


def _blocks(kind: str) -> ctypes.CDLL:
    return native.load(_PRELUDE + _BLOCKS, _FUSING, f"-DPRECISION_{kind}")
