"""Turn the bytes of a text file into text."""

import codecs
import contextlib
import re
from typing import NamedTuple

from malgpro.data.files import NPY_SIGNATURE, SAVE_AS_CSV
from malgpro.errors import InputError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = "utf-8 cp1250 cp1251 cp1253 cp1254 cp1257 cp850 mac_roman cp932 gbk cp949 big5"
# Windows-1252 with its five gaps filled, so that every byte decodes and can be recovered.
_WESTERN = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}
_WESTERN_BYTES = {ord(character): byte for byte, character in _WESTERN.items()}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")


class Text(NamedTuple):
    """A file's lines, without line ends. `guessed` means that letters outside ASCII may be the wrong ones."""

    lines: list[str]
    guessed: bool


def decode(data: bytes, source: str, encoding: str | None = None) -> Text:
    """Decode by byte-order mark, else as `encoding`, else as UTF-16 or UTF-8, else as Windows-1252.

    The last guess cannot change a number, since the legacy code pages agree on digits, signs and separators.
    """
    if data.startswith(NPY_SIGNATURE):
        raise InputError(f"{source} is a .npy file, which can only hold a matrix; expected text. {SAVE_AS_CSV}")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    declared = marked or encoding or _unmarked_utf16(data)
    guessed = False
    try:
        text = data.decode(declared or "utf-8")
    except LookupError:
        raise InputError(f'{source}: encoding={encoding!r} is unknown; expected a name such as "cp1252".') from None
    except UnicodeError as error:
        if declared:
            raise InputError(f"{source} is not valid {declared} text ({error}). {SAVE_AS_CSV}") from None
        text, guessed = data.decode("latin-1").translate(_WESTERN), True
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if found := _CONTROL_CHARACTER.search(text):
        row = text.count("\n", 0, found.start()) + 1
        raise InputError(f"{source}, row {row}: found binary data ({found[0]!r}); expected text. {SAVE_AS_CSV}")
    return Text(text.split("\n"), guessed)


def other_spellings(name: str) -> list[str]:
    """Return what `name`, taken from a file with a guessed encoding, spells in the other common code pages."""
    data = name.translate(_WESTERN_BYTES).encode("latin-1")
    spellings = []
    for code_page in _CODE_PAGES.split():
        with contextlib.suppress(UnicodeDecodeError):
            spellings.append(data.decode(code_page))
    return spellings


def _unmarked_utf16(data: bytes) -> str | None:
    """In UTF-16, every other byte of a digit or a separator is zero."""
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return name
    return None
