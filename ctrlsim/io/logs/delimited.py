"""Read a text table as people save it: find its delimiter, its header and its decimal mark."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.errors import FileError, InputError
from ctrlsim.io import limits
from ctrlsim.io.logs.cells import is_grouped, is_value, marks_of, tidy, to_numbers, to_seconds
from ctrlsim.io.logs.table import Column, Table, bare, is_time
from ctrlsim.io.text import read_text

_DELIMITERS = ("\t", ";", ",", "|", " ")
_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
_SAMPLE_ROWS, _SAMPLE_COLUMNS = 500, 40
_TIME_UNITS = ("s", "sec", "ms", "min", "h")
_CHUNK = 200_000
"""Cells are turned into numbers this many at a time, as their text takes ten times the memory."""
_COMMENT = re.compile(r"\s*(#(?!N/?A|[A-Z/0]+[!?]|#{2})|%|//)")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(
    path: Path,
    wanted: Iterable[str] = (),
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
) -> Table:
    """Read a CSV file or its like. ``wanted`` are names that help to tell the header's line."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    delimiter = _NAMED.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    lines = read_text(path, encoding).split("\n")
    if not any(map(str.strip, lines)):
        raise FileError(f"{path} is empty. Save or copy it again.")
    if declared := re.fullmatch(r'"?sep=(.)"?[;,]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = delimiter or declared[1], ""
    delimiter = delimiter or _find_delimiter(lines, path)
    sample = list(itertools.islice(_rows(lines, delimiter, path, header or 1), _SAMPLE_ROWS))
    title, first = _find_header(sample, {bare(name) for name in wanted}, header, path)
    names = _names(title, first)
    limits.check_limit(len(names), limits.MAX_SIGNALS, "columns", path)

    def body() -> Iterator[_Row]:
        return _body(_rows(lines, delimiter, path, first.line), title, len(names), path)

    mark, grouped = (decimal, True) if decimal else _find_decimal(body(), delimiter, path)
    if table := _tabulate_clean(lines, first.line, names, delimiter, mark, path):
        return table
    return _tabulate(body(), names, mark, grouped, path)


def _rows(lines: list[str], delimiter: str, path: Path, start: int = 1) -> Iterator[_Row]:
    """Yield the rows that are not blank, from the line numbered ``start``."""
    index = start - 1
    while index < len(lines):
        number, line = index + 1, lines[index]
        index += 1
        if '"' not in line:
            cells = line.split(None if delimiter == " " else delimiter)
        else:
            # A quoted cell may span lines; a lone quotation mark, as in a title, opens none.
            ahead = lines[number - 1 : number + 19]
            try:
                reader = csv.reader(
                    (f"{text.strip(' ')}\n" for text in ahead),
                    delimiter=delimiter,
                    skipinitialspace=True,
                )
                cells = next(reader)
            except csv.Error as error:
                raise FileError(f"{path}, line {number} cannot be read: {error}.") from None
            spanned = ahead[1 : reader.line_num]
            if spanned and ('"' not in spanned[-1] or any(map(_is_numbers, spanned[:-1]))):
                cells = line.split(None if delimiter == " " else delimiter)
            else:
                index += len(spanned)
        if any(map(str.strip, cells)):
            yield _Row(number, cells)


def _is_numbers(line: str) -> bool:
    return bool(re.match(r"\s*[+-]?[\d.]+[,;\t| ]", line))


def _find_delimiter(lines: list[str], path: Path) -> str:
    """Choose the delimiter under which the most text is numbers."""
    filled = (line[:2000] for line in lines if line.strip())
    sample = list(itertools.islice(filled, _SAMPLE_ROWS))[-50:]

    def score(delimiter: str) -> tuple[float, int]:
        rows = [row.cells[:_SAMPLE_COLUMNS] for row in _rows(sample, delimiter, path)]
        counts = [sum(map(is_value, cells)) for cells in rows]
        shares = [
            count / sum(1 for cell in cells if cell.strip())
            for count, cells in zip(counts, rows, strict=True)
            if len(cells) > 1
        ]
        return round(sum(shares) / max(len(rows), 1), 1), -_DELIMITERS.index(delimiter)

    return max(_DELIMITERS, key=score)


def _find_header(
    sample: list[_Row], wanted: set[str], header: int | None, path: Path
) -> tuple[_Row | None, _Row]:
    """Return the row of names, if there is one, and the first row of data."""
    valued = [_values_in(row.cells[:_SAMPLE_COLUMNS]) for row in sample]
    data = [i for i, row in enumerate(sample) if valued[i] and not _COMMENT.match(row.cells[0])]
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
    return sample[max(range(start, end + 1), key=merit)], sample[first]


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
        _COMMENT.sub("", cells[0], count=1) if _COMMENT.match(cells[0]) else cells[0],
        *cells[1:],
    ]


