"""A problem's numbers as run-time inputs.

Wherever a constant tensor or a Python number meets t, x or u, it is replaced by an input, numbered in the order of
meeting. It makes no difference whether it was an attribute, a global or the result of `math.sqrt`. So each fit runs one
step forwards, which collects the numbers. Everything that is not an input is in the `Signature`.
"""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from malgpro.engines.graph import Tier
from malgpro.engines.rewrites import LAYERS, look_up
from malgpro.engines.signature import Signature
from malgpro.frontend.dispatch import tensors_in, unwrapped, whole_storage, writes_in_place

# These take a tensor in place of a number, with the same meaning. An exponent stays a constant, so that x**2 is x·x.
_ARITHMETIC = frozenset(
    """add radd sub rsub mul rmul div truediv rtruediv rdiv iadd isub imul itruediv idiv lt le gt ge clamp clip
    clamp_min clamp_max where setitem""".split()  # noqa: SIM905
)
# These only borrow a dtype or a shape, or need the very tensors that they are given.
_BORROWING = frozenset({"to", "type_as", "expand_as", "view_as", "reshape_as", "new_tensor", "grad"})
# The zeros of a matrix this large and sparse belong to the graph's shape. In a small one they may be swept.
_SPARSE_SIZE, _SPARSE_SHARE = 16, 0.5


class Lifting(TorchFunctionMode):
    """Turns the numbers that one function meets into inputs of `watcher`."""

    def __init__(self, watcher: Signature, function: str) -> None:
        super().__init__()
        self.watcher, self.names = watcher, ((function, ordinal) for ordinal in itertools.count())

    def lift(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self.lift, value))
        if not (isinstance(value, Tensor) and value.is_floating_point()) or self.watcher.knows(value):
            return value
        plain = unwrapped(value)
        if plain is not value and (value.requires_grad or plain.shape != value.shape):
            return value  # A transform of torch.func is following it. It stays a constant, which is in the signature.
        with torch._C._DisableFuncTorch():
            copy, zeros = plain.detach().clone(memory_format=torch.contiguous_format), None
            if copy.ndim > 1 and copy.numel() >= _SPARSE_SIZE and copy.count_nonzero() <= _SPARSE_SHARE * copy.numel():
                zeros = (copy == 0).cpu().numpy()
            return self.watcher.declare(next(self.names), copy, Tier.FIXED, zeros)

    def lift_buffer(self, target: Any) -> None:
        """The numbers in a tensor that is being filled in. Its zeros belong to the graph's shape."""
        plain = isinstance(target, Tensor) and target.is_floating_point() and unwrapped(target) is target
        if plain and not self.watcher.knows(target):
            with torch._C._DisableFuncTorch():
                whole = whole_storage(target)
                self.watcher.declare(next(self.names), whole, Tier.FIXED, (whole == 0).cpu().numpy())

    def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, full_name = kwargs or {}, getattr(func, "__name__", "")
        name, tensors = full_name.strip("_"), list(tensors_in((args, kwargs)))
        if name in _BORROWING or "out" in kwargs or not any(map(self.watcher.knows, tensors)):
            return func(*args, **kwargs)
        like = next((tensor for tensor in tensors if tensor.is_floating_point()), None)

        def lift(value: Any, numbers: bool) -> Any:
            # A literal 0, as in 0 * x, is there to fold. But a clamp takes two numbers or two tensors.
            zero = type(value) is int and value == 0 and name not in ("clamp", "clip")
            if numbers and like is not None and isinstance(value, int | float) and not (zero or type(value) is bool):
                value = torch.tensor(value, dtype=like.dtype, device=like.device)
            return self.lift(value)

        kept = 2 if name == "setitem" else int(writes_in_place(full_name))
        if kept and args:
            self.lift_buffer(args[0])
        args = *args[:kept], *(lift(value, name in _ARITHMETIC) for value in args[kept:])
        kwargs = {key: lift(value, name in _ARITHMETIC and key != "alpha") for key, value in kwargs.items()}
        if name == "getitem" and (found := look_up(args[0], args[1], self.watcher.knows)) is not None:
            return found
        if func in LAYERS and (found := LAYERS[func](*args, **kwargs)) is not None:
            return found
        return func(*args, **kwargs)


def lifted(watcher: Signature) -> Callable[..., Tensor]:
    """The `over` of a step that `watcher` watches."""

    def over(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        with watcher.running(function.__name__), Lifting(watcher, function.__name__) as lifting:
            result = function(*tensors)
        return lifting.lift(result)

    return over
