"""Recorded paths of a disturbance, and which of them may be used for what."""

import enum
import functools
import hashlib
import math
import os

import numpy as np

from malgpro import checks
from malgpro.data.scenarios import finite_array, read_record, read_scenarios
from malgpro.errors import InputError

MAX_NUMBERS = 10**9
_VALIDATION = 0.2  # Of the scenarios that are not kept for the test.
_FEWEST = 16, 4, 2  # That a fit needs in each part.


class Part(enum.IntEnum):
    TRAINING = 0
    VALIDATION = 1  # It decides when training stops.
    TEST = 2  # Only the reported objective sees it.


class Scenarios:
    """Recorded paths of w, to train and to back-test on, as the `disturbance` of a DiscreteProblem.

    Args:
        values: (S, horizon, d), or (S, horizon) if d = 1: an array, a tensor, or a .npy or CSV file. A CSV file has a
            row for each scenario, or the columns `scenario` and `stage` and then one for each entry of w.
        x0: (S, n), a start for each scenario, in place of the problem's.
        test: The share of the scenarios, the last ones, that only the reported objective sees. With 1 nothing can be
            trained, and `Trainer.evaluate` is a back-test on all of them.

    >>> import numpy as np
    >>> Scenarios(np.zeros((100, 12)))
    Scenarios(100 of 12 stages: 60 to train, 15 to stop, 25 to test)
    """

    _starts: np.ndarray | None = None

    def __init__(self, values: object, *, x0: object = None, test: float = 0.25) -> None:
        given = read_scenarios(values) if isinstance(values, str | os.PathLike) else values
        table = finite_array("Scenarios", given, ("scenario", "stage", "entry"), MAX_NUMBERS)
        if table.ndim not in (2, 3):
            raise InputError(
                f"Scenarios has values of shape {table.shape}; expected (scenarios, horizon, d), or (scenarios, "
                "horizon) for one number a stage. Scenarios.windows cuts one long record into scenarios."
            )
        self._keep(table.reshape(-1, *(table.shape[2:] or (1,))), len(table), table.shape[1], table.shape[1], test)
        if x0 is not None:
            starts = finite_array("Scenarios' x0", x0, ("scenario", "entry"), MAX_NUMBERS)
            if starts.ndim not in (1, 2) or len(starts) != len(table):
                raise InputError(f"Scenarios' x0 has shape {starts.shape}; expected ({len(table)}, n), a row for each.")
            self._starts = starts.reshape(len(table), -1)

    @classmethod
    def windows(cls, record: object, horizon: int, *, stride: int | None = None, test: float = 0.25) -> "Scenarios":
        """Cut one long record into scenarios. The test part is the latest, and shares no row with the rest.

        Args:
            record: (rows, d) or (rows,), oldest first: an array, a tensor, or a .npy or CSV file.
            horizon: The rows in a scenario.
            stride: The rows from one scenario's start to the next's. The default is `horizon`, so that none overlap.
                Overlapping scenarios count for less in the standard error.
            test: As for Scenarios.

        >>> import numpy as np
        >>> Scenarios.windows(np.zeros(1000), 10, stride=5)
        Scenarios(199 of 10 stages: 117 to train, 30 to stop, 50 to test)
        """
        given = read_record(record) if isinstance(record, str | os.PathLike) else record
        rows = finite_array("The record", given, ("row", "entry"), MAX_NUMBERS)
        horizon = checks.whole("horizon", horizon, high=checks.MAX_STEPS)
        stride = horizon if stride is None else checks.whole("stride", stride)
        if rows.ndim not in (1, 2) or len(rows) < horizon:
            raise InputError(f"The record has shape {rows.shape}; expected (rows, d) with at least {horizon} rows.")
        scenarios = object.__new__(cls)
        scenarios._keep(rows.reshape(len(rows), -1), (len(rows) - horizon) // stride + 1, horizon, stride, test)
        return scenarios

    def _keep(self, record: np.ndarray, count: int, horizon: int, stride: int, test: float) -> None:
        """Scenario i is `horizon` rows of the record, from row i · stride."""
        share = checks.real("test", test)
        if not 0 < share <= 1:
            raise InputError(f"test is a share of the scenarios, above 0 and at most 1; got {test!r}.")
        self._record, self._count, self._horizon, self._stride = record, count, horizon, stride
        overlapping = math.ceil(horizon / stride) - 1  # Those that reach into a later part are left out.
        tested = count - max(1, round(share * count))
        rest = max(0, tested - overlapping)
        validated = rest - math.ceil(_VALIDATION * rest)
        self._parts = (0, max(0, validated - overlapping)), (validated, rest), (tested, count)

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        training, validation, test = (len(self._indices(part)) for part in Part)
        sizes = f"{training:,} to train, {validation:,} to stop, {test:,} to test"
        return f"Scenarios({len(self):,} of {self._horizon} stages: {sizes})"

    def __deepcopy__(self, memo: object) -> "Scenarios":
        return self  # They never change, and may be large.

    @functools.cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256(f"{self!r} {self._record.shape} {self._stride}".encode())
        for array in (self._record, self._starts):
            digest.update(b"" if array is None else array.data)
        return digest.hexdigest()[:16]

    def _indices(self, part: Part) -> range:
        return range(*self._parts[part])

    def _independent(self, part: Part) -> float:
        """How many scenarios with no row in common this part is worth."""
        return 1 + (len(self._indices(part)) - 1) * min(1.0, self._stride / self._horizon)

    def _values(self, indices: np.ndarray, stages: int, first: int = 0) -> np.ndarray:
        """(*indices.shape, stages, d), from the stage `first`. Beyond its end a scenario begins again."""
        return self._record[indices[..., None] * self._stride + np.arange(first, first + stages) % self._horizon]

    def _check(self, horizon: float, states: int) -> None:
        if horizon != self._horizon:
            remedy = "Scenarios need a finite horizon" if horizon == math.inf else "Each row of values is one scenario"
            raise InputError(f"Each scenario has {self._horizon} stages, but the horizon is {horizon}. {remedy}.")
        if self._starts is not None and self._starts.shape[1] != states:
            raise InputError(f"Scenarios' x0 has {self._starts.shape[1]} columns; the problem has {states} states.")

    def _check_trainable(self) -> None:
        if any(len(self._indices(part)) < fewest for part, fewest in zip(Part, _FEWEST, strict=True)):
            needed = "{} to train, {} to stop and {} to test".format(*_FEWEST)
            raise InputError(
                f"{self} are too few to fit on, which needs {needed}. Add scenarios or change `test`. "
                "Trainer.evaluate back-tests a control on any number."
            )
