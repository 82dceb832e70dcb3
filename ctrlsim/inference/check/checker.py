"""The stability check: on the whole Jacobian, or on a subspace. See docs/verified.md."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.check import reasons, scaling, steadiness
from ctrlsim.inference.check import thresholds as limits
from ctrlsim.inference.check.certificate import DENSITY, LARGEST
from ctrlsim.inference.check.conserved import is_unreached
from ctrlsim.inference.check.known import Known
from ctrlsim.inference.check.probe import Probe, rms
from ctrlsim.inference.check.slopes import careful_slopes, quick_slopes, rough_cause
from ctrlsim.inference.check.study import Outcome, Study
from ctrlsim.inference.check.subspaces import Arnoldi, Rational
from ctrlsim.inference.check.survey import Survey, fit_step, survey
from ctrlsim.inference.check.whole import Judge
from ctrlsim.inference.findings import Check
from ctrlsim.inference.protocol.session import Asking, BudgetSpent
from ctrlsim.numerics.stability import Region


class Checker:
    """Checks one gain after another, and shares the failure probability out among them.

    Attributes
    ----------
    known : Known
        The answers so far, which the method that learns shares.
    survey : Survey or None
    judge : Judge or None
        Once the whole Jacobian is known, it gives every verdict.
    """

    def __init__(self, probe: Probe) -> None:
        self.probe, self.session, self.known = probe, probe.session, Known(probe)
        self.region = Region(self.session.dt, probe.options.decay_rate)
        self.survey: Survey | None = None
        self.judge: Judge | None = None
        self._attempts, self._latest = 0, np.empty(0)
        self._neutral, self._hidden = np.empty((0, 0)), 0.0

    def prepare(self) -> Asking[None]:
        """Take the first look at the plant, if the check's budget allows."""
        with self.session.counting_checks(forgiving=True):
            yield from steadiness.confirm_steady(self.probe)
            if not self.probe.options.driven:
                yield from steadiness.activate_telling_states(self.probe, None)
                self.survey = yield from survey(self.probe)

    def can_learn_whole(self, most: int = limits.DENSE) -> bool:
        """Tell whether the whole Jacobian is small enough, and within the budget."""
        small = self.probe.size <= most and not self.probe.options.adjoint
        return small and self.known.missing <= self.session.remaining

    def prefers_whole(self) -> bool:
        """Tell whether the whole Jacobian is the best way, and not just a possible one."""
        # Only a ladder for each state tells a solver's wander from a limit, or measures a kink.
        plain = (self.survey is None or self.survey.plain) and not self.known.complete
        return self.can_learn_whole(limits.SMALL if plain else limits.DENSE)

    def learn_whole(self) -> Asking[Judge]:
        """Measure the whole Jacobian, as carefully as the plant needs."""
        probe, found = self.probe, self.survey
        if self.judge is None and found is not None and found.ladder is not None:
            probe.adopt(found.ladder.scale)
        if self.judge is None and (found is None or found.plain or not (yield from self.sharpen())):
            slopes = yield from quick_slopes(probe, self.known, found)
            self.judge = Judge(probe, slopes, self.region)
            if found is not None and found.tested[1] < limits.FULL_RANGE * limits.TOP:
                yield from self._reach_further(found, slopes.A)
            lost = self.judge.lost
            if (lost.count or lost.growing is not None) and _in_odd_units(probe, slopes.A):
                # An input's effect on a state in tiny units hides in the errors of its row.
                yield from self.sharpen()
        return self.judge  # type: ignore[return-value]

    def sharpen(self) -> Asking[bool]:
        """Give each column of the Jacobian a ladder of its own. Return False if nothing changed."""
        if self.survey is None or (self.judge is not None and self.judge.slopes.careful):
            return False
        with self.session.counting_checks(forgiving=True):
            slopes = yield from careful_slopes(self.probe, self.survey)
            self.judge = Judge(self.probe, slopes, self.region)
            return True
        return False

    def check(self, K: Array | None, *, hasty: bool = False) -> Asking[Outcome]:
        """Check a gain, or that of a `Law`. If ``hasty``, give up as soon as it seems unstable."""
        self._latest = np.empty(0)
        with self.session.counting_checks(forgiving=True):
            if self.survey is None:
                raise BudgetSpent
            if K is not None and (yield from steadiness.activate_telling_states(self.probe, K)):
                self.survey, self.judge = (yield from survey(self.probe)), None
            return (yield from self._check(K, hasty, self.survey))
        spent = f"The check's {self.session.max_check_queries} queries ran out."
        return Outcome("inconclusive", spent, eigenvalues=self._latest)

    def report(self, outcome: Outcome) -> Check:
        """Return an outcome as users see it."""
        figures = self.region.figures(outcome.eigenvalues) if outcome.eigenvalues.size else {}
        session = self.session
        return Check(
            outcome.verdict,
            outcome.reason,
            session.check_queries,
            session.failure_probability,
            neutral=outcome.neutral,
            tested=outcome.tested,
            **figures,
        )

    def _reach_further(self, found: Survey, A: Array) -> Asking[None]:
        """If one state ended the survey early, the others must still be tested further out."""
        probe = self.probe
        if found.end == "top" or probe.options.perturbation:
            return
        with self.session.counting_checks(forgiving=True):
            if _in_odd_units(probe, A):
                yield from found.widen(probe, scaling.coupled_sizes(probe, A))
            if found.plain and found.tested[1] >= limits.FULL_RANGE * limits.TOP and self.judge:
                slopes = dataclasses.replace(self.judge.slopes, tested=found.tested, end=found.end)
                self.judge = Judge(probe, slopes, self.region)
                return
        yield from self.sharpen()

    def _check(self, K: Array | None, hasty: bool, found: Survey) -> Asking[Outcome]:
        probe = self.probe
        if self.judge is None and not self.prefers_whole():
            outcome = yield from self._on_subspaces(K, hasty, found)
            if outcome.verdict != "inconclusive" or hasty or not self.can_learn_whole():
                return outcome
        outcome = (yield from self.learn_whole()).judge(probe.gain(K))
        if outcome.verdict == "inconclusive" and (yield from self.sharpen()):
            outcome = (yield from self.learn_whole()).judge(probe.gain(K))
        return outcome

    def _on_subspaces(self, K: Array | None, hasty: bool, found: Survey) -> Asking[Outcome]:
        """Grow probes' subspaces until they decide, setting neutral modes aside as they show."""
        probe = self.probe
        if "memory" in found.flaws:
            shares = found.flaws["memory"] / probe.scale
            return Outcome("inconclusive", reasons.flaw(probe, "memory", shares))
        if probe.size > limits.DENSE or probe.options.adjoint:
            yield from scaling.quieten_loud_states(probe, K)
        self._neutral, self._hidden = np.empty((0, probe.gain(K).shape[1])), 0.0
        outcome = yield from self._persist(K, hasty, found)
        while outcome.blur and self._may_be_neutral(outcome):
            space, mode = outcome.space, outcome.mode
            if space is None or mode is None:
                break
            X = space.span(mode.vector)
            if not (yield from is_unreached(self.known, K, self._neutral, X, mode.value, outcome)):
                break
            self._neutral, self._hidden = np.vstack([self._neutral, X]), outcome.blur
            outcome = yield from self._persist(K, hasty, found)
        return self._told(outcome, found)

    def _may_be_neutral(self, outcome: Outcome) -> bool:
        plain = not (self.probe.options.adjoint or self.region.decay_rate or self.probe.stiff)
        sharp = outcome.blur < limits.TRACE * self.probe.motion
        return plain and sharp and len(self._neutral) < limits.MOST_NEUTRAL

    def _told(self, outcome: Outcome, found: Survey) -> Outcome:
        """Add what the survey knows to an outcome's reason."""
        probe, count = self.probe, len(self._neutral)
        if outcome.verdict == "verified" and count:
            shares = np.linalg.norm(self._neutral[:, : probe.size], axis=0)
            outcome.reason = reasons.neutral(probe, self.region, count, shares, self._hidden)
            outcome.verdict, outcome.neutral = "marginal", count
        if outcome.floor and found.ladder is not None:
            profile = found.ladder.profile()
            rough = profile.roughness * found.ladder.scale / probe.step
            flaws = found.flaws | {rough_cause(probe, bool(profile.stuck.any())): rough}
            cause = max(flaws, key=lambda name: rms(flaws[name] / probe.scale))
            if rms(flaws[cause] / probe.scale) > limits.STEADY * limits.ROUGH * probe.motion:
                outcome.reason += f" {reasons.flaw(probe, cause, flaws[cause] / probe.scale)}"
        drift = (np.abs(probe.drift) - limits.SCATTER * probe.roundings).clip(0)
        notes = reasons.remarks(probe, found.tested, found.end, drift)
        outcome.reason, outcome.tested = f"{outcome.reason} {notes}".strip(), found.tested
        return outcome

    def _persist(self, K: Array | None, hasty: bool, found: Survey) -> Asking[Outcome]:
        """Where the answers' errors defeat an attempt, try a better step and more probes."""
        probe = self.probe
        if (yield from probe.takes_steps()) and probe.error > limits.TRACE:
            # The rounding of its fast terms is large beside a stiff plant's slow modes.
            fit_step(probe, found, True)
        outcome = yield from self._attempt(K, hasty, floor=0.0)
        if outcome.floor and not probe.central and probe.size > limits.DENSE:
            before = probe.error
            if not (outcome.blur and self._may_be_neutral(outcome)) and fit_step(
                probe, found, True
            ):
                gained = min(1.0, 2 * probe.error / (before or math.inf))
                outcome = yield from self._attempt(K, hasty, outcome.floor * gained, outcome)
        if outcome.floor and outcome.mode is None and not self.can_learn_whole():
            outcome = yield from self._attempt(K, hasty, 2 * outcome.floor, outcome)
        return outcome

    def _attempt(
        self, K: Array | None, hasty: bool, floor: float, failed: Outcome | None = None
    ) -> Asking[Outcome]:
        """Run as many independent probes as it takes to stay clear of the errors' ``floor``."""
        j, self._attempts = self._attempts, self._attempts + 1
        # These shares add up to 1.
        first = limits.FIRST_SHARES
        share = first[j] if j < len(first) else (1 - sum(first)) / (j * (j - 1))
        share, probes = share * self.session.failure_probability, 1
        pair = min(LARGEST, math.sqrt(limits.SECOND_PROBE * share) / DENSITY)
        share *= 1 - limits.SECOND_PROBE
        needed = min(3 * floor, LARGEST)
        while share ** (1 / probes) / DENSITY < needed and probes < limits.MOST_PROBES:
            probes += 1
        if failed is not None and failed.mode is None and floor > LARGEST:
            return failed
        for _ in range(probes):
            threshold = min(LARGEST, share ** (1 / probes) / DENSITY)
            outcome = yield from self._probe(K, threshold, hasty, pair * (probes == 1))
            if outcome.halfway:
                outcome = yield from self._probe(K, pair, hasty, 0.0)
            if outcome.verdict != "verified":
                break
        return outcome

    def _probe(
        self, K: Array | None, threshold: float, hasty: bool, fallback: float
    ) -> Asking[Outcome]:
        """Grow one probe's subspace until the bound is below ``threshold``, or cannot get there."""
        probe, session, found = self.probe, self.session, self.survey or Survey(None)
        stiff = not probe.options.adjoint and (yield from probe.takes_steps())
        space = (Rational if stiff else Arnoldi)(self.known, K, self._neutral)
        # The gain passes on the uncertainty of the inputs' slopes.
        pushes = np.linalg.norm(space.K[: session.u_ss.size] / probe.input_scale[:, None])
        doubt = rms(found.uncertainty(probe)) * math.hypot(1, pushes / math.sqrt(probe.size))
        bend = 0.0 if found.ladder is None else rms(found.ladder.profile().bend)
        doubt += self._hidden / limits.BLUR
        study = Study(space, self.region, threshold, hasty, doubt, bend, fallback)
        while True:
            yield from space.grow(study.steps, study.bound)
            outcome = yield from study.judge()
            self._latest = study.eigenvalues
            session.log("check", space.k, bound=float(DENSITY * study.total))
            if outcome is not None:
                return outcome


def _in_odd_units(probe: Probe, A: Array) -> bool:
    factors = scaling.coupled_sizes(probe, A)
    return bool(factors.max() > limits.SAME_SCALES * factors.min())
