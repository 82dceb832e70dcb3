"""Step a linear diagram, ``E x' = A x + b``, by its matrix exponential.

With constants appended to the state, the equation is ``Ê z' = Â z``. A small one is exponentiated
as it stands. A large one is first projected onto a Krylov space of ``(Ê − γ Â)⁻¹ Ê``, which takes
one sparse LU and a few dozen solves however stiff it is (van den Eshof and Hochbruck, 2006).
"""

from __future__ import annotations

import math
from operator import itemgetter

import numpy as np

from ctrlsim._checks import Array, dense
from ctrlsim.engine.compile.program import Program, State
from ctrlsim.engine.solvers.stepper import Settings, StepFailure, Stepper, on_arrays
from ctrlsim.numerics.lowrank import LowRank
from ctrlsim.numerics.lu import Solve
from ctrlsim.numerics.vectors import orthogonalise

LARGEST_BASIS = 64
# A projection is checked at its length times 2⁻⁸, 2⁻⁷, …, 1.
OCTAVES = 8


class Window:
    """The solution ``x(τ) = V exp(τ M) c`` from a given state, for ``floor ≤ τ ≤ length``."""

    def __init__(self, V: Array, M: Array, c: Array, floor: float, length: float) -> None:
        self.V, self.M, self.floor = V, M, floor
        self._propagators: dict[float, Array] = {}
        self.restart(c, length)

    def restart(self, c: Array, length: float) -> None:
        self.length, self._known = length, [(0.0, c)]

    def at(self, tau: float) -> Array:
        """Return the state, stepping from a recent time so that even steps share an exponential."""
        start, c = max((k for k in self._known if k[0] <= tau), key=itemgetter(0))
        gap = float(f"{tau - start:.11e}")
        if gap not in self._propagators:
            from scipy.linalg import expm

            if len(self._propagators) > 64:
                self._propagators.clear()
            self._propagators[gap] = expm(gap * self.M)
        c = self._propagators[gap].dot(c)
        self._known = [self._known[0], *self._known[1:][-8:], (start + gap, c)]
        return c.dot(self.V)

    def longest_step(self) -> float:
        """Return a step that shows the oscillations which last."""
        poles = np.linalg.eigvals(self.M)
        lasting = np.abs(poles.real) < np.minimum(np.abs(poles.imag), 1000 / self.length)
        return 0.3 / np.abs(poles.imag[lasting]).max() if lasting.any() else math.inf


