"""A large closed loop, known through sparse solves in which the gain is a low-rank term."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ctrlsim._checks import Array, Matrix, dense
from ctrlsim.analysis.linear.linear_model import Feedback, Linearization
from ctrlsim.analysis.linear.standard import SINGULAR
from ctrlsim.errors import InputError
from ctrlsim.numerics.lu import LU, SingularError, Solve, regular, row_sizes
from ctrlsim.numerics.stability import growth


class Pencil:
    """The pencil ``(A − B K, E)``. Think of it as the matrix ``M = E⁻¹ (A − B K)``.

    Attributes
    ----------
    live : ndarray of bool
        The states that the future depends on. The others are algebraic.
    """

    def __init__(self, A: Matrix, B: Array, K: Array, E: Matrix | None, discrete: bool) -> None:
        self.n = A.shape[0]
        self.matrix_free = isinstance(A, LinearOperator)
        self.A = A if self.matrix_free else sp.csr_array(A)
        self.E = sp.eye_array(self.n, format="csr") if E is None else sp.csr_array(E)
        self.B, self.K, self.discrete = B, K, discrete
        self.live = abs(self.E).sum(axis=0) > 0
        if discrete and not self.matrix_free and self.live.all():
            self.live = (abs(self.A).sum(axis=0) > 0) | K.any(axis=0)

    @classmethod
    def of(cls, model: Linearization, K: Array | None = None) -> Pencil:
        """Return the model's pencil under the feedback ``u = −K x``."""
        A, B, E = model.A, dense(model.B), model.E
        K = np.zeros(B.T.shape) if K is None else K
        if isinstance(A, Feedback):
            A, B, K = A.A, np.hstack([A.B, B]), np.vstack([A.K, K])
        build = cls if E is None or not len(B) else cls.scaled
        return build(A, B, K, E, model.dt > 0)

    @classmethod
    def scaled(cls, A: Matrix, B: Array, K: Array, E: Matrix, discrete: bool) -> Pencil:
        """Bring the equations to one size: they may differ by 1e20, and swamp left eigenvectors."""
        A, E = sp.csr_array(A), sp.csr_array(E)
        rows = row_sizes(E)
        rows = np.where(rows > 0, rows, row_sizes(A))
        scale = sp.diags_array(np.ldexp(1.0, -np.frexp(rows)[1]))
        return cls(scale @ A, scale @ B, K, scale @ E, discrete)

    def transposed(self) -> Pencil:
        """Return the pencil whose right eigenvectors are this one's left eigenvectors."""
        return Pencil(self.A.T, self.K.T, self.B.T, self.E.T, self.discrete)

    def growth(self, z: Array) -> Array:
        """Return how unstable each eigenvalue is: positive outside the stable region."""
        return growth(z, self.discrete)

    def times(self, X: Array, transposed: bool = False) -> Array:
        """Return ``(A − B K) X``, or the same with the transpose."""
        if transposed:
            return self.A.T @ X - self.K.T @ (self.B.T @ X)
        return self.A @ X - self.B @ (self.K @ X)

    @cached_property
    def mass(self) -> LU | None:
        """The factors of ``E``; None if it is singular."""
        return regular(self.E)

    @cached_property
    def reach(self) -> float:
        """An estimate, from above, of the size of the finite eigenvalues."""
        factors, moving = self.mass, abs(self.E).sum(axis=0) > 0
        if factors is None:
            # At index 1, this matrix gives the derivatives together with the algebraic states.
            factors = regular(self.E - self.A @ sp.diags_array(1.0 * ~moving))
        if factors is not None:
            v, sizes = np.random.default_rng(0).standard_normal((self.n, 1)) * moving[:, None], []
            for _ in range(8):
                v = factors.solve(self.times(v / (np.linalg.norm(v) or 1))) * moving[:, None]
                sizes.append(float(np.linalg.norm(v)))
            return 4 * math.sqrt(sizes[-1] * sizes[-2]) or max(sizes) or 1.0
        rows = abs(self.E).sum(axis=1)
        drift = abs(self.A).sum(axis=1) + np.abs(self.B) @ np.abs(self.K).sum(axis=1)
        return 4 * float(np.max(drift[rows > 0] / rows[rows > 0], initial=0)) or 1.0

    @property
    def centre(self) -> float:
        """A real point on the unstable side, among the slow modes, and unlikely to be one."""
        return 1.0137 if self.discrete else min(1e-3 * self.reach, 1.0137)

    def factor(self, shift: complex) -> LU:
        """Return the factors of the open loop's ``A − shift E``."""
        try:
            return LU(self.A - (shift if shift.imag else shift.real) * self.E, shifted=True)
        except SingularError:
            raise InputError(SINGULAR) from None

    def correction(self, factors: LU, transposed: bool = False) -> Array:
        """Return the thin matrix by which Woodbury's identity closes the loop in a solve."""
        B, K = (self.K.T, self.B.T) if transposed else (self.B, self.K)
        if not (K.any() and B.any()):
            return np.zeros(B.shape)
        response = factors.solve(B, transposed)
        return response @ np.linalg.inv(np.eye(len(K)) - K @ response)

    def closed(
        self, factors: LU, transposed: bool = False, correction: Array | None = None
    ) -> Solve:
        """Turn the open loop's factors into a solve with the closed loop."""
        K = self.B.T if transposed else self.K
        response = self.correction(factors, transposed) if correction is None else correction

        def solve(rhs: Array) -> Array:
            X = factors.solve(rhs, transposed)
            return X + response @ (K @ X)

        return solve

    def resolvent(self, shift: complex) -> Solve:
        """Return ``X ↦ (M − shift)⁻¹ X`` on the live states; for an infinite shift, ``M X``."""
        if shift == math.inf and (mass := self.mass) is not None:
            return lambda X: mass.solve(self.times(self.padded(X)))[self.live]
        solve = self.closed(self.factor(shift))
        return lambda X: solve(self.E @ self.padded(X))[self.live]

    def padded(self, X: Array) -> Array:
        """Extend columns from the live states to all states, with zeros."""
        full = np.zeros((self.n, X.shape[1]), X.dtype)
        full[self.live] = X
        return full
