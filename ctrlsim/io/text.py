"""Decode a text file as people save it, and read a number as programs write it."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from ctrlsim.errors import FileError
from ctrlsim.io import limits
from ctrlsim.io.opening import reading

# The mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Fortran marks a double's exponent with D, and drops the letter before three digits.
_FORTRAN = re.compile(r"(?<=[\d.])[dDqQ](?=[+-]?\d+$)|(?<=\d)(?=[+-]\d{3}$)")


def to_float(word: str) -> float:
    """Return the number that a whole word spells, or raise `ValueError`."""
    if "_" in word:
        raise ValueError(f"{word!r} is not a number")
    try:
        return float(word)
    except ValueError:
        word = word.replace("\u2212", "-")
        return float(_FORTRAN.sub("e", word, count=1) if re.search("[.dDqQ]", word) else word)


def read_text(path: Path, encoding: str | None = None) -> str:
    """Return a file's text with plain line ends."""
    limits.check_limit(path.stat().st_size, limits.MAX_TEXT_BYTES, "bytes", path)
    with reading(path, "text file"):
        data = path.read_bytes()
    return decode(data, path, encoding)


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """Return the text of a file's bytes, with plain line ends.

    A file that is not Unicode is read as Windows-1252. Digits are the same in every such code
    page, so a wrong guess can garble a name but never a number.
    """
    known = encoding or _unicode_form(data)
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise FileError(f"There is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        if known:
            raise FileError(f"{path} is not valid {known}: {error}. Save it as UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
    # Old DOS programs end a file with Ctrl-Z, and loggers pad theirs with zeros.
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    if "\0" in text:
        raise FileError(f"{path} is not a text file. Save it as CSV, .xlsx, .mat or .npz.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unicode_form(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in that every other byte of plain text is 0.
    even, odd = data[0:4096:2], data[1:4096:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) < len(even) / 10:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and odd.count(0) < len(odd) / 10:
        return "utf-16-be"
    return None
