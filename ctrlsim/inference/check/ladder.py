"""Query the plant along one direction, on both sides, from short steps up to long ones."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterable
from typing import Literal

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.check import profile
from ctrlsim.inference.check import thresholds as limits
from ctrlsim.inference.check.probe import Probe, rms
from ctrlsim.inference.protocol.session import Asking


class Ladder:
    """The plant's answers at ``x_ss ± h v`` and ``u_ss ± h u``, for ``v`` in the probe's scales.

    Attributes
    ----------
    end : {"top", "curvature", "limit", "failure"}
        Why the steps go no higher.
    one_sided : bool
        Whether the plant fails on one side at all steps, so that the other stands in for it.
    """

    def __init__(self, probe: Probe, v: Array, u: Array, top: float = limits.TOP) -> None:
        self.probe, self.v, self.u = probe, v, u
        self.top = self._allowed(probe.options.perturbation or top)
        self.end: Literal["top", "curvature", "limit", "failure"] = "top"
        self.one_sided = self.careful = False
        self.dead_bands = True
        self.least_roughness: Array | float = 0.0
        self.most_roughness: Array | float = math.inf
        self._answers: dict[float, tuple[Array, Array]] = {}
        self._ceiling, self._rough_until = math.inf, 0.0
        self.scale = probe.scale

    @property
    def steps(self) -> list[float]:
        """The steps that count, in order."""
        return sorted(h for h in self._answers if h <= self._ceiling)

    @property
    def usable(self) -> bool:
        """Whether there are enough answers for a profile."""
        return len(self.steps) >= 3

    @property
    def slept(self) -> bool:
        """Whether the short steps were found to miss the slope."""
        return self._rough_until > 0

    @property
    def motion(self) -> float:
        """The size beside which the slope's flaws are large or small."""
        return max(rms(self.rungs().motion), self.probe.motion * rms(self.v)) or 1e-300

    @property
    def resolution(self) -> float:
        """The shortest step that still moves every state and input that it is meant to."""
        session = self.probe.session
        rest = np.r_[session.x_ss[self.probe.active], session.u_ss]
        moves = np.r_[self.v * self.scale, self.u]
        shares = np.abs(rest[moves != 0] / moves[moves != 0])
        return max(limits.LOWEST, 30 * self.probe.precision * float(shares.max(initial=0.0)))

    def unexplained_roughness(self) -> Array:
        """Mark the states that are rougher at the shortest step than rounding and noise explain."""
        rungs = self.rungs()
        passed_on = np.abs(rungs.odd[0]) * (self.resolution / 30 + rungs.precision * rungs.steps[0])
        rounding = rungs.rounding + passed_on + self.probe.precision * rungs.steps[0] * self.motion
        return profile.misfits(rungs)[0] > limits.LOST_DIGITS * rounding

    def roughness(self) -> tuple[Array, Array]:
        """Return each state's roughness that stays at all steps, and the error of its digits.

        About a steady state of 0, rounding shrinks with the step.
        """
        found, rungs = self.profile(), self.rungs()
        digits = self.probe.precision * (np.abs(found.slope) + rms(found.slope))
        if (
            self.resolution > limits.LOWEST
            or self.unexplained_roughness().any()
            or found.stuck.any()
        ):
            return found.roughness, digits
        return rungs.rounding, digits + (found.roughness - rungs.rounding) / rungs.steps[0]

    def rungs(self) -> profile.Rungs:
        """Return the answers."""
        probe, steps = self.probe, self.steps
        ahead, behind = (np.array([self._answers[h][side] for h in steps]) for side in (0, 1))
        rounding = np.maximum(probe.roundings * probe.scale / self.scale, self.least_roughness)
        idle = self.v * bool(probe.session.dt)
        return profile.Rungs(
            np.array(steps),
            ahead,
            behind,
            idle,
            rounding,
            probe.precision,
            self._rough_until,
            self.dead_bands,
            self.most_roughness,
        )

    def profile(self) -> profile.Profile:
        """Return the slope and its flaws."""
        return profile.read(self.rungs(), self.probe.size > limits.DENSE)

    def sides(self, step: float) -> Array:
        """Return the slope on each side at about this step, even if that is beyond a limit."""
        h = min(self._answers, key=lambda h: abs(math.log(h / step)))
        return np.array(self._answers[h]) / [[h], [-h]]

    def tested(self) -> tuple[float, float]:
        """Return the shortest usable step and the longest."""
        steps, floors = self.steps, self.profile().floors
        most = limits.USABLE * self.motion
        usable = [h for h, floor in zip(steps, floors, strict=True) if rms(floor) <= most]
        # Far beyond the scale, the longest step itself has shown what the scale is.
        unit = steps[-1] / limits.TOP if steps[-1] > 2 else 1.0
        return min(usable, default=steps[-1]) / unit, steps[-1] / unit

    def climb(self, careful: bool = False, shortest: float = 0.0) -> Asking[None]:
        """Take the steps of a first look or of a close one, and explain what they show."""
        self.careful |= careful
        if self.probe.options.perturbation:
            yield from self._ascend(self.top * share for share in limits.AROUND_GIVEN)
            return
        steps = [self.top * share for share in (limits.FINE if careful else limits.COARSE)]
        yield from self._ascend(h for h in steps if h >= shortest)
        if not shortest:
            yield from self._descend()
        if careful and self.usable:
            yield from self._explain()

    def extend(self, top: float) -> Asking[None]:
        """Go on to a longer step, if nothing has ended the steps."""
        top = self._allowed(top)
        if self.end != "top" or top < 2 * self.top or self.probe.options.perturbation:
            return
        ratio = 2.2 if self.careful and top < 100 * self.top else limits.PLATEAU
        count = math.ceil(math.log(top / self.top, ratio))
        steps, self.top = np.geomspace(self.top, top, count + 1)[1:], top
        yield from self._ascend(steps)
        if self.careful and self.usable:
            yield from self._explain()

    def onset(self) -> int | None:
        """Return the rung at which the slope starts to wander, if it does by more than a trace."""
        sizes = np.linalg.norm(self.profile().departures, axis=1) / math.sqrt(self.v.size)
        if sizes.sum() <= limits.TRACE * self.motion:
            return None
        return int(np.argmax(sizes >= 0.02 * sizes.max()))

    def _allowed(self, step: float) -> float:
        return step * self.probe.allowed(step * self.probe.embed(self.v), step * self.u)

    def _ask(self, step: float) -> Asking[Array | None]:
        change = yield from self.probe.change(self.v * self.scale / self.probe.scale, self.u, step)
        return None if change is None else change * self.probe.scale / self.scale

    def _take(self, step: float) -> Asking[bool]:
        """Add a rung. Return False if the plant fails there."""
        if step in self._answers:
            return True
        ahead, behind = (yield from self._ask(step)), (yield from self._ask(-step))
        if ahead is None or behind is None:
            # At the edge of the plant's domain, no step however short has two sides.
            at_edge = self.one_sided or (step <= limits.USUAL_STEP**2 and not self._answers)
            side = ahead if behind is None else -behind
            if side is None or not at_edge:
                return False
            ahead, behind, self.one_sided = side, -side, True
        self._answers[step] = ahead, behind
        return True

    def _ascend(self, steps: Iterable[float]) -> Asking[None]:
        for wanted in steps:
            while wanted not in self._answers and wanted <= self._ceiling:
                below = [h for h in self.steps if h < wanted]
                step = min(wanted, self._linear_range(below))
                if any(1 / 1.3 < wanted / h < 1.3 for h in self._answers):
                    break
                if step < wanted and step < 1.5 * below[-1]:
                    self.end, self._ceiling = "curvature", below[-1]
                elif not (yield from self._take(step)):
                    yield from self._retreat(step, below)

    def _retreat(self, failed: float, below: list[float]) -> Asking[None]:
        """End the ladder below a step that failed, unless one side fails at all steps."""
        step = failed
        for _ in range(limits.MOST_RETREATS):
            step *= math.sqrt(limits.RETREAT) if below else limits.RETREAT**2
            if (below and step < 2 * below[-1]) or (yield from self._take(step)):
                break
        if not self.one_sided or failed in self._answers or below:
            self.end, self._ceiling = "failure", step

    def _linear_range(self, below: list[float]) -> float:
        """Return the step at which the curvature seen so far would end the linear range."""
        if len(below) < 2:
            return math.inf
        rungs, j = self.rungs(), len(below) - 1
        found = math.inf
        motion = max(rms(rungs.odd[j] - rungs.idle), self.probe.motion * rms(self.v))
        rough = rungs.rounding + (profile.misfits(rungs)[0] if len(rungs.steps) > 2 else 0.0)
        floor = limits.PLATEAU * rms(
            rough / below[max(j - 2, 0)] + rungs.precision * np.abs(rungs.odd[j])
        )

        def grows(sizes: list[float], factors: list[float]) -> bool:
            # Noise, kinks and limits do not grow as a power of the step, over two rungs.
            misses = [
                abs(now - factor * before)
                <= limits.CURVED * now + factor * floor * (before < floor)
                for before, now, factor in zip(sizes, sizes[1:], factors, strict=False)
            ]
            return sizes[-2] > floor and all(misses[-2:])

        evens = [rms(part) for part in rungs.even[: j + 1]]
        if grows(evens, [b / a for a, b in itertools.pairwise(below)]):
            found = limits.CURVED * motion / evens[-1]
        changes = [rms(change) for change in np.diff(rungs.odd[: j + 1], axis=0)]
        if j >= 2 and grows(changes, [_cubic_growth(below, i) for i in range(2, j + 1)]):
            found = min(found, math.sqrt(limits.CURVED * motion / changes[-1]))
        return below[j] * found

    def _descend(self) -> Asking[None]:
        """Look below the shortest step, where what seems noise may be a narrow bend."""
        while 0 < len(self.steps) < 3 and (yield from self._take(self.steps[0] / 7.7)):
            pass
        if not self.usable:
            return
        rungs, odd = self.rungs(), self.unexplained_roughness()
        tried: list[float] = []
        odd &= (rungs.ahead[0] != 0) | (rungs.behind[0] != 0)
        # Noise would swamp a step this short, and a bend of that size lies beyond it.
        missed = profile.misfits(rungs)[0][odd].max(initial=0.0)
        step = min(missed / max(1.0, self.motion), rungs.steps[0]) / limits.PLATEAU
        # No state stays within less than it drifts, and such steps get lost inside a simulator.
        drift = np.abs(self.probe.drift[self.v != 0]).max(initial=0.0) / max(1.0, self.motion)
        lowest = max(limits.PLATEAU * self.resolution, drift)
        while len(tried) < limits.MOST_DESCENTS and step >= lowest:
            tried.append(step)
            if (yield from self._take(step)):
                slope, even = self.rungs().odd[0], self.rungs().even[0]
                differs = odd & (np.abs(slope - rungs.odd[1]) > limits.TRACE * self.motion)
                if not (differs & (slope != 0)).any():
                    break
                differs &= np.abs(even) < limits.USABLE * np.abs(slope)
                if differs.any() and (yield from self._take(step / limits.PLATEAU)):
                    tried.append(step / limits.PLATEAU)
                    gap = np.abs(self.rungs().odd[0] - slope)
                    if (differs & (gap < limits.ROUGH * np.abs(slope - rungs.odd[1]))).any():
                        count = math.ceil(math.log(rungs.steps[0] / step, limits.PLATEAU / 3))
                        yield from self._ascend(np.geomspace(step, rungs.steps[0], count + 2)[1:-1])
                        return
            step = max(step / limits.PLATEAU**2, min(step / 2, lowest))
        for step in tried:
            self._answers.pop(step, None)

    def _explain(self) -> Asking[None]:
        """Find what makes the slope wander, where it is no wander after all."""
        for _ in range(len(limits.FINE)):
            onset, steps = self.onset(), self.steps
            if onset is None:
                return
            gaps = [j for j in range(onset - 1, onset + 1) if steps[j] > 4 * steps[j - 1]]
            if gaps:
                # Steps that are closer together may show a smooth bend.
                for j in gaps:
                    yield from self._take(math.sqrt(steps[j] * steps[j - 1]))
            elif len(steps) - onset < 3 and steps[onset] > 1.15 * steps[onset - 1]:
                yield from self._take(math.sqrt(steps[onset] * steps[onset - 1]))
            elif onset >= 3 and self._has_curved(onset):
                self.end, self._ceiling = "curvature", steps[onset - 1]
            elif onset >= 3 and self._ends_range(onset):
                self.end, self._ceiling = "limit", steps[onset - 1]
            elif self._rough_until < steps[onset] and (yield from self._is_asleep(onset)):
                self._rough_until = 3.5 * steps[onset]
            else:
                return

    def _has_curved(self, onset: int) -> bool:
        """Tell whether the state that wanders most only goes on with a bend that began smoothly."""
        rungs, steps = self.rungs(), self.steps
        i = int(np.argmax(self.profile().departures[onset]))
        slopes = rungs.odd[:, i]
        changes = np.diff(slopes)[onset - 3 : onset]
        laws = changes[:-1] * [_cubic_growth(steps, onset - 1), _cubic_growth(steps, onset)]
        misses, sizes = np.abs(changes[1:] - laws), np.abs(laws) + 1e-300
        plain = np.ptp(slopes[onset - 1 :]) > limits.CURVED * abs(slopes[0] - rungs.idle[i])
        return bool((misses < sizes * [limits.CURVED, 2]).all() and plain)

    def _ends_range(self, onset: int) -> bool:
        steps = self.steps
        if len(steps) - onset < 3:
            return steps[onset] > 0.7 * (self.top if self.end == "top" else steps[-1])
        # A limit on both sides that is far narrower than the range leaves two slopes to bear.
        narrow, sides = steps[onset] < limits.NARROW * steps[-1], self._limit(onset)
        return sides == "one side" or (
            sides == "both sides" and not narrow and not self._may_be_a_solver(onset)
        )

    def _may_be_a_solver(self, onset: int) -> bool:
        """Tell whether a bend on both sides is too slight for a limit of the states alone."""
        rungs = self.rungs()
        (h, top), within = rungs.steps[-2:], rungs.odd[onset - 1]
        change = np.abs((top * rungs.odd[-1] - h * rungs.odd[-2]) / (top - h) - within)
        i = int(np.argmax(change))
        slight = bool(change[i] < limits.PLAIN_LIMIT * abs(within[i] - rungs.idle[i]))
        return not self.u.any() and (slight or self.slept)

    def _limit(self, onset: int) -> str | None:
        wanders = np.abs(self.profile().departures[onset:].sum(axis=0))
        rungs, main = self.rungs(), wanders >= 0.01 * wanders.max()
        part = dataclasses.replace(rungs, ahead=rungs.ahead * main, behind=rungs.behind * main)
        return profile.limit_at(part, onset)

    def _is_asleep(self, onset: int) -> Asking[bool]:
        """Tell whether short steps miss the slope by a dead band, or by rounding inside the plant.

        Rounding flattens short steps everywhere, and a true bend only near the steady state.
        """
        rungs = self.rungs()
        short, long, width = rungs.odd[onset - 2], rungs.odd[-1], float(rungs.steps[onset - 2])
        gap = rms(short - long)
        if rungs.steps[onset] > 0.3 * rungs.steps[-1]:
            return False
        if rungs.steps[onset] < limits.NARROW * rungs.steps[-1]:
            # So far down, what is no clean limit is a tight tolerance.
            flat = onset > 2 and rms(short - rungs.odd[onset - 3]) < limits.TRACE * gap
            if not flat or self._limit(onset) is None:
                return True
        if min(rms(short), rms(short - rungs.idle)) <= 1e-3 * gap:
            return True
        start = float(rungs.steps[-2])
        there = yield from self._ask(start + width)
        return there is not None and rms((there - rungs.ahead[-2]) / width - short) < 0.3 * gap


def _cubic_growth(steps: list[float], j: int) -> float:
    """Return by what factor a cubic term changes the slope more up to rung ``j`` than before."""
    return (steps[j] ** 2 - steps[j - 1] ** 2) / (steps[j - 1] ** 2 - steps[j - 2] ** 2)
