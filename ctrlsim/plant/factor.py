"""A sparse LU factorisation that copes with bad scaling and notices a singular matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from ctrlsim._checks import Array, Matrix
from ctrlsim.errors import PlantError
from ctrlsim.numerics.vectors import irregular

NEAR_DIAGONAL: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 1e-3,
    "options": {"SymmetricMode": True},
}


class SingularError(PlantError):
    """A matrix that has to be inverted is singular."""


class Factor:
    """The LU factors of a square matrix, with its rows and columns scaled to size 1 first."""

    def __init__(self, matrix: Matrix) -> None:
        import scipy.sparse as sp
        from scipy.sparse.linalg import splu

        M = sp.csc_array(matrix, dtype=float, copy=True)
        M.sum_duplicates()
        M.eliminate_zeros()
        n, rows = M.shape[0], M.indices
        columns = np.repeat(np.arange(n), np.diff(M.indptr))
        self._rows = _scales(rows, M.data, n, "row")
        M.data *= self._rows[rows]
        self._columns = _scales(columns, M.data, n, "column")
        M.data *= self._columns[columns]
        probe = irregular(n)
        # Pivots that stay near the diagonal halve the fill of a PDE's LU. They are less safe,
        # so a trial solve checks them, and partial pivoting is the fall-back.
        for settings in (NEAR_DIAGONAL, {}) if nearly_symmetric(M) else ({},):
            try:
                self._lu = splu(M, relax=1, **settings)
            except RuntimeError:
                raise SingularError("its LU factorisation meets a zero pivot") from None
            solution = self._lu.solve(probe)
            size, residual = np.abs(solution).max(), probe - M @ solution
            if np.abs(residual).max() <= 1e-13 * size:
                break
        # Rounding hides a zero pivot as a tiny one. The solution is then huge and, unlike that
        # of a matrix that is only badly scaled, does not survive a step of refinement.
        if not size < 1e10 and not np.abs(self._lu.solve(residual)).max() < 1e-3 * size:
            raise SingularError("to within rounding")

    def solve(self, b: Array) -> Array:
        """Return ``M⁻¹ b``."""
        return self._columns * self._lu.solve(self._rows * b)

    def solve_transposed(self, b: Array) -> Array:
        """Return ``M⁻ᵀ b``."""
        return self._rows * self._lu.solve(self._columns * b, "T")


def nearly_symmetric(matrix: Matrix) -> bool:
    """Tell whether nine in ten of a sparse matrix's entries have a mirror image."""
    pattern = matrix != 0
    return bool(pattern.multiply(pattern.T).nnz >= 0.9 * pattern.nnz)


def _scales(index: Array, values: Array, n: int, kind: str) -> Array:
    """Return the powers of two that bring each row's or column's largest entry near 1."""
    largest = np.zeros(n)
    np.maximum.at(largest, index, np.abs(values))
    if not largest.all():
        raise SingularError(f"its {kind} {largest.argmin()} is zero")
    return np.ldexp(1.0, -np.frexp(largest)[1])
