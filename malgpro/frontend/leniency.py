"""Run model code with its plain meaning, where PyTorch would refuse it or lose a derivative."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from malgpro.frontend.dispatch import FACTORIES, index_by_vectors, storage_key, tensors_in, writes_in_place
from malgpro.frontend.inner import Tape

_FROM_DATA = frozenset({"tensor", "as_tensor", "asarray", "new_tensor"})
_FROM_NOTHING = frozenset({"zeros", "ones", "empty", "full", "eye", "linspace", "arange"})
_PRODUCTS = frozenset({"matmul", "rmatmul", "mv", "mm", "dot", "einsum", "linear", "linalg_solve"})
_TEMPLATES = FACTORIES | {"clone", "diag"}  # What they make may be filled in with terms of the state.


class Lenient(TorchFunctionMode):
    """Constants take the state's dtype, torch.tensor([x[1], u[0]]) stacks, and layers act as after `.eval()`."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.dtype, self.device = like.dtype, like.device
        self.calls = 0
        # PyTorch computes n / 10 in float32 for an integer n. Widened, it would fall on another side of 0.3.
        self._narrow: dict[int, Tensor] = {}

    def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        self.calls += 1
        result = self._run(func, args, dict(kwargs or {}))
        self._narrow |= {id(x): x for x in tensors_in(result) if x.is_floating_point() and x.dtype != self.dtype}
        return result

    def _run(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        full_name = getattr(func, "__name__", "")
        name = full_name.strip("_")
        if full_name == "float" and args[0].is_floating_point():
            return args[0].to(self.dtype)
        if name in _FROM_DATA and args and next(tensors_in(data := args[name == "new_tensor"]), None) is not None:
            made = assemble(data, self.dtype, self.device, entries=True)
            wanted = kwargs.get("dtype") or made.dtype
            return made.to(self.dtype if wanted.is_floating_point else wanted, copy="as" not in name)
        if name == "new_tensor":  # PyTorch 2.4 refuses it under vmap.
            return torch.tensor(args[1], **{"dtype": args[0].dtype, "device": self.device} | kwargs)
        if name in _FROM_DATA | _FROM_NOTHING:
            made = func(*args, **kwargs)
            return func(*args, **kwargs | {"dtype": self.dtype}) if made.is_floating_point() else made
        # PyTorch 2.4 reads a scalar index as a Python number, even under vmap.
        if name == "getitem" and (found := index_by_vectors(*args)) is not None:
            return found
        if name in ("floordiv", "floor_divide", "rfloordiv"):  # The same, with the derivative that these lack.
            func, args = torch.div, args[::-1] if name == "rfloordiv" else args
            kwargs["rounding_mode"] = "floor"
        if "training" in kwargs:
            kwargs["training"] = False
        reals = [x for x in tree_leaves((args, kwargs)) if _is_real(x)]
        if reals and name not in _PRODUCTS | _TEMPLATES and all(id(x) in self._narrow for x in reals):
            return func(*args, **kwargs)

        def cast(value: Any) -> Any:
            value = torch.tensor(value) if isinstance(value, np.ndarray) else value
            if (
                isinstance(value, Tensor)
                and (value.is_floating_point() or name in _PRODUCTS)
                and not value.is_complex()
            ):
                same = (value.device, value.dtype) == (self.device, self.dtype)
                return value if same else value.to(self.device, self.dtype)
            return value

        kept = int(writes_in_place(full_name) or name in ("get", "set"))
        return func(*args[:kept], *tree_map(cast, args[kept:]), **tree_map(cast, kwargs))


class Writable(TorchFunctionMode):
    """New tensors can be filled in, as in d = torch.zeros(2); d[0] = x[1]. Under vmap each path needs its own."""

    def __init__(self, arguments: Sequence[Tensor]) -> None:
        super().__init__()
        # Adding it batches a tensor as the arguments are. As an integer it folds away when it is traced.
        self.zero = sum(argument.new_zeros((), dtype=torch.uint8) for argument in arguments)
        self.written: dict[int, Tensor] = {}  # Or made to be, by storage.

    def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if writes_in_place(name):
            self.written[storage_key(args[0])] = args[0]
            return func(args[0], *tree_map(self._snapshot, args[1:]), **kwargs)
        result = func(*args, **kwargs)
        if not (isinstance(result, Tensor) and result.is_floating_point()) or name == "__get__":
            return result
        if name in _FROM_NOTHING | _FROM_DATA | FACTORIES or name in ("clone", "diag"):
            result = (result.zero_() if "empty" in name else result) + self.zero
            return self.written.setdefault(storage_key(result), result)
        if storage_key(result) not in self.written and any(storage_key(x) in self.written for x in tensors_in(args)):
            return func(*tree_map(self._snapshot, args), **kwargs)
        return result

    def _snapshot(self, value: Any) -> Any:
        """Autograd keeps operands for the way back, and a later write must not reach them."""
        return value.clone() if isinstance(value, Tensor) and storage_key(value) in self.written else value


class Differentiating(TorchFunctionMode):
    """torch.autograd.grad works on the tape, and the solver can differentiate what it gives."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self.tape = tape

    def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        attribute = getattr(getattr(func, "__self__", None), "__name__", "")
        if name == "detach" or (name, attribute) == ("__get__", "data"):
            return self._variable(args[0]) if args[0].is_floating_point() else args[0]
        if name == "requires_grad_" or (name, attribute) == ("__set__", "requires_grad"):
            return args[0] if args[0].requires_grad else self._variable(args[0])
        if name == "grad":
            kwargs = kwargs | {"create_graph": True, "retain_graph": True}
        result = func(*args, **kwargs)
        return self._variable(result) if kwargs.get("requires_grad") else result

    def _variable(self, tensor: Tensor) -> Tensor:
        return self.tape.watch(tensor).clone()


def _is_real(value: object) -> bool:
    return isinstance(value, np.ndarray) or (isinstance(value, Tensor) and value.is_floating_point())


def assemble(value: Any, dtype: torch.dtype, device: torch.device, entries: bool = False) -> Tensor:
    """One tensor from nested lists of numbers, arrays and tensors. With `entries`, a tensor of size one is a number."""
    if isinstance(value, Tensor):
        return value
    if not isinstance(value, list | tuple) or next(tensors_in(value), None) is None:
        array = np.asarray(value)
        return torch.tensor(array, dtype=None if array.dtype.kind == "c" else dtype, device=device)
    parts = [assemble(item, dtype, device, entries) for item in value]
    mixed = len({part.shape for part in parts}) > 1
    single = [
        part.numel() == 1 and (mixed or (entries and part is item)) for part, item in zip(parts, value, strict=True)
    ]
    return torch.stack([part.reshape(()) if one else part for part, one in zip(parts, single, strict=True)])
