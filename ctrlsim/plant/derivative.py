"""The derivative ``x'`` of a descriptor system ``E x' = F(x, u)``, also where ``E`` is singular.

Zero columns of ``E`` mark the algebraic states z, and zero rows the constraints. A constraint
that holds a z (index 1) is solved for it. One that holds none (index 2, like incompressibility)
is differentiated, and its residual made to decay: ``F_c' = −rate F_c``. One sparse solve then
gives the other states' derivative and the true z*, which z follows: ``(z − z*)' = −rate (z − z*)``.
So the result is an ODE with the DAE's solutions and finite eigenvalues, and ``−rate`` otherwise.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, Matrix
from ctrlsim.errors import PlantError
from ctrlsim.numerics.lu import LU, SingularError
from ctrlsim.numerics.vectors import irregular


class Descriptor(Protocol):
    """The parts of ``E x' = A x + g(x) + B u``, as a `DescriptorPlant` has them."""

    A: Matrix
    B: Array
    E: Matrix
    g: Callable[[Array], ArrayLike] | None
    g_jacobian: Callable[[Array], Matrix] | None
    x_ss: Array
    name: str

    def rhs(self, x: Array, u: Array) -> Array: ...

    def _g(self, x: Array) -> Array: ...

    def _g_slope(self, x: Array) -> Matrix: ...


