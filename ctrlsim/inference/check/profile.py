"""What the answers on a ladder of steps say of a slope. Nothing here queries the plant.

Along one direction, a simulator's answer is a smooth function with three kinds of flaw. Roughness
(noise, rounding, a dead band) is bounded, so it spoils short steps alone. A kink makes the two
sides differ at all steps. Wander is any change of the slope with the step that is neither of
those nor curvature, which grows as a power of the step. It is what an adaptive solver leaves.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.check import thresholds as limits


@dataclass(frozen=True)
class Rungs:
    """The changes of the answer at ``±steps``, with a row for each step and a column each state.

    ``idle`` is the slope of a plant that does not move. ``rounding`` is the least roughness of
    each state, and all that happens up to the step ``rough_until`` is known to be roughness. Unless
    there may be ``dead_bands``, a state that only long steps move has met a limit.
    """

    steps: Array
    ahead: Array
    behind: Array
    idle: Array
    rounding: Array
    precision: float
    rough_until: float = 0.0
    dead_bands: bool = True
    most_roughness: Array | float = np.inf
    """What shorter steps on another ladder have shown."""

    @property
    def odd(self) -> Array:
        """The central differences."""
        return (self.ahead - self.behind) / (2 * self.steps[:, None])

    @property
    def even(self) -> Array:
        """Half of what the slopes on the two sides differ by."""
        return (self.ahead + self.behind) / (2 * self.steps[:, None])

    @property
    def motion(self) -> Array:
        """The size of each state's slope, at the long steps."""
        return np.median(np.abs(self.odd[-3:] - self.idle), axis=0)


@dataclass(frozen=True)
class Profile:
    """A slope and its flaws, with an entry for each state.

    ``error`` is what roughness and curvature leave in ``slope``. ``bend`` is the slope's change
    for a unit step, and ``departures`` has the wander that each rung added.
    """

    slope: Array
    error: Array
    departures: Array
    kink: Array
    roughness: Array
    bend: Array
    floors: Array
    stuck: Array
    """The states that short steps did not move at all, though long ones did."""

    @property
    def wander(self) -> Array:
        """The uncertainty that the slope's wander stands for."""
        return limits.WANDER * self.departures.sum(axis=0)


def read(rungs: Rungs, pooled: bool) -> Profile:
    """Return a ladder's profile. If ``pooled``, the states are many and in like units."""
    roughness, stuck = _roughness(rungs, pooled)
    floors = limits.SCATTER * (
        roughness / rungs.steps[:, None] + rungs.precision * np.abs(rungs.odd)
    )
    departures = _departures(rungs, floors, pooled)
    slope, error = _best_slope(rungs, floors, departures.sum(axis=0))
    kink, bend = _sides(rungs, floors)
    return Profile(slope, error, departures, kink, roughness, bend, floors, stuck)


def misfits(rungs: Rungs) -> Array:
    """Return by how much each answer but the longest misses what the longer ones predict."""
    h, found = rungs.steps, []
    for part, power in ((rungs.odd, 2), (rungs.even, 1)):
        plain = part[1:] if power == 2 else part[1:] * (h[:-1] / h[1:])[:, None]
        miss, s = np.abs(part[:-1] - plain), h[:, None] ** power
        line = part[1:-1] - (part[2:] - part[1:-1]) * (s[1:-1] - s[:-2]) / (s[2:] - s[1:-1])
        miss[:-1] = np.minimum(miss[:-1], np.abs(part[:-2] - line))
        found.append(miss * h[:-1, None])
    return np.maximum(*found)


def _roughness(rungs: Rungs, pooled: bool) -> tuple[Array, Array]:
    """Measure it at the shortest step, where nothing else shows, and where answers stick."""
    h, missed = rungs.steps, misfits(rungs)
    # Longer steps make the estimate surer, but must not pass a solver's wander off as noise.
    roughness = np.minimum(missed[:3].max(axis=0), 10 * missed[0])
    roughness = np.minimum(roughness, rungs.most_roughness)
    silent = (rungs.ahead == 0) & (rungs.behind == 0)
    first = np.argmin(silent, axis=0)
    columns = np.arange(len(first))
    response = np.maximum(np.abs(rungs.ahead), np.abs(rungs.behind))
    # A stop on one side is silent at first too. Rounding answers on both, or by a count or two.
    two_sided = np.abs(rungs.even[-1]) < 0.5 * np.abs(rungs.odd[-1])
    stuck = (first > 0) & (two_sided | (response[-1] <= 2.1 * response[first, columns]))
    stuck &= rungs.dead_bands
    rough = stuck & (np.arange(len(missed))[:, None] <= first)
    rough |= (h[:-1] <= rungs.rough_until)[:, None]
    count = stuck * response[first, columns] * h[np.maximum(first - 1, 0)] / h[first]
    roughness = np.max([roughness, (missed * rough).max(axis=0), count / 2], axis=0)
    if pooled:
        # Among thousands of states, some show next to no noise by chance.
        roughness = np.maximum(roughness, np.quantile(roughness, 0.75))
    return roughness + rungs.rounding, stuck & (count > limits.LOST_DIGITS * rungs.rounding)


