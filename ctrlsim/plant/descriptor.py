"""Plants of the form ``E x' = A x + g(x) + B u``, continuous or sampled by IMEX Euler."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, Matrix, as_matrix, as_number, as_vector, dense
from ctrlsim.errors import InputError, PlantError
from ctrlsim.numerics.lu import LU, SingularError
from ctrlsim.plant.base import Jacobian, Plant
from ctrlsim.plant.derivative import Derivative
from ctrlsim.plant.steady import steady_state


class DescriptorPlant(Plant):
    """The plant ``E x' = A x + g(x) + B u``, ``y = C x + D u``, with sparse or dense matrices.

    With ``dt > 0`` it is sampled by IMEX Euler, with one sparse LU:
    ``(E − dt A) x⁺ = E x + dt (g(x) + B u)``. So ``A`` should hold the stiff terms.

    With ``dt=0`` a query returns ``x'``. If ``E`` is singular, the algebraic states are solved
    out first, and a state that breaks the constraints decays on to them.

    Parameters
    ----------
    A, B : matrix
        Of shapes (states, states) and (states, inputs).
    E : matrix, optional
        The mass matrix, by default the identity. It may be singular.
    g : callable, optional
        ``g(x)`` returns the nonlinear and constant terms, one number a state.
    g_jacobian : callable, optional
        ``g_jacobian(x)`` returns the derivative of ``g``, best as a sparse matrix. A plant with
        ``g`` but not this has no Jacobian and no adjoint.
    C, D : matrix, optional
        The outputs; by default the state itself.
    x_ss, u_ss : array_like, optional
        The steady state and the input that holds it; by default 0. See `at_steady_state`.
    dt : float
        The sampling time; 0 means continuous time.
    weights : array_like, optional
        By default the largest magnitude in each column of ``E``: a mass matrix's diagonal, and
        0 for exactly the states whose derivative appears nowhere.
    name : str, optional
        The name in reports and errors.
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
        D: Matrix | None = None,
        x_ss: ArrayLike | None = None,
        u_ss: ArrayLike | None = None,
        dt: float = 0.0,
        weights: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        import scipy.sparse as sp

        self.A = sp.csr_array(as_matrix(A, "A"))
        n = self.A.shape[0]
        if n == 0 or self.A.shape != (n, n):
            raise InputError(f"A must be square and not empty, but has shape {self.A.shape}.")
        self.B = dense(as_matrix(B, "B", n))
        p = self.B.shape[1]
        self.E = sp.csr_array(sp.eye_array(n) if E is None else as_matrix(E, "E", n, n))
        self.E.sum_duplicates()
        self.E.eliminate_zeros()
        if self.E.nnz == 0:
            raise InputError("E is zero, so the plant has no dynamics. Leave E out for E = I.")
        for key, function in (("g", g), ("g_jacobian", g_jacobian)):
            if function is not None and not callable(function):
                raise InputError(f"{key} must be a function of x, not {type(function).__name__}.")
        if g is None and g_jacobian is not None:
            raise InputError("g_jacobian is given without g. Give both, or neither.")
        self.g, self.g_jacobian = g, g_jacobian
        self._differentiable = g is None or g_jacobian is not None
        super().__init__(
            self._answer,
            np.zeros(n) if x_ss is None else as_vector(x_ss, "x_ss", n),
            np.zeros(p) if u_ss is None else as_vector(u_ss, "u_ss", p),
            dt,
            abs(self.E).max(axis=0).toarray() if weights is None else weights,
            output=None if C is None else as_matrix(C, "C", columns=n),
            adjoint=self._transposed if self._differentiable else None,
            name=name,
        )
        if D is not None:
            feedthrough = dense(as_matrix(D, "D", n if self.C is None else self.C.shape[0], p))
            self.D = feedthrough if feedthrough.any() else None

    def rhs(self, x: Array, u: Array) -> Array:
        """Return ``A x + g(x) + B u``. This belongs to the model, and is not a query."""
        return self.A @ x + self._explicit(x, u)

    def jacobian(self, x: ArrayLike | None = None, u: ArrayLike | None = None) -> Jacobian | None:
        """Return the sparse linearisation in descriptor form; None if ``g`` has no Jacobian."""
        if not self._differentiable:
            return None
        G = self._g_slope(self._point(x, u)[0])
        if self.dt:
            return Jacobian(self.E + self.dt * G, self.dt * self.B, self.E - self.dt * self.A)
        return Jacobian(self.A + G, self.B.copy(), self.E.copy())

    def with_dt(self, dt: float) -> Self:
        """Return the same model with another sampling time, or in continuous time for 0."""
        other = self._fresh()
        other.dt = as_number(dt, "dt", at_least=0)
        return other

    def at_steady_state(
        self, guess: ArrayLike | None = None, u_ss: ArrayLike | None = None
    ) -> Self:
        """Return the same model at the steady state that Newton's method finds.

        ``guess`` and ``u_ss`` default to this plant's ``x_ss`` and ``u_ss``. It makes no query.
        """
        if not self._differentiable:
            raise InputError(f"Newton's method needs the g_jacobian of {self.name}. Give one.")
        start, u = self._point(guess, u_ss)
        other = self._fresh()
        other.u_ss = u
        other.x_ss = steady_state(
            lambda x: self.rhs(x, u), lambda x: self.A + self._g_slope(x), start, name=self.name
        )
        return other

    def __getstate__(self) -> dict[str, object]:
        # Factorisations cannot be pickled; bound methods would tie a copy to its original.
        dropped = ("_pencil", "_transposes", "_derivative", "_f", "_adjoint")
        return {key: value for key, value in super().__getstate__().items() if key not in dropped}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._f = self._answer
        self._adjoint = self._transposed if self._differentiable else None

    def _fresh(self) -> Self:
        other = copy.copy(self)
        other.x_ss, other.u_ss = self.x_ss.copy(), self.u_ss.copy()
        other.weights = self.weights.copy()
        other.queries = other.adjoint_calls = 0
        other._origin = None
        return other

    def _g(self, x: Array) -> Array:
        if self.g is None:
            return np.zeros(x.size)
        value = np.asarray(self.g(x))
        if value.shape not in ((x.size,), (x.size, 1)) and not value.size == x.size == 1:
            raise PlantError(
                f"g of {self.name} returned shape {value.shape}, "
                f"but must return one number for each of the {x.size} states."
            )
        return value.reshape(-1)

    def _g_slope(self, x: Array) -> Matrix:
        import scipy.sparse as sp

        n = x.size
        if self.g_jacobian is None:
            return sp.csr_array((n, n))
        return sp.csr_array(as_matrix(self.g_jacobian(x), f"g_jacobian of {self.name}", n, n))

    def _explicit(self, x: Array, u: Array) -> Array:
        return self.B @ u if self.g is None else self._g(x) + self.B @ u

    @cached_property
    def _pencil(self) -> LU:
        try:
            return LU(self.E - self.dt * self.A)
        except SingularError as error:
            raise PlantError(self._why_singular(error)) from None

    def _why_singular(self, error: SingularError) -> str:
        start = f"Cannot sample {self.name} with dt={self.dt:g}: E − dt A is singular ({error})."
        try:
            LU(self.E - self.dt / np.pi * self.A)
        except SingularError:
            return (
                f"{start} So it is for other dt: E and A leave some state undetermined. Look for "
                "a missing or repeated equation, or move a constraint's linear part from g into A."
            )
        return f"{start} 1/dt = {1 / self.dt:g} is an eigenvalue of the model. Choose another dt."

    @cached_property
    def _derivative(self) -> Derivative:
        return Derivative(self)

    def _answer(self, x: Array, u: Array) -> Array:
        # An overflow is reported as an error that names the query; a warning adds nothing.
        with np.errstate(over="ignore", invalid="ignore"):
            if self.dt:
                return self._pencil.solve(self.E @ x + self.dt * self._explicit(x, u))
            return self._derivative(x, u)

    @cached_property
    def _transposes(self) -> tuple[Matrix, Array]:
        G = self._g_slope(self.x_ss)
        if self.dt:
            return (self.E + self.dt * G).T.tocsr(), self.dt * self.B.T
        return (self.A + G).T.tocsr(), self.B.T

    def _transposed(self, w: Array) -> tuple[Array, Array]:
        z = self._pencil.solve(w, transposed=True) if self.dt else self._derivative.transposed(w)
        At, Bt = self._transposes
        return At @ z, Bt @ z
