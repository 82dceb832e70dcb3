"""One loop of a comparison: a gain, a controller on sensors, or LQG, each as one static gain."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ctrlsim._checks import Array, dense
from ctrlsim.analysis.comparison import trial
from ctrlsim.analysis.linear.augmented import joined, with_states
from ctrlsim.analysis.linear.linear_model import Linearization
from ctrlsim.analysis.lq.cost import Cost
from ctrlsim.analysis.lq.disk import disk_margin
from ctrlsim.analysis.lq.problem import Loop
from ctrlsim.analysis.lq.regulator import Problem, pose
from ctrlsim.analysis.spectrum.eigenvalues import poles
from ctrlsim.analysis.spectrum.pencil import Pencil
from ctrlsim.errors import CtrlsimError
from ctrlsim.inference.law import Law
from ctrlsim.numerics.lu import regular
from ctrlsim.numerics.stability import growth
from ctrlsim.plant import Plant

_SHOWN_POLES, _USUAL_NOISE = 6, 0.1
_MUTED = 1e-6
"""An input with this share of its effect, and a gain to make up for it, takes no impulse."""


@dataclass(frozen=True)
class Closed:
    """A model under ``gain``. The plant's states and inputs come first, then the controller's.

    ``noise`` has the effect of each sensor's noise on all states, and ``advance(z, w)`` is the
    equation of the controller's own.
    """

    plant: Plant
    model: Linearization
    cost: Cost
    gain: Array
    noise: Array | None = None
    advance: Callable[[Array, Array], Array] | None = None
    known_poles: Callable[[int], Array] | None = None

    def under(self, K: Array) -> Closed:
        """Return the same plant under another state feedback."""
        return dataclasses.replace(self, gain=K)

    def through(self, law: Law, noise: float) -> Closed:
        """Return the same plant under a controller on sensors."""
        effect = np.vstack([np.zeros((self.plant.n_states, law.B.shape[1])), noise * law.B])
        model = with_states(self.model, law)
        return Closed(self.plant, model, self.cost, law.gain, effect, lambda z, w: w)

    def filtered(self, sensors: Array, noise: float) -> Closed | None:
        """Return this gain behind Kalman's filter, or None if there is no such filter."""
        model, K, B = self.model, self.gain, dense(self.model.B)
        n, m = len(B), len(sensors)
        mass = regular(sp.csr_array(sp.eye_array(n) if model.E is None else model.E))
        if isinstance(model.A, LinearOperator) or mass is None:
            return None
        transposed = None if model.E is None else model.E.T
        dual = dataclasses.replace(model, A=model.A.T, B=sensors.T, E=transposed, u=np.zeros(m))
        try:
            L = pose(dual, Cost.of(dual, 1.0, noise**2, C=B.T)).optimum().K.T
        except CtrlsimError:
            return None
        drives = np.hstack([B, L])
        gain = np.block([[0 * K, K], [0 * K, K], [-sensors, sensors]])
        return Closed(
            self.plant,
            joined(model, model.A, drives, model.E),
            self.cost,
            gain,
            np.vstack([0 * L, noise * L]),
            lambda z, w: mass.solve(model.A @ z + drives @ w),
            lambda k: np.r_[poles(model, K, k), poles(dual, L.T, k)],
        )

    def usual_noise(self, sensors: Array) -> float:
        """Return a share of the size of what the sensors read, after the inputs' impulses."""
        cost = Cost(sensors, np.eye(len(sensors)), 0 * self.cost.N, 0 * self.cost.R)
        energy = pose(self.model, cost).loop(self.gain).cost
        return _USUAL_NOISE * math.sqrt(energy / len(sensors)) or _USUAL_NOISE

    def figures(self, problem: Problem, neutral: int) -> dict[str, object]:
        """Return what the linearised loop is worth, but for ``neutral`` modes on the boundary."""
        dt, count, p = self.plant.dt, _SHOWN_POLES + neutral, self.plant.n_inputs
        values = (
            self.known_poles(count) if self.known_poles else poles(self.model, self.gain, count)
        )
        values = values[np.argsort(-growth(values, dt), kind="stable")]
        others = np.delete(values, np.argsort(np.abs(growth(values, dt)))[:neutral])
        rate = _decay_rate(others, dt)
        found: dict[str, object] = {"poles": values[:_SHOWN_POLES], "decay_rate": rate}
        found |= {"stable": rate > 0, "cost": math.inf, "disk_margin": 0.0}
        if self.noise is None:
            found["K"] = self.gain
        else:
            found["order"] = self.model.x.size - self.plant.n_states
        if not rate > 0:
            return found
        B = dense(self.model.B)
        if self.noise is None:
            loop = problem.loop(self.gain)
        else:
            whole = self._disturbed(B[:, :p], self.gain[:p], B[:, p:], self.gain[p:], 0)
            loop = Loop(whole.cost, lambda s: whole.sensitivity(s)[:, :p, :p], whole.frequencies)
            still = np.zeros(self.noise.T.shape)
            found["noise_cost"] = self._disturbed(self.noise, still, B, self.gain, len(still)).cost
        return found | {"cost": loop.cost, "disk_margin": disk_margin(loop)}

    def run(self, start: Array, duration: float, longest: float, most: float) -> trial.Trial:
        """Try the loop on the nonlinear plant."""
        plant, model, advance = self.plant, self.model, self.advance
        n, p, r = plant.n_states, plant.n_inputs, model.x.size - plant.n_states

        def both(x: Array, u: Array) -> Array:
            y = plant(x[:n], u[:p])
            return y if advance is None else np.r_[y, advance(x[n:], u[p:])]

        weights = np.r_[model.weights[:n], np.zeros(r)]
        whole = Plant(both, model.x, model.u, plant.dt, weights)
        loop, start = Pencil.of(model, self.gain), np.r_[start, np.zeros(r)]
        run = trial.run(whole, loop, start, duration, longest, most)
        return dataclasses.replace(run, inputs=run.inputs[:p])

    def _disturbed(self, B: Array, K: Array, muted: Array, others: Array, first: int) -> Loop:
        """Evaluate impulses along ``B`` alone. The plant's inputs begin at the column ``first``."""
        model, cost, p = self.model, self.cost, self.plant.n_inputs
        B, gain = np.hstack([B, _MUTED * muted]), np.vstack([K, others / _MUTED])
        prices = np.zeros((p, len(gain)))
        prices[:, first : first + p] = np.eye(p) * (_MUTED if first else 1.0)
        r = len(B) - self.plant.n_states
        C = sp.hstack([sp.csr_array(cost.C), sp.csr_array((cost.C.shape[0], r))], format="csr")
        N = scipy.linalg.block_diag(cost.N, np.zeros((r, 0))) if r else cost.N
        wider = Cost(C, cost.Q, N @ prices, prices.T @ cost.R @ prices)
        return pose(dataclasses.replace(model, B=B, u=np.zeros(len(gain))), wider).loop(gain)


def _decay_rate(values: Array, dt: float) -> float:
    """Return the worst eigenvalue's decay per unit of time; 0 if rounding hides its sign."""
    if not values.size or (dt and values[0] == 0):
        return math.inf
    if dt:
        return 0.0 if abs(abs(values[0]) - 1) < 1e-13 else -math.log(abs(values[0])) / dt
    return 0.0 if abs(values[0].real) < 1e-13 * np.abs(values).max() else -float(values[0].real)