def _departures(rungs: Rungs, floors: Array, pooled: bool) -> Array:
    """Return each rung's change of slope that neither roughness nor curvature explains."""
    h, D = rungs.steps, rungs.odd
    found, motion = np.zeros(D.shape), rungs.motion
    weight = 1.0 if pooled else motion / (motion.max() or 1.0)
    share = np.full(D.shape[1], limits.LAW_FIT)
    free = np.zeros(D.shape[1], bool)
    for j in range(2, len(h)):
        before, change = D[j - 1] - D[j - 2], D[j] - D[j - 1]
        amounts = []
        for power in limits.POWERS:
            t = (h[j] ** power - h[j - 1] ** power) / (h[j - 1] ** power - h[j - 2] ** power)
            predicted, miss = t * np.abs(before), np.abs(change - t * before)
            floor = floors[j] + (1 + t) * floors[j - 1] + t * floors[j - 2]
            # A state's own cubic term can vanish by chance, where the higher ones do not.
            size = np.maximum(predicted, weight * predicted.max())
            excess = np.maximum(miss - floor - (share if power == 2 else limits.LAW_FIT) * size, 0)
            # If the change falls short, the one before it was the odd one out.
            amounts.append(np.where(predicted > np.abs(change), excess / t, excess))
            if power == 2:
                fit, clear = np.minimum(miss, size) / (size + 1e-300), size > 10 * floor
        found[j] = np.where(free, 0.0, np.min(amounts, axis=0))
        held = clear & (amounts[0] == 0) & (found.sum(axis=0) <= 0.1 * np.abs(before))
        if pooled:
            fit = np.full(fit.shape, fit[held].max(initial=0.0))
            held = np.full(fit.shape, held.any() and not found[j].any())
        growth = (h[min(j + 1, len(h) - 1)] / h[j]) ** 2
        share = np.maximum(limits.LAW_FIT / 3, limits.NEXT_TERM * fit * growth)
        share = np.where(held, share, limits.LAW_FIT)
        # From here on a smooth function may do anything.
        free |= share >= 1
    return found


def _best_slope(rungs: Rungs, floors: Array, wander: Array) -> tuple[Array, Array]:
    """Take the longest step that agrees with all shorter ones (Lepski's rule)."""
    D, s = rungs.odd, rungs.steps[:, None] ** 2
    # Richardson's extrapolation removes the cubic term, from all steps but the longest.
    slopes = np.vstack([D[:-1] - (D[1:] - D[:-1]) * s[:-1] / (s[1:] - s[:-1]), D[-1]])
    lower = np.maximum.accumulate(slopes - floors - wander / 2)
    upper = np.minimum.accumulate(slopes + floors + wander / 2)
    best, columns = (lower <= upper).sum(axis=0) - 1, np.arange(D.shape[1])
    gaps = np.abs(np.diff(slopes, axis=0))
    bias = np.minimum(np.vstack([gaps[:1], gaps]), np.vstack([gaps, gaps[-1:]]))
    return slopes[best, columns], (floors + bias)[best, columns]


def _sides(rungs: Rungs, floors: Array) -> tuple[Array, Array]:
    """Split the sides' difference into a kink, which stays at short steps, and a bend."""
    h, even = rungs.steps[:, None], rungs.even
    rates = np.diff(even, axis=0) / np.diff(h, axis=0)
    kinks, doubt = even[:-1] - rates * h[:-1], 3 * floors[:-1]
    sure = np.abs(kinks[:-1]) - doubt[:-1] - 3 * np.abs(np.diff(kinks, axis=0))
    # Beyond a limit the sides differ too, but then a shorter step shows that there is no kink.
    kink = np.minimum(sure.max(axis=0, initial=0.0), (np.abs(even) + 2 * floors).min(axis=0))
    bends = (np.abs(even) - kink + floors) / h
    first = np.argmax(np.abs(even) - kink > 3 * floors, axis=0)
    seen = (np.abs(even) - kink > 3 * floors).any(axis=0)
    return kink, np.where(seen, bends[first, np.arange(len(first))], bends.min(axis=0))


def limit_at(rungs: Rungs, onset: int) -> str | None:
    """Tell on which sides the plant meets a limit just below the rung ``onset``, if it does.

    A limit acts on one side, or else it bends the answer for good, without a jump. A solver acts
    on both sides alike, and its error comes and goes.
    """
    h, last = rungs.steps[:, None], onset - 1
    above = slice(last, onset + 4)
    cubics = (np.diff(rungs.odd, axis=0) / np.diff(h**2, axis=0))[max(last - 2, 0) : last]
    # The last rung below may have felt the limit already.
    cubic = np.where(np.abs(cubics[0]) < np.abs(cubics[-1]), cubics[0], cubics[-1])
    odd = (rungs.odd - rungs.odd[last] - cubic * (h**2 - h[last] ** 2))[above] * h[above]
    even = (rungs.even - rungs.even[last] * h / h[last])[above] * h[above]
    sizes, lopsided = np.linalg.norm(odd, axis=1), np.abs(np.sum(odd * even, axis=1))
    steps = rungs.steps[above]
    even_sizes = np.linalg.norm(even, axis=1)
    # A contact may close with a jump, but it leaves the other side just as it was.
    untouched = np.minimum(*(np.linalg.norm(odd + sign * even, axis=1) for sign in (1, -1)))
    if (untouched < limits.USABLE * sizes)[1:3].all() and rungs.ahead[last].any():
        return "one side"
    grows = (sizes[2:] / sizes[1:-1].clip(1e-300) >= 0.7 * steps[2:] / steps[1:-1]).all()
    if not grows:
        return None
    if ((lopsided >= 0.3 * sizes**2) & (even_sizes <= 5 * sizes))[1:].all():
        return "one side"
    secants = np.diff(odd, axis=0) / np.diff(steps)[:, None]
    lengths = np.linalg.norm(secants, axis=1)
    turns = np.sum(secants[1:] * secants[:-1], axis=1) / (lengths[1:] * lengths[:-1] + 1e-300)
    steady = (lengths[1:] >= limits.STEADY_BEND * lengths[:-1]) & (turns > limits.STEADY_BEND)
    return "both sides" if steady.all() else None
