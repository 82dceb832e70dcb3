"""One gain for every system that fits noisy data (van Waarde, Camlibel and Mesbahi, 2022).

With ``Y = A X + B U + W`` and ``W Wᵀ ⪯ Φ``, the systems that fit are an ellipsoid about the
least-squares fit. Their matrix S-lemma turns "one gain and one Lyapunov function for all of them"
into an LMI. By the bounded real lemma, that LMI says that one H∞ norm is below 1, which gives both
a Riccati route and a check that does not depend on any solver.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ctrlsim._checks import Array
from ctrlsim._quiet import quiet
from ctrlsim.inference.data.informativity import (
    RANK_TOLERANCE,
    SECOND_OPINION_STATES,
    Finding,
    row_scales,
    solve_quietly,
)
from ctrlsim.numerics.stability import is_stable

SLACK = 1.01
"""A gain is designed for this much more noise than it is checked against."""
CLEARLY = 1.1
"""A bound is called too large only if it exceeds the largest that was found by this factor."""


class Ellipsoid:
    """The systems that fit data ``X, U, Y`` with ``W Wᵀ ⪯ level² · shape``.

    ``X`` must have full row rank. In coordinates in which its rows are orthonormal, a right inverse
    of ``X`` is ``Xᵀ + N Z``, and its closed loop under the fit is ``A + B Z``.
    """

    def __init__(self, X: Array, U: Array, Y: Array, dt: float, shape: Array) -> None:
        self.dt = dt
        scales = row_scales(X)
        left, values, rows = np.linalg.svd(X / scales, full_matrices=False)
        self._whiten = (left / values).T / scales.T
        rest = U / row_scales(U)
        for _ in range(2):
            rest = rest - (rest @ rows.T) @ rows
        _, strengths, free = np.linalg.svd(rest, full_matrices=False)
        free = free[strengths > RANK_TOLERANCE * math.sqrt(X.shape[1])]
        Y = self._whiten @ Y
        A, B = Y @ rows.T, Y @ free.T
        residual = Y - A @ rows - B @ free
        self._rate = 1.0 if dt else float(np.linalg.norm(np.hstack([A, B]), 2)) or 1.0
        self.A, self.B = A / self._rate, B / self._rate
        self._misfit = residual @ residual.T / self._rate**2
        self._shape = self._whiten @ shape @ self._whiten.T / self._rate**2
        self._inverse, self._free, self._U = rows.T, free.T, U
        # The comparison is made in the data's own coordinates, where ``shape`` is well scaled.
        unit = np.linalg.solve(np.linalg.cholesky(shape), scales * (left * values) @ residual)
        self.smallest = float(np.linalg.norm(unit, 2))
        """The level below which no system fits."""

    def find_gain(self, level: float, route: str) -> Finding:
        """Look for one gain that stabilises all the systems that fit at ``level``."""
        if (found := self.checked_gain(level, route)) is not None:
            return found
        if 0 < CLEARLY * self._limit() < level:
            return Finding(False, "The noise is too large for one gain to serve all that fits.")
        return Finding(None, f"The {route} route found no gain that passes the check of its norm.")

    def checked_gain(self, level: float, route: str) -> Finding | None:
        """Return such a gain, or None without asking why."""
        if (Z := self._robust_choice(level, route)) is None:
            return None
        inverse = (self._inverse + self._free @ Z) @ self._whiten
        poles = self._rate * np.linalg.eigvals(self.A + self.B @ Z)
        reason = "One gain stabilises every linear system that fits the data within the noise."
        return Finding(True, reason, -self._U @ inverse, poles, inverse)

    def largest(self) -> float:
        """Return the largest level, to 1%, with a checked gain; 0 if no system fits within it."""
        limit = self._limit()
        return limit if limit >= self.smallest else 0.0

    def _limit(self) -> float:
        # Here the ellipsoid's radius is far beyond the size of the fit, in every direction.
        high = 1e3 * (1 + np.linalg.norm(self.B)) / math.sqrt(np.linalg.norm(self._shape, 2))
        high = float(high + self.smallest)
        low = high
        while self._robust_choice(low, "riccati") is None:
            if low < 1e-16 * high:
                return 0.0
            low /= 100
        high = 100 * low
        while high > 1.01 * low:
            middle = math.sqrt(low * high)
            passed = self._robust_choice(middle, "riccati") is not None
            low, high = (middle, high) if passed else (low, middle)
        return low

    def _robust_choice(self, level: float, route: str) -> Array | None:
        values, vectors = np.linalg.eigh(level**2 * self._shape - self._misfit)
        E = vectors * np.sqrt(np.maximum(values, 0))
        if not self.B.size:
            candidates = iter([np.zeros((0, len(E)))])
        else:
            candidates = (self._by_riccati if route == "riccati" else self._by_lmi)(SLACK * E)
        return next((Z for Z in candidates if self._withstands(Z, E)), None)

    def _withstands(self, Z: Array, E: Array) -> bool:
        """Tell whether ``A + B Z + E Δ [I; Z]`` is stable for all ``‖Δ‖ ≤ 1``."""
        import control

        closed = self.A + self.B @ Z
        if not np.isfinite(closed).all() or not is_stable(
            np.linalg.eigvals(closed), self.dt, 1e-12
        ):
            return False
        loop = control.ss(closed, E, np.vstack([np.eye(len(E)), Z]), 0, bool(self.dt) or 0)
        try:
            return bool(control.linfnorm(loop, tol=1e-6)[0] < 1 - 1e-5)
        except ArithmeticError:
            return False

    def _by_riccati(self, E: Array) -> Iterator[Array]:
        from scipy.linalg import solve_continuous_are, solve_discrete_are

        A, B, (n, m) = self.A, self.B, self.B.shape
        game = (A, np.hstack([B, E]), np.eye(n), np.diag(np.r_[np.ones(m), -np.ones(n)]))
        try:
            with quiet():
                if self.dt:
                    P = solve_discrete_are(*game)
                    P = P + P @ E @ np.linalg.solve(np.eye(n) - E.T @ P @ E, E.T @ P)
                    Z = -np.linalg.solve(np.eye(m) + B.T @ P @ B, B.T @ P @ A)
                else:
                    Z = -B.T @ solve_continuous_are(*game)
        except (np.linalg.LinAlgError, ValueError):
            return
        yield Z

    def _by_lmi(self, E: Array) -> Iterator[Array]:
        """Solve the S-lemma's LMI for ``Θ = Xᵀ P + N L``, with the widest margin."""
        import cvxpy as cp

        n, m = self.B.shape
        P, L, margin = cp.Variable((n, n), symmetric=True), cp.Variable((m, n)), cp.Variable()
        Θ, YΘ, identity = cp.vstack([P, L]), self.A @ P + self.B @ L, np.eye(n + m)
        spread = E @ E.T + margin * np.eye(n)
        if self.dt:
            zero = np.zeros((n, n + m))
            lmi = cp.bmat([[P - spread, YΘ, zero], [YΘ.T, P, Θ.T], [zero.T, Θ, identity]])
        else:
            lmi = cp.bmat([[-(YΘ + YΘ.T) - spread, Θ.T], [Θ, identity]])
        problem = cp.Problem(cp.Maximize(margin), [lmi >> 0, P >> margin * np.eye(n)])
        for solver in ("SCS", "CLARABEL")[: 1 + (n <= SECOND_OPINION_STATES)]:
            solve_quietly(problem, solver)
            if P.value is not None and L.value is not None and np.isfinite(P.value).all():
                yield L.value @ np.linalg.pinv(P.value)
