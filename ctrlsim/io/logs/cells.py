"""The cells of a text table: numbers as people write them, and clock times."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from ctrlsim._checks import Array

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_GAPS = " '\u2019\u00a0\u202f\u2009"
_OTHER = {".": ",", ",": "."}
_PLAIN = {
    mark: re.compile(rf"[+-]?(?:\d+[{mark}]?\d*|[{mark}]\d+){_EXPONENT}", re.ASCII) for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other}{_GAPS}]\d{{3}})+(?:[{mark}]\d*)?", re.ASCII)
    for mark, other in _OTHER.items()
}
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = re.compile(rf"^(\d\d?)[- ]({'|'.join(_MONTHS)})[a-z]*[- ](\d{{4}})", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?:(?P<date>\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4})[T ]*)?"
    r"(?:(?P<h>\d+):(?P<m>\d\d)(?::(?P<s>\d\d))?(?P<part>[.,]\d+)? ?(?P<half>[AP]M)? ?"
    r"(?P<zone>Z|UTC|[+-]\d\d:?\d\d)?)?",
    re.IGNORECASE,
)


def tidy(cell: str) -> str:
    """Return a cell without its padding, and with a plain minus sign."""
    return cell.strip().replace("\u2212", "-")


def marks_of(cell: str) -> str:
    """Return the decimal marks with which a tidy cell is a finite number: none, one or both."""
    return "".join(m for m in ".," if _PLAIN[m].fullmatch(cell) or _GROUPED[m].fullmatch(cell))


def is_grouped(cell: str, mark: str) -> bool:
    """Tell a number that has both marks, such as ``1.234,5``, and so shows what each is for."""
    return "." in cell and "," in cell and marks_of(cell) == mark


def is_value(cell: str) -> bool:
    """Tell a number or a clock time from a word."""
    cell = _with_numbered_month(tidy(cell))
    return bool(cell and (marks_of(cell) or _NOT_FINITE.fullmatch(cell) or _CLOCK.fullmatch(cell)))


def to_numbers(cells: Sequence[str], mark: str, grouped: bool) -> tuple[Array, dict[int, str]]:
    """Return the cells as floats, and by position those that are not finite numbers.

    The other mark parts thousands only if ``grouped``: else ``1,234`` among points is no number.
    """
    joined = "\0".join(cells)
    if _OTHER[mark] not in joined and "_" not in joined:
        try:
            values = np.array(joined.replace(",", ".").split("\0"), dtype=float)
        except ValueError:
            pass
        else:
            return _with_text(values, cells)
    values = np.array([_number(tidy(cell), mark, grouped) for cell in cells])
    return _with_text(values, cells)


def _with_text(values: Array, cells: Sequence[str]) -> tuple[Array, dict[int, str]]:
    return values, {i: cells[i].strip() for i in np.flatnonzero(~np.isfinite(values)).tolist()}


def _number(cell: str, mark: str, grouped: bool) -> float:
    if not _PLAIN[mark].fullmatch(cell):
        if not _GROUPED[mark].fullmatch(cell) or (_OTHER[mark] in cell and not grouped):
            return math.nan
        cell = re.sub(f"[{_OTHER[mark]}{_GAPS}]", "", cell)
    return float(cell.replace(",", ".").lower().replace("d", "e"))


def to_seconds(cells: Sequence[str]) -> Array | None:
    """Return dates and times of day in seconds from the first; None if the cells are not such.

    A cell that is not one gives NaN. Whether the day or the month comes first matters only when
    the date changes: the reading with the shorter span is taken, and uneven steps show an error.
    """
    if cells and _MONTH.search(cells[0]):
        cells = [_with_numbered_month(cell) for cell in cells]
    if not (cells and cells[0] and _CLOCK.fullmatch(cells[0])):
        return None
    matches = [_CLOCK.fullmatch(cell) if cell else None for cell in cells]
    readings = []
    for day_first in (True, False):
        whole, part = np.array([_instant(match, day_first) for match in matches]).T
        # Whole seconds apart, as a date's large number would swallow the digits of the fraction.
        readings.append((whole - whole[0]) + (part - part[0]))
    seconds = min(readings, key=lambda t: (np.isnan(t).sum(), np.ptp(np.nan_to_num(t))))
    if matches[0] and not matches[0]["date"]:
        midnight = np.diff(seconds, prepend=0) < -86_400 / 2
        seconds = seconds + 86_400 * np.cumsum(midnight)
    return seconds


def _with_numbered_month(cell: str) -> str:
    """Turn ``04-Mar-2024``, which MATLAB writes, into ``2024-3-04``."""
    return _MONTH.sub(lambda m: f"{m[3]}-{_MONTHS.index(m[2].lower()) + 1}-{m[1]}", cell)


def _instant(match: re.Match[str] | None, day_first: bool) -> tuple[float, float]:
    if match is None:
        return math.nan, math.nan
    hours, minutes, seconds = (int(match[name] or 0) for name in "hms")
    if match["part"] and not match["s"]:
        hours, minutes, seconds = 0, hours, minutes  # A spreadsheet shows 01:02.5 for 62.5 s.
    if match["half"]:
        hours = hours % 12 + (12 if match["half"].upper() == "PM" else 0)
    whole = 3600.0 * hours + 60 * minutes + seconds
    if (zone := (match["zone"] or "Z").replace(":", ""))[0] in "+-":
        whole -= int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[3:]))
    if match["date"]:
        a, b, c = map(int, re.split("[-/.]", match["date"]))
        year, month, day = (a, b, c) if a > 31 else (c, b, a) if day_first else (c, a, b)
        try:
            whole += datetime(year + 2000 * (year < 100), month, day, tzinfo=UTC).timestamp()
        except ValueError:
            return math.nan, math.nan
    return whole, float((match["part"] or "0").replace(",", "."))
