"""LU factors that cope with bad scaling and notice a singular matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from ctrlsim._checks import Array, Matrix, is_sparse
from ctrlsim.errors import PlantError
from ctrlsim.numerics.vectors import irregular

Solve: TypeAlias = Callable[[Array], Array]

NEAR_DIAGONAL = {"diag_pivot_thresh": 1e-3, "options": {"SymmetricMode": True}}
"""Pivots that stay near the diagonal halve the fill of a PDE's factors, but are less safe."""
TRIAL_RESIDUAL = 1e-13
"""A trial solve's largest residual, relative to its solution, at which such pivots are kept."""
NO_PIVOT = 1e-6
"""In a row whose largest entry is 1."""
HUGE_SOLUTION = 1e10
"""From this size of the scaled trial solution on, the matrix may be singular to within rounding."""
REORDERED_SIZE = 300
"""Up to this size, fill costs less than a special order for constraints does."""


class SingularError(PlantError, np.linalg.LinAlgError):
    """A matrix that has to be inverted is singular."""


class LU:
    """The sparse LU factors of a real or complex matrix, with rows and columns scaled to size 1.

    Raises `SingularError`. ``shifted`` marks one of many matrices ``A − s E``: these share their
    order, and may be singular but for rounding, which inverse iteration needs.
    """

    def __init__(self, matrix: Matrix, *, shifted: bool = False) -> None:
        import scipy.sparse as sp
        from scipy.sparse.linalg import splu

        M = sp.csc_array(matrix, dtype=np.result_type(matrix.dtype, float), copy=True)
        M.sum_duplicates()
        M.eliminate_zeros()
        n, rows = M.shape[0], M.indices
        columns = np.repeat(np.arange(n), np.diff(M.indptr))
        self._rows = _scales(rows, M.data, n, "row")
        M.data *= self._rows[rows]
        self._columns = _scales(columns, M.data, n, "column")
        M.data *= self._columns[columns]
        probe = irregular(n)
        for self._order, settings in _pivotings(M, shifted):
            ordered = M if self._order is None else sp.csc_array(M[self._order][:, self._order])
            try:
                self._lu = splu(ordered, relax=1, **settings)
            except RuntimeError:
                if self._order is not None:
                    continue
                raise SingularError("its LU factorisation meets a zero pivot") from None
            solution = self._lu.solve(probe)
            size, residual = np.abs(solution).max(), probe - ordered @ solution
            if np.abs(residual).max() <= TRIAL_RESIDUAL * size:
                break
        self._undo = None if self._order is None else np.argsort(self._order)
        self.bytes = self._lu.nnz * (M.dtype.itemsize + 4)
        # Rounding hides a zero pivot as a tiny one. The solution is then huge and, unlike that
        # of a matrix that is only badly scaled, does not survive a step of refinement.
        suspect = not shifted and not size < HUGE_SOLUTION
        if suspect and not np.abs(self._lu.solve(residual)).max() < 1e-3 * size:
            raise SingularError("to within rounding")

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """Return ``M⁻¹ b``, or ``M⁻ᵀ b``, for a vector or for columns."""
        first, last = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        if b.ndim > 1:
            first, last = first[:, None], last[:, None]
        form = "T" if transposed else "N"
        if self._order is None:
            return last * self._lu.solve(first * b, form)
        return last * self._lu.solve((first * b)[self._order], form)[self._undo]


def regular(matrix: Matrix) -> LU | None:
    """Return the factors of a matrix that is invertible, whatever its units; else None."""
    try:
        return LU(matrix)
    except SingularError:
        return None


def factorise(M: Matrix) -> Solve:
    """Return a solver for a dense or sparse matrix, or raise `SingularError`."""
    if is_sparse(M):
        return LU(M).solve
    from scipy.linalg import get_lapack_funcs

    getrf, getrs = get_lapack_funcs(("getrf", "getrs"), (M,))
    lu, pivots, info = getrf(M)
    if info:
        raise SingularError("its LU factorisation meets a zero pivot")
    return lambda b: getrs(lu, pivots, b)[0]


def row_sizes(matrix: Matrix) -> Array:
    """Return the largest magnitude in each row of a sparse matrix."""
    return abs(matrix).max(axis=1).toarray().ravel()


def _scales(index: Array, values: Array, n: int, kind: str) -> Array:
    """Return the powers of two that bring each row's or column's largest entry near 1."""
    largest = np.zeros(n)
    np.maximum.at(largest, index, np.abs(values))
    if not largest.all():
        raise SingularError(f"its {kind} {largest.argmin()} is zero")
    return np.ldexp(1.0, -np.frexp(largest)[1])


def _pivotings(M: Matrix, shifted: bool) -> Iterator[tuple[Array | None, dict[str, object]]]:
    """Yield an order and SuperLU's settings: the least fill first, and partial pivoting last."""
    pattern = M != 0
    # A diagonal that only regularises gives no pivots, and their exchange would fill the factors.
    diagonal = np.abs(M.diagonal())
    regularised = np.median(diagonal) < NO_PIVOT
    if pattern.multiply(pattern.T).nnz >= 0.9 * pattern.nnz and not regularised:
        if shifted and M.shape[0] > REORDERED_SIZE and not diagonal.all():
            links = (pattern + pattern.T).tocsr()
            links.sort_indices()
            key = (part.astype(np.int64).tobytes() for part in (links.indptr, links.indices))
            yield _constraints_last(*key), {"permc_spec": "NATURAL", **NEAR_DIAGONAL}
        else:
            yield None, {"permc_spec": "MMD_AT_PLUS_A", **NEAR_DIAGONAL}
    yield None, {}


@lru_cache(maxsize=4)
def _constraints_last(indptr: bytes, indices: bytes) -> Array:
    """Order a symmetric pattern with zeros on its diagonal, such as a flow's, by minimum degree.

    A constraint then waits for four of its neighbours, whose elimination gives it a pivot. Taken
    before them, it would force an exchange of rows, and those nearly double the fill.
    """
    import scipy.sparse as sp
    from scipy.sparse.linalg import splu

    starts, neighbours = (np.frombuffer(part, np.int64) for part in (indptr, indices))
    n = starts.size - 1
    links = sp.csc_array((np.ones(neighbours.size), neighbours, starts), shape=(n, n), copy=True)
    dominant = links + n * sp.eye_array(n, format="csc")
    first = splu(dominant, "MMD_AT_PLUS_A", relax=1, **NEAR_DIAGONAL).perm_c
    places = first.astype(float)
    for i in np.flatnonzero(links.diagonal() == 0):
        earliest = np.sort(first[neighbours[starts[i] : starts[i + 1]]])[:4]
        places[i] = max(places[i], earliest.max(initial=0) + 0.5)
    return np.argsort(places, kind="stable")