def _names(title: _Row | None, first: _Row) -> list[str]:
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


def _body(rows: Iterator[_Row], title: _Row | None, width: int, path: Path) -> Iterator[_Row]:
    """Yield the rows of data, each ``width`` cells wide. Words after the last are a footer."""
    words: _Row | None = None
    for row in rows:
        cells = row.cells
        if not cells[0][:1].isdigit():
            if _COMMENT.match(cells[0]):
                continue
            if not any(map(is_value, cells)):
                words = words or row
                continue
        if words is not None:
            again = title is not None and words.cells == title.cells
            problem = "repeats the header" if again else "has words among the numbers"
            raise FileError(
                f"{path}, line {words.line} {problem}: {' '.join(words.cells)!r:.60}. Remove it, "
                "give each trajectory a file of its own, or give the header's line with --header."
            )
        if len(cells) < width:
            cells = cells + [""] * (width - len(cells))
        elif len(cells) > width:
            if "".join(cells[width:]).strip():
                other = f"the header on line {title.line}" if title else "the first row"
                raise FileError(
                    f"{path}, line {row.line} has {len(cells)} cells, but {other} has {width}. "
                    "If commas are both decimal marks and delimiters, save it with semicolons."
                )
            cells = cells[:width]
        yield _Row(row.line, cells)


def _find_decimal(rows: Iterator[_Row], delimiter: str, path: Path) -> tuple[str, bool]:
    """Return the decimal mark, and whether the other mark is seen to part thousands."""
    votes: Counter[str] = Counter()
    grouped: set[str] = set()
    doubtful: tuple[int, str] | None = None
    for count, row in enumerate(rows):
        for cell in (tidy(cell) for cell in row.cells if "." in cell or "," in cell):
            marks = marks_of(cell)
            if len(marks) == 1:
                votes[marks] += 1
                grouped.update(mark for mark in marks if is_grouped(cell, mark))
            elif marks and ("," in cell or delimiter == ";"):
                doubtful = doubtful or (row.line, cell)
        if votes and (count >= _SAMPLE_ROWS or votes.total() > 5000):
            break
    if not votes and doubtful:
        line, cell = doubtful
        raise FileError(
            f"{path}, line {line}: {cell!r} may be a decimal number or a whole one with its "
            "thousands parted. Say which mark is decimal: --decimal . or --decimal , "
            "(decimal= in Python)."
        )
    mark = max(".,", key=votes.__getitem__)
    return mark, mark in grouped


def _tabulate_clean(
    lines: list[str], start: int, names: Sequence[str], delimiter: str, mark: str, path: Path
) -> Table | None:
    """Read rows that are all finite numbers, several times faster; None if any is not."""
    numbers = [n for n in range(start, len(lines) + 1) if lines[n - 1].strip()]
    rows: Iterable[str] = (lines[n - 1] for n in numbers)
    if mark == ",":
        if delimiter == "," or any("." in lines[n - 1] for n in numbers):
            return None
        rows = (row.replace(",", ".") for row in rows)
    try:
        array = np.loadtxt(rows, comments=None, delimiter=delimiter.strip(" ") or None, ndmin=2)
    except ValueError:
        return None
    if array.shape != (len(numbers), len(names)) or not np.isfinite(array).all():
        return None
    columns = [Column(name, values, {}) for name, values in zip(names, array.T, strict=True)]
    return Table(path, columns, lambda row: f"line {numbers[row]}")


def _tabulate(
    rows: Iterator[_Row], names: Sequence[str], mark: str, grouped: bool, path: Path
) -> Table:
    pieces: list[list[Array]] = [[] for _ in names]
    texts: list[dict[int, str]] = [{} for _ in names]
    lines: list[int] = []
    while chunk := list(itertools.islice(rows, max(_CHUNK // len(names), 16))):
        for column, cells in enumerate(zip(*(row.cells for row in chunk), strict=True)):
            values, text = to_numbers(cells, mark, grouped)
            pieces[column].append(values)
            texts[column].update((len(lines) + i, cell) for i, cell in text.items())
        lines += (row.line for row in chunk)
        limits.check_limit(len(lines) * len(names), limits.MAX_ENTRIES, "cells", path)
    if not lines:
        raise FileError(f"{path} has no rows of numbers.")
    columns = []
    for name, parts, text in zip(names, pieces, texts, strict=True):
        seconds = to_seconds(list(text.values())) if len(text) == len(lines) else None
        values = np.concatenate(parts) if seconds is None else seconds
        columns.append(Column(name, values, text, is_clock=seconds is not None))
        parts.clear()
    return Table(path, columns, lambda row: f"line {lines[row]}")
