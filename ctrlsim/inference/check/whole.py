"""The verdict on a loop whose plant's whole Jacobian is known, with its errors."""

from __future__ import annotations

import dataclasses
import math
from functools import cached_property

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.check import reasons
from ctrlsim.inference.check import thresholds as limits
from ctrlsim.inference.check.probe import Probe
from ctrlsim.inference.check.robustness import Loop
from ctrlsim.inference.check.slopes import Slopes
from ctrlsim.inference.check.study import Outcome
from ctrlsim.inference.check.unreached import Unreached, unreached
from ctrlsim.numerics.stability import Region, describe

_SURELY_UNREACHED = 1e-6
"""The relative error of the slopes below which "no gain can help" is said."""
_FEW_NAMES = 4


class Judge:
    """Judges one gain after another, at no query."""

    def __init__(self, probe: Probe, slopes: Slopes, region: Region) -> None:
        self.probe, self.slopes, self.region = probe, slopes, region

    @cached_property
    def lost(self) -> Unreached:
        """The modes that need feedback and can be given none."""
        return unreached(self.slopes.J, self.slopes.error, self.region)

    def hopeless(self) -> Outcome | None:
        """Return the outcome for a plant with a growing mode that the inputs do not reach."""
        value = self.lost.growing
        if value is None or not self._is_exact() or not self.slopes.B.any():
            return None
        idle = self.judge(np.zeros(self.slopes.B.T.shape))
        if idle.verdict != "refuted" or self.lost.reach > _SURELY_UNREACHED:
            return None
        kind = "too slow" if self.region.decay_rate else "unstable"
        text = (
            f"No gain can help: the inputs do not reach the mode with the eigenvalue "
            f"{describe(value)}, which is {kind}. That holds to within {self.lost.reach:.0e} of "
            "the plant's slopes. Add or move an actuator."
        )
        return dataclasses.replace(idle, reason=text, eigenvalues=np.array([value]))

    def judge(self, gain: Array) -> Outcome:
        """Return the verdict on a gain in the probe's coordinates."""
        region, slopes = self.region, self.slopes
        loop = Loop(slopes.J, gain)
        flaws = dict(slopes.flaws)
        if slopes.drift.any():
            flaws["drift"] = slopes.bend * np.abs(loop.offset(slopes.drift, region.dt)).max()
        error = sum(flaws.values(), np.zeros(slopes.J.shape))
        outcome = self._decided(loop, error)
        if "memory" in flaws:
            # What is hidden in the plant may be unstable, however little of it shows.
            text = reasons.flaw(self.probe, "memory", flaws["memory"].max(axis=1))
            outcome = dataclasses.replace(outcome, verdict="inconclusive", reason=text, neutral=0)
        else:
            outcome.reason = f"{outcome.reason} {self._blame(loop, flaws, error, outcome)}".strip()
        notes = reasons.remarks(self.probe, slopes.tested, slopes.end, slopes.drift)
        outcome.reason, outcome.tested = f"{outcome.reason} {notes}".strip(), slopes.tested
        return outcome

    def _decided(self, loop: Loop, error: Array) -> Outcome:
        region, values = self.region, loop.eigenvalues
        values = values[np.argsort(-region.excess(values))]
        excess, worst = region.excess(values), describe(values[0])
        strain = loop.strain(error, region, limits.ROUGH)[0] if excess[0] < 0 else math.inf
        if strain < 1:
            text = f"The linearised loop {region.goal}, whatever the errors of its measured slopes."
            return Outcome("verified", text, eigenvalues=values, strain=strain)
        # Half way to a growing mode, the boundary is clear of neutral ones too.
        if excess[0] > 0 and any(
            loop.strain(error, region.moved(share * excess[0]))[0] < 1 for share in (0, 0.5, 0.15)
        ):
            slow = " and decays too slowly" if region.decay_rate else ", which is unstable"
            text = f"The linearised loop has the eigenvalue {worst}{slow}."
            return Outcome("refuted", text, eigenvalues=values)
        count = self.lost.count
        if count and not region.decay_rate and (count == len(values) or excess[count] < 0):
            return self._marginal(loop, error, values)
        seems = "stable" if excess[0] < 0 else "unstable"
        text = f"The loop seems {seems}, with the eigenvalue {worst}, but that is not sure."
        if self.lost.growing is not None:
            text = f"The inputs seem not to reach the mode at {describe(self.lost.growing)}."
            if not self.slopes.B.any():
                text = "No input had an effect that could be seen."
        elif self._is_exact() and abs(excess[0]) < limits.TRACE * self.probe.motion:
            text = f"The loop has the eigenvalue {worst}, too close to the boundary to tell."
        return Outcome("inconclusive", text, eigenvalues=values, strain=strain)

    def _marginal(self, loop: Loop, error: Array, values: Array) -> Outcome:
        """Show that all other modes decay, and find how fast the neutral ones could grow."""
        region, count = self.region, self.lost.count
        others = values[count:]
        decay = -float(region.excess(others).max()) if others.size else self.probe.motion
        decay = decay if decay > limits.LOWEST else 1.0
        decay = min(decay, region.edge) if region.dt else decay
        inner = region.moved(-decay / 2)
        strain = loop.strain(error, inner, limits.ROUGH)[0]
        growth = limits.HIDDEN_GROWTH * decay

        def bounds(rate: float) -> bool:
            outer = region.moved(rate)
            return outer.excess(values).max() < 0 and loop.strain(error, outer)[0] < 1

        # The mean is well determined also in a chain, whose eigenvalues any error splits widely.
        at_rest = abs(region.excess(values[:count]).mean()) <= limits.SEEN_GROWTH * decay
        apart = strain < 1 and (inner.excess(values) > 0).sum() == count
        if not (at_rest and apart and bounds(growth)):
            text = (
                "The loop seems stable but for slow modes, which may be neutral or drift, and "
                "which the inputs reach weakly or not at all."
            )
            return Outcome("inconclusive", text, eigenvalues=values, strain=max(strain, 1.0))
        while growth > limits.DOUBLE * decay and bounds(growth / 10):
            growth /= 10
        shares = np.linalg.norm(self.lost.left, axis=1)
        if np.count_nonzero(shares > limits.ROUGH * shares.max()) > _FEW_NAMES:
            # Of a quantity that involves many states, name those that move with it.
            spectrum, vectors = np.linalg.eig(loop.M)
            moving = vectors[: len(shares), np.argsort(-region.excess(spectrum))[:count]]
            shares = shares * np.linalg.norm(moving, axis=1)
        text = reasons.neutral(self.probe, region, count, shares, growth)
        shown = others if others.size else values
        return Outcome("marginal", text, eigenvalues=shown, neutral=count, strain=strain)

    def _blame(self, loop: Loop, flaws: dict[str, Array], error: Array, outcome: Outcome) -> str:
        """Name the flaw that strains the loop most, if it decided the verdict or is plain."""
        if self._is_exact() and "drift" not in flaws and math.isinf(outcome.strain):
            return ""
        undecided = outcome.verdict == "inconclusive"
        parts = loop.strain(error, self.region, math.inf)[1] / error.clip(1e-300)
        if not undecided:
            units = np.r_[np.ones(self.probe.size), self.probe.input_scale]
            parts = np.outer(np.ones(self.probe.size), units)
            least = limits.TRACE * self.probe.motion
            flaws = {c: flaws[c] for c in ("tolerance", "kink") if c in flaws}
            flaws = {c: flaw for c, flaw in flaws.items() if (flaw * parts).max() > least}
        if not flaws:
            return ""
        cause = max(flaws, key=lambda name: float((flaws[name] * parts).sum()))
        shares = (flaws[cause] * parts).sum(axis=0 if cause == "kink" else 1)
        shares = np.abs(self.slopes.drift) if cause == "drift" else shares
        return (reasons.flaw if undecided else reasons.borne)(self.probe, cause, shares)

    def _is_exact(self) -> bool:
        slopes, units = self.slopes, np.r_[np.ones(self.probe.size), self.probe.input_scale]
        sizes = np.abs(slopes.J) @ units
        return "memory" not in slopes.flaws and bool(
            (slopes.error @ units <= limits.TRACE * (sizes + sizes.mean())).all()
        )
