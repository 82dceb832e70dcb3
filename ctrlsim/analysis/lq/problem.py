"""What LQR and the comparison ask of a linear-quadratic problem, and a small one's answers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ctrlsim._checks import Array, dense
from ctrlsim.analysis.linear.linear_model import Linearization, dense_form
from ctrlsim.analysis.linear.standard import Standard
from ctrlsim.analysis.lq.cost import Cost
from ctrlsim.analysis.lq.optimum import optimal_gain
from ctrlsim.numerics.neutral import Neutral, neutral_modes
from ctrlsim.numerics.riccati import solve_lyapunov


@dataclass(frozen=True, eq=False, repr=False)
class Regulator:
    """The optimal state feedback ``u = u_ss − K (x − x_ss)``.

    Attributes
    ----------
    K : ndarray
        The gain, (inputs, states).
    cost : float
        The cost of a unit impulse on an input, summed over the inputs.
    method : {"dense", "newton-adi", "projection"}
        ``"dense"`` is exact but for rounding. ``"newton-adi"`` iterates to the same gain.
        ``"projection"`` is an approximation: it is optimal for disturbances that enter through
        the inputs, and ignores the states that these do not reach.
    residual : float
        The Riccati equation's relative residual. For ``"projection"``, the share of the closed
        loop's response that leaves the subspace.
    x_ss, u_ss : ndarray or None
        The plant's steady state; None for a linear model, whose states are deviations.
    neutral : int
        The number of neutral modes that no input reaches. They keep their eigenvalues.
    """

    K: Array
    cost: float
    method: str
    residual: float
    x_ss: Array | None = None
    u_ss: Array | None = None
    neutral: int = 0

    def __repr__(self) -> str:
        shape = f"K {self.K.shape[0]}×{self.K.shape[1]}"
        return f"<Regulator by {self.method}: {shape}, residual {self.residual:.1e}>"


class Loop(NamedTuple):
    """A stable closed loop's cost, and its sensitivity at the plant's input.

    ``sensitivity`` maps points ``s`` to matrices, stacked on axis 0, and has its features near
    ``|s| = frequencies``. In discrete time, ``s = (z − 1) / (z + 1)``.
    """

    cost: float
    sensitivity: Callable[[Array], Array]
    frequencies: Array


class DenseProblem:
    """The problem for a state-space system whose state ``z`` is ``coordinates @ x``."""

    def __init__(self, system: Standard, coordinates: Array, cost: Cost, discrete: bool) -> None:
        self.system, self._coordinates, self._discrete = system, coordinates, discrete
        cost = cost.with_feedthrough(system.F)
        self._Q, self._N, self._R = (
            system.T.T @ cost.on_states(system.T),
            system.T.T @ cost.N,
            cost.R,
        )

    @classmethod
    def of(cls, model: Linearization, cost: Cost) -> DenseProblem:
        """Return the exact problem of a small model."""
        system = dense_form(model)
        # Read z from the differential states alone, which the input does not feed through to.
        reader = np.eye(len(system.T))
        if model.E is not None:
            live = dense(model.E).any(axis=0)
            reader = dense(model.E) if system.F[live].any() else reader[live]
        return cls(system, la.lstsq(reader @ system.T, reader)[0], cost, model.dt > 0)

    @cached_property
    def neutral(self) -> Neutral:
        """The modes that keep their place under every gain."""
        return neutral_modes(self.system.A, self.system.B, discrete=self._discrete)

    def impulses(self) -> Array:
        """Return the state just after a unit impulse on each input, as columns."""
        return self.system.T @ self.system.B

    def optimum(self) -> Regulator:
        """Solve the Riccati equation."""
        A, B, _, _ = self.system
        K, residual = optimal_gain(A, B, self._Q, self._R, self._N, self._discrete, self.neutral)
        K = K @ self._coordinates
        return Regulator(K, self.loop(K).cost, "dense", residual, neutral=self.neutral.values.size)

    def gramian(self, K: Array) -> Array:
        """Return the sum or integral of ``z zᵀ`` over the responses to impulses on the inputs."""
        V = self.neutral.rest  # The inputs move no state out of this subspace.
        A, B = V.T @ (self.system.A - self.system.B @ K) @ V, V.T @ self.system.B
        if not len(A):
            return V @ V.T
        A, (scale, _) = la.matrix_balance(A, permute=False, separate=True)
        B, V = B / scale[:, None], V * scale
        return V @ solve_lyapunov(A, B @ B.T, discrete=self._discrete) @ V.T

    def loop(self, K: Array) -> Loop:
        """Evaluate a gain that stabilises."""
        A, B, T, F = self.system
        direct = np.linalg.inv(np.eye(len(K)) + K @ F)
        K = direct @ K @ T
        weight = self._Q - self._N @ K - K.T @ self._N.T + K.T @ self._R @ K
        cost = float(np.sum(weight * self.gramian(K)))
        V = self.neutral.rest
        A, B, K = V.T @ A @ V, V.T @ B, K @ V
        triangle, U = la.schur(A - B @ K, "complex")
        left, right, values = K @ U, U.conj().T @ B @ direct, np.diag(triangle)

        def sensitivity(s: Array) -> Array:
            points = (1 + s) / (1 - s) if self._discrete else s
            shifted = (z * np.eye(len(A)) - triangle for z in points)
            return np.array([direct - left @ la.solve_triangular(M, right) for M in shifted])

        features = (values - 1) / (values + 1) if self._discrete else values
        return Loop(cost, sensitivity, np.abs(features))
