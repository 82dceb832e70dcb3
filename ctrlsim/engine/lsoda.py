"""SciPy's LSODA, for small stiff problems: it changes between Adams and BDF formulas by itself."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ctrlsim.engine.program import Program, State
from ctrlsim.engine.stepper import TRIAL_ERRORS, Settings, StepFailure, Stepper, explicit_rhs


class Lsoda(Stepper):
    """Its steps end at the ``bound`` given to `start`, whatever the ``limit`` of one step."""

    name = "lsoda"

    def __init__(self, program: Program, settings: Settings) -> None:
        from scipy.integrate import LSODA

        super().__init__(program, settings)
        rhs = explicit_rhs(program, "solver='lsoda'")
        # LSODA reuses its array, which the program may keep a view of.
        self.f = (
            (lambda t, X: rhs(t, X.tolist())) if program.small else lambda t, X: rhs(t, X.copy())
        )
        self._make = LSODA
        self._solver: Any = None
        self._at: Any = None

    def start(self, t: float, X: State, bound: float) -> None:
        self.t, self.X = t, X
        self._solver = self._make(
            self.f, t, np.array(X), bound, rtol=self.rtol, atol=self.atol, max_step=self.max_step
        )
        # SciPy wraps the function twice over, which takes longer than a small diagram does.
        inner = getattr(self._solver, "_lsoda_solver", None)
        if inner is not None and hasattr(inner, "f"):
            inner.f = self.f

    def step(self, limit: float) -> tuple[float, State]:
        solver = self._solver
        try:
            failed = solver.step()
        except (*TRIAL_ERRORS, UserWarning):
            failed = True
        X = solver.y.tolist()
        if failed or not math.isfinite(sum(X)) or solver.t <= self.t:
            raise StepFailure(self.t, self.X)
        self.t_old, self.t, self._at = self.t, solver.t, None
        self.X = X if self.program.small else solver.y
        return self.t, self.X

    def at(self, t: float) -> State:
        if self._at is None:
            self._at = self._solver.dense_output()
        return self.program.as_state(self._at(t))
