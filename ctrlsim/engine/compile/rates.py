"""The ``u_rate`` and ``u_before`` arguments: an input's slope, and its value before a jump."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ctrlsim._checks import Array, Matrix
from ctrlsim.engine.compile.program import Program, State
from ctrlsim.engine.compile.variables import Var
from ctrlsim.engine.solvers.radau import algebraic_parts
from ctrlsim.numerics.lowrank import Solve

# A jump that is smaller than this share of a signal's change over one step goes unnoticed.
SMALLEST_JUMP = 0.01


class Rates:
    """Supplies those arguments to a diagram's event methods.

    Attributes
    ----------
    time_scale : float
        The length of the run, from which the differences take their step.
    horizon : float
        The end of the run, beyond which no source is read.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.time_scale, self.horizon = program, 1.0, math.inf
        nodes = [node for node in program.nodes.values() if node.extras]
        self.rates = [pair for node in nodes for pair in node.derived("_rate")]
        self.befores = [pair for node in nodes for pair in node.derived("_before")]
        self._read_rates, self._read_befores = map(self._reader, (self.rates, self.befores))
        self.may_jump = any(source.live for _, source in self.befores)
        self._constraints = algebraic_parts(program.mass if self.rates else None)[0]
        self._solve: Solve | None = None

    def _reader(self, pairs: list[tuple[Var, Var]]) -> Callable[[float, State], list[Any]]:
        return self.program.reader([source for _, source in pairs]) if pairs else lambda t, X: []

    def store_befores(self, t: float, X: State) -> None:
        for (var, _), value in zip(self.befores, self._read_befores(t, X), strict=True):
            var.put(self.program.namespace, value)

    def store_rates(self, t: float, X: State) -> None:
        """Differentiate the signals along the tangent, by a one-sided formula of second order."""
        if not self.rates:
            return
        program = self.program
        h = (t + max(2.0**-20 * min(self.time_scale, 1.0), 4096 * math.ulp(t))) - t
        if t + 2 * h > self.horizon >= 2 * h:
            h = -h
        slope = self._tangent(t, X, abs(h)) if program.has_mass else program.rhs(t, X)
        samples = [self._read_rates(t, X)]
        for step in (h, 2 * h):
            if program.small:
                moved = [x + step * v for x, v in zip(X, slope, strict=True)]
            else:
                moved = X + step * slope
            samples.append(self._read_rates(t + step, moved))
        for (var, _), u0, u1, u2 in zip(self.rates, *samples, strict=True):
            change = 4 * (u1 - u0) - (u2 - u0)
            # At rest it is rounding, whose sign would flicker.
            var.put(program.namespace, change * (abs(change) > 4e-15 * abs(u0)) / (2 * h))

    def _tangent(self, t: float, X: Array, h: float) -> Array:
        """Solve ``E v = f``, with the algebraic states moving so that the constraints stay met."""
        program, rows = self.program, self._constraints
        E: Matrix = program.mass
        f = program.rhs(t, X)
        v = np.zeros(X.size)
        for _ in range(2):
            if self._solve is None:
                signals = dict(program.namespace)
                self._solve = program.jacobian(t, X).shifted_solver(1 / h, E)
                program.namespace.update(signals)
            for _ in range(5):
                residual = f - E @ v
                if rows.size:
                    residual[rows] = (program.rhs(t + h, X + h * v) - f)[rows]
                change = self._solve(residual / h)
                v += change
                if np.abs(change).max() <= 1e-8 * np.abs(v).max() + 1e-14 / h * np.abs(X).max():
                    return v
            self._solve = None
        return v

    def find_jump(
        self, a: float, b: float, state: Callable[[float], State]
    ) -> tuple[float, float] | None:
        """Return the times just around a jump that no block announced, such as by an ``if``.

        Halving an interval halves a smooth signal's change, but leaves a jump as it is.
        """

        def read(t: float) -> list[float]:
            values = self._read_befores(t, state(t))
            return (
                values if all(v.__class__ is float for v in values) else np.hstack(values).tolist()
            )

        found = None
        first, last = read(a), read(b)
        for i in range(len(first)):
            left, right, low, high = a, b, first[i], last[i]
            noise = 1e-9 * (abs(low) + abs(high))
            least = max(SMALLEST_JUMP * abs(high - low), noise)
            while abs(high - low) > least:
                middle = (left + right) / 2
                if right - left <= 1e-15 * max(b, b - a) or not left < middle < right:
                    found, b, last = (left, right), right, read(right)
                    break
                value = read(middle)[i]
                if abs(value - low) >= abs(high - value):
                    right, high = middle, value
                else:
                    left, low = middle, value
        return found
