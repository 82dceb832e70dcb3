"""Choose the step of the difference quotients, by comparing the answers at several."""

from __future__ import annotations

import math

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.check.probe import DOUBLE, SINGLE, Probe, rms
from ctrlsim.inference.protocol.session import Asking

_RATIO = 7.7
"""Between the steps of neighbouring rungs. With a power of 2, both would round alike."""
_LOWEST, _HIGHEST = 1e-14, 1.0
_LONG = 3e-4
"""The slope must hold up to this step. Below it, an inner tolerance can hide part of the slope."""


class Ladder:
    """The closed loop's answers in one random direction, at steps that differ by `_RATIO`.

    The rungs have alternating signs. Noise makes neighbours disagree at short steps, curvature at
    long ones, and a kink at all.
    """

    def __init__(self, probe: Probe, K: Array | None) -> None:
        self.probe, self.origin, session = probe, probe.step, probe.session
        v = session.rng.choice([-1.0, 1.0], probe.size) * session.rng.uniform(0.5, 1.4, probe.size)
        # The long step must not take a small positive state below zero.
        room = probe.magnitudes / (10 * _LONG * probe.scale)
        self.v = v * np.where(room > 1e-3, np.minimum(room, 1.0), 1.0)
        self.u = -probe.gain(K) @ self.v
        self.answers: dict[int, Array] = {}
        pushes = np.abs(self.u) / rms(self.v)
        felt = pushes > 0
        self._lost = float(
            np.max(1e3 * DOUBLE * np.abs(session.u_ss[felt]) / pushes[felt], initial=0.0)
        )
        """Below this step, part of the feedback is lost in ``u_ss + du``."""
        # Nor may it reach an actuator's limit, which is no fault of the slope.
        hardest = float(np.max(pushes / np.maximum(np.abs(session.u_ss), 1.0)))
        # But an input that is held in single precision must feel it.
        coarse = (
            float(np.min(100 * SINGLE * np.abs(session.u_ss[felt]) / pushes[felt], initial=1e9))
            if felt.any()
            else 0.0
        )
        long = max(_LONG / max(1.0, hardest / 10), min(max(10 * self._lost, coarse), 0.1))
        self._long = max(1, round(math.log(long / self.origin, _RATIO)))

    def response(self, j: int) -> Asking[Array]:
        """Return the quotient at rung ``j``."""
        if j not in self.answers:
            self.answers[j] = yield from self._quotient((-1) ** j * self._step(j))
        return self.answers[j]

    def choose(self, thorough: bool) -> Asking[None]:
        """Set the probe's step and its error. Unless ``thorough``, a fair step will do."""
        probe = self.probe
        if probe.options.perturbation is not None or (probe.searched and not thorough):
            yield from self._measure(0)
            probe.error = self._error(0) / 3
            return
        if not thorough and (yield from self._is_fair()):
            return
        yield from self._scan()
        best = min(self._rungs(), key=self._error)
        rivals = [j for j in self._rungs() if self._disagree(best, j)]
        if rivals:
            short, best = sorted([best, min(rivals, key=self._error)])
            best = yield from self._climb(best)
            if not (yield from self._is_a_staircase(short, best)):
                probe.shorter = self._step(short - 0.5), self._error(short) / 3
        probe.step, probe.error = self._step(best - 0.5), self._error(best) / 3
        probe.searched = True
        if thorough and not probe.central:
            yield from self._try_central(best)

    def _is_fair(self) -> Asking[bool]:
        """Compare the usual step with a long one on both sides, which is nearly exact."""
        probe, short = self.probe, (yield from self.response(0))
        ahead = yield from self.response(self._long)
        behind = yield from self._quotient((-1) ** (self._long + 1) * self._step(self._long))
        probe.error = rms(short - (ahead + behind) / 2) + probe.precision * rms(short)
        if probe.error > (1e-6 * max(1.0, rms(short)) if probe.session.dt else 1e-11 * rms(short)):
            return False
        if probe.error > 1e-10 * rms(short) and not probe.rounding and self._step(-3) > self._lost:
            # At a steady state of 0 that is curvature, and a shorter step may cost no digits.
            yield from self._measure(-2)
            if self._error(-2) + rms(self.answers[-2] - short) / 100 < probe.error / 5:
                probe.step, probe.error = self._step(-2), self._error(-2)
        return True

    def _scan(self) -> Asking[None]:
        """Go down until rounding rules, and up to the long step or until the error has a valley."""
        probe, j = self.probe, 0
        yield from self._measure(0)
        falling = self._share(0) < 0.02
        while self._error(j) > 100 * probe.precision * rms(self.answers[j]):
            lowest = max(_LOWEST, 30 * probe.rounding, 0.0 if falling else 10 * probe.precision)
            if self._step(j - 2) < max(lowest, self._lost):
                break
            yield from self._measure(j - 1)
            if self._error(j - 1) > self._error(j) / 2:
                if falling and j:
                    break
                falling = False
            j -= 1
        j, top = 0, self._long
        while self._step(j + 1) <= _HIGHEST:
            best = min(self._rungs(), key=self._error)
            exact = self._error(best) <= 100 * probe.precision * rms(self.answers[best])
            if j >= top and (exact or (best < j and self._share(best) < 0.02)):
                break
            j += 1
            yield from self._measure(j)
            # Curvature grows by a power of the ratio from rung to rung. After a jump, look on.
            if j <= self._long and self._error(j) > max(
                1e3 * self._error(j - 1), 1e-7 * rms(self.answers[j])
            ):
                top = max(top, j + 4)

    def _climb(self, j: int) -> Asking[int]:
        """Go up from a rung for as long as the error falls."""
        yield from self._measure(j)
        while self._step(j + 1) <= _HIGHEST:
            yield from self._measure(j + 1)
            if self._error(j + 1) >= self._error(j):
                break
            j += 1
        return j

    def _disagree(self, best: int, j: int) -> bool:
        """Tell whether two rungs each agree with their neighbour, and not with each other."""
        gap, errors = rms(self.answers[best] - self.answers[j]), self._error(best) + self._error(j)
        # In noise, two short steps can agree by chance.
        return gap > (5 if j > best else 100) * errors and gap > 1e-7 * rms(self.answers[best])

    def _is_a_staircase(self, short: int, long: int) -> Asking[bool]:
        """Tell rounding in the plant, which flattens short steps everywhere, from a real bend."""
        start, width = self._step(min(long, self._long + 1)), self._step(short)
        here, there = (yield from self._quotient(start)), (yield from self._quotient(start + width))
        if self.probe.bounded:
            return False
        slope = ((start + width) * there - start * here) / width
        miss, gap = (rms(other - self.answers[long]) for other in (slope, self.answers[short]))
        return miss > max(0.8 * gap, 5 * self._error(long))

    def _try_central(self, best: int) -> Asking[None]:
        """Query on both sides, which cancels most curvature, if that is far more accurate."""
        probe = self.probe
        forward = probe.step, probe.error
        if not probe.error or probe.shorter or self._step(best + 1) > _HIGHEST:
            return
        for j in (best - 1, best + 1):
            yield from self._measure(j)
        # Both sides would also cancel a kink, which shows as an error that is alike at all steps.
        below, above = (self._error(best + j) / self._error(best) for j in (-1, 1))
        if not (min(below, above) > 1.2 and below * above > _RATIO):
            return
        probe.central, self.answers = True, {}
        j = yield from self._climb(best)
        probe.step, probe.error = self._step(j - 0.5), self._error(j) / 3
        if probe.error > forward[1] / 3:
            probe.central, (probe.step, probe.error) = False, forward

    def _quotient(self, step: float) -> Asking[Array]:
        return (yield from self.probe.apply(self.v, self.u, step / self.probe.step))

    def _measure(self, j: int) -> Asking[None]:
        yield from self.response(j)
        yield from self.response(j - 1)

    def _rungs(self) -> list[int]:
        return sorted(j for j in self.answers if j - 1 in self.answers)

    def _step(self, j: float) -> float:
        return self.origin * _RATIO**j

    def _error(self, j: int) -> float:
        """How far rung j and the one below disagree, and what they miss that a long step shows."""
        upper, lower, longest = (self.answers[i] for i in (j, j - 1, max(self.answers)))
        missed = rms(longest * ((upper == 0) & (lower == 0)))
        return rms(upper - lower) + missed + self.probe.precision * rms(upper)

    def _share(self, j: int) -> float:
        return self._error(j) / (rms(self.answers[j]) or 1e-300)
