"""What the scheduler asks of a solver, and the solvers that take no decisions."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.engine.compile.loops import LoopError
from ctrlsim.engine.compile.program import Program, State
from ctrlsim.engine.solvers.tolerance import Tolerance
from ctrlsim.errors import InputError, PlantError
from ctrlsim.numerics.lu import factorise

# What a block may raise when a trial step has left its domain. A shorter step may avoid it.
TRIAL_ERRORS = (ArithmeticError, ValueError, LoopError, PlantError)


@dataclass(frozen=True)
class Settings:
    """The user's choices for the continuous part of a run."""

    solver: str
    rtol: float
    atol: float
    step: float | None
    max_step: float | None
    fixed_atol: bool = True
    """If not, ``atol`` is only what a state of size 1 would get."""
    backend: str = "auto"


class StepFailure(Exception):
    """A solver cannot get past ``(t, X)``."""

    def __init__(self, t: float, X: State) -> None:
        super().__init__(t)
        self.t, self.X = t, X


class Stepper:
    """Takes one step at a time. This base serves a diagram without continuous states.

    Attributes
    ----------
    h : float
        The length that the next step would have, or 0 before the first.
    stiff : bool
        Whether stability, not accuracy, has been limiting the steps.
    """

    name = "none"

    def __init__(self, program: Program, settings: Settings) -> None:
        self.program, self.rtol = program, settings.rtol
        if "tolerance" not in program.namespace:  # A run's solvers share it.
            shared = Tolerance(program, settings.rtol, settings.atol, settings.fixed_atol)
            program.namespace["tolerance"] = shared
        self.tolerance: Tolerance = program.namespace["tolerance"]
        self.t = self.t_old = self.h = 0.0
        self.X: State = program.X0
        self.max_step = math.inf
        self.stiff = False

    def start(self, t: float, X: State, bound: float) -> None:
        """Begin afresh: the equations may have jumped, and are smooth from here to ``bound``."""
        self.t, self.X = t, X

    def step(self, limit: float) -> tuple[float, State]:
        """Advance, at most to ``limit``. Return the new time and state."""
        self.t = self._end(self.max_step, limit)
        return self.t, self.X

    def at(self, t: float) -> State:
        """Return the state at a time within the last step."""
        return self.X

    def _end(self, h: float, limit: float) -> float:
        return limit if self.t + 1.000001 * h >= limit else self.t + h


def explicit_rhs(program: Program, solver: str) -> Callable[[float, State], State]:
    """Return ``X'`` as a function of ``(t, X)``, with any mass matrix solved for."""
    if program.mass is None:
        return program.rhs
    try:
        solve, rhs = factorise(program.mass), program.rhs
    except np.linalg.LinAlgError:
        raise InputError(
            f"{solver} needs every state to have a derivative, but a mass matrix is singular. "
            "Use solver='auto' or 'radau'."
        ) from None
    return lambda t, X: solve(rhs(t, X))


def on_arrays(program: Program, rhs: Callable[[float, State], State]) -> Callable[..., Array]:
    """Return ``rhs`` for a solver that works on arrays."""
    return (lambda t, X: np.array(rhs(t, X.tolist()))) if program.small else rhs


def rms(v: Array) -> float:
    return math.sqrt(v.dot(v) / v.size)


class FixedStep(Stepper):
    """Euler's or the classical Runge–Kutta method. An instant within a step splits it."""

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        self.name, self.h = settings.solver, settings.step or 0.0
        if settings.max_step:
            self.h /= math.ceil(self.h / settings.max_step - 1e-9)
        self.f = on_arrays(program, explicit_rhs(program, f"solver={self.name!r}"))
        self._polynomial: tuple[Any, ...] = ()

    def step(self, limit: float) -> tuple[float, State]:
        t, x, f = self.t, np.asarray(self.X), self.f
        end = self._end((math.floor(t / self.h + 1e-6) + 1) * self.h - t, limit)
        h = end - t
        k1 = h * f(t, x)
        self._polynomial = (x, k1)
        if self.name == "rk4":
            k2 = h * f(t + h / 2, x + k1 / 2)
            k3 = h * f(t + h / 2, x + k2 / 2)
            k4 = h * f(end, x + k3)
            self._polynomial += (k2 + k3 - 1.5 * k1 - 0.5 * k4, (k1 - k2 - k3 + k4) * (2 / 3))
        x_new = x + sum(self._polynomial[1:])
        if not np.isfinite(x_new).all():
            raise StepFailure(t, self.X)
        self.t_old, self.t, self.X = t, end, self.program.as_state(x_new)
        return end, self.X

    def at(self, t: float) -> State:
        s = (t - self.t_old) / (self.t - self.t_old)
        return self.program.as_state(
            np.dot(s ** np.arange(len(self._polynomial)), self._polynomial)
        )
