"""The quadratic cost that LQR minimises, from the weights that users give."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, Matrix, as_matrix, as_weight, dense, is_definite
from ctrlsim.analysis.linear.linear_model import Linearization
from ctrlsim.errors import InputError

Weight: TypeAlias = "ArrayLike | sp.sparray | sp.spmatrix | None"


@dataclass(frozen=True)
class Cost:
    """The running cost ``xᵀ CᵀQC x + 2 xᵀ N u + uᵀ R u``. The product ``CᵀQC`` is never formed."""

    C: Matrix
    Q: Matrix
    N: Array
    R: Array

    @classmethod
    def of(
        cls, model: Linearization, Q: Weight, R: Weight, N: Weight = None, C: Weight = None
    ) -> Cost:
        """Check the weights. With ``C``, both ``Q`` and ``N`` weigh the outputs ``C x``."""
        n, p = model.B.shape
        if p == 0:
            raise InputError(
                "The system has no inputs. Name a diagram's, as in lqr(linearize(diagram, inputs))."
            )
        counted = model.weights > 0
        outputs = sp.eye_array(n, format="csr") if C is None else as_matrix(C, "C", columns=n)
        if C is not None:
            counted = np.ones(outputs.shape[0], bool)
        Q = _as_matrix(as_weight(Q, "Q", counted))
        R = dense(_as_matrix(as_weight(R, "R", np.ones(p, bool), definite=True)))
        if N is None:
            return cls(outputs, Q, np.zeros((n, p)), R)
        N = dense(as_matrix(N, "N", outputs.shape[0], p))
        if not is_definite(sp.block_array([[sp.csr_array(Q), N], [N.T, R]]), 1e-9):
            raise InputError(
                "The cost is indefinite: the cross weight N is too large for Q and R. "
                "Q − N R⁻¹ Nᵀ must be positive semidefinite."
            )
        return cls(outputs, Q, outputs.T @ N, R)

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


def _as_matrix(weight: Matrix) -> Matrix:
    return sp.diags_array(weight, format="csr") if weight.ndim == 1 else weight
