"""Read a sheet of an ``.xlsx`` workbook, through openpyxl, as if it were saved as text."""

from __future__ import annotations

import datetime
import itertools
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path

from ctrlsim._checks import optional_import, suggest
from ctrlsim._quiet import quiet
from ctrlsim.errors import FileError
from ctrlsim.io import limits
from ctrlsim.io.logs.cells import is_value
from ctrlsim.io.logs.table import bare
from ctrlsim.io.opening import reading

_TOP_ROWS = 100
"""A sheet's names and first numbers are looked for in this many rows."""


def is_workbook(path: Path) -> bool:
    """Tell a workbook from the other zip archives."""
    if not zipfile.is_zipfile(path):
        return False
    with reading(path, "zip archive"), zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def sheet_lines(path: Path, sheet: str | None, wanted: Sequence[str]) -> list[str]:
    """Return a sheet's rows with tabs between the cells: by default, the sheet with the log."""
    openpyxl = optional_import("openpyxl", "xlsx", f"Reading the workbook {path}")
    with reading(path, "workbook"), quiet(UserWarning), open(path, "rb") as file:
        with zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.check_limit(size, limits.MAX_TEXT_BYTES, "bytes when unpacked", path)
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            pages = {page.title: page for page in book.worksheets}
            for page in pages.values():
                page.reset_dimensions()  # Some programs declare too few rows.
            if sheet is None:
                sheet = _choose({name: page.values for name, page in pages.items()}, wanted, path)
            if sheet not in pages:
                raise FileError(f"{path} has no sheet {sheet!r}. {suggest(str(sheet), pages)}")
            rows = [[_text(value) for value in row] for row in pages[sheet].values]
    width = max(map(len, rows), default=0)
    return ["\t".join(row + [""] * (width - len(row))) for row in rows] + [""]


def _choose(
    sheets: dict[str, Iterable[Sequence[object]]], wanted: Sequence[str], path: Path
) -> str:
    """Return the one sheet that has rows of numbers, and the most of the wanted names."""
    merits = {}
    for name, rows in sheets.items():
        top = [[_text(value) for value in row] for row in itertools.islice(rows, _TOP_ROWS)]
        words = {bare(cell) for row in top for cell in row}
        numeric = sum(sum(map(is_value, row)) > 1 for row in top) > 1
        merits[name] = numeric, len(words.intersection(map(bare, wanted)))
    best = [name for name, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1 and merits[best[0]][0]:
        raise FileError(
            f"In {path}, the log could be the sheet {best[0]!r} or {best[1]!r}. "
            "Name it with --sheet (sheet= in Python)."
        )
    return best[0]


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return f"{value:.16e}"  # With an exponent, 1.234 cannot pass for a thousand.
    if isinstance(value, bool):
        return str(int(value))
    return "" if value is None else " ".join(str(value).replace('"', "").split())
