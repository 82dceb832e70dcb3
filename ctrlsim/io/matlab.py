"""Flatten MAT files into named arrays: versions 4 to 7 through SciPy, 7.3 through h5py."""

from __future__ import annotations

import io
import re
import struct
import zlib
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from ctrlsim._checks import Array, Matrix, is_sparse, optional_import
from ctrlsim._quiet import quiet
from ctrlsim.io import limits
from ctrlsim.io.opening import Unreadable, Variables

if TYPE_CHECKING:
    from h5py import Dataset, File, Group

_OBJECT = Unreadable(
    "it is a MATLAB object, which only MATLAB can open. Save plain arrays, as from "
    "[A,B,C,D,E] = dssdata(sys) or table2struct(T, 'ToScalar', true)."
)
# The format's codes for the types of elements, and for the classes of arrays.
_MATRIX, _COMPRESSED = 14, 15
_ELEMENTS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, _MATRIX, 16, 17, 18}
_TEXT, _SPARSE, _LAST_NUMERIC, _OPAQUE = 4, 5, 15, 17
_COMPLEX = 0x800
_UTF8, _UTF16 = 16, 17
_UNDERSTOOD_BADLY = (TypeError, ValueError, NotImplementedError)
"""What SciPy raises for a variable that it cannot build. One that is cut short is an `OSError`."""


def read_v5(path: Path) -> Variables:
    """Read a file of version 4, 5, 6 or 7."""
    limits.check_limit(_unpacked_size(path), limits.MAX_BYTES, "bytes when unpacked", path)
    with open(path, "rb") as file, quiet():
        try:
            contents = scipy.io.loadmat(file, spmatrix=False)
        except _UNDERSTOOD_BADLY:
            contents = _load_one_by_one(file)
    variables: Variables = {}
    for name, value in contents.items():
        if isinstance(value, scipy.io.matlab.MatlabOpaque) and "s0" in (value.dtype.names or ()):
            name = value["s0"].flat[0].decode(errors="replace")
        if not name.startswith("__"):
            _flatten(name, value, variables, path, 0)
    return variables


def _load_one_by_one(file: BinaryIO) -> Variables:
    """Load each variable by itself, so that one which SciPy cannot read spoils no other."""
    contents: Variables = {}
    for name, single in scipy.io.matlab.varmats_from_mat(file):
        header, data = single.getvalue()[:128], bytearray(single.getvalue()[128:])
        order = "<" if header.endswith(b"IM") else ">"
        if struct.unpack_from(f"{order}I", data)[0] == _COMPRESSED:
            data = bytearray(zlib.decompress(data[8:]))
        _check_matrix(io.BytesIO(data[8:]), order, len(data) - 8)
        _mask_wide_characters(data, order)
        try:
            contents |= scipy.io.loadmat(io.BytesIO(header + data), spmatrix=False)
        except _UNDERSTOOD_BADLY as error:
            contents[name] = Unreadable(f"SciPy fails on it ({error}). Save it as a plain array.")
    return contents


def _mask_wide_characters(data: bytearray, order: str) -> None:
    """Put two signs for each character, such as an emoji, that MATLAB counts twice and SciPy once.

    The text may be one field of a struct whose other fields are needed.
    """
    start = 0
    while start < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        first, start = start + 8, start + 8 + (0 if kind == _MATRIX else size + -size % 8)
        if kind >> 16:
            kind, size, first, start = kind & 0xFFFF, kind >> 16, first - 4, first
        text = slice(first, first + size)
        if kind == _UTF8:
            data[text] = re.sub(rb"(?s)[\xf0-\xf4]...", "¿¿".encode(), data[text])
        elif kind == _UTF16:
            units = np.frombuffer(bytes(data[text]), f"{order}u2").copy()
            units[(units >= 0xD800) & (units < 0xE000)] = ord("¿")
            data[text] = units.tobytes()


