"""Remember how a problem was built, so that it can be built again with one number changed."""

import functools
import inspect
import pickle
from collections.abc import Callable
from typing import Any

ATTRIBUTE = "_built_with"


class Arguments:
    """Those of one call of a class. Copies of a problem share them, since they may be large or not copyable."""

    def __init__(self, kind: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.kind, self.args, self.kwargs = kind, args, kwargs

    @property
    def named(self) -> dict[str, Any]:
        """With the defaults."""
        bound = inspect.signature(self.kind).bind(*self.args, **self.kwargs)
        bound.apply_defaults()
        return bound.arguments | self.kwargs

    def call_with(self, name: str, value: object) -> Any:
        positional = list(inspect.signature(self.kind).parameters)[: len(self.args)]
        if name in positional and name not in self.kwargs:
            index = positional.index(name)
            return self.kind(*self.args[:index], value, *self.args[index + 1 :], **self.kwargs)
        return self.kind(*self.args, **self.kwargs | {name: value})

    def __deepcopy__(self, memo: object) -> "Arguments":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """An argument that the problem did not keep, such as an open file, must not stop it from being pickled."""
        try:
            pickle.dumps((self.args, self.kwargs))
        except Exception:
            return Arguments, (object, (), {})
        return Arguments, (self.kind, self.args, self.kwargs)


def remember_arguments(kind: Any) -> None:
    """Make a class's own constructor record its arguments on the object."""
    if "__init__" not in vars(kind):
        return
    constructor: Callable[..., None] = kind.__init__

    @functools.wraps(constructor)
    def remembering(self: Any, /, *args: Any, **kwargs: Any) -> None:
        constructor(self, *args, **kwargs)
        if type(self).__init__ is remembering:  # Not when a subclass's constructor calls it.
            vars(self)[ATTRIBUTE] = Arguments(type(self), args, kwargs)

    kind.__init__ = remembering


def arguments_of(problem: object) -> Arguments | None:
    kind, recorded = type(problem), vars(problem).get(ATTRIBUTE)
    if recorded is not None and recorded.kind is kind:
        return recorded
    try:  # A dataclass gets its constructor too late to be watched, but it keeps every argument.
        return Arguments(kind, (), {name: getattr(problem, name) for name in inspect.signature(kind).parameters})
    except AttributeError:
        return None