class Derivative:
    """``x'`` as a function of ``(x, u)`` for a continuous `DescriptorPlant`."""

    def __init__(self, plant: Descriptor) -> None:
        self._plant = plant
        self._algebraic = abs(plant.E).sum(axis=0) == 0
        self._constraints = abs(plant.E).sum(axis=1) == 0
        if self._algebraic.sum() != self._constraints.sum():
            raise self._refusal(
                f"E has {self._constraints.sum()} zero rows but {self._algebraic.sum()} zero "
                "columns, so its algebraic states cannot be told apart"
            )
        self._is_ode = not self._algebraic.any()
        if self._is_ode:
            try:
                self._factor = LU(plant.E)
            except SingularError:
                raise self._refusal(
                    "E is singular but has no zero rows and columns, "
                    "so its algebraic states cannot be told apart"
                ) from None
            return
        self._J = self._slope(plant.x_ss)
        self._g_ss = plant._g(plant.x_ss)
        self._hidden = self._constraints & (abs(self._J) @ self._algebraic.astype(float) == 0)
        self._factor = self._factorise(self._J)
        # A state that keeps a curved constraint does not show its curvature; a nearby one does.
        self._generic = 1.5 + irregular(plant.x_ss.size)
        nearby = plant.x_ss + 1e-3 * (np.abs(plant.x_ss) + 1) * self._generic
        self._curved = plant._g(nearby) != self._g_ss
        if plant.B[self._hidden].any():
            raise self._refusal(
                "an input enters a constraint of index 2, so the state depends on its derivative"
            )
        self.rate = 2 * self._fastest_rate() or 1.0
        self._gains = np.where(self._hidden, self.rate, 1.0)

    def __call__(self, x: Array, u: Array) -> Array:
        if self._is_ode:
            return self._factor.solve(self._plant.rhs(x, u))
        solved, y, J, factor = self._solve_constraints(x, u)
        derivative = np.where(self._algebraic, 0.0, y)
        plant, speed = self._plant, np.abs(derivative).max()
        if speed and plant.g is not None and (self._hidden.any() or plant.g_jacobian is None):
            # Here z*' takes derivatives of g that are not at hand, so a difference stands in.
            h = 1e-5 * (np.abs(x[~self._algebraic]).max() or 1.0) / speed
            ahead, behind = (
                self._solve_constraints(solved + t * derivative, u)[0] for t in (h, -h)
            )
            drift = (ahead - behind) / (2 * h)
        else:
            drift = factor.solve(self._gains * (J @ derivative))
        return np.where(self._algebraic, drift + self.rate * (solved - x), derivative)

    def transposed(self, w: Array) -> Array:
        """Apply the transpose of the map from ``F`` to ``x'`` at the steady state."""
        if self._is_ode:
            return self._factor.solve(w, transposed=True)
        solve = partial(self._factor.solve, transposed=True)
        drift = self._J.T @ (self._gains * solve(self._algebraic * w))
        return self._gains * solve(np.where(self._algebraic, self.rate * w, w + drift))

    def resolvent(self, J: Matrix, h: float) -> Callable[[Array], Array]:
        """Return the solver of ``(I − h ∂x'/∂x) y = b``, given ``J = ∂F/∂x``. All stays sparse."""
        E = self._plant.E
        pencil = LU(E - h * J)
        if self._is_ode:
            return lambda b: pencil.solve(E @ b)
        decay = 1 / (1 + h * self.rate)

        def solve(b: Array) -> Array:
            residual = J @ np.where(self._algebraic, 0.0, b)
            lag = self._algebraic * (self._factor.solve(self._gains * residual) - b)
            return pencil.solve(E @ b - h * decay * self._hidden * residual) - decay * lag

        return solve

    def _solve_constraints(self, x: Array, u: Array) -> tuple[Array, Array, Matrix, LU]:
        """Return x with z = z*, the last solve's result, and the Jacobian and factors used."""
        plant, J, factor = self._plant, self._J, self._factor
        forcing, g = plant.B @ u, plant._g(x)
        curved = (self._curved | (g != self._g_ss)) & self._constraints
        refresh = bool((curved & self._hidden).any())
        if refresh and plant.g_jacobian is None:
            raise self._refusal("a constraint in g needs g_jacobian, which is not given")
        settled, previous, first = False, np.inf, None
        for _ in range(60):
            if refresh and plant.g_jacobian is not None:
                J = self._slope(x)
                factor = self._factorise(J)
            y = factor.solve(self._gains * (plant.A @ x + g + forcing))
            step = self._algebraic * y
            x, before = x + step, g
            g = plant._g(x)
            if (g != before)[self._hidden].any():
                raise self._refusal("a constraint changes its index away from the steady state")
            if settled or not (curved.any() or first is not None or (g != before).any()):
                return x, y, J, factor
            size = np.abs(step).max()
            if not (np.isfinite(size) and np.isfinite(g).all()):
                break
            first = size if first is None else first
            # Once settled, one step with a fresh Jacobian brings both z* and its drift to rounding.
            tolerance = 1e-12 if plant.g_jacobian is None else 1e-8
            settled = size <= tolerance * (first + np.abs(x).max())
            refresh, previous = settled or size > 0.3 * previous, size
        hint = "give g_jacobian" if plant.g_jacobian is None else "start nearer the steady state"
        raise PlantError(f"The constraints of {plant.name} cannot be solved at this state: {hint}.")

    def _slope(self, x: Array) -> Matrix:
        return self._plant.A + self._plant._g_slope(x)

    def _factorise(self, J: Matrix) -> LU:
        try:
            return LU(self._plant.E - J * self._algebraic - J * self._hidden[:, None])
        except SingularError:
            missing = self._plant.g is not None and self._plant.g_jacobian is None
            raise self._refusal(
                "its constraints do not determine the algebraic states. Its index is above 2, it "
                "is not in semi-explicit form, or an equation is missing or repeated"
                + (" (or lies in g, and g_jacobian is not given)" if missing else "")
            ) from None

    def _fastest_rate(self) -> float:
        """Estimate the largest finite eigenvalue: relaxing about as fast adds no stiffness."""
        v = self._generic * ~self._algebraic
        growth = []
        for _ in range(24):
            v = self._factor.solve(~self._hidden * (self._J @ v)) * ~self._algebraic
            growth.append(np.linalg.norm(v))
            if growth[-1] == 0:
                return 0.0
            v /= growth[-1]
        return float(np.exp(np.log(growth[12:]).mean()))

    def _refusal(self, reason: str) -> PlantError:
        return PlantError(
            f"{self._plant.name} has no derivative x' = f(x, u) to query: {reason}. "
            "Sampling needs none of this, so try a dt greater than 0."
        )
