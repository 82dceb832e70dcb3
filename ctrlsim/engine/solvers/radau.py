"""The Radau IIA method of order 5, for ``E x' = f(t, x)``: large stiff problems and DAEs.

SciPy's version takes neither a mass matrix nor a Jacobian with a low-rank term. The method and its
error estimate are in Hairer and Wanner, *Solving Ordinary Differential Equations* II, IV.8.
"""

from __future__ import annotations

import math

import numpy as np

from ctrlsim._checks import Array, Matrix, dense
from ctrlsim.engine.compile.program import Program, State
from ctrlsim.engine.solvers.dormand_prince import first_step
from ctrlsim.engine.solvers.stepper import (
    TRIAL_ERRORS,
    Settings,
    StepFailure,
    Stepper,
    on_arrays,
    rms,
)
from ctrlsim.numerics.differences import differences
from ctrlsim.numerics.lowrank import DENSE, LowRank, Solve

NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
_POWERS = NODES[:, None] ** np.arange(1, 4)
_TO_POLYNOMIAL = np.linalg.inv(_POWERS)  # from the stages to the coefficients of s, s², s³
_SLOPES = (np.arange(1, 4) * NODES[:, None] ** np.arange(3)) @ _TO_POLYNOMIAL  # Butcher's A⁻¹
_values, _vectors = np.linalg.eig(_SLOPES)
_real, _complex = np.abs(_values.imag).argmin(), _values.imag.argmax()
REAL, COMPLEX = _values[_real].real, _values[_complex]
_left = np.linalg.inv(_vectors)
_INTO_REAL, _INTO_COMPLEX = _left[_real].real, _left[_complex]
_FROM_REAL, _FROM_COMPLEX = _vectors[:, _real, None].real, 2 * _vectors[:, _complex, None]
_ERROR = np.array([-13 - 7 * 6**0.5, -13 + 7 * 6**0.5, -1]) / 3
_TO_START = np.linalg.inv(NODES[:, None] ** np.arange(3))[0]  # extrapolates the stages to s = 0
MOST_ITERATIONS = 7


def algebraic_parts(E: Matrix | None) -> tuple[Array, Array]:
    """Return the indices of the equations without a derivative, and of the states without one."""
    if E is None:
        return np.zeros(0, int), np.zeros(0, int)
    return np.flatnonzero(abs(E).sum(axis=1) == 0), np.flatnonzero(abs(E).sum(axis=0) == 0)


