"""Dates whose year means nothing: those that have none, and a typical year, whose months come from several."""

import itertools
import statistics
from collections.abc import Sequence
from datetime import datetime, timedelta

from malgpro.data.timestamps import Fields, to_date, to_datetime

NO_YEAR = "0000"
_COMMON, _LEAP = "2001", "2000"
_DAY, _MONTH = timedelta(days=1), timedelta(days=28)


def common_year(stamps: Sequence[Fields], day_first: bool | None) -> str | None:
    """Return the one year in which to read all the dates, or None if each is to keep its own."""
    years = [fields.get("year") for fields in stamps]
    if len(set(years)) == 1 and years[0] != NO_YEAR:
        return None
    year = _COMMON if _moments(stamps, day_first, _COMMON) else _LEAP  # Only 29 February needs the second.
    return year if set(years) == {NO_YEAR} or _is_typical(stamps, day_first, year) else None


def _is_typical(stamps: Sequence[Fields], day_first: bool | None, year: str) -> bool:
    """Whether the rows run on unbroken where the year changes, and only if it is ignored."""
    own, folded = _moments(stamps, day_first), _moments(stamps, day_first, year)
    if not (own and folded and all("year" in fields for fields in stamps)):
        return False
    steps = {row: folded[row] - folded[row - 1] for row in range(1, len(stamps))}
    seams = {row: steps.pop(row) for row in list(steps) if stamps[row]["year"] != stamps[row - 1]["year"]}
    # A sparse record, such as one with a date for each year, may also pass from the 31st to the 1st.
    if not steps or not timedelta(0) < abs(usual := statistics.median_low(steps.values())) <= _DAY:
        return False
    for row, step in seams.items():
        before, after = (to_date(fields, day_first, year) for fields in stamps[row - 1 : row + 1])
        if before.month == after.month or step / usual < 0 or abs(step) > _DAY:
            return False
    # Without such a gap, it is a real record that was sorted by month.
    return any(after - before >= _MONTH for before, after in itertools.pairwise(sorted(own)))


def _moments(stamps: Sequence[Fields], day_first: bool | None, year: str | None = None) -> list[datetime]:
    """Return the times on the clock, or none if one does not exist."""
    try:
        return [to_datetime(fields, day_first, year).replace(tzinfo=None) for fields in stamps]
    except (ValueError, OverflowError):
        return []
