"""Dormand and Prince's Runge–Kutta pair of orders 5 and 4, on floats or on arrays.

SciPy has the same method, but a step of it costs as much as ten of these on a small diagram, and
it cannot be restarted cheaply at every tick. The formulas, the dense output and the test for
stiffness are in Hairer, Nørsett and Wanner, *Solving Ordinary Differential Equations* I and II.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from ctrlsim.engine.compile.program import SMALL, Program, State
from ctrlsim.engine.solvers.stepper import (
    TRIAL_ERRORS,
    Settings,
    StepFailure,
    Stepper,
    explicit_rhs,
    rms,
)
from ctrlsim.engine.solvers.tolerance import Tolerance

NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
DENSE = (
    -12715105075 / 11282082432,
    0.0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)
_WEIGHTS = np.array([(0, *row, *[0] * (7 - len(row))) for row in (*STAGES, ERROR)])
_SHORTEST = 1e-10
"""Of the time: a shorter step is mostly that time's rounding."""
_DENSE = np.array(DENSE)

Attempt = Callable[..., tuple[float, State, State, Any]]
"""``attempt(f, t, end, X, f(t, X), rtol, tolerance)`` gives the squared error relative to what is
allowed, the new state, the state at the sixth stage, and all seven slopes."""


@lru_cache
def unrolled(n: int) -> tuple[Attempt, Callable[..., Callable[[float], State]]]:
    """Return one step, and its interpolant, written out for ``n`` floats."""
    each = range(n)

    def listed(pattern: Callable[[int], str]) -> str:
        return "".join(f"{pattern(i)}, " for i in each)

    def mix(weights: tuple[float, ...], i: int) -> str:
        return " + ".join(f"{w!r} * k{j}_{i}" for j, w in enumerate(weights) if w)

    def slope(j: int) -> str:
        return listed(lambda i: f"k{j}_{i}")

    old, new = listed("x{}".format), listed("y{}".format)
    lines = [
        "def attempt(f, t, end, X, K0, rtol, tolerance):",
        f" floors = tolerance.floors; share = tolerance.share; {listed('z{}'.format)} = floors",
        f" h = end - t; {old} = X; {slope(0)} = K0",
    ]
    for j, (node, row) in enumerate(zip(NODES, STAGES, strict=True), 1):
        point = "".join(f"x{i} + h * ({mix(row, i)}), " for i in each)
        time = "end" if node == 1 else f"t + {node!r} * h"
        lines.append(f" Y{j} = {point}; {slope(j)} = K{j} = f({time}, Y{j})")
    lines.append(f" {new} = Y6")
    for i in each:
        lines.append(f" a = x{i} if x{i} > 0.0 else -x{i}; b = y{i} if y{i} > 0.0 else -y{i}")
        lines.append(f" if share * a > z{i}: floors[{i}] = z{i} = share * a")
        lines.append(
            f" e{i} = h * ({mix(ERROR, i)}) / (z{i} + rtol * (a if a > b else b)) + 0.0 * b"
        )
    error = " + ".join(f"e{i} * e{i}" for i in each)
    lines.append(f" return ({error}) / {n}.0, Y6, Y5, (K0, K1, K2, K3, K4, K5, K6)")

    lines += ["def interpolant(t0, h, X, Y, K):", f" {old} = X; {new} = Y"]
    lines.append(f" {', '.join(f'({slope(j)})' for j in range(7))} = K")
    for i in each:
        lines.append(f" a{i} = y{i} - x{i}; b{i} = h * k0_{i} - a{i}")
        lines.append(f" c{i} = a{i} - h * k6_{i} - b{i}; d{i} = h * ({mix(DENSE, i)})")
    value = listed("x{0} + s * (a{0} + r * (b{0} + s * (c{0} + r * d{0})))".format)
    lines += [" def at(t):", f"  s = (t - t0) / h; r = 1.0 - s; return ({value})", " return at"]
    defined: dict[str, Any] = {}
    exec(compile("\n".join(lines), "<Runge-Kutta step>", "exec"), defined)
    return defined["attempt"], defined["interpolant"]


def _attempt(
    f: Any, t: float, end: float, X: Any, K0: State, rtol: float, tolerance: Tolerance
) -> Any:
    h = end - t
    weights = h * _WEIGHTS
    weights[:6, 0] = 1.0
    rows = np.zeros((8, X.size))  # the state, then the slopes
    rows[0], rows[1], Y = X, K0, X
    for j, node in enumerate(NODES):
        before, Y = Y, weights[j].dot(rows)
        rows[j + 2] = f(end if node == 1 else t + node * h, Y)
    scale = np.maximum(np.abs(X), np.abs(Y))
    scale += tolerance.follow(X) / rtol
    squares = np.square(weights[6].dot(rows) / scale)
    # Thousands of quiet states must not hide one that is wrong any better than a few would.
    error = max(squares.sum() / X.size, squares.max() / SMALL) + 0.0 * Y.sum()
    return float(error) / rtol**2, Y, before, rows[1:]