def _unpacked_size(path: Path) -> int:
    """Add up the sizes that the variables declare, without unpacking them."""
    with open(path, "rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        total = 0
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if kind == _COMPRESSED:
                inner = zlib.decompressobj().decompress(file.read(min(size, 4096)), 8)
                size = struct.unpack(f"{order}II", inner)[1]
            elif kind == _MATRIX:
                _check_matrix(file, order, end)
            total += size
            file.seek(end)
    return total


def _check_matrix(file: BinaryIO, order: str, end: int) -> None:
    """Check an uncompressed variable's tags. It has no checksum, and SciPy crashes on a bad one."""
    kinds: list[int] = []
    flags = 0
    while (start := file.tell()) < end:
        kind, size = struct.unpack(f"{order}II", file.read(8))
        if kind >> 16:
            kind, size = kind & 0xFFFF, 0  # Up to four bytes lie within the tag.
        if kind not in _ELEMENTS or start + 8 + size > end:
            raise ValueError(f"a bad tag at byte {start}")
        if kind == _MATRIX:
            _check_matrix(file, order, start + 8 + size)
        elif not kinds:
            (flags,) = struct.unpack(f"{order}I", file.read(4))
        elif len(kinds) == 1 and size < 8 and flags & 0xFF != _OPAQUE:
            raise ValueError(f"fewer than two dimensions at byte {start}")
        kinds.append(kind)
        file.seek(start + 8 + size + -size % 8)
    # After flags, shape and name come the values, their imaginary part, and a sparse one's indices.
    count = 4 + bool(flags & _COMPLEX) + 2 * (flags & 0xFF == _SPARSE)
    if _TEXT <= flags & 0xFF <= _LAST_NUMERIC and (len(kinds) < count or _MATRIX in kinds):
        raise ValueError(f"a variable that ends at byte {end} lacks a part")


def _flatten(name: str, value: Matrix, into: Variables, path: Path, depth: int) -> None:
    _check_nesting(into, path, depth)
    objects = scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction
    if isinstance(value, Unreadable):
        into[name] = value
    elif isinstance(value, objects) or not (isinstance(value, np.ndarray) or is_sparse(value)):
        into[name] = _OBJECT
    elif value.dtype.names:
        for index, item in enumerate(value.ravel(order="F"), 1):
            owner = name if value.size == 1 else f"{name}({index})"
            for field in value.dtype.names:
                _flatten(f"{owner}.{field}", item[field], into, path, depth + 1)
    elif value.dtype.kind == "O":
        cells = list(value.ravel(order="F"))
        if all(map(_is_word, cells)):
            into[name] = np.array(["".join(cell) for cell in cells], dtype=str)
        else:
            for index, cell in enumerate(cells, 1):
                _flatten(f"{name}{{{index}}}", cell, into, path, depth + 1)
    else:
        into[name] = value


def _is_word(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "U" and value.size <= 1


def _check_nesting(variables: Variables, path: Path, depth: int) -> None:
    limits.check_limit(len(variables), limits.MAX_VARIABLES, "variables", path)
    limits.check_limit(depth, limits.MAX_DEPTH, "levels of structs", path)


def read_v73(path: Path) -> Variables:
    """Read a file of version 7.3, which is HDF5 with every array transposed."""
    h5py = optional_import("h5py", "hdf5", f"Reading the version 7.3 MAT file {path}")
    with h5py.File(path, "r") as file:
        reader = _Hdf5Reader(h5py, file, path)
        for name in file:
            if not name.startswith("#"):
                reader.visit(name, reader.member(file, name), 0)
    return reader.variables


class _Hdf5Reader:
    def __init__(self, h5py: ModuleType, file: File, path: Path) -> None:
        self.h5py, self.file, self.path = h5py, file, path
        self.variables: Variables = {}
        self.bytes = 0
        self.visits = 0

    def member(self, group: Group, name: str) -> Dataset | Group:
        """Return a group's member; None for a link, which could lead to another file."""
        return (
            group[name] if isinstance(group.get(name, getlink=True), self.h5py.HardLink) else None
        )

    def visit(self, name: str, node: Dataset | Group, depth: int) -> None:
        self.visits += 1
        limits.check_limit(self.visits, limits.MAX_VARIABLES, "variables", self.path)
        _check_nesting(self.variables, self.path, depth)
        try:
            self.convert(name, node, depth)
        except (*_UNDERSTOOD_BADLY, KeyError) as error:
            self.variables[name] = Unreadable(f"{error}. Save it as a plain array.")

    def convert(self, name: str, node: Dataset | Group, depth: int) -> None:
        if node is None:
            self.variables[name] = Unreadable("it is a link. Save the array itself.")
        elif "MATLAB_object_decode" in node.attrs:
            self.variables[name] = _OBJECT
        elif "MATLAB_sparse" in node.attrs:
            self.variables[name] = self.sparse(node)
        elif isinstance(node, self.h5py.Group):
            for field in node:
                self.field(name, field, self.member(node, field), depth + 1)
        elif node.attrs.get("MATLAB_empty"):
            self.variables[name] = np.array([""]) if _class(node) == "char" else np.empty((0, 0))
        elif self.h5py.check_dtype(ref=node.dtype):
            cells = [self.file[reference] for reference in self.read(node).flat]
            for index, cell in enumerate(cells, 1):
                self.visit(f"{name}{{{index}}}", cell, depth + 1)
            keys = [f"{name}{{{index + 1}}}" for index in range(len(cells))]
            if all(_is_word(self.variables.get(key)) for key in keys):
                self.variables[name] = np.array([self.variables.pop(key)[0] for key in keys], str)
        elif _class(node) == "char":
            rows = np.atleast_2d(self.read(node).T).astype("<u2")
            lines = [row.tobytes().decode("utf-16-le", errors="replace") for row in rows]
            self.variables[name] = np.array(lines)
        else:
            self.variables[name] = self.read(node).T

    def field(self, owner: str, field: str, node: Dataset | Group, depth: int) -> None:
        # A field of an array of structs is a list of references, without the class of a cell.
        is_dataset = isinstance(node, self.h5py.Dataset)
        if is_dataset and self.h5py.check_dtype(ref=node.dtype) and not _class(node):
            for index, reference in enumerate(self.read(node).flat, 1):
                self.visit(f"{owner}({index}).{field}", self.file[reference], depth)
        else:
            self.visit(f"{owner}.{field}", node, depth)

    def sparse(self, group: Group) -> Matrix:
        starts = self.read(self.member(group, "jc")).ravel().astype(np.int64)
        shape = int(np.ravel(group.attrs["MATLAB_sparse"])[0]), starts.size - 1
        if "data" not in group:
            return scipy.sparse.csc_array(shape)
        data, rows = (self.read(self.member(group, part)).ravel() for part in ("data", "ir"))
        return scipy.sparse.csc_array((data, rows.astype(np.int64), starts), shape=shape)

    def read(self, dataset: Dataset) -> Array:
        if dataset is None or dataset.external or dataset.is_virtual:
            raise ValueError("an array is kept in another file")
        self.bytes += dataset.size * dataset.dtype.itemsize
        limits.check_limit(self.bytes, limits.MAX_BYTES, "bytes when unpacked", self.path)
        value = np.asarray(dataset[()])
        return (
            value["real"] + 1j * value["imag"] if value.dtype.names == ("real", "imag") else value
        )


def _class(node: Dataset | Group) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)
