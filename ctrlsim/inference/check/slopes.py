"""The whole Jacobian of a small plant, with a bound on the error of each entry."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.check import scaling
from ctrlsim.inference.check import thresholds as limits
from ctrlsim.inference.check.known import Known
from ctrlsim.inference.check.ladder import Ladder
from ctrlsim.inference.check.probe import Probe, rms
from ctrlsim.inference.check.survey import Survey
from ctrlsim.inference.protocol.session import Asking

_TESTS = 2
"""Fresh queries that test a Jacobian. With the survey's, no row's error is likely to hide."""


@dataclass
class Slopes:
    """``J = [A B]`` in the probe's coordinates, and for each cause a bound on its error.

    Attributes
    ----------
    bend : ndarray
        How much each entry changes if the state is off by its whole scale.
    drift : ndarray
        What is left of the answer at the steady state, beyond its noise.
    rivals : list of ndarray
        What ``J`` is at other steps, where those differ.
    careful : bool
        Whether each column had a ladder of its own.
    """

    J: Array
    flaws: dict[str, Array]
    bend: Array
    drift: Array
    tested: tuple[float, float] = (math.nan, math.nan)
    end: str = "top"
    careful: bool = False
    rivals: list[Array] = field(default_factory=list)

    @property
    def A(self) -> Array:
        """The slopes in the states."""
        return self.J[:, : len(self.J)]

    @property
    def B(self) -> Array:
        """The slopes in the inputs."""
        return self.J[:, len(self.J) :]

    @property
    def error(self) -> Array:
        """The bound on each entry's error, from all causes."""
        return sum(self.flaws.values(), np.zeros(self.J.shape))


def rough_cause(probe: Probe, stuck: bool) -> str:
    """Name what makes the answers rough."""
    if probe.noise.any():
        return "noise"
    return "rounding" if stuck or probe.precision == limits.SINGLE else "roughness"


def quick_slopes(probe: Probe, known: Known, found: Survey | None) -> Asking[Slopes]:
    """Complete the Jacobian at one query a column. Without a survey, its error is a guess."""
    session, n = probe.session, probe.size
    J = yield from known.whole()
    units = np.r_[np.ones(n), probe.input_scale]
    steps = np.r_[np.full(n, probe.step), known.input_steps]
    digits = limits.SCATTER * probe.precision * np.abs(J)
    if found is None or found.ladder is None:
        moves = np.abs(J - np.eye(*J.shape) * bool(session.dt)) @ units
        error = (
            digits + np.outer(probe.roundings, 1 / steps) + probe.step * np.outer(moves, 1 / units)
        )
        return Slopes(J, {"roughness": error}, 0 * J, np.zeros(n))
    ladder, profile = found.ladder, found.ladder.profile()
    rows = ladder.scale / probe.scale
    tests = [(scaling.signs(probe, n), scaling.signs(probe, len(units) - n)) for _ in range(_TESTS)]
    session.checking, checking = True, session.checking
    answers = yield from probe.apply_each([(v, u * probe.input_scale, 0.9) for v, u in tests])
    session.checking = checking
    misses = [J @ (np.r_[v, u] * units) - y for (v, u), (_, y) in zip(tests, answers, strict=True)]
    misses.append(J @ np.r_[ladder.v * rows, ladder.u] - profile.slope * rows)
    miss = np.abs(misses).max(axis=0)
    lasting, lost = ladder.roughness()
    rough = limits.SCATTER * (
        np.outer(lasting * rows, 1 / steps) + np.outer(lost * rows, 1 / units)
    )
    curved = 0.0 if probe.central else np.outer(profile.bend * rows, steps / units**2)
    # What rounding and curvature explain is spread over the columns. The rest may be in any one.
    spread = np.minimum(miss, (rough + curved + digits) @ units)
    error = digits + rough + np.outer(3 * spread / math.sqrt(len(units)), 1 / units)
    flaws = {name: np.outer(flaw / probe.scale, 1 / units) for name, flaw in found.flaws.items()}
    flaws[rough_cause(probe, False)] = error + np.outer(2 * (miss - spread), 1 / units)
    drift = _drift(probe, lasting * rows)
    bend = 2 * np.outer(profile.bend * rows, 1 / units)
    return Slopes(J, flaws, bend, drift, found.tested, found.end)


