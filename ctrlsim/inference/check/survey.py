"""A first look at the plant, over the whole range of deviations that a verdict is about."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.check import scaling, steadiness
from ctrlsim.inference.check import thresholds as limits
from ctrlsim.inference.check.ladder import Ladder
from ctrlsim.inference.check.probe import Probe, rms
from ctrlsim.inference.protocol.session import Asking
from ctrlsim.numerics.scales import state_scales


@dataclass
class Survey:
    """What steps along random directions showed. Arrays are slopes, in the plant's own units.

    Attributes
    ----------
    ladder : Ladder or None
        The main one; None if the plant failed all along it.
    flaws : dict
        For each cause, the uncertainty of each state's answer, for a deviation of all states and
        inputs by their scales.
    plain : bool
        Whether the plant is smooth and exact over the range, or nearly so.
    tested : (float, float)
        The least and the greatest step, as shares of the scales.
    """

    ladder: Ladder | None
    flaws: dict[str, Array] = field(default_factory=dict)
    plain: bool = True
    tested: tuple[float, float] = (math.nan, math.nan)
    end: str = "top"

    def uncertainty(self, probe: Probe) -> Array:
        """Return the flaws that no choice of step removes, in the probe's coordinates."""
        return sum(self.flaws.values(), np.zeros(probe.size)) / probe.scale

    def note(self, probe: Probe, ladder: Ladder) -> None:
        """Take in a ladder's flaws, for a direction of unit size."""
        found = ladder.profile()
        size = probe.scale / (float(np.abs(ladder.v).max()) or 1.0)
        for cause, flaw in (("tolerance", found.wander), ("kink", found.kink)):
            self.flaws[cause] = np.maximum(self.flaws.get(cause, 0.0), flaw * size)
            self.plain &= rms(flaw) <= limits.TRACE * ladder.motion
        self.plain &= not ladder.one_sided
        # Along all states at once, a solver can pass for a limit.
        self.plain &= ladder.end != "limit" or probe.size > limits.SMALL

    def widen(self, probe: Probe, sizes: Array) -> Asking[None]:
        """Go on from the main ladder's end, with the states in other proportions."""
        start = min(self.tested[1], limits.TOP * limits.ROUGH) / limits.LOUD**2
        rough = math.inf if self.ladder is None else self.ladder.profile().roughness
        ladder = yield from _climbed(probe, sizes, False, start, limits.PLATEAU * rough)
        if ladder.usable and ladder.steps[-1] > self.tested[1]:
            self.note(probe, ladder)
            self.tested, self.end = (self.tested[0], ladder.steps[-1]), ladder.end


def survey(probe: Probe) -> Asking[Survey]:
    """Fit the probe's scales and step to the plant, and measure what its slopes are worth."""
    few = probe.size <= limits.SMALL
    yield from scaling.size_small_states(probe)
    if not few and probe.size <= limits.DENSE:
        yield from scaling.quieten_loud_states(probe, None)
    ladder = alone = yield from _climbed(probe, np.ones(probe.size), inputs=True)
    if ladder.usable and probe.session.scale is None:
        alone = yield from _below_resolution(probe, ladder)
        sizes = scaling.narrow_sizes(probe, alone)
        sizes = np.maximum(sizes, (yield from _heard(probe, ladder)))
        if (sizes != probe.scale).any():
            probe.adopt(sizes)
            ladder = alone = yield from _climbed(probe, np.ones(probe.size), inputs=True)
    if not ladder.usable:
        return Survey(None, plain=False)
    found, last = Survey(ladder, tested=ladder.tested(), end=ladder.end), ladder.steps[-1]
    probe.motion = ladder.motion / rms(ladder.v)
    _refuse_drift(probe, ladder)
    for each in {ladder, alone}:
        found.note(probe, each)
    suspect = (
        ladder.careful
        or alone is not ladder
        or len(ladder.steps) != len(limits.COARSE)
        or not found.plain
    )
    memory = yield from steadiness.find_memory(probe, ladder.v, ladder.u, last, suspect)
    if memory is not None:
        found.flaws["memory"], found.plain = memory * probe.scale, False
    fit_step(probe, found)
    if not (few and not found.plain):
        yield from _look_further(probe, found, ladder)
    return found


