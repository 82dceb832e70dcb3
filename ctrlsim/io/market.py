"""Read a Matrix Market file, every number to its end.

SciPy's reader stops at the first character that it does not know, so it takes ``5.0D-01`` for 5.
"""

from __future__ import annotations

import gzip
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ctrlsim._checks import Array, Matrix, counted
from ctrlsim._quiet import quiet
from ctrlsim.errors import FileError
from ctrlsim.io import limits
from ctrlsim.io.text import decode, to_float

_BANNER = re.compile(
    r"\s*%%?MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|unsigned-integer"
    r"|complex|pattern)\s+(general|symmetric|skew-symmetric|hermitian)[ \t]*$",
    re.IGNORECASE | re.MULTILINE,
)


def is_market(head: bytes) -> bool:
    """Tell a Matrix Market file by its first bytes, in any Unicode encoding."""
    return bool(re.match(rb"\W*%matrixmarket", head.replace(b"\0", b""), re.IGNORECASE))


def read_market(path: Path) -> Matrix:
    """Return the matrix in a file: sparse if it lists coordinates, else dense."""
    with gzip.open(path) if path.suffix.lower() == ".gz" else open(path, "rb") as file:
        data = file.read(limits.MAX_BYTES + 1) if path.suffix.lower() == ".gz" else file.read()
    limits.check_limit(len(data), limits.MAX_BYTES, "bytes when unpacked", path)
    return _File(path, decode(data, path)).matrix()


class _File:
    def __init__(self, path: Path, text: str) -> None:
        if not (banner := _BANNER.match(text)):
            raise FileError(
                f"{path}, line 1: expected a banner such as '%%MatrixMarket matrix coordinate "
                f"real general', not {text.lstrip()[:80].splitlines()[0]!r}."
            )
        self.path, self.data = path, text.encode()
        layout, self.field, self.symmetry = (word.lower() for word in banner.groups())
        self.indices = 2 if layout == "coordinate" else 0
        self.width = self.indices + {"pattern": 0, "complex": 2}.get(self.field, 1)

    def lines(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the number and the words of each line with data. The first gives the size."""
        for number, line in enumerate(io.BytesIO(self.data), 1):
            if words := line.decode().partition("%")[0].split():
                yield number, words

    def fault(self, entry: int, problem: str) -> FileError:
        number, words = next(itertools.islice(self.lines(), entry + 1, None))
        return FileError(f"{self.path}, line {number}: {' '.join(words)!r:.60} {problem}")

    def matrix(self) -> Matrix:
        start, size = next(self.lines(), (1, []))
        if len(size) != 2 + bool(self.indices) or not all(map(str.isdecimal, size)):
            wanted = "rows, columns and entries" if self.indices else "rows and columns"
            raise FileError(f"{self.path}, line {start}: expected the numbers of {wanted}.")
        rows, columns, *declared = map(int, size)
        if self.symmetry != "general" and rows != columns:
            raise self.fault(-1, f"is not the size of a {self.symmetry} matrix, which is square.")
        below = int(self.symmetry == "skew-symmetric")
        whole = rows * columns if self.symmetry == "general" else rows * (rows + 1) // 2
        count = declared[0] if declared else whole - below * rows
        limits.check_limit(count, limits.MAX_ENTRIES, "entries", self.path)
        table = self.numbers(start)
        if len(table) != count:
            raise FileError(
                f"{self.path} has {len(table):,} entries, but line {start} announces {count:,}. "
                "If it is cut short, save or copy it again; else mend that line."
            )
        parts = table[:, self.indices :].T
        values = parts[0] + 1j * parts[1] if len(parts) == 2 else parts.prod(axis=0)
        if self.indices:
            return self.sparse(table[:, :2], values, (rows, columns))
        if self.symmetry == "general":
            return values.reshape(columns, rows).T
        matrix = np.zeros((rows, rows), values.dtype)
        j, i = np.triu_indices(rows, below)
        matrix[j, i], matrix[i, j] = self.mirrored(values), values
        return matrix

    def numbers(self, start: int) -> Array:
        """Return the entries after line ``start``, one a row."""
        try:
            with quiet(UserWarning):
                table = np.loadtxt(io.BytesIO(self.data), comments="%", skiprows=start, ndmin=2)
            if table.shape[1] == self.width:
                return table
        except ValueError:
            pass  # Line by line is slower, but knows Fortran's numbers and names the line.
        return np.fromiter(self.each_number(), float).reshape(-1, self.width)

    def each_number(self) -> Iterator[float]:
        for entry, (_, words) in enumerate(itertools.islice(self.lines(), 1, None)):
            if len(words) != self.width:
                wanted = counted(self.width, "number")
                raise self.fault(entry, f"is not {wanted}, as the banner says. Mend one of them.")
            try:
                yield from map(to_float, words)
            except ValueError:
                remedy = "Write decimal points." if "," in "".join(words) else "Mend the line."
                raise self.fault(entry, f"is not all numbers. {remedy}") from None

    def sparse(self, places: Array, values: Array, shape: tuple[int, int]) -> Matrix:
        from scipy.sparse import coo_array

        inside = ((places >= 1) & (places <= shape) & (places == places.round())).all(axis=1)
        if not inside.all():
            problem = f"is no place in a {shape[0]}×{shape[1]} matrix. Count from 1."
            raise self.fault(int(inside.argmin()), problem)
        i, j = places.astype(np.int64).T - 1
        if self.symmetry != "general":
            lone = (i != j) & ~self.has_mirror(i, j, values, shape[0])
            i, j = np.r_[i, j[lone]], np.r_[j, i[lone]]
            values = np.r_[values, self.mirrored(values[lone])]
        return coo_array((values, (i, j)), shape=shape)

    def has_mirror(self, i: Array, j: Array, values: Array, size: int) -> Array:
        """Mark the entries whose mirror image is listed too, as it must then agree."""
        if not ((i < j).any() and (i > j).any()):
            return np.zeros(i.size, bool)
        keys, which = np.unique(i * size + j, return_inverse=True)
        sums = np.zeros(keys.size, values.dtype)
        np.add.at(sums, which, values)
        other = np.searchsorted(keys, j * size + i).clip(max=keys.size - 1)
        listed = (keys[other] == j * size + i) & (i != j)
        differs = listed & ~np.isclose(sums[other], self.mirrored(sums[which]), 1e-12, 0)
        if differs.any():
            problem = f"differs from its mirror image. Say 'general', not {self.symmetry!r}."
            raise self.fault(int(differs.argmax()), problem)
        return listed

    def mirrored(self, values: Array) -> Array:
        if self.symmetry == "hermitian":
            return values.conj()
        return -values if self.symmetry == "skew-symmetric" else values
