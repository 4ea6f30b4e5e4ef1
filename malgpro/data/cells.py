"""Tell values from words, and compare column names."""

import re
import unicodedata

from malgpro.data.numbers import CURRENCY, is_number
from malgpro.data.timestamps import split_timestamp

SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NV\b|DIV/0!|NAME\?|[A-ZÀ-Ý¡]+!)")
TIME_NAMES = {"t", "time", "times", "timestamp", "date", "datetime"}

_MISSING = re.compile(
    r"[+-]?(?:nan|inf|infinity)|n/?a|n\.a\.|<na>|nat|null|none|missing|tbd|[-–—?.]+|n/e", re.IGNORECASE
)
_NUMBER_WITH_EXTRAS = re.compile(r"\W*(?:\d*[.,]\d.*|\d[\W\d]*(?:\w[\W\d]*){0,3})|\W*\w[.,]\d+|[A-Z]{3} ?-?\d+[.,]\d+")
_NOTE_NAMES = {"note", "notes", "comment", "comments", "remark", "remarks"}
_TOTAL = re.compile(r"(?:grand |sub|column |row )?(?:totals?|sums?|summe|gesamt|somme|mean|average|σ):?")


def is_value(text: str) -> bool:
    """Whether a cell is a plain number or a timestamp."""
    return (is_number(text) and not CURRENCY.search(text)) or split_timestamp(text) is not None


def is_missing(text: str) -> bool:
    """Whether a cell stands in for a number, as NaN, n/a and #DIV/0! do."""
    return bool(_MISSING.fullmatch(text) or SPREADSHEET_ERROR.match(text))


def is_word(text: str) -> bool:
    """Whether a cell is text that nobody meant as a number, unlike "1.5 kg", "O.5" or "n/a"."""
    if not any(character.isalpha() for character in text) or is_value(text) or is_missing(text):
        return False
    return len(text) > 40 or not _NUMBER_WITH_EXTRAS.fullmatch(text)


def name_key(name: str) -> str:
    """Return a name without its letter case, extra spaces and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def bare_name(name: str) -> str:
    """Return the key of a name without its unit: "time" for "Time (h)"."""
    return re.sub(r" ?[(\[][^(\[]*[)\]]$", "", name_key(name))


def is_note_name(name: str) -> bool:
    """Whether a column is headed as one of remarks."""
    return name_key(name) in _NOTE_NAMES


def is_total_name(name: str) -> bool:
    """Whether a label marks a sum or a mean of the other rows or columns."""
    return _TOTAL.fullmatch(name_key(name)) is not None


def shown(text: str) -> str:
    """Return a cell as a message quotes it."""
    if not text:
        return "an empty cell"
    return repr(text if len(text) <= 40 else text[:37] + "...")