def fit_step(probe: Probe, found: Survey, sharp: bool = False) -> bool:
    """Give the probe its best step. If ``sharp``, pay double for any gain. Return if it changed."""
    if (ladder := found.ladder) is None:
        return False
    rungs, profile, before = ladder.rungs(), ladder.profile(), probe.error
    size, (rough, digits) = rms(ladder.v), map(rms, ladder.roughness())
    rough *= math.sqrt(2)
    if probe.options.perturbation:
        h = rungs.steps[-1]
        probe.fit(probe.step, (rms(rungs.even[-1]) + rough / h + digits) / size)
        return False
    shortest = rungs.steps[0] / (1 if rough else limits.LOST_DIGITS**2)
    steps = np.geomspace(shortest, max(rungs.steps[-1] / 3, shortest), 60)
    errors = rms(profile.bend) * steps + rough / steps + digits
    enough = max(2 * errors.min(), errors[steps <= limits.LONGEST_EXACT_STEP].min(initial=np.inf))
    best = int(np.argmax(errors <= (enough if enough < 1e-10 * ladder.motion else errors.min())))
    if not rough:
        # No shorter than it need be, for a simulator that is fed rounded numbers.
        best = int(
            np.flatnonzero(
                (errors <= 2 * errors.min()) & (steps <= max(steps[0], limits.UNCONFIRMED_STEP))
            )[-1]
        )
    bias = np.linalg.norm(rungs.odd - profile.slope, axis=1) / math.sqrt(probe.size)
    bias = (bias - 2 * rough / rungs.steps).clip(1e-300)
    # Below a rung, its bias falls as the square of the step.
    longer = np.geomspace(rungs.steps[0], rungs.steps[-1], 60)
    above = np.searchsorted(rungs.steps, longer).clip(max=len(bias) - 1)
    both = bias[above] * (longer / rungs.steps[above]) ** 2 + rough / longer / 2 + digits
    if rms(profile.wander) > limits.TRACE * ladder.motion:
        # A solver is most exact, beside the step, at long ones.
        both[longer < longer[-1] / 3] = errors[:] = np.inf
    j = int(np.argmin(both))
    dear = sharp or errors[best] > limits.TRACE * ladder.motion
    if dear and both[j] < errors[best] / 3:
        probe.fit(float(longer[j]) * size, float(both[j]) / size, central=True)
    else:
        probe.fit(float(steps[best]) * size, float(errors[best]) / size)
    return probe.error < before / 2


def _climbed(
    probe: Probe, sizes: Array, inputs: bool, shortest: float = 0.0, rough: Array | float = math.inf
) -> Asking[Ladder]:
    """Return a ladder in a random direction. On a large plant, a flawed one gets a close look."""
    p = probe.session.u_ss.size
    v, u = sizes * scaling.signs(probe, probe.size), inputs * scaling.signs(probe, p)
    ladder = Ladder(probe, v, u * np.minimum(probe.input_scale, probe.max_input / limits.TOP))
    ladder.most_roughness = rough
    yield from ladder.climb(shortest=shortest)
    if ladder.usable and (ladder.onset() is not None or ladder.profile().stuck.any()):
        yield from ladder.climb(careful=True, shortest=shortest)
    return ladder


def _below_resolution(probe: Probe, ladder: Ladder) -> Asking[Ladder]:
    """Return a ladder for the rough states at 0 alone, whose steps can be far shorter."""
    rough = ladder.unexplained_roughness() & (probe.session.x_ss[probe.active] == 0)
    if not rough.any() or ladder.resolution == limits.LOWEST or ladder.careful:
        return ladder
    alone = yield from _climbed(probe, rough.astype(float), inputs=False)
    return alone if alone.usable else ladder


def _heard(probe: Probe, ladder: Ladder) -> Asking[Array]:
    """Return larger scales for states that gave no answer at all, if longer steps get one."""
    rungs, sizes = ladder.rungs(), np.zeros(probe.size)
    mute = ~(rungs.ahead.any(axis=0) | rungs.behind.any(axis=0))
    if not mute.any() or probe.options.perturbation:
        return sizes
    v, still = mute * ladder.v, 0 * ladder.u
    for step in (1.0, limits.SAME_SCALES, limits.LOST_DIGITS):
        if probe.allowed(step * probe.embed(v), still) < 1:
            break
        if (change := (yield from probe.change(v, still, step))) is None:
            break
        if change[mute].any():
            return mute * (change != 0) * probe.scale * step * limits.LOST_DIGITS / limits.LOUD
    return sizes


def _refuse_drift(probe: Probe, ladder: Ladder) -> None:
    """With a short dt, or in continuous time, even a state far from rest moves little."""
    excess = np.abs(probe.drift) - limits.SCATTER * ladder.profile().roughness
    if probe.session.scale is None:
        excess *= probe.scale / np.maximum(probe.scale, limits.TOP)
    if rms(excess.clip(0)) > limits.FAR_FROM_REST * probe.motion + 1e-11:
        raise steadiness.not_steady(probe)


def _look_further(probe: Probe, found: Survey, main: Ladder) -> Asking[None]:
    """Take the states as far as they go alone, where something ended or shrank the main steps."""
    session = probe.session
    if probe.options.perturbation:
        return
    own = state_scales(session.x_ss, session.scale)[probe.active] / probe.scale
    # An input's limit, or a state that is small beside the others, may have ended them.
    early = main.end != "top" and main.steps[-1] < main.top / 2
    uneven = own.min() < 1 / limits.SAME_SCALES
    if early and (main.end != "curvature" or uneven or probe.size > limits.DENSE):
        yield from found.widen(probe, np.minimum(own, 1.0))
    tiny = probe.scale < limits.TINY
    if session.scale is not None or not tiny.any() or main.end != "top":
        return
    # If nothing bends at a tiny value's own size, that size may mean nothing.
    if rms(main.profile().bend[tiny]) < limits.ROUGH * main.motion:
        ladder = Ladder(probe, tiny * main.v, 0 * main.u)
        yield from ladder.climb(shortest=limits.TOP / 3)
        yield from ladder.extend(limits.TOP / float(probe.scale[tiny].max()))
        if ladder.usable and ladder.onset() is not None:
            yield from ladder.climb(careful=True, shortest=limits.TINY)
            found.note(probe, ladder)
            if ladder.slept:
                missed = np.abs(ladder.profile().slope - ladder.rungs().odd[0]) * probe.scale
                found.flaws["tolerance"] += limits.WANDER * missed
                found.plain = False
