"""The spellings of a number, under either decimal mark."""

import re

MARK_NAMES = {".": "point", ",": "comma"}
CURRENCY = re.compile(r"\s?(?:\b[A-Z]{1,2})?[$€£¥₹₩₽₺]\s?")

# Unicode normalisation would be shorter, but it turns 10² into 102.
_PLAIN = str.maketrans("−–‐‑－＋．０１２３４５６７８９\u00a0\u202f\u2009’", "-----+.0123456789   '")


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*)"
    # "1." and ".5" are numbers, but "1," and ",5" are more likely to hold a stray separator.
    digits = rf"{whole}(?:\.\d*)?|\.\d+" if mark == "." else rf"{whole}(?:,\d+)?"
    return re.compile(rf"[+-]?(?:{digits})(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse_number(text: str, mark: str) -> float | None:
    """Return the value of `text` with `mark` as the decimal mark, or None if it is then no number."""
    if not text.isascii():
        text = text.translate(_PLAIN)
    match = _PATTERNS[mark].fullmatch(text)
    if (
        match is None
        and (sign := CURRENCY.search(text))
        and not (text[: sign.start()].strip("+-") and text[sign.end() :])
    ):
        text = text[: sign.start()] + text[sign.end() :]
        match = _PATTERNS[mark].fullmatch(text)
    if match is None:
        return None
    if match["group"]:
        text = text.replace(match["group"], "")
    return float(text.replace(",", "."))


def is_number(text: str) -> bool:
    """Whether `text` is a number under either decimal mark."""
    return parse_number(text, ".") is not None or parse_number(text, ",") is not None


def proven_mark(text: str) -> str | None:
    """Return the only decimal mark under which `text` is a number: "." for 0.125, but None for 1.125 or 12."""
    point, comma = parse_number(text, "."), parse_number(text, ",")
    if (point is None) == (comma is None):
        return None
    return "." if comma is None else ","


def counts_from(cells: list[str], first: int) -> bool:
    """Whether the cells are spelled exactly first, first + 1, ..., as row and column numbers are."""
    return all(cell == str(number) for number, cell in enumerate(cells, first))


def has_fraction(text: str) -> bool:
    """Whether a number is written with a decimal mark or an exponent."""
    return any(character in text for character in ".,eE")
