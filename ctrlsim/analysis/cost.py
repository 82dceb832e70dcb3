"""The quadratic cost that LQR minimises, from the weights that users give."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ctrlsim._checks import Array, Matrix, as_array, as_matrix, as_vector, dense, is_sparse
from ctrlsim.analysis.linear import Linearization
from ctrlsim.errors import InputError


@dataclass(frozen=True)
class Cost:
    """The running cost ``xᵀ CᵀQC x + 2 xᵀ N u + uᵀ R u``. The product ``CᵀQC`` is never formed."""

    C: Matrix
    Q: Matrix
    N: Array
    R: Array

    @classmethod
    def of(cls, model: Linearization, Q: Any, R: Any, N: Any = None, C: Any = None) -> Cost:
        """Check the weights. With ``C``, both ``Q`` and ``N`` weigh the outputs ``C x``."""
        n, p = model.B.shape
        if p == 0:
            raise InputError(
                "The system has no inputs. Name a diagram's, as in lqr(linearize(diagram, inputs))."
            )
        counted = model.weights > 0
        if C is None:
            C = sp.eye_array(n, format="csr")
        else:
            C = as_matrix(C, "C", columns=n)
            counted = np.ones(C.shape[0], bool)
        Q = _weight(Q, "Q", counted)
        R = dense(_weight(R, "R", np.ones(p, bool)))
        if not _definite(R, -1e-13):
            least = np.linalg.eigvalsh(R)[0]
            raise InputError(
                f"R must be positive definite, but has the eigenvalue {least:g}. "
                "Give every input a positive weight."
            )
        if not _definite(Q, 1e-9):
            raise InputError(
                "Q must be positive semidefinite, but gives some states a negative cost. "
                "To weigh outputs, pass their matrix as C."
            )
        if N is None:
            return cls(C, Q, np.zeros((n, p)), R)
        N = dense(as_matrix(N, "N", C.shape[0], p))
        if not _definite(sp.block_array([[sp.csr_array(Q), N], [N.T, R]]), 1e-9):
            raise InputError(
                "The cost is indefinite: the cross weight N is too large for Q and R. "
                "Q − N R⁻¹ Nᵀ must be positive semidefinite."
            )
        return cls(C, Q, C.T @ N, R)

    def on_states(self, X: Array) -> Array:
        """Return ``CᵀQC X``."""
        return self.C.T @ (self.Q @ (self.C @ X))

    def in_closed_loop(self, K: Array, X: Array) -> Array:
        """Return ``Q_K X``, where ``xᵀ Q_K x`` is the running cost under ``u = −K x``."""
        KX = K @ X
        return self.on_states(X) - self.N @ KX + K.T @ (self.R @ KX - self.N.T @ X)

    def with_feedthrough(self, F: Array) -> Cost:
        """Return the cost in terms of ``x − F u``."""
        QF = self.on_states(F)
        return replace(self, N=self.N + QF, R=self.R + F.T @ QF + F.T @ self.N + self.N.T @ F)


def _weight(value: Any, name: str, counted: Array) -> Matrix:
    """Return a scalar, a diagonal or a matrix as a symmetric matrix."""
    n = counted.size
    if not is_sparse(value):
        value = as_array(1.0 if value is None else value, name)
        if value.ndim == 0:
            return sp.diags_array(value * counted, format="csr")
        if value.ndim == 1:
            return sp.diags_array(as_vector(value, f"the diagonal {name}", n), format="csr")
    matrix = as_matrix(value, name, n, n)
    if abs(matrix - matrix.T).max() > 1e-9 * abs(matrix).max():
        raise InputError(f"{name} must be symmetric. Use ({name} + {name}.T) / 2.")
    return (matrix + matrix.T) / 2


def _definite(matrix: Matrix, slack: float) -> bool:
    """Say whether the matrix, scaled to a unit diagonal, plus ``slack`` I is positive definite."""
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