class Radau(Stepper):
    """The adaptive solver for stiff problems of any size, and for DAEs of index 1 or 2."""

    name = "radau"

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        self.atol = np.full(program.n, settings.atol)
        self.f = on_arrays(program, program.rhs)
        self.E = program.mass if program.mass is None or program.n > DENSE else dense(program.mass)
        self.constraints, self.algebraic = algebraic_parts(self.E)
        self.index_one = self.constraints.size == self.algebraic.size
        self._newton_tolerance = max(2e-15 / self.rtol, min(0.03, self.rtol**0.5))
        self._J: LowRank | None = None
        self._J_is_fresh = False
        self._solvers: tuple[float, Solve, Solve] | None = None
        self._constraint_solver: Solve | None = None
        self._polynomial: Array = np.zeros(0)
        self._restarted = True

    def start(self, t: float, X: State, bound: float) -> None:
        self.t, self.X, self._restarted = t, X, True
        if not self.h and self.E is None:
            self.h = first_step(
                X, self.f(t, np.asarray(X)), bound - t, self.rtol, self.tolerance.atol
            )
        self.h = self.h or 1e-3 * (bound - t)

    def step(self, limit: float) -> tuple[float, State]:
        t, x = self.t, np.asarray(self.X)
        self.atol = self.tolerance.for_implicit(x)
        f0 = self.f(t, x)
        f0[self.constraints] = 0
        wanted, rejected, failure = min(self.h, self.max_step), False, None
        while True:
            if wanted < 8 * math.ulp(t) or wanted < 1e-100:
                raise failure or StepFailure(t, self.X)
            # Equal steps up to the limit can share one factorisation.
            count = max(1, math.ceil((limit - t) / wanted - 1e-3)) if limit < math.inf else 0
            end = limit if count == 1 else t + ((limit - t) / count if count else wanted)
            h = end - t
            try:
                if self._J is None:
                    self._renew(t, x)
                Z, iterations, rate = self._stages(t, x, h)
                error = math.nan if Z is None else self._error(t, x, h, Z, f0, rejected)
            except (*TRIAL_ERRORS, np.linalg.LinAlgError) as raised:
                Z, error = None, math.nan
                failure = None if isinstance(raised, np.linalg.LinAlgError) else raised
            if Z is not None and error <= 1:
                break
            if error > 1:
                wanted, rejected = h * max(0.1, 0.8 * error**-0.25), True
            elif self._J_is_fresh or self._J is None:
                wanted, rejected = h / 3, True
            else:
                self._J = None

        factor = min(8.0, 0.9 * 15 / (14 + iterations) * max(error, 1e-8) ** -0.25)
        slow = iterations > 3 and rate > 0.1
        # A new length costs a new factorisation, which for a large problem is worth many steps.
        keep = rejected or factor < (1.2 if x.size <= DENSE else 2.0)
        self.h = max(wanted if factor > 1 else 0, h * (1.0 if keep and factor > 0.9 else factor))
        self._J, self._J_is_fresh = None if slow else self._J, False
        x_new = x + Z[2]
        if self._restarted and not self.index_one:  # the algebraic states have jumped
            jump = np.zeros(x.size)
            jump[self.algebraic] = _TO_START @ Z[:, self.algebraic]
            x, Z = x + jump, Z - jump
        self._polynomial = np.vstack([x, _TO_POLYNOMIAL @ Z])
        self.t_old, self.t, self.X = t, end, self.program.as_state(x_new)
        self._restarted = False
        return end, self.X

    def at(self, t: float) -> State:
        s = (t - self.t_old) / (self.t - self.t_old)
        return self.program.as_state(np.array([1, s, s * s, s**3]).dot(self._polynomial))

    def _renew(self, t: float, x: Array) -> None:
        if self.program.small:
            self._J = LowRank(dense(differences(lambda v: self.f(t, v), x, central=False)))
        else:
            self._J = self.program.jacobian(t, x)
        self._J_is_fresh, self._solvers = True, None

    def _mass_times(self, v: Array) -> Array:
        return v if self.E is None else self.E @ v

    def _stages(self, t: float, x: Array, h: float) -> tuple[Array | None, int, float]:
        """Solve for the stages by simplified Newton steps; None if they do not converge."""
        if self._J is not None and (self._solvers is None or abs(self._solvers[0] / h - 1) > 3e-3):
            self._solvers = None
            real, complex_ = (self._J.shifted_solver(mu / h, self.E) for mu in (REAL, COMPLEX))
            self._solvers = h, real, complex_
        if self._solvers is None:
            return None, 0, 1.0
        _, real, complex_ = self._solvers
        Z = np.zeros((3, x.size))
        if not self._restarted and h < 3 * (self.t - self.t_old):
            s = 1 + NODES * (h / (self.t - self.t_old))
            Z = (s[:, None] ** np.arange(4)) @ self._polynomial - x
        weights = 1 / (self.atol + self.rtol * np.abs(x))
        if not self.index_one:  # these follow from the others, and are known less well by 1 / h
            weights[self.algebraic] = 0
        previous, rate = math.inf, 0.0
        for iteration in range(1, MOST_ITERATIONS + 1):
            F = np.array([self.f(t + c * h, x + z) for c, z in zip(NODES.tolist(), Z, strict=True)])
            F -= self._mass_times((_SLOPES @ Z).T / h).T
            change = _FROM_REAL * real(_INTO_REAL @ F)
            change += (_FROM_COMPLEX * complex_(_INTO_COMPLEX @ F)).real
            size = rms((change * weights).ravel())
            rate = size / previous
            Z += change
            tolerance = self._newton_tolerance
            if size < 1e-3 * tolerance or (iteration > 1 and size * rate < tolerance * (1 - rate)):
                return Z, iteration, rate
            if not rate < 1:  # it diverges, unless rounding is all that is left
                return (Z if size < 0.1 else None), iteration, 0.0
            previous = size
        return None, MOST_ITERATIONS, rate

    def _error(self, t: float, x: Array, h: float, Z: Array, f0: Array, again: bool) -> float:
        if self._solvers is None:
            return math.nan
        real, inertia = self._solvers[1], self._mass_times(_ERROR @ Z / h)
        weights = 1 / (self.atol + self.rtol * np.maximum(np.abs(x), np.abs(x + Z[2])))
        if not self.index_one:
            weights[self.algebraic] = 0
        error = real(f0 + inertia)
        if rms(error * weights) > 1 and (again or self._restarted):
            f1 = self.f(t, x + error)  # a second pass damps what the stiff modes put in
            f1[self.constraints] = 0
            error = real(f1 + inertia)
        return rms(error * weights)

    def consistent(self, t: float, X: Array) -> Array:
        """Return ``X`` with its algebraic states solved for, where the constraints fix them."""
        rows, columns = self.constraints, self.algebraic
        x, previous = X.copy(), math.inf
        for _ in range(30):
            if not self.index_one:
                return self._projected(t, X)
            residual = self.f(t, x)[rows]
            if not residual.any():
                return x
            if self._constraint_solver is None:
                try:
                    J = self.program.jacobian(t, x).part(rows, columns)
                    self._constraint_solver = J.shifted_solver(0.0, None)
                except np.linalg.LinAlgError:
                    self.index_one = False
                    continue
            change = self._constraint_solver(residual)
            x = x.copy()
            x[columns] += change
            size = rms(change / (self.tolerance.atol + self.rtol * np.abs(x[columns])))
            if size < 1e-2:
                return x
            if not size < 0.1 * previous:
                self._constraint_solver = None
            previous = size
        raise StepFailure(t, X)

    def _projected(self, t: float, X: Array) -> Array:
        """Meet constraints on the other states, by the impulse of a very short Euler step."""
        if np.abs(self.f(t, X)[self.constraints]).max(initial=0) <= 1e-3 * self.tolerance.atol:
            return X
        J = self.program.jacobian(t, X)
        shift = 1e6 * abs(J.S).max() / abs(self.program.mass).max()  # type: ignore[arg-type]
        try:
            solve = J.shifted_solver(shift, self.E)
        except np.linalg.LinAlgError:
            raise StepFailure(t, X) from None
        x = X
        for _ in range(3):
            violation = np.zeros(x.size)
            violation[self.constraints] = self.f(t, x)[self.constraints]
            x = x + solve(violation)
            x[self.algebraic] = X[self.algebraic]
        return x
