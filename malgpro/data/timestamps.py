"""The spellings of a date and a time of day."""

import re
from datetime import datetime, timedelta, timezone

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:length]: n for n, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)}

ZONE_LABEL = r"(?-i:[A-Z]{2,4}T)"  # CET, EDT
_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap]m)?"
    r"\s*(?P<utc>z|utc|gmt|\(utc\))?(?:(?P<sign>[+-])(?P<zone_hour>\d\d)(?::?(?P<zone_minute>[0-5]\d))?)?"
    rf"(?:\s*\(?(?P<label>{ZONE_LABEL})\)?)?"
)
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d{1,2})[-/.](?P<day>\d{1,2})",
    r"(?P<first>\d{1,2})[-/.](?P<middle>\d{1,2})[-/.](?P<year>\d{4}|\d\d)",
    r"(?P<day>\d{1,2})\.?[- ](?P<name>[a-z]{3,9})\.?[- ](?P<year>\d{4}|\d\d)",
    r"(?P<name>[a-z]{3,9})\.? (?P<day>\d{1,2}),? (?P<year>\d{4})",
    r"(?P<year>\d{4})-(?P<month>\d\d)",
)
_CLOCK_ONLY = re.compile(_CLOCK, re.IGNORECASE)
_PATTERNS = [re.compile(rf"{date}(?:(?:t|,?\s+){_CLOCK})?", re.IGNORECASE) for date in _DATES] + [_CLOCK_ONLY]

# Spellings that may as well be a number or a label, and so count only in a series. Each has its plain form.
_COMPACT_DATE = r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)"
_RESPELLINGS = {
    r"(.+?)(?: - | ?[–—] ?| to |/(?=\d{4}-\d\d-))\d.*": r"\1",  # An interval stands for its start.
    r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? (.+)": r"\1",
    _COMPACT_DATE: r"\1-\2-\3",
    _COMPACT_DATE + r"[ t:_-]?([0-2]\d)": r"\1-\2-\3 \4:00",
    _COMPACT_DATE + r"[ t:_-]?([0-2]\d):?([0-5]\d)(z|[+-]\d{4})?": r"\1-\2-\3 \4:\5\6",
    _COMPACT_DATE + r"[ t:_-]?([0-2]\d):?([0-5]\d):?([0-5]\d)(z|[+-]\d{4})?": r"\1-\2-\3 \4:\5:\6\7",
    r"(\d{4}-\d\d-\d\d)[t ](\d\d)(z|[+-]\d\d)?": r"\1 \2:00\3",
    r"([a-z]{3,9})[- ](\d{4})": r"1 \1 \2",
    r"(\d{4})[- ]([a-z]{3,9})": r"1 \2 \1",
    r"(\d{4})-?m(\d\d)": r"\1-\2",
    **{rf"(\d{{4}})[- ]?q{quarter + 1}": rf"\1-{3 * quarter + 1:02}" for quarter in range(4)},
}
_RESPELLING_PATTERNS = {re.compile(pattern, re.IGNORECASE): plain for pattern, plain in _RESPELLINGS.items()}

Fields = dict[str, str]


def respell(text: str) -> str:
    """Return an interval, a compact timestamp or a month in a form that `split_timestamp` reads; else `text`."""
    plain = text
    for pattern, template in _RESPELLING_PATTERNS.items():
        if match := pattern.fullmatch(plain):
            plain = match.expand(template)
    return plain if plain != text and split_timestamp(plain) else text


def split_timestamp(text: str) -> Fields | None:
    """Return the named parts of a timestamp, or None. Those of 01/02/2024 are `first`, `middle` and `year`."""
    for pattern in _PATTERNS:
        if match := pattern.fullmatch(text):
            fields = {name: part.lower() for name, part in match.groupdict().items() if part}
            return fields if fields.get("name", "may") in _MONTH_NUMBERS else None
    return None


def is_clock(text: str) -> bool:
    """Whether `text` is a time of day without a date."""
    return _CLOCK_ONLY.fullmatch(text) is not None


def proven_day_first(fields: Fields) -> bool | None:
    """Return True for 31/01/2024, False for 01/31/2024 and None where the date does not show its order."""
    # With a short year, the first number could also be the year.
    if "first" not in fields or len(fields["year"]) == 2:
        return None
    if int(fields["first"]) > 12:
        return True
    return False if int(fields["middle"]) > 12 else None


def needs_order(fields: Fields) -> bool:
    """Whether the date depends on which of day and month comes first."""
    return "first" in fields and (int(fields["first"]) != int(fields["middle"]) or len(fields["year"]) == 2)


def to_datetime(fields: Fields, day_first: bool | None, in_year: str | None = None) -> datetime:
    """Return the moment that `fields` name, or that `in_year`. Raise ValueError or OverflowError if there is none."""
    return to_date(fields, day_first, in_year) + _time_of_day(fields)


def to_date(fields: Fields, day_first: bool | None, in_year: str | None) -> datetime:
    """Return the start of that day."""
    year = int(digits := in_year or fields.get("year", "1970"))
    if len(digits) == 2:
        year += 1900 if year >= 69 else 2000
    if "first" in fields:
        day, month = int(fields["first"]), int(fields["middle"])
        if not day_first:
            day, month = month, day
    else:
        day = int(fields.get("day", 1))
        month = _MONTH_NUMBERS[fields["name"]] if "name" in fields else int(fields.get("month", 1))
    return datetime(year, month, day, tzinfo=_zone(fields))


def _time_of_day(fields: Fields) -> timedelta:
    hour, minute = int(fields.get("hour", 0)), int(fields.get("minute", 0))
    second = float(fields.get("second", "0").replace(",", "."))
    if "half" in fields:
        if not 1 <= hour <= 12:
            raise ValueError("the hour must be 1 to 12 before AM or PM")
        hour = hour % 12 + (12 if fields["half"] == "pm" else 0)
    elapsed = timedelta(hours=hour, minutes=minute, seconds=second)
    # Meter and market data write the end of a day as 24:00.
    if minute >= 60 or second >= 60 or elapsed > timedelta(days=1):
        raise ValueError("no such time of day")
    return elapsed


def _zone(fields: Fields) -> timezone | None:
    if "sign" in fields:
        offset = timedelta(hours=int(fields["zone_hour"]), minutes=int(fields.get("zone_minute", 0)))
        return timezone(-offset if fields["sign"] == "-" else offset)
    return timezone.utc if "utc" in fields else None
