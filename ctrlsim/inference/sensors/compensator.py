"""LQG on a small model, and the controller of lowest order that acts nearly as it does."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from ctrlsim._checks import Array
from ctrlsim.inference.findings import ACTUATOR_GAINS
from ctrlsim.inference.sensors import constants
from ctrlsim.numerics.riccati import solve_lyapunov, solve_riccati
from ctrlsim.numerics.stability import growth


class System(NamedTuple):
    """``x⁺ = A x + B u`` and ``y = C x``, or the same for ``x'``."""

    A: Array
    B: Array
    C: Array


def closed_loop(plant: System, controller: System) -> Array:
    """Return the matrix of both states together, where each one's output is the other's input."""
    return np.block([[plant.A, plant.B @ controller.C], [controller.B @ plant.C, controller.A]])


def decay(plant: System, controller: System, discrete: bool) -> float:
    """Return how far inside the boundary the loop's least stable eigenvalue lies."""
    return -float(growth(np.linalg.eigvals(closed_loop(plant, controller)), discrete).max())


@dataclass(frozen=True)
class Optimum:
    """The LQG controller ``u = −K x̂``, as the yardstick of all others.

    In terms of the filter's estimate the plant is ``x̂⁺ = A x̂ + B u + L e`` and ``y = C x̂ + e``,
    for a white ``e``. Another controller's cost exceeds the optimal one by the mean of
    ``‖S (u + K x̂)‖²``. Here ``e`` has the covariance ``E Eᵀ``.
    """

    plant: System
    K: Array
    L: Array
    S: Array
    E: Array
    discrete: bool

    @property
    def controller(self) -> System:
        """The optimal controller, from ``y`` to ``u``."""
        A, B, C = self.plant
        return System(A - B @ self.K - self.L @ C, self.L, -self.K)

    def motion(self) -> Array:
        """Return the covariance of the estimate in the optimal loop."""
        noise, closed = self.L @ self.E, self.plant.A - self.plant.B @ self.K
        return solve_lyapunov(closed, noise @ noise.T, discrete=self.discrete)

    def balanced(self) -> Optimum:
        """Return the same with the states in the order of their effect on the cost.

        The Gramians are those of the loop: how far each state moves, and what an error in it costs.
        """
        (A, B, C), K, L = self.plant, self.K, self.L
        effect = self.S @ K
        harm = solve_lyapunov((A - L @ C).T, effect.T @ effect, discrete=self.discrete)
        moved, dear = root(self.motion()), root(harm)
        left, strengths, right = np.linalg.svd(dear.T @ moved, full_matrices=False)
        keep = strengths > constants.NO_EFFECT * strengths.max(initial=0.0)
        size = np.sqrt(strengths[keep])
        T, inverse = moved @ right[keep].T / size, (dear @ left[:, keep] / size).T
        plant = System(inverse @ A @ T, inverse @ B, C @ T)
        return Optimum(plant, K @ T, inverse @ L, self.S, self.E, self.discrete)

    def leading(self, count: int) -> Optimum:
        """Return the problem on its first states alone."""
        A, B, C = self.plant
        plant = System(A[:count, :count], B[:count], C[:, :count])
        return Optimum(plant, self.K[:, :count], self.L[:count], self.S, self.E, self.discrete)

    def excess(self, controller: System) -> tuple[float, System]:
        """Return a controller's cost above the optimal one, and its gradient."""
        k, discrete = len(self.K.T), self.discrete
        M = closed_loop(self.plant, controller)
        if not (np.isfinite(M).all() and growth(np.linalg.eigvals(M), discrete).max() < 0):
            return math.inf, controller
        noise = np.vstack([self.L, controller.B]) @ self.E
        error = self.S @ np.hstack([self.K, controller.C])
        P = solve_lyapunov(M, noise @ noise.T, discrete=discrete)
        Q = solve_lyapunov(M.T, error.T @ error, discrete=discrete)
        slope = 2 * Q @ M @ P if discrete else 2 * Q @ P
        gradient = System(
            slope[k:, k:],
            slope[k:, :k] @ self.plant.C.T + 2 * Q[k:] @ noise @ self.E.T,
            self.plant.B.T @ slope[:k, k:] + 2 * self.S.T @ error @ P[:, k:],
        )
        return float(np.sum(error @ P * error)), gradient


def optimum(
    plant: System, K: Array, S: Array, disturbance: Array, noise: Array, discrete: bool
) -> Optimum:
    """Add Kalman's filter to a regulator ``K`` whose errors cost ``δuᵀ S δu``."""
    A, _, C = plant
    gain, P, _ = solve_riccati(A.T, C.T, disturbance, noise, discrete=discrete, goal=1e-6)
    spread = noise + C @ P @ C.T if discrete else noise
    return Optimum(plant, K, gain.T, np.linalg.cholesky(S).T, np.linalg.cholesky(spread), discrete)


