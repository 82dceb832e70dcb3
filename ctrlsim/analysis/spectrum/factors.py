"""Sparse LU factors for shifted pencils.

Unlike a plant's `Factor`, these may be complex, solve for many columns, and accept a matrix that is
singular but for rounding, which inverse iteration needs.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ctrlsim._checks import Array, Matrix
from ctrlsim.analysis.linear.differences import DENSE_LIMIT
from ctrlsim.numerics.vectors import irregular
from ctrlsim.plant.factor import NEAR_DIAGONAL, nearly_symmetric


class Factors:
    """The sparse LU factors of a matrix whose rows may differ in size by many orders."""

    def __init__(self, matrix: Matrix) -> None:
        rows = row_sizes(matrix)
        self._scale = 1 / np.where(rows > 0, rows, 1)[:, None]
        scaled = sp.csc_array(matrix.multiply(self._scale))
        found = _saddle_point(scaled)
        self._lu = found[0] if found else _pivoted(scaled)
        self._order = found[1] if found else None
        self._undo = None if self._order is None else np.argsort(self._order)
        self.bytes = self._lu.nnz * (matrix.dtype.itemsize + 4)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """Solve with the matrix or its transpose, for each column of ``rhs``."""
        if transposed:
            return self._scale * self._solve(rhs, "T")
        return self._solve(self._scale * rhs, "N")

    def _solve(self, rhs: Array, form: str) -> Array:
        if self._order is None:
            return self._lu.solve(rhs, form)
        return self._lu.solve(rhs[self._order], form)[self._undo]


def regular(matrix: Matrix) -> Factors | None:
    """Return the factors of a matrix that is invertible, whatever its units; else None."""
    rows = row_sizes(matrix)
    if not rows.all():
        return None
    try:
        factors = Factors(matrix)
    except RuntimeError:
        return None
    columns = row_sizes(matrix.multiply(1 / rows[:, None]).T)
    probe = rows * np.random.default_rng(0).standard_normal(rows.size)
    return factors if np.abs(columns * factors.solve(probe[:, None])[:, 0]).max() < 1e13 else None


def row_sizes(matrix: Matrix) -> Array:
    """Return each row's largest magnitude."""
    return abs(matrix).max(axis=1).toarray().ravel()


def _pivoted(M: Matrix) -> Any:
    # With a strong diagonal, an ordering for symmetric patterns halves the fill.
    ordering = "MMD_AT_PLUS_A" if (abs(M.diagonal()) >= 0.1).all() else "COLAMD"
    return splu(M, ordering, diag_pivot_thresh=0.1)


def _saddle_point(M: Matrix) -> tuple[Any, Array] | None:
    """Factorise a matrix with zeros on its diagonal, such as a flow's, with little pivoting.

    Return the factors and their order; None for another matrix, or if a trial solve is inexact.
    """
    if M.shape[0] <= DENSE_LIMIT or M.diagonal().all() or not nearly_symmetric(M):
        return None
    links = sp.csr_array((M != 0) + (M != 0).T)
    links.sort_indices()
    order = _order(*(part.astype(np.int64).tobytes() for part in (links.indptr, links.indices)))
    M = sp.csc_array(M[order][:, order])
    try:
        lu = splu(M, relax=1, **NEAR_DIAGONAL | {"permc_spec": "NATURAL"})
    except RuntimeError:
        return None
    probe = irregular(order.size)
    solution = lu.solve(probe)
    exact = np.abs(probe - M @ solution).max() <= 1e-13 * np.abs(solution).max()
    return (lu, order) if exact else None


@lru_cache(maxsize=4)
def _order(indptr: bytes, indices: bytes) -> Array:
    """Order a symmetric pattern by minimum degree. All shifts of a pencil share the result.

    A constraint then waits for four of its neighbours, whose elimination gives it a pivot. Taken
    before them, it would force an exchange of rows, and those nearly double the fill.
    """
    starts, neighbours = (np.frombuffer(part, np.int64) for part in (indptr, indices))
    n = starts.size - 1
    links = sp.csc_array((np.ones(neighbours.size), neighbours, starts), shape=(n, n), copy=True)
    first = splu(links + n * sp.eye_array(n, format="csc"), relax=1, **NEAR_DIAGONAL).perm_c
    places = first.astype(float)
    for i in np.flatnonzero(links.diagonal() == 0):
        earliest = np.sort(first[neighbours[starts[i] : starts[i + 1]]])[:4]
        places[i] = max(places[i], earliest.max(initial=0) + 0.5)
    return np.argsort(places, kind="stable")
