"""The default method: learn, check and repair, until a gain is verified. See docs/auto.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim.inference.auto import tuning
from ctrlsim.inference.auto.adjoint import AdjointDesigner
from ctrlsim.inference.auto.driven import learn_driven
from ctrlsim.inference.auto.exploration import Designer
from ctrlsim.inference.auto.planning import Cost
from ctrlsim.inference.check.checker import Checker
from ctrlsim.inference.check.probe import Probe, Querying
from ctrlsim.inference.protocol.session import Asking


@dataclass(frozen=True, kw_only=True)
class Auto(Querying):
    """The options of ``method="auto"``. See `ctrlsim.stabilize`."""

    Q: ArrayLike | None = None
    R: ArrayLike | None = None

    def learn(self, probe: Probe) -> Asking[None]:
        """Return the method's steps: learn and, if the session verifies, check and repair."""
        # Not a generator itself, so that bad weights are refused before the first query.
        session, cost = probe.session, None
        if self.Q is not None or self.R is not None:
            cost = Cost.checked(self.Q, self.R, session.x_ss.size, session.u_ss.size)
        return self._steps(probe, cost)

    def _steps(self, probe: Probe, cost: Cost | None) -> Asking[None]:
        session = probe.session
        if self.driven:
            yield from learn_driven(probe, cost)
            return
        checker = Checker(probe)
        # A cost depends on every mode that the inputs reach, which only queries show.
        if self.adjoint and not cost:
            unsettled = yield from _rounds(AdjointDesigner(probe), checker)
            # One Krylov space of the adjoint holds a repeated eigenvalue only once.
            if not unsettled:
                return
        designer = Designer(probe, cost)
        try:
            yield from _rounds(designer, checker)
        finally:
            session.subspace = designer.subspace()


def _rounds(designer: Designer | AdjointDesigner, checker: Checker) -> Asking[bool]:
    """Learn, check and repair. Return True if the designer gave up on a gain that failed."""
    session = designer.session
    for rounds_left in reversed(range(tuning.MOST_ROUNDS)):
        yield from designer.learn()
        if designer.hopeless is not None:
            session.K = None
            session.check = checker.report(designer.hopeless) if session.verify else None
            session.reason = "" if session.verify else designer.hopeless.reason
            return False
        if not session.verify or session.K is None:
            return session.K is None
        repairable = rounds_left > 0 and session.remaining > 0
        hasty = repairable and designer.progressing
        outcome = yield from checker.check(session.K, hasty=hasty)
        if designer.needs_no_gain(outcome):
            idle = yield from checker.check(None, hasty=True)
            if idle.verdict == "verified":
                session.K, outcome = np.zeros_like(session.K), idle
        session.check = checker.report(outcome)
        if outcome.verdict == "verified" and not session.K.any():
            session.reason = "The plant needs no feedback."
        # A loop that is too near the boundary to be verified is worth a repair too.
        marginal = bool(outcome.floor) and (outcome.marginal or not session.K.any())
        if outcome.verdict == "verified" or (outcome.mode is None and not marginal):
            return False
        if not repairable or not designer.repair(outcome):
            if hasty and outcome.mode is not None:
                session.check = checker.report((yield from checker.check(session.K)))
            return repairable and session.check.verdict != "verified"
    return False
