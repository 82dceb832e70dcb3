"""Damped Newton steps for equations that may be too few, too many, sparse or matrix-free."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, lgmres

from ctrlsim._checks import Array, Matrix, dense
from ctrlsim._progress import progress_bar
from ctrlsim.errors import PlantError
from ctrlsim.numerics import rest
from ctrlsim.numerics.differences import DENSE_LIMIT, Function
from ctrlsim.numerics.lu import LU, regular
from ctrlsim.numerics.newton import newton


def solve(
    residual: Function, jacobian: Callable[[Array], Matrix], w: Array, free: Array
) -> tuple[Array, Array]:
    """Move the ``free`` entries of ``w`` towards a root, by as little as will do.

    Return the point, and each equation's residual relative to the size of its terms.
    """
    start, terms = np.abs(w), np.empty(0)
    spread = sp.eye_array(w.size, format="csc")[:, free]

    def linearise(w: Array) -> Function:
        nonlocal terms
        J = jacobian(w)
        sizes = np.maximum(np.abs(w), 1e-6 * (start + np.abs(w).max(initial=0)))
        terms = np.maximum(_terms(J, sizes), 1e-300)
        correct = _inverse(J, free) if free.size and terms.size else lambda r: np.zeros(free.size)
        return lambda r: spread @ correct(r)

    def settled(w: Array, r: Array, step: Array) -> bool:
        return bool((np.abs(r) < 1e-11 * terms).all())

    w = newton(residual, linearise, w, settled, reuse=0.0).x
    return w, np.abs(residual(w)) / terms


def search(
    residual: Function,
    w: Array,
    free: Array,
    scales: Array,
    sizes: Array,
    moves: bool,
    tolerance: float | None,
    budget: float,
    progress: bool | None,
) -> tuple[Array, Array, Array, bool]:
    """Do `solve` for a black box. See `Search` for the scales, and ``moves`` for ``discrete``.

    Return the best point, its residuals, their relative sizes, and whether the budget ran out.
    """

    def whole(part: Array) -> Array:
        point = w.copy()
        point[free] = part
        return point

    goal = tolerance or rest.EXACT
    found = rest.Search(w[free], scales[free], sizes, discrete=moves, tolerance=goal)
    points, calls, digits = found.run(), 0, -math.log10(min(goal, 0.1))
    with progress_bar("Trimming", math.ceil(digits), progress) as show, suppress(StopIteration):
        part = next(points)
        while (calls := calls + 1) <= budget:
            try:
                with np.errstate(all="ignore"):
                    answer: Array | None = residual(whole(part))
            except PlantError:
                if calls == 1:
                    raise
                answer = None
            part = points.send(answer)
            show(int(np.clip(-math.log10(found.error + 1e-300), 0, digits)))
    return whole(found.best), found.residual, found.errors, calls > budget


def _terms(J: Matrix, sizes: Array) -> Array:
    if isinstance(J, LinearOperator):
        signs = np.random.default_rng(0).standard_normal(sizes.size)
        return np.full(J.shape[0], np.abs(J @ (signs * sizes)).max())
    return abs(J) @ sizes


def _inverse(J: Matrix, free: Array) -> Function:
    """Return the map from a residual to the shortest step that removes most of it."""
    if isinstance(J, LinearOperator):
        if free.size != J.shape[0]:
            raise PlantError(
                f"A large black box needs as many unknowns ({free.size:,}) as equations "
                f"({J.shape[0]:,}). Hold one input less for each state or output that is held."
            )
        spread = sp.eye_array(J.shape[1], format="csc")[:, free]
        square = LinearOperator((free.size,) * 2, lambda v: J @ (spread @ v), dtype=float)
        return lambda r: lgmres(square, r, rtol=1e-6, maxiter=20)[0]
    J = sp.csc_array(J)[:, free]
    rows = abs(J).max(axis=1).toarray()
    rows = np.where(rows > 0, rows, 1)
    J = sp.diags_array(1 / rows) @ J
    if J.shape[0] == J.shape[1] and (factors := regular(J)):
        return lambda r: factors.solve(r / rows)
    if max(J.shape) <= DENSE_LIMIT:
        inverse = la.pinv(dense(J), rtol=1e-11)
        return lambda r: inverse @ (r / rows)
    m, n = J.shape
    both = LU(
        sp.block_array([[1e-11 * sp.eye_array(n), J.T], [J, -1e-11 * sp.eye_array(m)]]),
        shifted=True,
    )
    return lambda r: both.solve(np.r_[np.zeros(n), r / rows])[:n]
