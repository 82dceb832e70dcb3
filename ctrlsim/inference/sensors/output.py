"""From a linear-quadratic problem to a controller on sensors."""

from __future__ import annotations

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.auto.surrogate import Problem
from ctrlsim.inference.check.probe import Probe
from ctrlsim.inference.law import Law
from ctrlsim.inference.sensors import compensator, constants
from ctrlsim.inference.sensors.choice import Sensors, placed
from ctrlsim.inference.sensors.compensator import System
from ctrlsim.numerics.riccati import solve_lyapunov


class Compensation:
    """LQG on a problem, with the frontier dear to the regulator and noisy to the filter.

    ``sensors`` are given, or a count to choose. ``noise`` is the variance of each one's error,
    beside that of what it reads. Raises ``LinAlgError`` if they cannot stabilise the model.
    """

    def __init__(
        self, probe: Probe, problem: Problem, sensors: int | Sensors, noise: float
    ) -> None:
        self.probe, self.problem = probe, problem
        (A, B), (K, weight), discrete = problem.shifted, problem.regulator, problem.discrete
        self.disturbance = problem.disturbance(
            min(1.0, constants.STATE_NOISE * noise), constants.FRONTIER_NOISE
        )
        motion = solve_lyapunov(A - B @ K, self.disturbance, discrete=discrete)
        spread = compensator.root(motion)
        if isinstance(sensors, int):
            k = problem.known
            allowed = probe.session.weights[probe.active] > 0
            states = probe.active[
                placed(A[:k, :k], problem.basis[:, :k], sensors, allowed, discrete)
            ]
            sensors = Sensors.of_states(states, probe.session.x_ss.size)
        self.sensors = sensors
        whole = sensors.C[:, probe.active] * probe.scale
        C = whole @ problem.basis
        # A sensor on what the model leaves out, such as a neutral mode, reads only its errors.
        C[np.linalg.norm(C, axis=1) <= constants.NO_EFFECT * np.linalg.norm(whole, axis=1)] = 0
        sizes = np.linalg.norm(C @ spread, axis=1)
        self._sizes = np.where(sizes > 0, sizes, 1.0)
        plant = System(A, B, C / self._sizes[:, None])
        # A reading is worth more the longer its signal lasts, so the noise is a density.
        lasting = np.trace(motion) / np.trace(self.disturbance)
        variance = noise * lasting * np.eye(len(C))
        self.optimum = compensator.optimum(plant, K, weight, self.disturbance, variance, discrete)

    def gramian(self) -> Array:
        """Return the covariance of the model's state in the optimal loop."""
        best, k = self.optimum, len(self.disturbance)
        M, noise = compensator.closed_loop(best.plant, best.controller), np.zeros((2 * k, 2 * k))
        noise[:k, :k] = self.problem.disturbance()
        return solve_lyapunov(M, noise, discrete=best.discrete)[:k, :k]

    def law(self, lowest: bool = True) -> Law:
        """Return the controller in the plant's units, by default cut to a low order."""
        best, sensors = self.optimum, self.sensors
        small = compensator.reduced(best) if lowest else best.controller
        A, B = self.problem.unshifted(small.A, small.B)
        B, C = B / self._sizes, self.problem.inputs @ small.C
        if sensors.direct is not None:
            A = A - B @ sensors.direct @ C
        # The check weighs the controller's states like the plant's, so they get like sizes.
        M = compensator.closed_loop(best.plant, small)
        noise = np.zeros(M.shape)
        noise[: -len(A), : -len(A)] = self.problem.disturbance()
        variances = np.abs(np.diag(solve_lyapunov(M, noise, discrete=best.discrete)))
        sizes = np.sqrt(variances[-len(A) :] / variances[: -len(A)].max())
        sizes = np.maximum(sizes, constants.NO_EFFECT * sizes.max()) if sizes.any() else 1 + sizes
        A, B, C = A * sizes / sizes[:, None], B / sizes[:, None], C * sizes
        D, dt = np.zeros((len(C), len(sensors.C))), self.problem.region.dt
        return Law(A, B, C, D, dt, sensors.C, sensors.direct, sensors.y_ss)


def idle_law(probe: Probe, sensors: int | Sensors) -> Law:
    """Return the controller that does nothing."""
    session = probe.session
    if isinstance(sensors, int):
        sensors = Sensors.of_states(probe.active[:sensors], session.x_ss.size)
    p, m = session.u_ss.size, len(sensors.C)
    matrices = (np.zeros(shape) for shape in ((0, 0), (0, m), (p, 0), (p, m)))
    return Law(*matrices, session.dt, sensors.C, sensors.direct, sensors.y_ss)  # type: ignore[call-arg, arg-type]
