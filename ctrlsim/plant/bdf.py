"""Backward differentiation formulas of orders 1 to 5, with the linear solver left to the caller.

SciPy's take no mass matrix, and cannot let the tolerance follow the solution's size. The
formulas are in the backward-difference form of Shampine and Reichelt (1997).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.numerics.lu import SingularError

_MAX_ORDER = 5
_GAMMA = np.r_[0.0, np.cumsum(1 / np.arange(1, _MAX_ORDER + 1))]
_DIFFERENCES = np.array(
    [[(-1) ** j * math.comb(i, j) for j in range(_MAX_ORDER + 1)] for i in range(_MAX_ORDER + 1)]
)


class Problem(Protocol):
    """The equation ``y' = f(y)``, and how to measure its errors."""

    def __call__(self, y: Array) -> Array:
        """Return ``f(y)``."""

    def linearise(self, y: Array) -> None:
        """Take the Jacobian J at ``y``."""

    def resolvent(self, c: float) -> Callable[[Array], Array]:
        """Return the solver of ``(I − c J) d = b``."""

    def norm(self, y: Array) -> float:
        """Return the size of a solution or of an error."""


class StalledError(ArithmeticError):
    """The step has shrunk to nothing; the argument is the time reached."""


def bdf(problem: Problem, y: Array, duration: float, rtol: float, atol: float) -> Array:
    """Return ``y(duration)``, with each step's error below ``rtol ‖y‖ + atol``."""
    D = np.zeros((_MAX_ORDER + 3, y.size))
    t, h, order, equal_steps = 0.0, duration / 100, 1, 0
    D[0], D[1] = y, h * problem(y)
    problem.linearise(y)
    corrector = _Corrector(problem)
    # A run from y = 0 has no size yet to be relative to; it borrows one until it has grown.
    borrowed = corrector.reach(h, D[1])

    def resize(factor: float) -> None:
        nonlocal h, equal_steps
        D[: order + 1] = _regridding(order, factor) @ D[: order + 1]
        h, equal_steps = h * factor, 0

    while t < duration:
        if last := t + 1.001 * h >= duration:
            resize((duration - t) / h)
        elif h < max(1e-14 * t, 1e-30 * duration):
            raise StalledError(t)
        size = problem.norm(D[0])
        borrowed = borrowed if size < borrowed else 0.0
        tolerance = rtol * max(size, borrowed) + atol
        predicted = D[: order + 1].sum(axis=0)
        history = _GAMMA[1 : order + 1] @ D[1 : order + 1] / _GAMMA[order]
        correction = corrector(predicted, history, h / _GAMMA[order], tolerance)
        if correction is None:
            if corrector.fresh:
                resize(0.25)
            else:
                problem.linearise(D[0])
                corrector.reset()
            continue
        error = problem.norm(correction) / (order + 1) / tolerance
        if error > 1:
            resize(max(0.8 * error ** (-1 / (order + 1)), 0.2 if t else 1e-3))
            continue

        t, equal_steps, corrector.fresh = duration if last else t + h, equal_steps + 1, False
        D[order + 2] = correction - D[order + 1]
        D[order + 1] = correction
        for i in range(order, -1, -1):
            D[i] += D[i + 1]
        if equal_steps > order:
            factors = {
                k: 0.8 * max(problem.norm(D[k + 1]) / (k + 1) / tolerance, 1e-12) ** (-1 / (k + 1))
                for k in range(max(order - 1, 1), min(order + 1, _MAX_ORDER) + 1)
            }
            best = max(factors, key=factors.__getitem__)
            # A new step size costs a factorisation, which a small gain does not repay.
            if not 0.9 < factors[best] < 1.3:
                order = best
                resize(min(factors[best], 10.0))
    return D[0].copy()


class _Corrector:
    """Newton's method for a step's ``d = c f(predicted + d) − history``, on a kept Jacobian."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._rate = problem, 1.0
        self.reset()

    def reset(self) -> None:
        self.fresh, self._c = True, 0.0

    def reach(self, h: float, push: Array) -> float:
        """Return the size of an implicit Euler step."""
        return self._problem.norm(self._solve(push)) if self._prepare(h) else 0.0

    def __call__(
        self, predicted: Array, history: Array, c: float, tolerance: float
    ) -> Array | None:
        if not self._prepare(c):
            return None
        d, previous = np.zeros_like(predicted), math.inf
        # The last steps' rate of convergence vouches for one iteration, but less as it ages.
        self._rate = min(1.0, 1.5 * self._rate)
        for iteration in range(4):
            step = self._solve(c * self._problem(predicted + d) - history - d)
            size = self._problem.norm(step)
            if not size < previous:
                return None
            d += step
            if iteration:
                self._rate = max(size / previous, 1e-3)
            if size * self._rate <= 0.1 * tolerance:
                return d
            previous = size
        return None

    def _prepare(self, c: float) -> bool:
        if c != self._c:
            try:
                self._solve = self._problem.resolvent(c)
            except SingularError:
                return False
            self._c, self._rate = c, 1.0
        return True


def _regridding(order: int, factor: float) -> Array:
    """Return the map from a polynomial's backward differences to those at ``factor`` times h."""
    times, m = -factor * np.arange(order + 1), np.arange(order)
    values = np.cumprod(np.c_[np.ones(order + 1), (times[:, None] + m) / (m + 1)], axis=1)
    return np.triu(_DIFFERENCES[: order + 1, : order + 1] @ values)
