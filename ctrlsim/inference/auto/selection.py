"""Choose the controller of a plant whose whole Jacobian is known."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ctrlsim._checks import Array
from ctrlsim.inference.auto import tuning
from ctrlsim.inference.auto.margins import margins, thinness
from ctrlsim.inference.auto.surrogate import Cost, Problem
from ctrlsim.inference.check.robustness import Loop
from ctrlsim.inference.check.scaling import coupled_sizes
from ctrlsim.inference.check.study import Outcome
from ctrlsim.inference.check.unreached import Unreached
from ctrlsim.inference.check.whole import Judge
from ctrlsim.inference.law import Law
from ctrlsim.inference.sensors.choice import Sensors
from ctrlsim.inference.sensors.output import Compensation
from ctrlsim.numerics.stability import Region


@dataclass(frozen=True)
class Candidate:
    """A gain in the probe's coordinates, or a controller on sensors, and how it fares."""

    gain: Array
    law: Law | None
    outcome: Outcome
    margins: Array | None
    decay: float
    failures: int
    """On how many of the slopes seen the loop is unstable."""

    @property
    def passes(self) -> bool:
        """Whether its verdict is as good as the plant allows."""
        return self.outcome.verdict in ("verified", "marginal")


class Selector:
    """Tries LQR in several units and strengths, and keeps the soundest result."""

    def __init__(self, judge: Judge, cost: Cost | None, sensors: int | Sensors | None) -> None:
        self.judge, self.probe, self.cost, self.sensors = judge, judge.probe, cost, sensors
        self.region, self.slopes = judge.region, judge.slopes
        self._lost, self._earlier = judge.lost, list[Candidate]()

    def best(self) -> Candidate:
        """Return no feedback where none is needed, or else the first sound controller."""
        idle = self._tried(np.zeros(self.slopes.B.T.shape), None)
        if idle.passes and self.cost is None:
            return idle
        weights = self._weights()
        tried = [c for Q, R in weights for c in self._candidates(self.slopes.J, Q, R)]
        # LQR in the plant's own units is the yardstick. Another's pace counts only if far better.
        paces = [c.decay / (tuning.SURE if i > 1 else 1) for i, c in enumerate(tried) if c.passes]
        pace = max(paces, default=0.0) * tuning.KEPT_PACE

        def sound(c: Candidate) -> bool:
            return c.passes and (
                self.cost is not None or (c.decay >= pace and not thinness(c.margins))
            )

        if not any(map(sound, tried)) and self.cost is None:
            for candidate in self._variations(weights, any(c.passes for c in tried)):
                tried.append(candidate)
                if sound(candidate):
                    break
        if self._lost.count and not any(c.passes for c in tried):
            # What the errors could hide from the inputs may be within their reach after all.
            self._lost = Unreached(self._lost.left[:, :0], np.eye(self.probe.size))
            self._earlier = tried
            return self.best()
        if passing := [c for c in tried if c.passes]:
            return min(passing, key=lambda c: (not sound(c), c.decay < pace, thinness(c.margins)))
        return min(self._earlier + tried or [idle], key=lambda c: (c.failures, c.outcome.strain))

    def _weights(self) -> list[tuple[Array, Array]]:
        """Return ``(Q, R)`` in the states' scales, in the plant's units, and in balanced ones."""
        probe, A, B = self.probe, self.slopes.A, self.slopes.B
        if self.cost is not None:
            Q = self.cost.projected(probe, np.eye(probe.size))
            least = np.linalg.norm(Q, 2) or np.linalg.norm(self.cost.R, 2)
            return [(Q + tuning.ROUNDING * least * np.eye(len(Q)), self.cost.R)]
        room = probe.room.min(axis=0)
        own = (
            np.eye(probe.size),
            np.diag(np.where(np.isfinite(room), room, probe.input_scale) ** -2),
        )
        if np.isfinite(room).any():
            return [own]
        sizes = coupled_sizes(probe, A)
        moves = np.abs(np.linalg.eigvals(A) - self.region.edge)
        rate = float(np.median(moves[moves > 0])) if moves.any() else 0.0
        rate = min(rate, 1.0) if self.region.dt else rate
        rate = rate if rate > tuning.NO_MOTION else tuning.INTEGRATOR_RATE
        effects = np.linalg.norm(B / sizes[:, None], axis=0)
        balanced = np.diag(sizes**-2), np.diag(np.where(effects > 0, effects / rate, 1.0) ** 2)
        return [own, (np.diag(probe.scale**2), np.eye(len(room))), balanced]

    def _variations(self, weights: list[tuple[Array, Array]], passed: bool) -> Iterator[Candidate]:
        """Yield gentler and harder gains, and those for the slopes at other steps."""
        for J in [self.slopes.J, *([] if passed else self.slopes.rivals)]:
            for price in (1.0, *tuning.PRICES):
                for Q, R in weights[::2]:
                    if price != 1 or J is not self.slopes.J:
                        yield from self._candidates(J, Q, price * R)
        for Q, R in weights[::2]:
            # Cheap inputs do not help a slow mode that they barely move. Asking for decay does.
            for share in tuning.HASTES:
                yield from self._candidates(self.slopes.J, Q, R, share)

    def _candidates(self, J: Array, Q: Array, R: Array, haste: float = 0.0) -> Iterator[Candidate]:
        lost, n, region = self._lost, len(J), self.region
        V, rate = lost.rest, float(np.abs(J[:, :n]).max()) or 1.0
        A, B = V.T @ J[:, :n] @ V, V.T @ J[:, n:]
        if haste and len(A):
            usual = min(
                float(np.median(np.abs(np.linalg.eigvals(A) - region.edge))),
                1.0 if region.dt else np.inf,
            )
            region = region.moved(-haste * usual)
        problem = Problem(A, B, V.T @ Q @ V, R, region, rate, V, np.eye(len(R)), len(A))
        with suppress(np.linalg.LinAlgError, ValueError):
            if self.sensors is None:
                yield self._tried(problem.gain() + self._beside(J, problem), None)
                return
            for noise in tuning.SENSOR_NOISES:
                law = Compensation(self.probe, problem, self.sensors, noise).law()
                yield (candidate := self._tried(self.probe.gain(law.gain), law))
                if candidate.passes and not thinness(candidate.margins):
                    return

    def _beside(self, J: Array, problem: Problem) -> Array | float:
        """Return the gain on the neutral quantities that lets them be, at the least input.

        So a robot does not lean against its place on the ground, which it cannot change.
        """
        W, V, n = self._lost.left, self._lost.rest, len(J)
        if not (W.size and V.size):
            return 0.0
        own, turn = scipy.linalg.schur(W.T @ J[:, :n] @ W, "complex")
        drive, k = V.T @ J[:, :n] @ W @ turn, V.shape[1]
        sizes = self.probe.input_scale * tuning.IDLE_PRICE
        Y, U = np.zeros(drive.shape, complex), np.zeros((len(sizes), len(own)), complex)
        for j in range(len(own)):
            pencil = np.hstack([problem.A - own[j, j] * np.eye(k), problem.B * sizes])
            both = np.linalg.lstsq(pencil, Y[:, :j] @ own[:j, j] - drive[:, j])[0]
            Y[:, j], U[:, j] = both[:k], both[k:] * sizes
        return -((U + problem.regulator[0] @ Y) @ turn.conj().T).real @ W.T

    def _tried(self, gain: Array, law: Law | None) -> Candidate:
        outcome, loop, region = self.judge.judge(gain), Loop(self.slopes.J, gain), self.region
        p, skipped = self.slopes.B.shape[1], self.judge.lost.count

        def decay(J: Array) -> float:
            excess = np.sort(Region(region.dt).excess(Loop(J, gain).eigenvalues))[::-1]
            return -float(excess[skipped]) if skipped < len(excess) else math.inf

        B = np.vstack([self.slopes.B, np.zeros((len(gain) - p, p))])
        found = margins(loop.M, B, gain[:p], region.dt) if gain.any() else None
        own = decay(self.slopes.J)
        failures = sum(decay(J) <= 0 for J in self.slopes.rivals) + 2 * (own <= 0)
        return Candidate(gain, law, outcome, found, own, failures)
