"""SciPy's LSODA, for small stiff problems: it changes between Adams and BDF formulas by itself."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.engine.compile.program import Program, State
from ctrlsim.engine.solvers.stepper import (
    TRIAL_ERRORS,
    Settings,
    StepFailure,
    Stepper,
    explicit_rhs,
)

_OUTDATED = 1e3
"""The factor by which a state's size must have changed to be worth a restart."""
_RUN = ("f", "jac", "y0", "t0", "t1", "f_params", "jac_params")
"""The parameters that `_direct_step` expects of SciPy's private ``run``."""


class Lsoda(Stepper):
    """Its steps end at the ``bound`` given to `start`, whatever the ``limit`` of one step."""

    name = "lsoda"

    def __init__(self, program: Program, settings: Settings) -> None:
        from scipy.integrate import LSODA

        super().__init__(program, settings)
        rhs = explicit_rhs(program, "solver='lsoda'")
        # LSODA reuses its array, which the program may keep a view of. Older SciPy's Fortran
        # wrapper would take a tuple for several results.
        self.f = (
            (lambda t, X: [*rhs(t, X.tolist())]) if program.small else lambda t, X: rhs(t, X.copy())
        )
        self._make = LSODA
        self._solver: Any = None
        self._at: Any = None

    def start(self, t: float, X: State, bound: float) -> None:
        self.t, self.X, self._bound, self._steps = t, X, bound, 0
        self.atol = self.tolerance.for_implicit(np.array(X))
        self._solver = self._make(
            self.f, t, np.array(X), bound, rtol=self.rtol, atol=self.atol, max_step=self.max_step
        )
        self._advance = _direct_step(self._solver, self.f) or self._public_step

    def _public_step(self) -> tuple[Array, float]:
        solver = self._solver
        failed = solver.step()
        return solver.y, self.t if failed else solver.t

    def step(self, limit: float) -> tuple[float, State]:
        self._steps += 1
        if self.tolerance.share and self._steps.bit_count() == 1:
            # Its tolerances are set at the start, when the states' sizes may not have shown yet.
            change = self.tolerance.for_implicit(np.array(self.X)) / self.atol
            if not 1 / _OUTDATED < change.min() <= change.max() < _OUTDATED:
                self.start(self.t, self.X, self._bound)
                self._steps = 16
        try:
            y, t = self._advance()
        except (*TRIAL_ERRORS, UserWarning):
            raise StepFailure(self.t, self.X) from None
        X = y.tolist()
        if not t > self.t or 0.0 * sum(X):
            raise StepFailure(self.t, self.X)
        self.t_old, self.t, self._at = self.t, t, None
        self.X = X if self.program.small else y.copy()
        return t, self.X

    def at(self, t: float) -> State:
        if self._at is None:
            self._solver.t_old, self._solver.t = self.t_old, self.t
            self._at = self._solver.dense_output()
        return self.program.as_state(self._at(t))


def _direct_step(solver: Any, f: Callable[..., State]) -> Callable[[], tuple[Array, float]] | None:
    """Return SciPy's step without its wrappers, which take longer than a small diagram does.

    That needs its private parts. If they are not as expected, return None.
    """
    inner = getattr(getattr(solver, "_lsoda_solver", None), "_integrator", None)
    if inner is None or getattr(inner, "call_args", [None] * 4)[2:4] != [1, 1]:
        return None
    code = getattr(getattr(inner, "run", None), "__code__", None)
    if (
        code is None
        or code.co_varnames[1 : code.co_argcount] != _RUN
        or not hasattr(inner, "success")
    ):
        return None
    inner.call_args[2] = 5  # ODEPACK's "take one step, but not past the bound"
    y, t, bound, run = solver.y.copy(), solver.t, solver.t_bound, inner.run

    def no_jacobian() -> None:
        return None

    def step() -> tuple[Array, float]:
        nonlocal y, t
        y, t = run(f, no_jacobian, y, t, bound, (), ())
        return y, t if inner.success else -1.0

    return step
