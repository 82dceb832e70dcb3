"""The default method: learn, check and repair, until a gain is verified. See docs/auto.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim.errors import InputError
from ctrlsim.inference.auto import tuning
from ctrlsim.inference.auto.adjoint import AdjointDesigner
from ctrlsim.inference.auto.driven import learn_driven
from ctrlsim.inference.auto.exploration import Designer
from ctrlsim.inference.auto.reduced import Reduced
from ctrlsim.inference.auto.selection import Selector
from ctrlsim.inference.auto.surrogate import Cost
from ctrlsim.inference.check.checker import Checker
from ctrlsim.inference.check.querying import Querying
from ctrlsim.inference.check.study import Outcome
from ctrlsim.inference.protocol.session import Asking
from ctrlsim.inference.sensors import choice
from ctrlsim.inference.sensors.blindness import unseen_in_whole
from ctrlsim.inference.sensors.choice import Sensors, SensorsLike
from ctrlsim.inference.sensors.designer import OutputDesigner
from ctrlsim.inference.sensors.output import idle_law
from ctrlsim.numerics.scales import state_scales

_GOOD = ("verified", "marginal")


@dataclass(frozen=True, kw_only=True)
class Auto(Querying):
    """The options of ``method="auto"``. See `ctrlsim.stabilize`."""

    Q: ArrayLike | None = None
    R: ArrayLike | None = None
    sensors: SensorsLike | None = None

    def learn(self, checker: Checker) -> Asking[None]:
        """Return the method's steps: learn and, if the session verifies, check and repair."""
        # Not a generator itself, so that bad options are refused before the first query.
        session, cost = checker.session, None
        if self.Q is not None or self.R is not None:
            cost = Cost.checked(self.Q, self.R, session.x_ss.size, session.u_ss.size)
        return self._steps(checker, cost, self._sensors(checker))

    def _sensors(self, checker: Checker) -> int | Sensors | None:
        probe, session = checker.probe, checker.session
        if self.sensors is None:
            return None
        if self.driven:
            raise InputError("sensors cannot be combined with driven=True, which reads the state.")
        sensors = choice.checked(self.sensors, session.weights * ~session.ignored)
        if isinstance(sensors, choice.Outputs):
            sizes = state_scales(session.x_ss, session.scale)
            sensors = choice.linearised(sensors, session.x_ss, session.u_ss, sizes)
        if isinstance(sensors, Sensors) and np.delete(sensors.C, probe.active, axis=1).any():
            probe.activate(~session.ignored | sensors.C.any(axis=0))
        return sensors

    def _steps(
        self, checker: Checker, cost: Cost | None, sensors: int | Sensors | None
    ) -> Asking[None]:
        probe, session = checker.probe, checker.session
        if self.driven:
            yield from learn_driven(probe, cost)
            return
        # A cost depends on every mode that the inputs reach, which only queries show.
        if self.adjoint and not cost and sensors is None:
            unsettled = yield from _rounds(AdjointDesigner(probe), checker)
            # One Krylov space of the adjoint holds a repeated eigenvalue only once.
            if not unsettled:
                return
        if not checker.prefers_whole():
            designer = (
                Designer(checker, cost)
                if sensors is None
                else OutputDesigner(checker, cost, sensors)
            )
            with session.keeping(designer.subspace):
                yield from _rounds(designer, checker)
            if not (session.verify and checker.can_learn_whole()) or designer.is_sound():
                return
        yield from _on_whole(checker, cost, sensors)


def _on_whole(checker: Checker, cost: Cost | None, sensors: int | Sensors | None) -> Asking[None]:
    """Measure the whole Jacobian, choose the controller on it, and look closer if that fails."""
    probe, session = checker.probe, checker.session
    while True:
        judge = yield from checker.learn_whole()
        session.subspace, session.reason = Reduced.whole(checker, judge.slopes.J).subspace(), ""
        session.log("learn", probe.size, projection_error=0.0)
        hopeless = judge.hopeless()
        if hopeless is None and isinstance(sensors, Sensors):
            hopeless = unseen_in_whole(judge, sensors)
        if hopeless is not None and hopeless.verdict == "refuted":
            _give_up(checker, hopeless)
            return
        best = Selector(judge, cost, sensors).best()
        session.K, session.law, session.margins = None, best.law, best.margins
        if sensors is None:
            session.K = probe.lift(best.gain)
        elif best.law is None:
            session.law = idle_law(probe, sensors)
        if not session.verify:
            return
        outcome = best.outcome
        if not best.passes and not best.gain.any() and outcome.verdict == "refuted":
            text = "No stabilising gain was found: the inputs move an unstable mode too little."
            if not judge.slopes.B.any():
                text = "No input had an effect that could be seen."
            session.reason = text
        if checker.survey is None:
            return
        if best.passes and not best.gain.any():
            session.reason = "The plant needs no feedback." if outcome.verdict == "verified" else ""
        if best.passes or not (yield from checker.sharpen()):
            session.check = checker.report(outcome if best.passes or hopeless is None else hopeless)
            return


def _rounds(designer: Designer | AdjointDesigner, checker: Checker) -> Asking[bool]:
    """Learn, check and repair. Return True if the designer gave up on a gain that failed."""
    session = designer.session
    for rounds_left in reversed(range(tuning.MOST_ROUNDS)):
        yield from designer.learn()
        if designer.hopeless is not None:
            _give_up(checker, designer.hopeless)
            return False
        if not session.verify or session.gain is None:
            return session.gain is None
        repairable = rounds_left > 0 and session.remaining > 0
        hasty = repairable and (designer.progressing or checker.can_learn_whole())
        outcome = yield from checker.check(session.gain, hasty=hasty)
        if designer.needs_no_gain(outcome):
            idle = yield from checker.check(None, hasty=True)
            if idle.verdict in _GOOD:
                designer.give_no_gain()
                outcome = idle
        session.check = checker.report(outcome)
        if outcome.verdict == "verified" and not session.gain.any():
            session.reason = "The plant needs no feedback."
        if outcome.verdict in _GOOD or checker.can_learn_whole():
            return False
        # A loop that is too near the boundary to be verified is worth a repair too.
        marginal = bool(outcome.floor) and (outcome.marginal or not session.gain.any())
        if outcome.mode is None and not (marginal or outcome.slow):
            return False
        if not repairable or not designer.repair(outcome):
            if hasty and (outcome.mode is not None or outcome.slow):
                session.check = checker.report((yield from checker.check(session.gain)))
            return repairable and session.check.verdict not in _GOOD
    return False


def _give_up(checker: Checker, outcome: Outcome) -> None:
    session = checker.session
    session.K = session.law = session.margins = None
    session.check = checker.report(outcome) if session.verify else None
    session.reason = "" if session.verify else outcome.reason
