"""The container of ctrlsim's own ``.npz`` and ``.mat`` files: plain arrays and a version."""

from __future__ import annotations

import zipfile
from collections.abc import Iterable, Mapping
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array
from ctrlsim.errors import FileError
from ctrlsim.io.atomic import PathLike, as_path, atomic_write
from ctrlsim.io.named_arrays import read_variables

ARCHIVES = (".npz", ".mat")


def suffix_of(path: PathLike, allowed: Iterable[str], what: str) -> str:
    """Return the ending of a file that is to be written, which must be one of ``allowed``."""
    suffix = as_path(path).suffix.lower()
    if suffix not in allowed:
        raise FileError(f"Cannot write {what} to {path}: end the name in {' or '.join(allowed)}.")
    return suffix


def check_version(found: int, newest: int, path: PathLike) -> None:
    """Refuse a file from a later release."""
    if found > newest:
        raise FileError(
            f"{path} has format {found}, and this ctrlsim reads formats up to {newest}. "
            "Upgrade ctrlsim to open it."
        )


def write_archive(
    path: PathLike, content: str, version: int, arrays: Mapping[str, ArrayLike]
) -> None:
    """Write numbers and text by name. In a MAT file, ``a.b`` is the field ``b`` of a struct."""
    suffix = suffix_of(path, ARCHIVES, f"a {content}")
    entries = {"content": f"ctrlsim {content}", "format": version, **arrays}
    plain = {name: np.asarray(value) for name, value in entries.items()}
    with atomic_write(path) as file:
        if suffix == ".npz":
            write_npz(file, plain)
        else:
            _write_mat(file, plain, path)


def read_archive(path: PathLike, content: str, version: int) -> dict[str, Array]:
    """Read what `write_archive` wrote, with the shapes that it was given."""
    arrays = read_variables(path)
    arrays = {name: value for name, value in arrays.items() if isinstance(value, np.ndarray)}
    found = "".join(arrays.pop("content", np.array([])).astype(str).flat)
    if found != f"ctrlsim {content}":
        held = f"a {found}" if found.startswith("ctrlsim ") else "something else"
        raise FileError(f"{path} does not hold a ctrlsim {content}, but {held}.")
    try:
        check_version(int(arrays.pop("format").item()), version, path)
        # MATLAB has only matrices, so the file lists those of its arrays that are not.
        for name in arrays.pop("vectors", ()):
            arrays[name] = arrays[name].reshape(-1)
        for name in arrays.pop("scalars", ()):
            arrays[name] = arrays[name].reshape(()) if arrays[name].size else np.array("")
    except FileError:
        raise
    except (KeyError, ValueError, TypeError) as error:
        raise FileError(f"{path} is damaged: {error} is missing or malformed.") from error
    return arrays


def write_npz(file: BinaryIO, arrays: Mapping[str, ArrayLike]) -> None:
    """Write what ``numpy.savez`` would, for any names, and the same bytes for the same arrays."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)


def _write_mat(file: BinaryIO, arrays: Mapping[str, Array], path: PathLike) -> None:
    import scipy.io

    shaped = [(name, a.ndim) for name, a in arrays.items() if name not in ("content", "format")]
    lists = {
        "scalars": np.array([name for name, ndim in shaped if ndim == 0], dtype=str),
        "vectors": np.array([name for name, ndim in shaped if ndim == 1], dtype=str),
    }
    tree: dict[str, Any] = {}
    for name, value in {**arrays, **lists}.items():
        *structs, field = name.split(".")
        branch = tree
        for struct in structs:
            branch = branch.setdefault(struct, {})
        branch[field] = _for_matlab(value)
    try:
        scipy.io.savemat(file, tree, oned_as="column", long_field_names=True)
    except (scipy.io.matlab.MatWriteError, OverflowError) as error:
        raise FileError(f"{path} would be too large for a MAT file. Write .npz instead.") from error


def _for_matlab(value: Array) -> Array | str:
    if value.dtype.kind == "U":
        return value.astype(object) if value.ndim else str(value)
    # MATLAB's integers round whatever they are multiplied with.
    exact = value.dtype.kind in "iu" and np.all(np.abs(value) < 2**53)
    return value.astype(float) if exact else value