def reduced(best: Optimum) -> System:
    """Return the controller of lowest order that keeps the optimal one's virtues on the model."""
    plant, full, discrete = best.plant, best.controller, best.discrete
    size = float(np.trace(best.S @ best.K @ best.motion() @ (best.S @ best.K).T))
    least = constants.KEPT_DECAY * decay(plant, full, discrete)
    errors = [gains for gains in _actuator_errors(len(best.K)) if _bears(best, full, gains)]

    def will_do(controller: System) -> bool:
        return (
            decay(plant, controller, discrete) >= least
            and best.excess(controller)[0] <= constants.EXCESS_COST * size
            and all(_bears(best, controller, gains) for gains in errors)
        )

    balanced = best.balanced()
    states = len(balanced.K.T)
    cuts = (balanced.leading(order).controller for order in _orders(states))
    found = next(filter(will_do, cuts), full)
    # Cutting is not optimal. So each further state is cut from a controller that has been tuned.
    small = balanced.leading(constants.TUNING_STATES)
    trial = found
    while 1 < len(trial.A) <= constants.TUNED_ORDER:
        shorter = _shortened(small, trial)
        if shorter is None:
            break
        trial = _tuned(small, shorter, size)
        if not will_do(trial):
            break
        found = trial
    return found


def root(covariance: Array) -> Array:
    """Return a thin ``Z`` for which ``Z Zᵀ`` is the covariance."""
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
    keep = values > constants.NO_EFFECT**2 * values.max(initial=0.0)
    return vectors[:, keep] * np.sqrt(values[keep])


def _orders(most: int) -> Iterator[int]:
    """Yield the orders to try: each small one, and then ever wider steps."""
    order = 1
    while order < most:
        yield order
        order += 1 + order // 6
    yield most


def _actuator_errors(inputs: int) -> list[Array]:
    """Return the actuators' gains with each one in turn too weak, and too strong."""
    return [1 + (gain - 1) * one for one in np.eye(inputs) for gain in ACTUATOR_GAINS]


def _bears(best: Optimum, controller: System, gains: Array) -> bool:
    return decay(best.plant._replace(B=best.plant.B * gains), controller, best.discrete) > 0


def _shortened(problem: Optimum, controller: System) -> System | None:
    """Return the controller without the state, or else the pair, that matters least in its loop."""
    k, discrete = len(problem.K.T), problem.discrete
    if problem.excess(controller)[0] == math.inf:
        return None
    M, noise = closed_loop(problem.plant, controller), np.vstack([problem.L, controller.B])
    noise, effect = noise @ problem.E, problem.S @ controller.C
    moved = root(solve_lyapunov(M, noise @ noise.T, discrete=discrete)[k:, k:])
    weight = scipy.linalg.block_diag(np.zeros((k, k)), effect.T @ effect)
    dear = root(solve_lyapunov(M.T, weight, discrete=discrete)[k:, k:])
    left, strengths, right = np.linalg.svd(dear.T @ moved, full_matrices=False)
    for order in range(min(len(controller.A) - 1, len(strengths)), 0, -1)[:2]:
        size = np.sqrt(strengths[:order])
        T, inverse = moved @ right[:order].T / size, (dear @ left[:, :order] / size).T
        shorter = System(inverse @ controller.A @ T, inverse @ controller.B, controller.C @ T)
        if problem.excess(shorter)[0] < math.inf:
            return shorter
    return None


def _tuned(problem: Optimum, start: System, size: float) -> System:
    """Lower a stabilising controller's cost by BFGS on all its entries."""
    r, m = start.B.shape
    # Each matrix moves on its own scale. That of A is its distance from standing still.
    units = [np.abs(M).max() or 1.0 for M in (start.A - problem.discrete * np.eye(r), *start[1:])]

    def unpacked(entries: Array) -> System:
        parts = np.split(entries, [r * r, r * (r + m)])
        moves = zip(start, units, parts, strict=True)
        return System(*(M + unit * part.reshape(M.shape) for M, unit, part in moves))

    def cost(entries: Array) -> tuple[float, Array]:
        value, gradient = problem.excess(unpacked(constants.FIRST_MOVE * entries))
        if not 0 <= value < math.inf:
            return ceiling, np.zeros(entries.size)
        slopes = np.concatenate([u * G.ravel() for u, G in zip(units, gradient, strict=True)])
        return math.log(value + floor), constants.FIRST_MOVE * slopes / (value + floor)

    floor = constants.EXCESS_COST * size / 10
    ceiling = math.log(abs(problem.excess(start)[0]) + floor) + 1
    options = {"maxfun": constants.TUNING_STEPS, "ftol": 1e-3}
    origin = np.zeros(sum(M.size for M in start))
    result = scipy.optimize.minimize(cost, origin, jac=True, method="L-BFGS-B", options=options)
    return unpacked(constants.FIRST_MOVE * result.x)
