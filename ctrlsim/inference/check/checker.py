"""The stability check: grow a probe's subspace until it decides. See docs/verified.md."""

from __future__ import annotations

import math

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.check.calibration import calibrate
from ctrlsim.inference.check.certificate import DENSITY, LARGEST, Mode
from ctrlsim.inference.check.ladder import Ladder
from ctrlsim.inference.check.probe import DOUBLE, Probe
from ctrlsim.inference.check.study import Outcome, Study
from ctrlsim.inference.check.subspaces import Arnoldi, Rational
from ctrlsim.inference.design import Check
from ctrlsim.inference.protocol.session import Asking, BudgetSpent
from ctrlsim.numerics.stability import Region, describe

_MOST_PROBES = 8


def out_of_reach(
    region: Region, mode: Mode, reach: float, error: float, complete: bool = True
) -> Outcome:
    """Return the outcome for a plant with a mode that needs feedback and cannot be given any."""
    blur = 30 * (error + mode.residual + DOUBLE) * mode.condition
    outside = region.excess(np.array(mode.value)) > blur
    kind = "not surely stable" if not outside else "too slow" if region.decay_rate else "unstable"
    sure = outside and complete and reach <= 1e-6
    found = f"the mode with the eigenvalue {describe(mode.value)}, which is {kind}"
    share = f"At most {max(reach, 1e-16):.0e} of their effect"
    return Outcome(
        "refuted" if sure else "inconclusive",
        f"No gain can help: the inputs do not reach {found}. {share} goes into it. "
        "Add or move an actuator."
        if sure
        else f"The inputs seem not to reach {found}. {share} was seen to go into it.",
        eigenvalues=np.array([mode.value]),
    )


class Checker:
    """Checks one gain after another, and shares the failure probability out among them."""

    def __init__(self, probe: Probe) -> None:
        self.probe, self.session = probe, probe.session
        self.region = Region(self.session.dt, probe.options.decay_rate)
        self._attempts = 0

    def check(self, K: Array | None, *, hasty: bool = False) -> Asking[Outcome]:
        """Check a gain. If ``hasty``, give it up as soon as it seems unstable."""
        session, self._latest = self.session, Outcome("inconclusive", "")
        session.checking = True
        try:
            return (yield from self._check(K, hasty))
        except BudgetSpent:
            spent = f"The check's {session.max_check_queries} queries ran out."
            return Outcome("inconclusive", spent, eigenvalues=self._latest.eigenvalues)
        finally:
            session.checking = False

    def report(self, outcome: Outcome) -> Check:
        """Return an outcome as users see it."""
        figures = self.region.figures(outcome.eigenvalues) if outcome.eigenvalues.size else {}
        session = self.session
        return Check(
            outcome.verdict,
            outcome.reason,
            session.check_queries,
            session.failure_probability,
            **figures,
        )

    def _check(self, K: Array | None, hasty: bool) -> Asking[Outcome]:
        """Check the plant's slope. If it has two, at two scales, the loop must pass with both."""
        probe = self.probe
        yield from calibrate(probe, K)
        if (
            self._attempts
            and probe.size > 100
            and not (probe.searched or probe.options.perturbation)
        ):
            # A later attempt has less of the probability to spend on the answers' errors.
            yield from Ladder(probe, K).choose(thorough=True)
        outcome = yield from self._persist(K, hasty)
        if probe.shorter is None or outcome.verdict == "inconclusive":
            return outcome
        usual = probe.step, probe.error
        probe.step, probe.error = probe.shorter
        try:
            second = yield from self._attempt(K, False, 0.0)
        finally:
            probe.step, probe.error = usual
        if second.verdict != outcome.verdict:
            outcome.reason = (
                "The plant has two slopes, as from a solver's tolerance or a narrow bend. The "
                f"loop is {outcome.verdict} at a relative step of {probe.step:.0e}, but "
                f"{second.verdict} at {probe.shorter[0]:.0e}. Choose the step that matters with "
                "perturbation=."
            )
            outcome.verdict = "inconclusive"
        return outcome

    def _persist(self, K: Array | None, hasty: bool) -> Asking[Outcome]:
        """Where the answers' errors defeat an attempt, try a better step and more probes."""
        probe = self.probe
        outcome = yield from self._attempt(K, hasty, floor=0.0)
        if outcome.floor and not (probe.central or probe.shorter or probe.options.perturbation):
            before = probe.error
            yield from Ladder(probe, K).choose(thorough=True)
            gained = min(1.0, 2 * probe.error / (before or math.inf))
            if outcome.mode is None or gained < 1:
                outcome = yield from self._attempt(K, hasty, outcome.floor * gained, outcome)
        if outcome.floor and outcome.mode is None:
            outcome = yield from self._attempt(K, hasty, 2 * outcome.floor, outcome)
        return outcome

    def _attempt(
        self, K: Array | None, hasty: bool, floor: float, failed: Outcome | None = None
    ) -> Asking[Outcome]:
        """Run as many independent probes as it takes to stay clear of the errors' ``floor``."""
        j, self._attempts = self._attempts, self._attempts + 1
        # These shares add up to 1. The first attempt is usually the only one, and gets the most.
        share = self.session.failure_probability * (0.05 / (j * (j + 1)) if j else 0.95)
        probes = 1
        while share ** (1 / probes) / DENSITY < min(3 * floor, LARGEST) and probes < _MOST_PROBES:
            probes += 1
        if failed is not None and failed.mode is None and floor > LARGEST:
            return failed
        for _ in range(probes):
            threshold = min(LARGEST, share ** (1 / probes) / DENSITY)
            outcome = yield from self._probe(K, threshold, hasty)
            if outcome.verdict != "verified":
                break
        return outcome

    def _probe(self, K: Array | None, threshold: float, hasty: bool) -> Asking[Outcome]:
        """Grow one probe's subspace until the bound is below ``threshold``, or cannot get there."""
        probe, session = self.probe, self.session
        stiff = not probe.options.adjoint and (yield from probe.takes_steps())
        space = (Rational if stiff else Arnoldi)(probe, K)
        study = Study(space, self.region, threshold, hasty)
        while True:
            yield from space.grow(study.steps, study.bound)
            outcome = yield from study.judge()
            self._latest = Outcome("inconclusive", "", eigenvalues=study.eigenvalues)
            session.log("check", space.k, bound=float(DENSITY * study.total))
            if outcome is not None:
                return outcome
