"""Notice that a problem has changed, in a tenth of the time that it takes to read its numbers."""

import hashlib
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from malgpro.frontend.dispatch import tensors_in
from malgpro.sde.system import System


class _Digest(TorchFunctionMode):
    """Hashes each operation, with those of its operands that are neither arguments nor computed from them here."""

    def __init__(self, *arguments: Tensor) -> None:
        super().__init__()
        self.hash, self.known = hashlib.sha256(), {id(tensor): tensor for tensor in arguments}

    def note(self, value: Any) -> None:
        if isinstance(value, list | tuple):
            for item in value:
                self.note(item)
        elif id(value) not in self.known:
            array = value.detach().cpu().numpy() if isinstance(value, Tensor) else value
            self.hash.update(array.tobytes() if hasattr(array, "tobytes") else repr(value).encode())

    def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        self.note([getattr(func, "__name__", ""), args, list(kwargs.values())])
        result = func(*args, **kwargs)
        self.known.update({id(tensor): tensor for tensor in tensors_in(result)})
        return result


def outside_numbers(system: System, t: float, x: Tensor) -> bytes | None:
    """A digest of all that the methods meet, global variables included, or None if they fail at this point."""
    model = system.model
    arguments = model.tensor(t), model.tensor(x), model.tensor(model.rest)
    try:
        with _Digest(*arguments) as digest:
            results = [function(*arguments) for function in system.functions.values()]
        digest.note(results)
    except Exception:  # An old forecast may have run out.
        return None
    return digest.hash.digest()
