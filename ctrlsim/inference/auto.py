"""The default method: learn, check and repair, until a gain is verified. See docs/auto.md."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlsim.inference.adjoint import AdjointDesigner
from ctrlsim.inference.check import Checker
from ctrlsim.inference.designer import Designer
from ctrlsim.inference.driven import learn_driven
from ctrlsim.inference.planning import Cost
from ctrlsim.inference.probe import Querying
from ctrlsim.inference.session import Asking, Session

MOST_ROUNDS = 12


@dataclass(frozen=True, kw_only=True)
class Auto(Querying):
    """The options of ``method="auto"``. See `ctrlsim.stabilize`."""

    Q: Any = None
    R: Any = None

    def learn(self, session: Session) -> Asking[None]:
        """Return the method's steps: learn and, if the session verifies, check and repair."""
        # Not a generator itself, so that bad weights are refused before the first query.
        cost = None
        if self.Q is not None or self.R is not None:
            cost = Cost.checked(self.Q, self.R, session.x_ss.size, session.u_ss.size)
        return self._steps(session, cost)

    def _steps(self, session: Session, cost: Cost | None) -> Asking[None]:
        probe = session.probe
        if self.driven:
            yield from learn_driven(probe, cost)
            return
        # A cost depends on every mode that the inputs reach, which only queries show.
        designer = AdjointDesigner(probe) if self.adjoint and not cost else Designer(probe, cost)
        try:
            yield from _rounds(designer, Checker(probe))
        finally:
            session.subspace = designer.subspace()


def _rounds(designer: Designer | AdjointDesigner, checker: Checker) -> Asking[None]:
    session = designer.session
    for rounds_left in reversed(range(MOST_ROUNDS)):
        yield from designer.learn()
        if designer.hopeless is not None:
            session.K = None
            session.check = checker.report(designer.hopeless) if session.verify else None
            session.reason = "" if session.verify else designer.hopeless.reason
            return
        if not session.verify or session.K is None:
            return
        repairable = rounds_left > 0 and session.remaining > 0
        outcome = yield from checker.check(session.K, hasty=repairable and designer.progressing)
        if designer.needs_no_gain(outcome):
            idle = yield from checker.check(None, hasty=True)
            if idle.verdict == "verified":
                session.K, outcome = np.zeros_like(session.K), idle
        session.check = checker.report(outcome)
        if outcome.verdict == "verified" and not session.K.any():
            session.reason = "The plant needs no feedback."
        if outcome.mode is None or not repairable or not designer.repair(outcome):
            return