def _interpolant(t0: float, h: float, X: Any, Y: Any, K: Any) -> Callable[[float], State]:
    a = Y - X
    b = h * K[0] - a
    terms = np.array([X, a, b, a - h * K[6] - b, h * _DENSE.dot(K)])

    def at(t: float) -> State:
        s = (t - t0) / h
        q = s * (1 - s)
        return np.array([1.0, s, q, q * s, q * q]).dot(terms)

    return at


class DormandPrince(Stepper):
    """The adaptive solver for problems that are not stiff."""

    name = "rk45"

    def __init__(self, program: Program, settings: Settings) -> None:
        super().__init__(program, settings)
        self.f = explicit_rhs(program, "solver='rk45'")
        self.attempt: Attempt
        self.interpolant: Callable[..., Callable[[float], State]]
        self.attempt, self.interpolant = (
            unrolled(program.n) if program.small else (_attempt, _interpolant)
        )
        self._slope: State = None
        self._last: tuple[State, Any] = (None, None)
        self._at: Callable[[float], State] | None = None
        self._error = 1.0
        self._until_test, self._suspicion = 10, 0

    def start(self, t: float, X: State, bound: float) -> None:
        self.t, self.X = t, X
        self._slope = self.f(t, X)
        if not self.h:
            self.h = first_step(X, self._slope, bound - t, self.rtol, self.tolerance.atol)

    def step(self, limit: float) -> tuple[float, State]:
        t, X, most, failure = self.t, self.X, 10.0, None
        wanted = self.h if self.h < self.max_step else self.max_step
        while True:
            end = limit if t + 1.000001 * wanted >= limit else t + wanted
            h = end - t
            try:
                error, Y, sixth, K = self.attempt(
                    self.f, t, end, X, self._slope, self.rtol, self.tolerance
                )
            except TRIAL_ERRORS as raised:
                error, failure = math.nan, raised
            if error <= 1.0:
                break
            if error < math.inf:
                if h < _SHORTEST * t and self.tolerance.allow_for_kink(X, Y):
                    continue
                with suppress(*TRIAL_ERRORS):
                    self.tolerance.allow_for_noise(self.f, t, X, min(self.max_step, t + h))
            wanted, most = h * (max(0.2, 0.9 * error**-0.1) if error < math.inf else 0.2), 1.0
            if wanted < 8 * math.ulp(t) or wanted < 1e-100:
                raise failure or StepFailure(t, X)
        # The last error's share damps the swings of a step that stability limits.
        factor = 0.9 * error**-0.085 * self._error**0.02 if error > 1e-14 else most
        self._error = error if error > 1e-8 else 1e-8
        proposal = h * (factor if factor < most else most)
        # A step that an instant has cut short says nothing against the longer one.
        self.h = wanted if factor > 1.0 and proposal < wanted else proposal
        if self.h < 2e-15 * t:
            raise StepFailure(t, X)
        self._last, self._at = (X, K), None
        self.t_old, self.t, self.X, self._slope = t, end, Y, K[6]
        self._until_test -= 1
        if self._until_test <= 0:
            self._test_stiffness(h, Y, sixth, K)
        return end, Y

    def at(self, t: float) -> State:
        if self._at is None:
            X, K = self._last
            self._at = self.interpolant(self.t_old, self.t - self.t_old, X, self.X, K)
        return self._at(t)

    def _test_stiffness(self, h: float, Y: State, sixth: State, K: Any) -> None:
        """Estimate h |λ| from the last two stages; the method is stable up to about 3.3."""
        if self.program.small:
            change, distance = math.dist(K[6], K[5]), math.dist(Y, sixth)
        else:
            change, distance = rms(K[6] - K[5]), rms(Y - sixth)
        suspect = h * change > 2.0 * distance
        self._suspicion = min(self._suspicion + 1, 15) if suspect else max(self._suspicion - 2, 0)
        self._until_test = 1 if 0 < self._suspicion < 12 else 7
        self.stiff = self._suspicion >= 12


def first_step(X: State, slope: State, span: float, rtol: float, atol: float) -> float:
    """Return a cautious first step: one that changes no state by more than a hundredth."""
    scale = atol + rtol * np.abs(X)
    size, speed = rms(X / scale), rms(slope / scale)
    guess = 0.01 * max(size, 1.0) / speed if 0 < speed < math.inf else math.inf
    return max(min(guess, 1e-4 * span), 1e-12 * span)
