"""Read a text table as people save it: find its delimiter, its header and its decimal mark."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ctrlsim._checks import Array, counted
from ctrlsim.errors import FileError, InputError
from ctrlsim.io import limits
from ctrlsim.io.logs.cells import is_grouped, is_value, marks_of, tidy, to_numbers, to_seconds
from ctrlsim.io.logs.header import (
    COMMENT,
    SAMPLE_COLUMNS,
    Row,
    find_header,
    names_in,
    with_whole_names,
)
from ctrlsim.io.logs.instruments import as_plain_table
from ctrlsim.io.logs.table import Column, Table, bare
from ctrlsim.io.logs.workbook import is_workbook, sheet_lines
from ctrlsim.io.text import read_text

_DELIMITERS = ("\t", ";", ",", "|", " ")
_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
_SAMPLE_ROWS = 500
_REMARK = re.compile(
    r"|(comment|note|remark|annotation|event|marker|label|message|status|flag)s?"
    r"|notiz|kommentar|bemerkung|commentaire|remarque|comentario|nota",
    re.IGNORECASE,
)
_CHUNK = 200_000
"""Cells are turned into numbers this many at a time, as their text takes ten times the memory."""


def read_table(
    path: Path,
    wanted: Sequence[str] = (),
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read a CSV file or its like. ``wanted`` are names that help to tell the header's line."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    delimiter = _NAMED.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    if is_workbook(path):
        lines, delimiter = sheet_lines(path, sheet, wanted), "\t"
    else:
        lines = read_text(path, encoding).split("\n")
        if header is None and (plain := as_plain_table(lines, path)):
            lines, delimiter = plain, "\t"
    if not any(map(str.strip, lines)):
        raise FileError(f"{path} is empty. Save or copy it again.")
    if declared := re.fullmatch(r'"?sep=(.)"?[;,]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = delimiter or declared[1], ""
    delimiter = delimiter or _find_delimiter(lines, path)
    sample = list(itertools.islice(_rows(lines, delimiter, path, header or 1), _SAMPLE_ROWS))
    sample = [with_whole_names(row, delimiter) for row in sample]
    title, first = find_header(sample, {bare(name) for name in wanted}, header, path)
    names = names_in(title, first)
    limits.check_limit(len(names), limits.MAX_SIGNALS, "columns", path)

    def body() -> Iterator[Row]:
        rows = _without_words(_rows(lines, delimiter, path, first.line), title, path)
        return _fitted(rows, title, names, len(lines), path)

    mark, grouped = (decimal, True) if decimal else _find_decimal(body(), delimiter, path)
    table = _tabulate_clean(lines, first.line, names, delimiter, mark, path)
    table = table or _tabulate(body(), names, mark, grouped, path)
    # OpenModelica and FMPy quote every name, and Modelica writes derivatives as der(x).
    table.has_events = lines[0].startswith('"time","') or any("der(" in name for name in names)
    return table


def _rows(lines: list[str], delimiter: str, path: Path, start: int = 1) -> Iterator[Row]:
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
            yield Row(number, cells)


def _is_numbers(line: str) -> bool:
    return bool(re.match(r"\s*[+-]?[\d.]+[,;\t| ]", line))


def _find_delimiter(lines: list[str], path: Path) -> str:
    """Choose the delimiter under which the most text is numbers."""
    filled = (line[:2000] for line in lines if line.strip())
    sample = list(itertools.islice(filled, _SAMPLE_ROWS))[-50:]

    def score(delimiter: str) -> tuple[float, int]:
        rows = [row.cells[:SAMPLE_COLUMNS] for row in _rows(sample, delimiter, path)]
        counts = [sum(map(is_value, cells)) for cells in rows]
        shares = [
            count / sum(1 for cell in cells if cell.strip())
            for count, cells in zip(counts, rows, strict=True)
            if len(cells) > 1
        ]
        return round(sum(shares) / max(len(rows), 1), 1), -_DELIMITERS.index(delimiter)

    return max(_DELIMITERS, key=score)


def _without_words(rows: Iterator[Row], title: Row | None, path: Path) -> Iterator[Row]:
    """Yield the rows of data. Words after the last are a footer."""
    words: Row | None = None
    for row in rows:
        cells = row.cells
        if not cells[0][:1].isdigit():
            if COMMENT.match(cells[0]):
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
        yield row


def _fitted(
    rows: Iterator[Row], title: Row | None, names: list[str], unended: int, path: Path
) -> Iterator[Row]:
    """Yield each row with one cell a name, or refuse it: cells may have shifted, or be cut short.

    A row may leave out remarks at its end. The last one may also leave out its inputs, unless it
    is line ``unended``, which has no line end.
    """
    width = needed = len(names)
    while needed > 1 and _REMARK.fullmatch(names[needed - 1]):
        needed -= 1

    def misfit(row: Row, remedy: str) -> FileError:
        other = f"the header on line {title.line}" if title else "the first row"
        cells = counted(len(row.cells), "cell")
        return FileError(f"{path}, line {row.line} has {cells}, but {other} has {width}. {remedy}")

    short: Row | None = None
    for row in rows:
        if short is not None:
            raise misfit(short, "Fill in the row, or put quotes round a name that has a delimiter.")
        if "".join(row.cells[width:]).strip():
            remedy = "If commas are both decimal marks and delimiters, save it with semicolons."
            raise misfit(row, remedy)
        short = row if len(row.cells) < needed else None
        yield Row(row.line, row.cells[:width] + [""] * (width - len(row.cells)))
    if short is not None and short.line == unended:
        raise misfit(short, "The file is cut short there: remove that line.")


def _find_decimal(rows: Iterator[Row], delimiter: str, path: Path) -> tuple[str, bool]:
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
    rows: Iterator[Row], names: Sequence[str], mark: str, grouped: bool, path: Path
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
