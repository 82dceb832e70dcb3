"""Choose the probe's scales and step from the plant's own answers."""

from __future__ import annotations

import math

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.errors import PlantError
from ctrlsim.inference.probe import SINGLE, Probe, rms
from ctrlsim.inference.session import Asking

_STEP = 7e-8
"""About the square root of the rounding in a solver that loses a digit or two."""
_RATIO = 7.7
"""Between the steps of neighbouring rungs. With a power of 2, both would round alike."""
_LOWEST, _HIGHEST = 1e-14, 1.0


class Unmeasurable(Exception):
    """No step shows the plant's linearisation. The message says why."""


def confirm_steady(probe: Probe) -> Asking[None]:
    """Query the steady state, refuse one that is not steady, and note the plant's noise."""
    session = probe.session
    probe.baseline = (yield from session.query(session.x_ss, session.u_ss)).y
    probe.notice(probe.baseline)
    drift = (probe.baseline - probe.rest)[probe.active] / probe.scale
    worst = float(np.abs(drift).max())
    if worst > 1e-10 and not probe.options.driven:
        again = (yield from session.query(session.x_ss, session.u_ss)).y
        scatter = (again - probe.baseline)[probe.active]
        probe.noise = rms(scatter / probe.scale) * probe.scale if scatter.any() else 0.0
    tolerance = max(1e-6, 100 * probe.precision, 1e-3 * probe.options.driven)
    if worst > tolerance + 100 * rms(probe.noise / probe.scale):
        rate = 1.0
        if not session.dt and not probe.options.driven:
            # A derivative is small or large only beside the plant's own rates.
            signs = session.rng.choice([-1.0, 1.0], probe.size)
            rate = 1e-2 * rms((yield from probe.apply(signs, np.zeros_like(session.u_ss))))
        if worst > tolerance * max(rate, 1.0):
            raise _not_steady(probe, int(probe.active[np.argmax(np.abs(drift))]))
    if probe.options.perturbation is None:
        # What is left of a derivative at rest shows the rounding in its large terms.
        rounding = max(probe.rounding, 0.0 if session.dt else min(rms(drift), 1e-10))
        shortest = math.sqrt(SINGLE) if probe.precision == SINGLE else _STEP
        probe.step = min(0.1, max(shortest, math.sqrt(rounding)))


def calibrate(probe: Probe, K: Array | None) -> Asking[None]:
    """Fit the probe to the closed loop: which states count, their sizes, and the step."""
    if K is not None and np.delete(K, probe.active, axis=1).any():
        probe.activate(np.ones(K.shape[1], bool))
    ladder = yield from _balance(probe, K)
    yield from ladder.choose(thorough=False)
    if not (yield from _algebraic_states_are_idle(probe)):
        probe.activate(np.ones(probe.session.x_ss.size, bool))
        yield from calibrate(probe, K)


def search_step(probe: Probe, K: Array | None) -> Asking[None]:
    """Look for the most accurate step, where a fair one was not good enough."""
    yield from _Ladder(probe, K).choose(thorough=True)


def _not_steady(probe: Probe, state: int) -> PlantError:
    session, answer = probe.session, probe.baseline[state]
    if session.dt:
        found = f"moves state {state} from {session.x_ss[state]:.9g} to {answer:.9g}"
        hint = " If f returns a derivative, pass dt=0."
    else:
        found = f"gives state {state} the derivative {answer:.6g}, not 0"
        hint = " If f returns the next state, pass its sampling time as dt."
    return PlantError(
        f"x_ss and u_ss are not a steady state: query 1, f(x_ss, u_ss), {found}. "
        f"Correct them; ctrlsim.trim finds a steady state.{hint}"
    )


def _balance(probe: Probe, K: Array | None) -> Asking[_Ladder]:
    """Raise the sizes of states that answer far more strongly than the rest, while that helps."""
    ladder = _Ladder(probe, K)
    answer = yield from ladder.response(0)
    if ladder.origin != probe.step:
        # That answer was the first to show single precision.
        return (yield from _balance(probe, K))
    for _ in range(12):
        sizes = np.abs(answer)
        usual = float(np.quantile(sizes[sizes > 0], 0.25, method="lower")) if sizes.any() else 0.0
        usual = 1.0 if probe.session.dt else usual
        if rms(answer) <= 10 * usual:
            break
        before = probe.scale
        probe.rescale(before * np.maximum(1.0, sizes / usual))
        trial = _Ladder(probe, K)
        calmer = yield from trial.response(0)
        if not rms(calmer) < rms(answer) / 2:
            probe.scale = before
            break
        ladder, answer = trial, calmer
    return ladder


def _algebraic_states_are_idle(probe: Probe) -> Asking[bool]:
    """Test what a weight of 0 claims. A state that the check left out could be unstable."""
    session = probe.session
    direction = session.rng.standard_normal(session.x_ss.size)
    direction[probe.active] = 0.0
    if probe.algebraic_confirmed or not direction.any():
        return True
    size = max(rms(session.x_ss[direction != 0]), float(np.median(probe.scale)))
    dx = direction * size * max(probe.step, 1e-3)
    dx *= probe.allowed(dx, np.zeros_like(session.u_ss))
    change = (yield from session.query(session.x_ss + dx, session.u_ss)).y - probe.baseline
    rate = 0.0 if session.dt else float(change @ dx / (dx @ dx))
    rest = change - rate * dx
    # A continuous plant may pull its algebraic states back, all at one rate.
    probe.algebraic_confirmed = bool(
        (session.dt or rate < 0 or not change.any())
        and rms(rest[direction != 0]) <= 1e-6 * (abs(rate) or 1.0) * rms(dx) + 10 * rms(probe.noise)
        and rms(change[probe.active] / probe.scale) <= 10 * probe.error * probe.step
    )
    return probe.algebraic_confirmed


