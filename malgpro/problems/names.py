"""What the states and the controls are called.

Names that were given as keywords are checked, and head the columns of tables. Those that a class has as attributes, as
the built-in problems do, only label figures and messages: programs may rely on such a problem's columns.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from malgpro.data.cells import bare_name, is_word, name_key
from malgpro.errors import InputError
from malgpro.problems.base import Problem, state_dim

KEYWORDS = ("state_names", "control_names")
ATTRIBUTES = (*KEYWORDS, "_named")


class Names(NamedTuple):
    """Either is empty if those components have no names."""

    states: Sequence[str] = ()
    controls: Sequence[str] = ()

    def state(self, index: int) -> str:
        return self.states[index] if self.states else f"x{index}"

    def control(self, index: int) -> str:
        return self.controls[index] if self.controls else f"u{index}"


def names_of(problem: Problem) -> Names:
    """An attribute that does not fit is passed over, since a subclass may have added states."""

    def fitting(names: object, count: int) -> list[str]:
        return list(map(str, names)) if isinstance(names, list | tuple) and len(names) == count else []

    return Names(fitting(problem.state_names, state_dim(problem)), fitting(problem.control_names, problem.control_dim))


def given_names(problem: Problem) -> dict[str, list[str]]:
    """By keyword."""
    return {key: list(names) for key in problem._named if (names := getattr(problem, key))}


def check_names(problem: Problem) -> None:
    for keyword, count in zip(KEYWORDS, (state_dim(problem), problem.control_dim), strict=True):
        if keyword in problem._named and (given := getattr(problem, keyword)) is not None:
            setattr(problem, keyword, _checked(keyword, given, count))


def _checked(keyword: str, given: object, count: int) -> list[str]:
    kind = keyword.removesuffix("_names")
    if isinstance(given, str | bytes | set | frozenset) or not isinstance(given, Iterable):
        raise InputError(f"{keyword} is {given!r}; expected a list with a name for each {kind}, as in ['level'].")
    names = list(given)
    if len(names) != count:
        raise InputError(f"{keyword} has {len(names)} name(s), but the problem has {count} {kind}(s). Name each once.")
    taken = set[str]()
    for name in names:
        if not (isinstance(name, str) and name.isprintable() and is_word(name)):
            raise InputError(
                f"{keyword} holds {name!r}; expected text on one line, such as 'level', that a table cannot take for a "
                "number or a missing value."
            )
        if name_key(name) in taken:
            raise InputError(f"{keyword} holds {name!r} twice, letter case aside. Give each {kind} a name of its own.")
        if kind == "control" and (name.strip() == "t" or bare_name(name) == "time"):
            raise InputError(f"{keyword} holds {name!r}, which a table uses for the time. Choose another name.")
        if kind == "control" and bare_name(name) == "feedback":
            raise InputError(f"{keyword} holds {name!r}, which marks the table of a feedback. Choose another name.")
        taken.add(name_key(name))
    return [str(name).strip() for name in names]
