"""A small linear-quadratic problem that stands for the plant, and the user's weights."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, Matrix, as_weight, dense
from ctrlsim.inference.auto import tuning
from ctrlsim.inference.check.probe import Probe
from ctrlsim.numerics.riccati import solve_lyapunov, solve_riccati
from ctrlsim.numerics.stability import Region


@dataclass(frozen=True)
class Cost:
    """The user's weights: ``Q`` as a diagonal or a matrix, and ``R`` as a matrix."""

    Q: Matrix
    R: Array

    @classmethod
    def checked(cls, Q: ArrayLike | None, R: ArrayLike | None, states: int, inputs: int) -> Cost:
        """Check the weights as users give them; None is the identity."""
        on_states = as_weight(Q, "Q", np.ones(states, bool))
        on_inputs = as_weight(R, "R", np.ones(inputs, bool), definite=True)
        return cls(on_states, np.diag(on_inputs) if on_inputs.ndim == 1 else dense(on_inputs))

    def projected(self, probe: Probe, basis: Array) -> Array:
        """Return ``Q`` on a basis in the probe's coordinates."""
        states = np.column_stack([probe.embed(column) for column in basis.T])
        return states.T @ (self.Q[:, None] * states if self.Q.ndim == 1 else self.Q @ states)


@dataclass(frozen=True)
class Problem:
    """LQR for ``(A, B, Q, R)``, whose states stand for ``basis z`` and inputs for ``inputs w``.

    The first ``known`` states have been measured, and the rest are the frontier. The loop must
    have its eigenvalues in ``region``, and ``rate`` is the size of ``A`` in continuous time.
    """

    A: Array
    B: Array
    Q: Array
    R: Array
    region: Region
    rate: float
    basis: Array
    inputs: Array
    known: int

    @property
    def discrete(self) -> bool:
        """Whether time goes in steps."""
        return bool(self.region.dt)

    @property
    def edge(self) -> float:
        """The boundary that the design keeps to, which leaves the check some room."""
        return Region(self.region.dt, tuning.DECAY_ROOM * self.region.decay_rate).edge

    @cached_property
    def shifted(self) -> tuple[Array, Array]:
        """A system of unit size that is stable if this one decays as asked."""
        if self.discrete:
            return self.A / self.edge, self.B / self.edge
        return (self.A - self.edge * np.eye(len(self.A))) / self.rate, self.B / self.rate

    def unshifted(self, A: Array, B: Array) -> tuple[Array, Array]:
        """Undo `shifted`, for a controller that was designed on it."""
        if self.discrete:
            return A * self.edge, B * self.edge
        return A * self.rate + self.edge * np.eye(len(A)), B * self.rate

    @cached_property
    def regulator(self) -> tuple[Array, Array]:
        """The optimal gain, and the weight that prices another input's distance from it."""
        (A, B), root = self.shifted, np.linalg.cholesky(self.R)
        size = float(np.abs(self.Q).max(initial=0.0)) or 1.0
        whitened, unit = np.linalg.solve(root, B.T).T * math.sqrt(size), np.eye(B.shape[1])
        K, P, _ = solve_riccati(
            A, whitened, self.Q / size, unit, discrete=self.discrete, goal=tuning.RICCATI_RESIDUAL
        )
        weight = self.R + size * B.T @ P @ B if self.discrete else self.R
        return math.sqrt(size) * np.linalg.solve(root.T, K), weight

    def gain(self) -> Array:
        """Return the optimal gain, in the probe's coordinates."""
        return self.inputs @ self.regulator[0] @ self.basis.T

    def disturbance(self, own: float = 1.0, frontier: float = 0.0) -> Array:
        """Return the covariance of noise in the inputs, the known states and the frontier."""
        B = self.shifted[1]
        states = np.where(np.arange(len(B)) < self.known, own, frontier)
        return B @ B.T / (np.linalg.norm(B, 2) ** 2 or 1.0) + np.diag(states)

    def gramian(self) -> Array:
        """Return the covariance of the optimal loop's state under that noise."""
        A, B = self.shifted
        return solve_lyapunov(A - B @ self.regulator[0], self.disturbance(), discrete=self.discrete)
