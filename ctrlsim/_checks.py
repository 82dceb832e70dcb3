"""Turn what users pass into checked floats and arrays, or say what is wrong with it."""

from __future__ import annotations

import difflib
import importlib
import math
import numbers
from collections.abc import Iterable
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ctrlsim.errors import CtrlsimError, InputError

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""A 2-D NumPy array or a SciPy sparse array."""


def as_array(value: Any, name: str) -> Array:
    """Return a finite, real, float64 copy of ``value``."""
    try:
        raw = np.asarray(value.toarray() if is_sparse(value) else value)
        if value is None or raw.dtype.kind in "cUS":
            raise TypeError
        array = np.array(raw, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers, not {value!r:.80}.") from None
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0] if array.ndim else ()
        where = f" at index {', '.join(map(str, index))}" if array.ndim else ""
        raise InputError(f"{name} has {array[tuple(index)]}{where}; it must be finite.")
    return array


def as_vector(value: object, name: str, size: int | None = None) -> Array:
    """Return ``value`` as a finite 1-D array; a scalar, a row and a column all count as one."""
    array = as_array(value, name)
    if array.ndim > 2 or (array.ndim == 2 and 1 not in array.shape):
        raise InputError(f"{name} must be a vector, but has shape {array.shape}.")
    if size is not None and array.size != size:
        raise InputError(f"{name} has {array.size} entries, but must have {size}.")
    return array.reshape(-1)


def as_matrix(value: Any, name: str, rows: int | None = None, columns: int | None = None) -> Matrix:
    """Return ``value`` as a finite float matrix. Sparse stays sparse (CSR).

    A 1-D array is a row, unless only a column fits the required shape.
    """
    if is_sparse(value):
        import scipy.sparse

        as_array(scipy.sparse.coo_array(value).data, f"{name}'s stored entries")
        matrix = scipy.sparse.csr_array(value, dtype=float, copy=True)
    else:
        matrix = as_array(value, name)
        if matrix.ndim == 1 and rows == matrix.size and columns in (None, 1):
            matrix = matrix[:, None]
        matrix = np.atleast_2d(matrix)
    fits = matrix.ndim == 2 and rows in (None, matrix.shape[0])
    if not fits or columns not in (None, matrix.shape[1]):
        wanted = ", ".join("any" if n is None else str(n) for n in (rows, columns))
        raise InputError(f"{name} has shape {matrix.shape}, but must have shape ({wanted}).")
    return matrix


def as_weight(value: Any, name: str, where: Array, *, definite: bool = False) -> Matrix:
    """Return a weight of a quadratic cost, as its diagonal or as a symmetric matrix.

    A number, 1 for None, weighs the entries that the mask ``where`` marks. The weight must be
    positive semidefinite or, if so asked, definite.
    """
    weight = value if is_sparse(value) else as_array(1.0 if value is None else value, name)
    if not is_sparse(weight) and (weight.size == 1 or weight.ndim == 1):
        if weight.size not in (1, where.size):
            raise InputError(f"{name} has {weight.size} entries, but must have 1 or {where.size}.")
        weight = weight.item() * where if weight.size == 1 else weight
        positive = (weight > 0 if definite else weight >= 0).all()
    else:
        weight = as_matrix(weight, name, where.size, where.size)
        if abs(weight - weight.T).max() > 1e-9 * abs(weight).max():
            raise InputError(f"{name} must be symmetric. Use ({name} + {name}.T) / 2.")
        weight = (weight + weight.T) / 2
        positive = is_definite(weight, -1e-13 if definite else 1e-9)
    if not positive and definite:
        raise InputError(f"{name} must be positive definite: every input has to cost something.")
    if not positive:
        raise InputError(
            f"{name} must be positive semidefinite, but gives some states a negative cost."
        )
    return weight


def is_definite(matrix: Matrix, slack: float) -> bool:
    """Say whether the matrix, scaled to a unit diagonal, plus ``slack`` I is positive definite."""
    import scipy.sparse as sp
    from scipy.sparse.linalg import splu

    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or abs(matrix).sum(axis=1)[diagonal == 0].any():
        return False
    scale = sp.diags_array(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)))
    scaled = scale @ matrix @ scale + slack * sp.eye_array(diagonal.size)
    try:
        if not is_sparse(scaled):
            return bool(np.linalg.cholesky(scaled).size)
        # Without pivoting, LU is Cholesky's method, and the pivots have the eigenvalues' signs.
        lu = splu(sp.csc_array(scaled), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except (np.linalg.LinAlgError, RuntimeError):
        return False
    return bool((lu.U.diagonal() > 0).all())


def as_number(
    value: Any, name: str, *, above: float | None = None, at_least: float | None = None
) -> float:
    """Return ``value`` as a finite float within the given bound."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r:.80}.")
    number = float(value)
    if above is not None and number <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {number:g}.")
    if at_least is not None and number < at_least:
        raise InputError(f"{name} must be at least {at_least:g}, not {number:g}.")
    return number


def as_count(value: object, name: str, at_least: int = 0) -> int:
    """Return ``value`` as an integer of at least ``at_least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < at_least:
        raise InputError(f"{name} must be a whole number of at least {at_least}, not {value!r}.")
    return int(value)


def is_sparse(value: object) -> bool:
    """Tell a SciPy sparse matrix without importing SciPy."""
    return hasattr(value, "tocsr")


def dense(matrix: Matrix) -> Array:
    """Return a small or thin matrix as a NumPy array."""
    return matrix.toarray() if is_sparse(matrix) else np.asarray(matrix)


def counted(count: int, thing: str) -> str:
    """Return ``1 state`` or ``4,489 states``."""
    return f"{count:,} {thing}{'s' * (count != 1)}"


def suggest(name: str, choices: Iterable[str]) -> str:
    """Return the end of a message about an unknown ``name``: the nearest choice, and the list."""
    known = list(choices)
    lowered = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=0.5)
    guess = f"Did you mean {lowered[nearest[0]]!r}? " if nearest else ""
    more = f" and {len(known) - 20} more" if len(known) > 20 else ""
    return f"{guess}Choose from: {', '.join(known[:20]) or '(none)'}{more}."


def optional_import(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module that one of the package's extras installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise CtrlsimError(
            f"{purpose} needs the package {module}. "
            f'Install it from the ctrlsim folder with: pip install ".[{extra}]"'
        ) from error
