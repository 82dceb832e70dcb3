"""Plants of the form ``E x' = A x + g(x) + B u``, continuous or sampled by IMEX Euler."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, Matrix, as_matrix, dense
from ctrlsim.plant.base import Jacobian, Plant


class DescriptorPlant(Plant):
    """The plant ``E x' = A x + g(x) + B u``, ``y = C x``, with sparse or dense matrices.

    With ``dt > 0`` it is sampled by IMEX Euler, with one sparse LU:
    ``(E − dt A) x⁺ = E x + dt (g(x) + B u)``.
    """

    def __init__(
        self,
        A: Matrix,
        B: Matrix,
        *,
        E: Matrix | None = None,
        g: Callable[[Array], ArrayLike] | None = None,
        g_jacobian: Callable[[Array], Matrix] | None = None,
        C: Matrix | None = None,
        x_ss: ArrayLike | None = None,
        u_ss: ArrayLike | None = None,
        dt: float = 0.0,
        weights: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        import scipy.sparse as sp

        self.A = sp.csr_array(as_matrix(A, "A"))
        n = self.A.shape[0]
        self.B = dense(as_matrix(B, "B", n))
        self.E = (
            sp.eye_array(n, format="csr") if E is None else sp.csr_array(as_matrix(E, "E", n, n))
        )
        self.g, self.g_jacobian = g, g_jacobian
        super().__init__(
            self._answer,
            np.zeros(n) if x_ss is None else x_ss,
            np.zeros(self.B.shape[1]) if u_ss is None else u_ss,
            dt,
            np.abs(self.E.diagonal()) if weights is None else weights,
            output=C,
            adjoint=self._transposed,
            name=name,
        )

    def rhs(self, x: Array, u: Array) -> Array:
        """Return ``A x + g(x) + B u``. This belongs to the model, and is not a query."""
        return self.A @ x + self._explicit(x, u)

    def jacobian(self, x: ArrayLike | None = None, u: ArrayLike | None = None) -> Jacobian | None:
        """Return the sparse linearisation in descriptor form; None if ``g`` has no Jacobian."""
        if self.g is not None and self.g_jacobian is None:
            return None
        G = 0 * self.E if self.g_jacobian is None else self.g_jacobian(self._point(x, u)[0])
        if self.dt:
            return Jacobian(self.E + self.dt * G, self.dt * self.B, self.E - self.dt * self.A)
        return Jacobian(self.A + G, self.B, self.E)

    def _explicit(self, x: Array, u: Array) -> Array:
        return self.B @ u if self.g is None else self.g(x) + self.B @ u

    @cached_property
    def _lu(self) -> Any:
        from scipy.sparse.linalg import splu

        return splu((self.E - self.dt * self.A).tocsc())

    def _answer(self, x: Array, u: Array) -> Array:
        if self.dt:
            return self._lu.solve(self.E @ x + self.dt * self._explicit(x, u))
        return self._lu.solve(self.rhs(x, u))

    def _transposed(self, w: Array) -> tuple[Array, Array]:
        A, B, _ = self.jacobian()
        z = self._lu.solve(w, "T")
        return A.T @ z, B.T @ z
