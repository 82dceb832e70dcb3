"""Read the named arrays of a ``.mat`` file, an ``.npz`` file or a folder of matrices.

Nothing is unpickled. What lies inside a struct or a cell is named as MATLAB would reach it:
``run.signals.values``, ``runs(2).x``, ``logs{1}``.
"""

from __future__ import annotations

import gzip
import re
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from ctrlsim._checks import Matrix, is_sparse, suggest
from ctrlsim.errors import FileError
from ctrlsim.io import limits
from ctrlsim.io.atomic import PathLike
from ctrlsim.io.market import is_market, read_market
from ctrlsim.io.octave import is_octave, read_octave
from ctrlsim.io.opening import Unreadable, Variables, existing, reading


def binary_format(path: Path) -> str | None:
    """Tell ``"npz"``, ``"mat"``, ``"hdf5"``, ``"octave"`` and ``"folder"``; else None."""
    if path.is_dir():
        return "folder"
    head = head_of(path)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    if head[512:516] == b"\x89HDF" or head.startswith(b"MATLAB 7.3"):
        return "hdf5"
    if is_octave(path, head):
        return "octave"
    # Version 4 has no mark of its own, but starts with a small integer.
    version_4 = path.suffix.lower() == ".mat" and b"\0" in head[:4]
    marked = head[124:128] in (b"\0\x01IM", b"\x01\0MI") or head.startswith(b"MATLAB 5.0")
    return "mat" if marked or version_4 else None


def read_variables(path: PathLike) -> Variables:
    """Return every array in a file or folder, by name."""
    path = existing(path)
    kind = binary_format(path)
    if kind == "folder":
        with reading(path, "folder"):
            return _read_folder(path)
    if kind is None:
        raise FileError(_not_binary(path))
    limits.check_limit(path.stat().st_size, limits.MAX_BYTES, "bytes", path)
    if kind == "npz":
        with reading(path, ".npz file"):
            return _read_npz(path)
    if kind == "octave":
        with reading(path, "text file of Octave"):
            return read_octave(path)
    from ctrlsim.io import matlab

    with reading(path, "MAT file"):
        return matlab.read_v73(path) if kind == "hdf5" else matlab.read_v5(path)


def find(variables: Variables, name: str, path: Path) -> str:
    """Return the key that a user means by ``name``, which may differ in letter case."""
    if name in variables:
        return name
    alike = [key for key in variables if key.lower() == str(name).lower()]
    if len(alike) != 1:
        raise FileError(f"{path} has no variable {name!r}. {suggest(name, variables)}")
    return alike[0]


def numbers(variables: Variables, key: str, path: Path) -> Matrix:
    """Return a variable as floats, dense or sparse as it was stored."""
    value = variables[key]
    if isinstance(value, Unreadable):
        raise FileError(f"Cannot read {key} in {path}: {value.reason}")
    if value.dtype.kind == "c" and not np.any((value.data if is_sparse(value) else value).imag):
        value = value.real
    if value.dtype.kind not in "biuf":
        held = "complex numbers" if value.dtype.kind == "c" else "text or records"
        raise FileError(f"{key} in {path} holds {held}, but must hold real numbers.")
    if is_sparse(value):
        limits.check_limit(max(value.shape), limits.MAX_STATES, "rows or columns", key)
        if hasattr(value, "check_format"):
            # An index out of range would crash the compiled routines later.
            with reading(path, "sparse matrix"):
                value.check_format(full_check=True)
    return value.astype(float, copy=False)


def is_numeric(value: Matrix | Unreadable) -> bool:
    """Tell an array of numbers from text and from what could not be read."""
    return not isinstance(value, Unreadable) and value.dtype.kind in "biufc"


def describe(variables: Variables) -> str:
    """List the variables with their shapes, for a message."""
    shown = [
        f"{key} ({'×'.join(map(str, value.shape)) or 'scalar'})" if is_numeric(value) else key
        for key, value in list(variables.items())[:30]
    ]
    more = f" and {len(variables) - 30} more" if len(variables) > 30 else ""
    return (", ".join(shown) or "nothing") + more


def head_of(path: Path) -> bytes:
    """Return enough of a file's first bytes to tell its format."""
    with reading(path, "file"), open(path, "rb") as file:
        return file.read(520)


