"""Try a gain on the nonlinear plant."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.linalg as la

from ctrlsim._checks import Array
from ctrlsim.analysis.spectrum.pencil import Pencil, Solve
from ctrlsim.errors import PlantError
from ctrlsim.numerics.differences import DENSE_LIMIT
from ctrlsim.plant import Plant

_Steps: TypeAlias = Iterator[tuple[float, Array]]
_BLOW_UP, _RECOVERED = 1e6, 0.05  # times the first distance


@dataclass(frozen=True, eq=False)
class Trial:
    """A closed-loop run: its times, the distance from ``x_ss``, and ``u − u_ss`` as columns."""

    t: Array
    distance: Array
    inputs: Array
    failed: bool

    def outcome(self, decay_rate: float) -> str:
        """Say in a word or three how the run ended, given the linearised loop's decay rate."""
        if self.failed:
            return "diverges"
        end = self.t[-1]
        last = self.distance[self.t >= 0.75 * end].max()
        earlier = self.distance[self.t >= 0.5 * end].max()
        if decay_rate <= 0:
            return "leaves" if last > self.distance[0] else "undecided"
        if self.distance[self.t >= 0.9 * end].max() <= _RECOVERED * self.distance[0]:
            return "recovers"
        # Over a quarter of the run, ask for a fifth of the decay that the linearisation promises.
        if last <= earlier * math.exp(-min(0.05 * decay_rate * end, 0.5)) and end > 0:
            return "decays"
        return "does not settle" if decay_rate * end > 4 else "undecided"


def run(
    plant: Plant, loop: Pencil, start: Array, duration: float, longest: float, most_steps: float
) -> Trial:
    """Run the plant under the loop's gain, from the deviation ``start``.

    A run that has not recovered after ``duration`` goes on, but not beyond ``longest``.
    """
    root = np.sqrt(plant.weights)
    steps = (
        _sampled(plant, loop.K, start) if plant.dt else _integrated(plant, loop, start, duration)
    )
    rows: list[tuple[float, float, Array]] = []
    failed, end = False, duration
    try:
        with np.errstate(all="ignore"):
            for t, x in steps:
                rows.append((t, float(la.norm(root * x, check_finite=False)), -loop.K @ x))
                failed = not rows[-1][1] <= _BLOW_UP * rows[0][1]
                if rows[-1][1] > _RECOVERED * rows[0][1]:
                    end = min(max(duration, 1.2 * t), longest)
                if failed or t >= end * (1 - 1e-12) or len(rows) > most_steps:
                    break
    except PlantError:
        failed = True  # the state has left the region where the simulator works
    times, distances, inputs = zip(*rows, strict=True)
    return Trial(np.array(times), np.array(distances), np.array(inputs).T, failed)


def _sampled(plant: Plant, K: Array, x: Array) -> _Steps:
    for count in itertools.count():
        yield count * plant.dt, x
        x = plant(plant.x_ss + x, plant.u_ss - K @ x) - plant.x_ss


def _integrated(plant: Plant, loop: Pencil, x: Array, duration: float) -> _Steps:
    """Step by ROS2 (Verwer and others, 1999), which has order 2 with any Jacobian.

    So the steady state's Jacobian serves throughout, with the gain as a low-rank term, and steps
    that are powers of two share their sparse factors.
    """
    gamma, root = 1 - math.sqrt(0.5), np.sqrt(plant.weights)
    tolerance = 1e-3 if loop.n <= DENSE_LIMIT else 1e-2
    floor = 1e-4 * la.norm(root * x)

    @functools.lru_cache(6)
    def implicit(h: float) -> Solve:
        if loop.matrix_free:
            return lambda b: b
        solve = loop.closed(loop.factor(1 / (gamma * h)))
        return lambda b: solve(loop.E @ b[:, None])[:, 0] / (-gamma * h)

    def slope(x: Array) -> Array:
        return plant(plant.x_ss + x, plant.u_ss - loop.K @ x)

    longest = duration / 256
    t, h = 0.0, longest / 2**10
    yield t, x
    while True:
        k1 = implicit(h)(slope(x))
        k2 = implicit(h)(slope(x + h * k1) - 2 * k1)
        # Filtered, the estimate overlooks stiff modes, which the step damps as it should.
        error = la.norm(root * implicit(h)(h * (k1 + k2) / 2), check_finite=False)
        allowed = tolerance * max(la.norm(root * x), floor)
        if not error <= allowed:
            h /= 2
            if h < 1e-15 * duration:
                raise PlantError("The state blows up.")
            continue
        t, x = t + h, x + h * (1.5 * k1 + 0.5 * k2)
        yield t, x
        if error < allowed / 6 and h < longest:
            h *= 2