def careful_slopes(probe: Probe, found: Survey) -> Asking[Slopes]:
    """Give each state and each input a ladder of its own."""
    session, n = probe.session, probe.size
    units = np.r_[np.ones(n), probe.input_scale]
    sizes = np.r_[probe.scale, probe.input_scale]
    ladders = [Ladder(probe, column[:n], column[n:]) for column in np.diag(units)]
    rounded = found.ladder is None or bool(found.ladder.profile().stuck.any())
    for j, ladder in reversed(list(enumerate(ladders))):
        # Behind an input that meets a limit, as of its rate, a state may come to matter.
        ladder.dead_bands = rounded or j >= n or all(each.end != "limit" for each in ladders[n:])
        yield from ladder.climb(careful=True)
        if not ladder.usable:
            # It raises the error for a plant that fails at all steps.
            yield from probe.apply(ladder.v, ladder.u)
            return (yield from quick_slopes(probe, Known(probe), None))
        guessed = sizes[j] < limits.TINY and (j >= n or session.scale is None)
        if guessed and rms(ladder.profile().bend) < limits.ROUGH * max(ladder.motion, probe.motion):
            yield from ladder.extend(limits.TOP / sizes[j])
    _share_roughness(ladders)
    J = np.column_stack([ladder.profile().slope for ladder in ladders])
    wider = np.r_[scaling.coupled_sizes(probe, J[:, :n]), np.ones(len(units) - n)]
    for j, ladder in enumerate(ladders):
        if wider[j] > limits.SAME_SCALES and ladder.profile().roughness.any():
            yield from ladder.extend(limits.TOP * min(wider[j], limits.WIDEST))
        for _ in range(2):
            profile = ladder.profile()
            if rms(profile.floors[-1]) > limits.ROUGH * ladder.motion and ladder.top < 1:
                yield from ladder.extend(math.sqrt(limits.LOUD) * ladder.top)
    slopes = _assembled(probe, ladders, units)
    if "memory" in found.flaws:
        slopes.flaws["memory"] = np.outer(found.flaws["memory"] / probe.scale, 1 / units)
    if found.ladder is not None and found.ladder.scale is probe.scale:
        # Columns say nothing of a kink or a solver's choice that takes two states at once.
        joint, d = found.ladder.profile(), np.r_[found.ladder.v, found.ladder.u]
        miss = np.abs(slopes.J @ d - joint.slope) + joint.kink + joint.wander / 2 - joint.error
        miss = (miss - 2 * slopes.error @ np.abs(d)).clip(0) / math.sqrt(len(units))
        cause = "kink" if rms(joint.kink) > rms(joint.wander) else "tolerance"
        slopes.flaws[cause] += np.outer(miss, 1 / units)
    return slopes


def _share_roughness(ladders: list[Ladder]) -> None:
    """A state is as rough in every column, even in those that never moved it."""
    seen = np.array([ladder.profile().roughness for ladder in ladders])
    moved = np.array([ladder.rungs().ahead.any(axis=0) for ladder in ladders])
    usual = np.ma.median(np.ma.array(seen, mask=~moved), axis=0).filled(0.0)
    stuck = np.any([ladder.profile().stuck for ladder in ladders], axis=0)
    for ladder, its in zip(ladders, moved, strict=True):
        ladder.least_roughness = usual * (its | stuck) / 2


def _assembled(probe: Probe, ladders: list[Ladder], units: Array) -> Slopes:
    profiles = [ladder.profile() for ladder in ladders]

    def columns(name: str) -> Array:
        return np.column_stack([getattr(profile, name) for profile in profiles]) / units

    J, stuck = columns("slope"), bool(columns("stuck").any())
    flaws = {"tolerance": columns("wander"), "kink": columns("kink")}
    flaws[rough_cause(probe, stuck)] = columns("error")
    rivals = []
    if flaws["tolerance"].any():
        # The slopes of the longest steps, and of the shortest that are clear of roughness.
        for choose in (lambda ladder: -1, _shortest_usable):
            rival = np.column_stack([ladder.rungs().odd[choose(ladder)] for ladder in ladders])
            rivals.append(np.clip(rival / units, J - flaws["tolerance"], J + flaws["tolerance"]))
    if flaws["kink"].max() > limits.TRACE * probe.motion:
        # The slopes on either side, and between, at a deviation that is small but not idle.
        sides = (
            np.array([ladder.sides(limits.TINY) for ladder in ladders]).transpose(1, 2, 0) / units
        )
        rivals += [*sides, sides.mean(axis=0)]
    lows, highs = np.array([ladder.tested() for ladder in ladders]).T
    n, shortest = probe.size, int(np.argmin(highs[: probe.size]))
    tested = min(float(lows[:n].max()), float(highs[shortest])), float(highs[shortest])
    roughness = np.median([profile.roughness for profile in profiles], axis=0)
    drift = _drift(probe, roughness)
    return Slopes(J, flaws, 2 * columns("bend"), drift, tested, ladders[shortest].end, True, rivals)


def _shortest_usable(ladder: Ladder) -> int:
    low, high = ladder.tested()
    return int(np.argmin(np.abs(np.log(np.array(ladder.steps) / ladder.steps[-1] * high / low))))


def _drift(probe: Probe, roughness: Array) -> Array:
    excess = np.abs(probe.drift) - limits.SCATTER * roughness
    return np.sign(probe.drift) * excess.clip(0)