def _not_binary(path: Path) -> str:
    head = head_of(path)
    if not head:
        return f"{path} is empty. Save or copy it again."
    if is_market(head):
        return f"{path} holds one matrix. Give the folder that holds A, B and E instead."
    if head.startswith(b"version https://git-lfs"):
        return f"{path} is only a Git LFS pointer. Fetch the file itself with: git lfs pull"
    if head.startswith(b"# Created by Octave"):
        return f"{path} is in Octave's text format. Save it again with: save -v7"
    misnamed = ", whatever its name says" if path.suffix.lower() in (".mat", ".npz") else ""
    return f"{path} is neither a MAT file nor an .npz file{misnamed}."


def _read_npz(path: Path) -> Variables:
    variables: Variables = {}
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if archive.infolist() and not members:
            raise FileError(
                f"{path} is a zip archive without NumPy arrays. "
                "If it is a spreadsheet, load_log reads it as .xlsx or CSV; else unpack it."
            )
        limits.check_limit(len(members), limits.MAX_VARIABLES, "variables", path)
        size = sum(member.file_size for member in members)
        limits.check_limit(size, limits.MAX_BYTES, "bytes when unpacked", path)
        for member in members:
            with archive.open(member) as file:
                variables[member.filename[:-4]] = read_npy(file)
    return _join_sparse(variables)


def read_npy(file: IO[bytes] | gzip.GzipFile) -> Matrix | Unreadable:
    """Read one array in NumPy's format, unless it is pickled."""
    try:
        return np.lib.format.read_array(file, allow_pickle=False)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
    return Unreadable(
        "it is a pickled Python object, and ctrlsim unpickles nothing. Save plain arrays; "
        "for sparse matrices use scipy.io.savemat."
    )


def _join_sparse(variables: Variables) -> Variables:
    """Assemble ``A`` from ``A_data``, ``A_shape`` and the rest of what ``save_npz`` stores."""
    for key in list(variables):
        match = re.fullmatch(r"(?:(.+)[_.])?data", key)
        prefix = key.removesuffix("data")
        if not match or f"{prefix}shape" not in variables:
            continue
        names = ("data", "shape", "format", "indices", "indptr", "row", "col", "offsets")
        parts = {name: variables[prefix + name] for name in names if prefix + name in variables}
        if parts.keys() & {"indptr", "row", "offsets"}:
            variables = {k: v for k, v in variables.items() if k not in {prefix + n for n in parts}}
            variables[match[1] or ""] = _sparse(parts, prefix)
    return variables


def _sparse(parts: Variables, prefix: str) -> Matrix | Unreadable:
    import scipy.sparse as sp

    data, shape = parts["data"], tuple(int(n) for n in parts["shape"])
    if "row" in parts:
        return sp.coo_array((data, (parts["row"], parts["col"])), shape=shape)
    if "offsets" in parts:
        return sp.dia_array((data, parts["offsets"]), shape=shape)
    if "format" in parts:
        layout = str(parts["format"].astype(str).item())
    elif shape[0] != shape[1]:
        layout = "csr" if parts["indptr"].size == shape[0] + 1 else "csc"
    else:
        return Unreadable(f'it may be stored by rows or by columns. Add {prefix}format="csr".')
    kind = {"csr": sp.csr_array, "csc": sp.csc_array, "bsr": sp.bsr_array}[layout]
    return kind((data, parts["indices"], parts["indptr"]), shape=shape)


def _read_folder(folder: Path) -> Variables:
    """Name a matrix by its file: ``A.mtx`` is ``A``, and ``rail_A.mtx`` is ``rail.A``."""
    variables: Variables = {}
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or not path.is_file():
            continue
        stem = re.sub(r"(\.(mtx|mm|npy|npz))?(\.gz)?$", "", path.name, flags=re.IGNORECASE)
        name = re.sub(r"[_-](?=[A-EMa-em]$)", ".", stem)
        try:
            with reading(path, "matrix"):
                value = _read_matrix(path)
        except FileError as error:
            value = Unreadable(str(error))
        if value is not None:
            twice = Unreadable(f"{path.name} and another file both hold it. Remove one.")
            variables[name] = twice if name in variables else value
    return variables


def _read_matrix(path: Path) -> Matrix:
    suffix = path.suffix.lower()
    limits.check_limit(path.stat().st_size, limits.MAX_BYTES, "bytes", path)
    if suffix == ".npz":
        return _read_npz(path).get("")
    with gzip.open(path) if suffix == ".gz" else open(path, "rb") as file:
        if suffix == ".npy":
            return read_npy(file)
        marked = is_market(file.read(520))
    if not marked:
        if re.search(r"\.(mtx|mm)(\.gz)?$", path.name.lower()):
            raise FileError(f"{path} does not start with %%MatrixMarket.")
        return None
    return read_market(path)