class _Ladder:
    """The closed loop's answers in one random direction, at steps that differ by `_RATIO`.

    Rung ``j`` has the step ``probe.step * _RATIO**(j + 1/2)``, with alternating sign. Noise makes
    neighbours disagree at small steps, curvature at large ones, and a kink at all.
    """

    def __init__(self, probe: Probe, K: Array | None) -> None:
        self.probe, self.origin = probe, probe.step
        rng = probe.session.rng
        self.v = rng.choice([-1.0, 1.0], probe.size) * rng.uniform(0.5, 1.4, probe.size)
        self.u = -probe.gain(K) @ self.v
        self.answers: dict[int, Array] = {}

    def response(self, j: int) -> Asking[Array]:
        if j not in self.answers:
            factor = (-1) ** j * self._step(j) * math.sqrt(_RATIO) / self.probe.step
            self.answers[j] = yield from self.probe.apply(self.v, self.u, factor)
        return self.answers[j]

    def choose(self, thorough: bool) -> Asking[None]:
        """Set the probe's step and its error."""
        probe = self.probe
        yield from self._measure(0)
        if not (self.answers[0].all() and self.answers[-1].all()):
            # A state that does not answer may have lost its step to rounding. A long step tells.
            yield from self.response(max(1, math.floor(math.log(3e-3 / self.origin, _RATIO))))
        fair = 1e-6 * max(1.0, self._gain(0)) if probe.session.dt else 1e-11 * self._gain(0)
        best = 0
        if probe.options.perturbation is not None:
            probe.searched = True
        elif thorough or not (probe.searched or self._error(0) <= fair):
            best = yield from self._search()
            probe.searched = True
        probe.step, probe.error = self._step(best), self._error(best) / 3
        if thorough and probe.options.perturbation is None and not probe.central:
            yield from self._try_central(best)

    def _search(self) -> Asking[int]:
        """Return the best rung. Short steps come first, since a long one may pass over a bend."""
        probe, j, falling = self.probe, 0, self._share(0) < 0.02
        while self._error(j) > self._floor(j):
            lowest = _LOWEST if falling else max(_LOWEST, 10 * probe.precision)
            if self._step(j - 1) < max(lowest, 30 * probe.rounding):
                break
            yield from self._measure(j - 1)
            if self._error(j - 1) > self._error(j) / 2:
                if falling and j:
                    return min(j, j - 1, key=self._error)
                falling = False
            j -= 1
        if falling and j:
            return j
        j = 0
        while self._step(j + 1) * _RATIO**0.5 <= _HIGHEST and self._error(j) > self._floor(j):
            j += 1
            yield from self._measure(j)
            if self._share(j - 1) < 0.02 and self._error(j) > self._error(j - 1):
                break
        high = min((j for j in self._rungs() if j >= 0), key=self._error)
        low = min((j for j in self._rungs() if j <= 0), key=self._error)
        gap = rms(self.answers[low] - self.answers[high])
        if self._share(low) < 1e-3 and gap > 30 * (self._error(low) + self._error(high)):
            raise Unmeasurable(
                f"The plant has one slope at a relative step of {self._step(low):.0e} and another "
                f"at {self._step(high):.0e}, so its linearisation is ambiguous. Choose the step "
                "with perturbation=."
            )
        return min(low, high, key=self._error)

    def _try_central(self, best: int) -> Asking[None]:
        """Query on both sides, which cancels most curvature, if that is far more accurate."""
        probe = self.probe
        forward = probe.step, probe.error
        if not probe.error or self._step(best + 1) * _RATIO**0.5 > _HIGHEST:
            return
        for j in (best - 1, best + 1):
            yield from self._measure(j)
        # Both sides would also cancel a kink, which shows as an error that is alike at all steps.
        below, above = (self._error(best + j) / self._error(best) for j in (-1, 1))
        if not (min(below, above) > 1.2 and below * above > _RATIO):
            return
        probe.central, self.answers, j = True, {}, best
        yield from self._measure(j)
        while self._step(j + 1) * _RATIO**0.5 <= _HIGHEST:
            yield from self._measure(j + 1)
            if self._error(j + 1) >= self._error(j):
                break
            j += 1
        probe.step, probe.error = self._step(j), self._error(j) / 3
        if probe.error > forward[1] / 3:
            probe.central, (probe.step, probe.error) = False, forward

    def _measure(self, j: int) -> Asking[None]:
        yield from self.response(j)
        yield from self.response(j - 1)

    def _rungs(self) -> list[int]:
        return sorted(j for j in self.answers if j - 1 in self.answers)

    def _step(self, j: int) -> float:
        return self.origin * _RATIO**j

    def _gain(self, j: int) -> float:
        return rms(self.answers[j])

    def _floor(self, j: int) -> float:
        return 100 * self.probe.precision * self._gain(j)

    def _error(self, j: int) -> float:
        """How far rung j and the one below disagree, and what they miss that a long step shows."""
        upper, lower, longest = (
            self.answers[j],
            self.answers[j - 1],
            self.answers[max(self.answers)],
        )
        missed = rms(longest * ((upper == 0) & (lower == 0)))
        return rms(upper - lower) + missed + self.probe.precision * rms(upper)

    def _share(self, j: int) -> float:
        return self._error(j) / (self._gain(j) or 1e-300)
