"""Random linear plants with many states, whose trajectories from rest stay in a few dimensions."""

from dataclasses import dataclass

import control
import numpy as np

import ctrlsim as cs


@dataclass
class LowOrder:
    A: np.ndarray
    B: np.ndarray
    V: np.ndarray
    dt: float

    def plant(self, curvature=0.0):
        def f(x, u):
            return self.A @ x + self.B @ u + curvature * self.V @ (self.V.T @ x) ** 2

        return cs.Plant(f, np.zeros(len(self.A)), np.zeros(self.B.shape[1]), self.dt)

    def is_stabilised_by(self, K):
        poles = np.linalg.eigvals(self.A - self.B @ K)
        return bool(np.abs(poles).max() < 1 if self.dt else poles.real.max() < 0)

    def lqr(self):
        A, B = self.V.T @ self.A @ self.V, self.V.T @ self.B
        design = control.dlqr if self.dt else control.lqr
        return design(A, B, np.eye(len(A)), np.eye(B.shape[1]))[0] @ self.V.T


def low_order(seed, order=4, inputs=2, states=30, dt=1.0):
    """Return an unstable plant of the given intrinsic dimension; the rest of it is stable."""
    rng = np.random.default_rng(seed)
    core = rng.standard_normal((order, order))
    poles = np.linalg.eigvals(core)
    core = (
        1.2 * core / np.abs(poles).max() if dt else core - (poles.real.max() - 0.3) * np.eye(order)
    )
    V = np.linalg.qr(rng.standard_normal((states, order)))[0]
    A = V @ core @ V.T + (0.5 if dt else -1.0) * (np.eye(states) - V @ V.T)
    return LowOrder(A, V @ rng.standard_normal((order, inputs)), V, dt)
