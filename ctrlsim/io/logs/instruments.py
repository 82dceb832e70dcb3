"""Instruments whose text is more than a table: LabVIEW, and Rigol's and Tektronix's oscilloscopes.

Each is rewritten as a plain table with a column of time, line for line.
"""

from __future__ import annotations

import re
from pathlib import Path

from ctrlsim.errors import FileError
from ctrlsim.io.text import to_float

_TEKTRONIX_BLOCK = 6
"""Each channel has columns of its own: a setting, its value, a unit, time, the signal, a blank."""


def as_plain_table(lines: list[str], path: Path) -> list[str] | None:
    """Return an instrument's lines as a header and rows, parted by tabs; None for other text."""
    first = lines[0].replace('"', "")
    if first.startswith("LabVIEW Measurement"):
        return _labview(lines, path)
    if re.fullmatch(r"X,.+,Start,Increment,?\s*", first) and len(lines) > 2:
        return _rigol(lines, path)
    if re.match(r"Record Length,[^,]+,(Points)?,\s*[-+.\d]+[^,]*,\s*[-+.\d]", first):
        return _tektronix(lines, path)
    return None


def _labview(lines: list[str], path: Path) -> list[str]:
    """Join the segments. ``X_Value`` stands before the first channel or each, or is left empty."""
    delimiter = lines[0].removeprefix("LabVIEW Measurement")[:1]
    if not delimiter:
        delimiter = "," if any(line.startswith("Separator,") for line in lines[:20]) else "\t"
    table = [""] * len(lines)
    settings: dict[str, tuple[int, list[str]]] = {}
    names: list[str] = []
    count = 0
    for index, line in enumerate(lines):
        cells = [cell.strip() for cell in line.split(delimiter)]
        if cells[0] == "X_Value":
            cells = cells[: cells.index("Comment")] if "Comment" in cells else cells
            if names and cells != names:
                raise FileError(f"{path}, line {index + 1} has other channels. Cut the file there.")
            if not names:
                table[index] = "\t".join(["X_Value", *(c for c in cells if c != "X_Value")])
            names, count = cells, 0
        elif cells[0][:1].isalpha() or cells[0].startswith("***"):
            settings[cells[0]] = index, [cell for cell in cells[1:] if cell]
        elif names and any(cells[: len(names)]):
            times = {c for c, name in zip(cells, names, strict=False) if name == "X_Value"}
            if len(times) > 1:
                raise _own_times(path, index)
            if not (time := cells[0]):
                start, step = (_shared(settings, key, path) for key in ("X0", "Delta_X"))
                mark = settings.get("Decimal_Separator", (0, ["."]))[1] or [","]
                time = f"{start + count * step:.15g}".replace(".", mark[0])
            signals = (c for c, name in zip(cells, names, strict=False) if name != "X_Value")
            table[index], count = "\t".join([time, *signals]), count + 1
    return table


def _shared(settings: dict[str, tuple[int, list[str]]], key: str, path: Path) -> float:
    """Return a segment's setting, which must be the same for all channels."""
    if key not in settings or not settings[key][1]:
        raise FileError(f"{path} has neither times nor {key}. Save it with a column of time.")
    index, cells = settings[key]
    if len(set(cells)) > 1:
        raise _own_times(path, index)
    return _number(cells[0], path, index)


def _rigol(lines: list[str], path: Path) -> list[str]:
    """Turn the row counter into time, by the start and the increment on the second line."""
    names = lines[0].rstrip(", ").split(",")[1:-2]
    start, step = (_number(cell, path, 1) for cell in ["", *lines[1].rstrip(", ").split(",")][-2:])
    table = ["\t".join(["Time", *names]), ""]
    for index, line in enumerate(lines[2:], 2):
        count, *cells = line.rstrip(", ").split(",")
        time = f"{start + _number(count, path, index) * step:.15g}" if cells else count
        table.append("\t".join([time, *cells]))
    return table


def _tektronix(lines: list[str], path: Path) -> list[str]:
    """Drop the settings that stand beside the first rows. The header adds a line at the top."""
    rows = [[cell.strip(' "') for cell in line.split(",")] for line in lines]
    blocks = range(0, len(rows[0]) - 4, _TEKTRONIX_BLOCK)
    names = [
        next((row[k + 1] for row in rows[:30] if row[k : k + 1] == ["Source"]), f"CH{number}")
        for number, k in enumerate(blocks, 1)
    ]
    table = ["\t".join(["Time", *names])]
    for index, row in enumerate(rows):
        if len(set(row[3::_TEKTRONIX_BLOCK])) > 1:
            raise _own_times(path, index)
        table.append("\t".join([*row[3:4], *row[4::_TEKTRONIX_BLOCK]]))
    return table


def _number(cell: str, path: Path, index: int) -> float:
    try:
        return to_float(cell.replace(",", "."))
    except ValueError:
        raise FileError(f"{path}, line {index + 1}: {cell!r:.40} must be a number.") from None


def _own_times(path: Path, index: int) -> FileError:
    return FileError(
        f"{path}, line {index + 1}: the channels have different times. Record them on one clock."
    )
