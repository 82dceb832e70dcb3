"""A sparse LU factorisation that copes with bad scaling and notices a singular matrix."""

from __future__ import annotations

import numpy as np

from ctrlsim._checks import Array, Matrix
from ctrlsim.errors import PlantError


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
        # With a full diagonal, an ordering for symmetric patterns halves the fill of a PDE's LU.
        pivots_on_diagonal = bool((np.abs(M.diagonal()) >= 0.1).all())
        try:
            self._lu = splu(
                M,
                permc_spec="MMD_AT_PLUS_A" if pivots_on_diagonal else "COLAMD",
                diag_pivot_thresh=0.1,
            )
        except RuntimeError:
            raise SingularError("its LU factorisation meets a zero pivot") from None
        # Rounding hides a zero pivot as one of size 1e-16, which any solve then magnifies.
        probe = self._lu.solve(np.cos(np.arange(n, dtype=float) ** 2))
        if not np.abs(probe).max() < 1e14:
            raise SingularError("its condition number is above 1e14 even after scaling")

    def solve(self, b: Array) -> Array:
        """Return ``M⁻¹ b``."""
        return self._columns * self._lu.solve(self._rows * b)

    def solve_transposed(self, b: Array) -> Array:
        """Return ``M⁻ᵀ b``."""
        return self._rows * self._lu.solve(self._columns * b, "T")


def _scales(index: Array, values: Array, n: int, kind: str) -> Array:
    """Return the powers of two that bring each row's or column's largest entry near 1."""
    largest = np.zeros(n)
    np.maximum.at(largest, index, np.abs(values))
    if not largest.all():
        raise SingularError(f"its {kind} {largest.argmin()} is zero")
    return np.ldexp(1.0, -np.frexp(largest)[1])
