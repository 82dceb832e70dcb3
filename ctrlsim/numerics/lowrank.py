"""Matrices that are sparse but for a term of low rank, such as a plant under dense feedback."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ctrlsim._checks import Array, Matrix, dense, is_sparse
from ctrlsim.numerics.lu import SingularError, Solve, factorise

# Up to this size, dense arithmetic is the quicker.
DENSE = 100


class LowRank:
    """The matrix ``S + U V``: ``S`` is sparse (or small), ``U`` and ``V`` are dense and thin."""

    def __init__(self, S: Matrix, U: Array | None = None, V: Array | None = None) -> None:
        self.S = S
        self.U = np.zeros((S.shape[0], 0)) if U is None else U
        self.V = np.zeros((0, S.shape[1])) if V is None else V

    @property
    def shape(self) -> tuple[int, int]:
        return self.S.shape

    @property
    def rank(self) -> int:
        """The number of columns of ``U``."""
        return self.U.shape[1]

    def __matmul__(self, x: Array) -> Array:
        return self.S @ x + self.U.dot(self.V.dot(x)) if self.V.size else self.S @ x

    def part(self, rows: slice | Array, columns: slice | Array) -> LowRank:
        """Return the given rows and columns, each a slice or an array of indices."""
        U, V = self.U[rows], self.V[:, columns]
        used = U.any(axis=0) & V.any(axis=1)
        return LowRank(self.S[rows][:, columns], U[:, used], V[used])

    def toarray(self) -> Array:
        return dense(self.S) + self.U @ self.V

    def tocsr(self) -> Matrix:
        """Return one sparse matrix, with a dense block wherever both ``U`` and ``V`` are full."""
        import scipy.sparse as sp

        return sp.csr_array(self.S) + sp.csr_array(self.U) @ sp.csr_array(self.V)

    def multiplier(self) -> Callable[[Array], Array]:
        """Return the quickest function that multiplies a vector by this matrix."""
        if self.shape[0] * self.shape[1] <= DENSE**2:
            return self.toarray().dot
        if self.rank or not 0 < self.S.nnz <= 1000:
            return self.__matmul__
        # With so few entries, SciPy takes longer over its checks than over the product.
        S, n = self.S.tocoo(), self.shape[0]
        rows, columns, values = S.row.astype(np.intp), S.col.astype(np.intp), S.data
        return lambda x: np.bincount(rows, values * x[columns], n)

    def shifted_solver(self, shift: complex, E: Matrix | None) -> Solve:
        """Return a solver for ``shift E − self``, by one LU and the Woodbury identity."""
        n = self.shape[0]
        if not is_sparse(self.S) or n <= DENSE:
            return factorise(shift * (np.eye(n) if E is None else dense(E)) - self.toarray())
        import scipy.sparse as sp

        mass = sp.eye_array(n) if E is None else E
        try:
            solve = factorise(shift * mass - self.S)
        except SingularError:
            if not self.rank:
                raise
            # The rows that were set apart as dense are all that makes the matrix regular.
            return factorise(shift * mass - self.tocsr())
        if not self.rank:
            return solve
        W = solve(self.U.astype(np.result_type(shift, float)))
        W = W @ np.linalg.inv(np.eye(self.rank) - self.V @ W)

        def woodbury(b: Array) -> Array:
            x = solve(b)
            return x + W.dot(self.V.dot(x))

        return woodbury
