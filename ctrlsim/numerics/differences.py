"""Jacobians by differences.

`jacobian` searches for the step that suits the function, and is for results that users see.
`differences` takes one step a column, and is for iterations that need no more than a few digits.
"""

from __future__ import annotations

import math
import warnings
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
_CORNER = 1e-3  # a smaller difference between the two sides, beside the slope, is let pass
_STEEP = 0.2  # no two differences agree better than this at a jump
_AGREEMENT = 1e-6  # of two neighbouring differences; extrapolation then gains several digits more


class _Estimate(NamedTuple):
    """What two neighbouring differences give. They differ by ``error`` times ``size``."""

    error: float
    slope: Array
    step: float
    size: float


def directional(
    f: Function, x: Array, direction: Array, what: str = "The plant"
) -> tuple[Array, float]:
    """Return the derivative of ``f`` at ``x`` along ``direction``, and the step that gave it.

    The step walks down, or else up, a geometric ladder until two neighbouring differences
    agree. The pair that agrees best is extrapolated to step zero. On a corner, the steeper side
    counts, with a warning about ``what``; a jump is refused.
    """
    first = 1e-3
    slopes: dict[int, Array | None] = {}
    sums: dict[int, Array] = {}
    failure: Exception | None = None

    def slope(rung: int) -> Array | None:
        nonlocal failure
        if rung not in slopes:
            try:
                with np.errstate(all="ignore"):
                    slopes[rung], sums[rung] = _sides(f, x, direction, first / _RATIO**rung)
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
    if best.error > _STEEP and _has_no_limit([pair(rung) for rung in _DOWN[6:12]]):
        raise PlantError(
            f"{what} jumps at the operating point, or is infinitely steep there, so it has no "
            "linearisation. Move the point, or smooth the function."
        )
    rung = round(math.log(first / best.step, _RATIO))
    # Half of what the two sides' slopes differ by: curvature shrinks with the step, a corner stays.
    if _sides_differ(sums, rung, best) and pair(rung + 1) is not None:
        coarse, fine = (
            (sums[k] - sums[k + 1]) / (1.5 * first / _RATIO**k) for k in (rung, rung + 1)
        )
        corner = (np.abs(fine) > _CORNER * best.size) & (
            np.abs(coarse - fine) < 0.05 * np.abs(fine)
        )
        if corner.any():
            warnings.warn(
                f"{what} has a corner at the operating point: the slopes on its two sides differ. "
                "The steeper one is used.",
                RuntimeWarning,
                stacklevel=2,
            )
            half = np.abs(fine + (fine - coarse) / (_RATIO - 1))
            return best.slope + corner * np.sign(best.slope) * half, best.step
    return best.slope, best.step


def _sides_differ(sums: dict[int, Array], rung: int, best: _Estimate) -> bool:
    return bool(
        np.abs(sums[rung] - sums[rung + 1]).max(initial=0) > 1.5 * _CORNER * best.size * best.step
    )


def _has_no_limit(estimates: list[_Estimate | None]) -> bool:
    """Tell a slope that grows by one factor at each shorter step from noise, which is irregular."""
    sizes = np.array([estimate.size if estimate else 0.0 for estimate in estimates])
    growth = sizes[1:] / np.where(sizes[:-1] > 0, sizes[:-1], np.inf)
    return bool(growth.min() > 1.3 and np.ptp(growth) < 0.02 * growth.min())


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


def searched(f: Function, x: Array, what: str) -> Matrix:
    """Return the Jacobian as `differences` does, but with the best step for each column."""
    found = (_column(f, x, j, what)[:, None] for j in range(x.size))
    if x.size <= _NARROW:
        return np.hstack(list(found))
    import scipy.sparse as sp

    return sp.hstack([sp.csc_array(column) for column in found], format="csc")


def _column(f: Function, x: Array, j: int, what: str = "The plant") -> Array:
    direction = np.zeros(x.size)
    direction[j] = max(abs(x[j]), 1.0)
    return directional(f, x, direction, what)[0] / direction[j]


def _central(f: Function, x: Array, direction: Array, step: float) -> Array:
    return _sides(f, x, direction, step)[0]


def _sides(f: Function, x: Array, direction: Array, step: float) -> tuple[Array, Array]:
    """Return the central difference, and the sum of the two values."""
    ahead, behind = f(x + step * direction), f(x - step * direction)
    if not np.isfinite(ahead - behind).all():
        raise FloatingPointError("the function is not finite near it")
    return (ahead - behind) / (2 * step), ahead + behind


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
