"""One array in a file of its own, as other programs read and write it."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from ctrlsim._checks import Array, Matrix
from ctrlsim.errors import FileError
from ctrlsim.io import limits
from ctrlsim.io.atomic import PathLike
from ctrlsim.io.market import is_market, read_market
from ctrlsim.io.named_arrays import (
    binary_format,
    describe,
    find,
    head_of,
    is_numeric,
    numbers,
    read_npy,
    read_variables,
)
from ctrlsim.io.opening import existing, reading
from ctrlsim.io.text import read_text, to_float


def read_array(path: PathLike, name: str | None, usual: str) -> Matrix:
    """Read an array from text, ``.npy``, ``.npz`` or ``.mat``.

    Of several variables it takes ``name``, or else the one called ``usual``.
    """
    path = existing(path)
    if binary_format(path):
        variables = read_variables(path)
    elif path.suffix.lower() == ".npy":
        limits.check_limit(path.stat().st_size, limits.MAX_BYTES, "bytes", path)
        with reading(path, ".npy file"), open(path, "rb") as file:
            variables = {usual: read_npy(file)}
    elif is_market(head_of(path)):
        with reading(path, "matrix"):
            variables = {usual: read_market(path)}
    else:
        return _read_plain(path)
    if name is not None:
        return numbers(variables, find(variables, name, path), path)
    keys = [key for key in variables if key.lower() == usual.lower()]
    keys = keys or [key for key, value in variables.items() if is_numeric(value)]
    if len(keys) != 1:
        raise FileError(
            f"{path} has no variable {usual}, but {describe(variables)}. "
            f"Name the right one as {path}:NAME."
        )
    return numbers(variables, usual if usual in keys else keys[0], path)


def _read_plain(path: Path) -> Array:
    """Read rows of numbers, parted by spaces, commas or semicolons."""
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        text = re.split(r"[#%]", line)[0].strip()
        if re.search(r"\d,\d", text) and re.search(r"\d\s+[-+\d]", text):
            raise FileError(
                f"{path}, line {number}: {line!r:.60} has commas within its numbers. "
                "Write decimal points."
            )
        words = text.replace(",", " ").replace(";", " ").split()
        try:
            row = [to_float(word) for word in words]
        except ValueError:
            raise FileError(f"{path}, line {number}: expected numbers, not {line!r:.60}.") from None
        if row and rows and len(row) != len(rows[0]):
            raise FileError(
                f"{path}, line {number} has {len(row)} numbers, but the first has {len(rows[0])}. "
                "Write one number a line, with a decimal point."
            )
        rows += [row] if row else []
    if not rows:
        raise FileError(f"{path} holds no numbers.")
    array = np.array(rows)
    return array.reshape(-1) if 1 in array.shape else array