class Exact(Stepper):
    """The solver for diagrams that are linear, with constant inputs, between their instants."""

    name = "exact"

    def __init__(self, program: Program, settings: Settings, A: LowRank, gradual: bool) -> None:
        super().__init__(program, settings)
        self.A, self.E, self.f = A, program.mass, on_arrays(program, program.rhs)
        # Where crossings or delays watch the solution, steps must follow its fast transients too.
        self._first = 1 / max(fastest_rate(program, A), 1e-300) if gradual else math.inf
        self._solvers: dict[float, Solve] = {}
        self._length = self._longest = math.inf
        self._windows: list[Window] = []
        self._whole: Window | None = None
        self._origin = self._bound = 0.0
        self._x0 = self._b = np.zeros(program.n)

    def start(self, t: float, X: State, bound: float) -> None:
        self.t, self.X, self._bound, self._windows = t, X, bound, []
        self._b = self.f(t, np.zeros(self.program.n))
        self.h = self._first

    def step(self, limit: float) -> tuple[float, State]:
        if not self._windows or self.t >= self._origin + self._windows[0].length * (1 - 1e-9):
            self._open()
        edge = self._origin + self._windows[0].length
        end = self._end(min(self.h, self.max_step, self._longest, edge - self.t), limit)
        X = self.at(end)
        if not np.isfinite(X).all() or end <= self.t:
            raise StepFailure(self.t, self.X)
        self.t_old, self.t, self.X, self.h = self.t, end, X, 1.5 * self.h
        return end, X

    def at(self, t: float) -> State:
        tau = t - self._origin
        if tau <= 0:
            return self.program.as_state(self._x0)
        while tau < self._windows[-1].floor:
            length = self._windows[-1].floor
            window = self._project(length)
            if window is None or window.length < length:
                raise StepFailure(self.t, self.X)
            self._windows.append(window)
        return self.program.as_state(next(w for w in self._windows if tau >= w.floor).at(tau))

    def _open(self) -> None:
        self._origin, self._x0 = self.t, np.asarray(self.X)
        length = min(self._length, self._bound - self.t, 1e3 * self.max_step)
        if self.program.n < LARGEST_BASIS:
            self._open_whole(length)
            return
        while (window := self._project(length)) is None:
            self._length = length = length / 16
            if length < 1e3 * math.ulp(self.t) or length < 1e-100:
                raise StepFailure(self.t, self.X)
        if window.length < length:
            self._length = window.length
        elif len(window.M) < LARGEST_BASIS // 2:
            self._length *= 4
        self._windows, self._longest = [window], window.longest_step()

    def _open_whole(self, length: float) -> None:
        """Use ``[x; b]`` itself as coordinates, so that all windows share their exponentials."""
        n, c = self.program.n, np.concatenate((self._x0, self._b))
        if self._whole is None:
            M = np.zeros((2 * n, 2 * n))
            M[:n] = np.hstack([self.A.toarray(), np.eye(n)])
            if self.E is not None:
                M[:n] = np.linalg.solve(dense(self.E), M[:n])
            self._whole = Window(np.eye(2 * n, n), M, c, 0.0, min(50 * self.max_step, 1e300))
            self._longest = self._whole.longest_step()
        self._whole.restart(c, length)
        self._windows = [self._whole]

    def _project(self, length: float) -> Window | None:
        """Return a window of at most this length, or None if much less would have to do."""
        n, b, x0 = self.program.n, self._b, self._x0
        gamma = 4.0 ** round(math.log(length / 50, 4))
        try:
            solve = self._solver(gamma)
        except np.linalg.LinAlgError:  # 1 / γ is a pole
            return None
        driven = solve(b)
        sigma = max(float(np.linalg.norm(x0)), float(np.linalg.norm(driven)), 1e-150)
        beta = math.hypot(np.linalg.norm(x0), sigma)
        V, H = np.empty((LARGEST_BASIS + 1, n + 1)), np.zeros((LARGEST_BASIS + 1, LARGEST_BASIS))
        V[0] = np.append(x0, sigma) / beta
        previous, good = None, 0
        for m in range(1, LARGEST_BASIS + 1):
            v, w = V[m - 1, :n], V[m]
            w[:n] = solve(v if self.E is None else self.E @ v) / gamma
            w[:n] += driven * (V[m - 1, n] / sigma)
            w[n] = V[m - 1, n]
            w[:], H[:m, m - 1] = orthogonalise(w, V[:m])
            H[m, m - 1] = np.linalg.norm(w)
            complete = H[m, m - 1] < 1e-14 * np.abs(H[:m, m - 1]).max()
            w /= H[m, m - 1]
            if m % 4 and not complete:
                continue
            try:
                M = (np.eye(m) - np.linalg.inv(H[:m, :m])) / gamma
            except np.linalg.LinAlgError:
                return None
            c = beta * np.eye(m)[0]
            if complete:
                return Window(V[:m, :n], M, c, 0.0, length)
            states = _octaves(M, c, length) @ V[:m, :n]
            if previous is not None:
                atol = self.tolerance.for_implicit(np.nan_to_num(x0))
                errors = (states - previous) / (atol + self.rtol * np.abs(states))
                good = int(np.cumprod(np.mean(errors**2, axis=1) < 1).sum())
                if good > OCTAVES:
                    break
            previous = states
        if good < OCTAVES - 2:
            return None
        return Window(V[:m, :n], M, c, length / 2**OCTAVES, length / 2 ** (OCTAVES + 1 - good))

    def _solver(self, gamma: float) -> Solve:
        if gamma not in self._solvers:
            if len(self._solvers) > 3:
                del self._solvers[next(iter(self._solvers))]
            self._solvers[gamma] = self.A.shifted_solver(1 / gamma, self.E)
        return self._solvers[gamma]


def _octaves(M: Array, c: Array, length: float) -> Array:
    from scipy.linalg import expm

    if not np.isfinite(M).all():
        return np.full((OCTAVES + 1, c.size), np.nan)
    propagator, rows = expm(M * (length / 2**OCTAVES)), []
    for _ in range(OCTAVES + 1):
        rows.append(propagator @ c)
        propagator = propagator @ propagator
    return np.array(rows)


def fastest_rate(program: Program, A: LowRank) -> float:
    """Return a rough bound on the size of the poles."""
    rows = abs(A.S).sum(axis=1) + np.abs(A.U) @ np.abs(A.V).sum(axis=1)
    return float((rows if program.mass is None else rows / abs(program.mass).sum(axis=1)).max())
