"""Find the names of a text table's columns, among titles, units and comments."""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from ctrlsim.errors import FileError
from ctrlsim.io.logs.cells import is_value
from ctrlsim.io.logs.table import bare, is_time

SAMPLE_COLUMNS = 40
"""This many columns are enough to tell names from numbers."""
COMMENT = re.compile(r"\s*(#(?!N/?A|[A-Z/0]+[!?]|#{2})|%|//)")
_TIME_UNITS = ("s", "sec", "second", "seconds", "ms", "us", "ns", "min", "h")
_UNIT = re.compile(r"[munk]?(v|a|w|volts?|amps?|amperes?|watts?)|value|", re.IGNORECASE)


class Row(NamedTuple):
    """The cells of the line with this number."""

    line: int
    cells: list[str]


def find_header(
    sample: list[Row], wanted: set[str], header: int | None, path: Path
) -> tuple[Row | None, Row]:
    """Return the row of names, if there is one, and the first row of data."""
    valued = [_values_in(row.cells[:SAMPLE_COLUMNS]) for row in sample]
    data = [i for i, row in enumerate(sample) if valued[i] and not COMMENT.match(row.cells[0])]
    if header:
        data = [i for i in data if i]
    if not data:
        raise FileError(
            f"{path} has no rows of numbers{f' after line {header}' if header else ''}. If its "
            "columns are parted in an unusual way, give --delimiter (delimiter= in Python)."
        )
    if header is not None:
        return sample[0] if header else None, sample[data[0]]
    last = data[-50:]
    counts = Counter(column for i in last for column in valued[i])
    numeric = {column for column, count in counts.items() if 2 * count > len(last)}
    full = next((i for i in data if valued[i] >= numeric), data[0])

    def is_names(i: int) -> bool:
        cells = _uncommented(sample[i].cells)
        words = {c for c in numeric if c < len(cells) and re.search(r"\w", cells[c])} - valued[i]
        named = wanted and wanted <= {bare(cell) for cell in cells}
        return bool(words and (named or words >= numeric - {0})) and not valued[i] & numeric

    end = next((i for i in reversed(range(full)) if is_names(i)), None)
    if end is None:
        # Names may be numbers, as in "t,0,1,u". Else there is no header, and all rows are data.
        above = [i for i in data if i < full and len(sample[i].cells) >= len(sample[full].cells)]
        if above and re.search(r"[^\W\d]", " ".join(sample[above[-1]].cells)):
            return sample[above[-1]], sample[full]
        return None, sample[above[0] if above else full]
    start = end
    while start and is_names(start - 1):
        start -= 1

    def merit(i: int) -> tuple[int, bool, bool, int]:
        names = [bare(cell) for cell in _uncommented(sample[i].cells)]
        timed = any(is_time(name) and not name.startswith("sec") for name in names)
        next_to_data = sample[end].line - sample[i].line == end - i
        return len(wanted.intersection(names)), timed, next_to_data, -i

    first = next(i for i in data if i > end)
    title = _names_above_units(sample, end, wanted)
    return title or sample[max(range(start, end + 1), key=merit)], sample[first]


def _values_in(cells: list[str]) -> set[int]:
    """Return the columns that have numbers. Among units, as in ``s,1,V``, a 1 is a unit too."""
    found = {i for i, cell in enumerate(cells) if is_value(cell)}
    units = cells[0].strip(" []()") in _TIME_UNITS and all(cells[i].strip() == "1" for i in found)
    return set() if units else found


def _uncommented(cells: list[str]) -> list[str]:
    """Drop the sign that NumPy and others put before a header."""
    if cells[0].strip() in ("#", "%") and not any(" " in cell for cell in cells[1:]):
        return cells
    return [
        COMMENT.sub("", cells[0], count=1) if COMMENT.match(cells[0]) else cells[0],
        *cells[1:],
    ]


def names_in(title: Row | None, first: Row) -> list[str]:
    """Return the columns' names. Without a header, they are numbered from 1."""
    if title is None:
        width = max(i for i, cell in enumerate(first.cells) if cell.strip()) + 1
        return [str(number + 1) for number in range(width)]
    cells = _uncommented(title.cells)
    if cells[0] in ("#", "%") and len(cells) > len(first.cells):
        cells = cells[1:]
    names = [" ".join(cell.split()) for cell in cells]
    while not names[-1] and not "".join(first.cells[len(names) - 1 :]).strip():
        names.pop()
    # An apostrophe keeps a spreadsheet from taking a name for a formula.
    return [re.sub(r"^'(?=[=+\-@'])", "", name) for name in names]


def with_whole_names(row: Row, delimiter: str) -> Row:
    """Join what an unquoted delimiter has parted within brackets, as in ``x[1,1]``."""
    cells: list[str] = []
    depth = 0
    for cell in row.cells:
        # Between spaces, a unit stands apart from its name: "angle (rad)".
        if depth > 0 or (delimiter == " " and cells and cell.startswith(("(", "["))):
            cells[-1] += delimiter + cell
        else:
            cells.append(cell)
        depth = max(depth + sum(map(cell.count, "([{")) - sum(map(cell.count, ")]}")), 0)
    return row if depth else Row(row.line, cells)


def _names_above_units(sample: list[Row], units: int, wanted: set[str]) -> Row | None:
    """Return an oscilloscope's names, if this row is its units: ``second,Volt,Volt``."""
    first, *others = cells = [bare(cell) for cell in sample[units].cells]
    if first not in _TIME_UNITS or not all(map(_UNIT.fullmatch, others)) or wanted & set(cells[1:]):
        return None
    for line, names in reversed(sample[:units]):
        if bare(names[0]) in ("x-axis", "source", "x"):
            return Row(line, [names[0] if is_time(names[0]) else "Time", *names[1:]])
    return None
