"""NumPy in model code. Its functions hand a tensor to PyTorch's, so that nothing leaves autograd."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from malgpro.frontend.dispatch import tensors_in

# Functions that mean the same in both libraries, by NumPy's name. Any other is refused.
_TWINS = {
    **{
        name: getattr(torch, name)
        for name in """add subtract multiply divide negative absolute sign square sqrt exp expm1 log log1p log2 log10
        sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh hypot floor ceil maximum minimum less less_equal greater
        greater_equal matmul outer sum mean prod clip where diag stack hstack vstack concatenate zeros_like ones_like
        full_like""".split()  # noqa: SIM905
    },
    **{name: getattr(torch.linalg, name) for name in ("norm", "solve", "inv")},
    "power": torch.pow,
    "dot": lambda a, b: a @ b if a.ndim and b.ndim else a * b,
}
_REAL = frozenset(
    """divide sqrt exp expm1 log log1p log2 log10 sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh hypot mean
    norm""".split()  # noqa: SIM905
)


class Operand(Tensor):
    """A tensor that NumPy's operators and functions defer to, as in x @ A and np.sin(x)."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method != "__call__" or kwargs:
            return NotImplemented
        return _call_twin(ufunc.__name__, [self._tensor(x, numbers=True) for x in inputs], {})

    def __array_function__(self, func: Any, types: object, args: Any, kwargs: Any) -> Any:
        name = func.__name__
        data = {"where": 3, "dot": 2, "outer": 2, "solve": 2}.get(name, 1)  # The rest are axes, orders and bounds.
        return _call_twin(name, [self._tensor(x, numbers=i < data) for i, x in enumerate(args)], kwargs)

    def _tensor(self, value: Any, numbers: bool) -> Any:
        """In its own dtype, whatever this tensor's is. With `numbers`, a Python number or a list is data too."""
        if numbers and isinstance(value, list | tuple) and next(tensors_in(value), None) is not None:
            return [self._tensor(item, numbers) for item in value]
        if isinstance(value, np.ndarray) or (numbers and isinstance(value, np.generic | int | float | list | tuple)):
            return torch.tensor(np.array(value, order="C"), device=self.device)
        return value


class Deferring(TorchFunctionMode):
    """Every new tensor is an Operand. Its class is changed, since as_subclass cannot be traced on PyTorch 2.4."""

    def __torch_function__(self, func: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for tensor in tensors_in(result):
            if type(tensor) is Tensor and not any(tensor is given for given in tensors_in(args)):
                tensor.__class__ = Operand
        return result


class Table(np.ndarray):
    """An array that a tensor can index, as in self.prices[(24 * t).long()]."""

    def __getitem__(self, index: Any) -> Any:
        if not any(isinstance(part, Tensor) for part in (index if isinstance(index, tuple) else [index])):
            return super().__getitem__(index)
        return torch.tensor(np.asarray(self))[index]

    def dot(self, other: Any, out: Any = None) -> Any:
        return np.dot(np.asarray(self), other, out=out) if out is not None else np.dot(np.asarray(self), other)


def _call_twin(name: str, args: list[Any], kwargs: dict[str, Any]) -> Any:
    if name not in _TWINS or (name == "dot" and any(tensor.ndim > 2 for tensor in tensors_in(args))):
        raise TypeError(f"numpy.{name} has no twin in PyTorch")
    if name in _REAL:  # NumPy computes these on integers in float64, and PyTorch in float32.
        args = [x.double() if isinstance(x, Tensor) and not x.is_floating_point() else x for x in args]
    if name == "where" and args[0].dtype != torch.bool:
        args[0] = args[0].bool()
    return _TWINS[name](*args, **kwargs)
