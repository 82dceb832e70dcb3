"""Jacobians by differences.

`jacobian` searches for the step that suits the function, and is for results that users see.
`differences` takes one step a column, and is for iterations that need no more than a few digits.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from ctrlsim._checks import Array, Matrix
from ctrlsim.errors import CtrlsimError, PlantError

Function: TypeAlias = Callable[[Array], Array]

DENSE_LIMIT = 300
"""The most states for which dense matrices and dense algorithms are the first choice."""

_NARROW = 12  # up to this many columns, `differences` returns a dense matrix
_RATIO = 4.0  # between neighbouring steps
_DOWN, _UP = range(22), range(-1, -9, -1)  # the ladder's rungs
_AGREEMENT = 1e-6  # of two neighbouring differences; extrapolation then gains several digits more


class _Estimate(NamedTuple):
    """What two neighbouring differences give. They differ by ``error`` times ``size``."""

    error: float
    slope: Array
    step: float
    size: float


def directional(f: Function, x: Array, direction: Array) -> tuple[Array, float]:
    """Return the derivative of ``f`` at ``x`` along ``direction``, and the step that gave it.

    The step walks down, or else up, a geometric ladder until two neighbouring differences
    agree. The pair that agrees best is extrapolated to step zero.
    """
    first = 1e-3
    slopes: dict[int, Array | None] = {}
    failure: Exception | None = None

    def slope(rung: int) -> Array | None:
        nonlocal failure
        if rung not in slopes:
            try:
                with np.errstate(all="ignore"):
                    slopes[rung] = _central(f, x, direction, first / _RATIO**rung)
            except (CtrlsimError, ArithmeticError, ValueError) as error:
                slopes[rung], failure = None, error  # the step left the function's domain
        return slopes[rung]

    def pair(rung: int) -> _Estimate | None:
        coarse, fine = slope(rung), slope(rung + 1)
        if coarse is None or fine is None:
            return None
        size = max(np.abs(coarse).max(initial=0), np.abs(fine).max(initial=0))
        error = np.abs(coarse - fine).max() / size if size else 0.0
        return _Estimate(
            error, fine + (fine - coarse) / (_RATIO**2 - 1), first / _RATIO**rung, size
        )

    best = _walk(map(pair, _DOWN), None)
    if best is not None and best.error >= _AGREEMENT:
        best = _converged(map(pair, _DOWN)) or best
    if best is None or best.error >= _AGREEMENT:
        best = _walk(map(pair, _UP), best)
    if best is None:
        raise PlantError(
            f"Cannot take differences at the operating point, with any step: {failure}"
        ) from failure
    return best.slope, best.step


def _walk(estimates: Iterable[_Estimate | None], best: _Estimate | None) -> _Estimate | None:
    """Follow a ladder until two differences agree, or until noise makes them worse."""
    for estimate in filter(None, estimates):
        if estimate.size == 0 and best is not None:
            break  # the step has sunk below the function's resolution
        if best is None or estimate.error < 0.9 * best.error:
            best = estimate
        elif best.error < 1e-2:
            break
        if best.error < _AGREEMENT:
            break
    return best


def _converged(estimates: Iterable[_Estimate | None]) -> _Estimate | None:
    """Look past what seemed to be noise, for a function that bends on a far smaller scale.

    Its differences come to agree with the square of the step. Noisy ones agree only abruptly.
    """
    errors: list[float] = []
    for estimate in filter(None, estimates):
        if estimate.size == 0:
            break
        errors.append(estimate.error)
        if estimate.error < _AGREEMENT:
            steady = [0.5 < b * _RATIO**2 / a < 2 for a, b in pairwise(errors[-3:])]
            return estimate if steady == [True, True] else None
    return None


def columns(f: Function, x: Array, rows: int) -> Array:
    """Return the dense Jacobian of ``f``, which has ``rows`` entries, at ``x``."""
    result = np.empty((rows, x.size))
    for j in range(x.size):
        result[:, j] = _column(f, x, j)
    return result


def jacobian(f: Function, x: Array, rows: int) -> Matrix:
    """Return the Jacobian of ``f`` at ``x`` in the cheapest form that holds it.

    That is an array if it is small or thin, a sparse array if its columns are sparse, and
    otherwise a `LinearOperator` whose every product is a central difference.
    """
    if min(rows, x.size) <= DENSE_LIMIT:
        return columns(f, x, rows)
    import scipy.sparse as sp

    allowance, stored = DENSE_LIMIT // 2, 0
    found: list[Matrix] = [None] * x.size
    # A shuffled order soon shows a dense Jacobian, wherever its dense columns are.
    for count, j in enumerate(np.random.default_rng(0).permutation(x.size), start=1):
        found[j] = sp.csc_array(_column(f, x, j)[:, None])
        stored += found[j].nnz
        if stored > allowance * count + 4 * rows:
            return _matrix_free(f, x, rows)
    return sp.hstack(found, format="csr")


def _column(f: Function, x: Array, j: int) -> Array:
    direction = np.zeros(x.size)
    direction[j] = max(abs(x[j]), 1.0)
    return directional(f, x, direction)[0] / direction[j]


def _central(f: Function, x: Array, direction: Array, step: float) -> Array:
    slope = (f(x + step * direction) - f(x - step * direction)) / (2 * step)
    if not np.isfinite(slope).all():
        raise FloatingPointError("the function is not finite near it")
    return slope


def _matrix_free(f: Function, x: Array, rows: int) -> Matrix:
    from scipy.sparse.linalg import LinearOperator

    scale = np.maximum(np.abs(x), 1.0)
    probe = np.random.default_rng(0).uniform(-1, 1, x.size)
    step = directional(f, x, scale * probe)[1] / _RATIO**2

    def product(v: Array) -> Array:
        v = np.ravel(v)
        if np.iscomplexobj(v):
            return product(v.real) + 1j * product(v.imag)
        size = np.abs(v / scale).max()
        return _central(f, x, v, step / size) if size else np.zeros(rows)

    return LinearOperator((rows, x.size), matvec=product, dtype=float)


def differences(f: Function, x: Array, central: bool, sizes: Array | None = None) -> Matrix:
    """Return the Jacobian of ``f`` by one difference a column; sparse if ``x`` is wide.

    Each step follows the size of its own entry. Where that is too small to move ``f`` clear of its
    rounding, as at zero, the step grows until it does. With ``sizes``, the steps follow those.
    """
    base = f(x)
    relative = 6e-6 if central else 1.5e-8
    rows, values = [], []
    point = x.copy()
    for j, entry in enumerate(x.tolist()):
        largest = relative * max(abs(entry), 1.0)
        step = relative * abs(entry) or largest
        if sizes is not None:
            step = largest = relative * sizes[j]
        while True:
            point[j] = high = entry + step
            above = f(point)
            point[j] = low = entry - step if central else entry
            change = above - (f(point) if central else base)
            moved = np.flatnonzero(change)
            clear = np.abs(change[moved]) > 1e-2 * relative * np.abs(base[moved])
            if step >= largest or (moved.size and clear.all()):
                break
            step = min(largest, max(1e3 * step, 1e-6 * largest))
        point[j] = entry
        rows.append(moved)
        values.append(change[moved] / (high - low))
    if x.size <= _NARROW:
        J = np.zeros((base.size, x.size))
        for j, (moved, column) in enumerate(zip(rows, values, strict=True)):
            J[moved, j] = column
        return J
    import scipy.sparse as sp

    pointers = np.cumsum([0, *map(len, rows)])
    return sp.csc_array(
        (np.concatenate(values), np.concatenate(rows), pointers), (base.size, x.size)
    )
