"""Notice that a problem has changed, in a tenth of the time that it takes to read its numbers."""

import hashlib
from typing import Any

import numpy as np
from torch import Tensor
from torch.overrides import TorchFunctionMode

from malgpro.frontend.dispatch import in_custom_function, tensors_in
from malgpro.sde.system import System


class _Digest(TorchFunctionMode):
    """Hashes each call. An operand that is an argument, or was computed here, counts by its place, and others whole."""

    def __init__(self, *arguments: Tensor) -> None:
        super().__init__()
        self.hash, self.complete = hashlib.sha256(), True
        self._places: dict[int, tuple[int, Tensor]] = {}
        self._calls = 0
        self._remember(arguments)

    def note(self, value: Any) -> None:
        self.hash.update(repr(self._describe(value)).encode())

    def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        self.complete &= not in_custom_function()  # Its derivative may read numbers that are not met here.
        name = getattr(func, "__qualname__", ""), getattr(getattr(func, "__self__", func), "__name__", "")
        self.note([name, args, kwargs])
        result = func(*args, **kwargs)
        self._remember(result)
        return result

    def _remember(self, results: object) -> None:
        for tensor in tensors_in(results):
            self._calls += 1
            self._places[id(tensor)] = self._calls, tensor

    def _describe(self, value: Any) -> object:
        if isinstance(value, Tensor):
            if id(value) in self._places:
                return "result", self._places[id(value)][0]
            value = value.detach().cpu().numpy()
        if isinstance(value, np.ndarray):
            return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).digest()
        if isinstance(value, slice):
            return "slice", self._describe([value.start, value.stop, value.step])
        if isinstance(value, list | tuple | dict):
            items = value.items() if isinstance(value, dict) else value
            return type(value).__name__, [self._describe(item) for item in items]
        return value


def outside_numbers(system: System, t: float, x: Tensor) -> bytes | None:
    """A digest of all that the methods meet, global variables included, or None if that cannot be told here."""
    model = system.model
    arguments = model.tensor(t), model.tensor(x), model.tensor(model.rest)
    try:
        with _Digest(*arguments) as digest:
            results = [function(*arguments) for function in system.functions.values()]
        digest.note(results)
    except Exception:  # An old forecast may have run out.
        return None
    return digest.hash.digest() if digest.complete else None
