"""The default method: learn, check and repair, until a gain is verified. See docs/auto.md."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.check import Checker, Outcome
from ctrlsim.inference.krylov import orthogonalise
from ctrlsim.inference.planning import Cost, Plan, plan, unreached
from ctrlsim.inference.probe import Probe, Querying
from ctrlsim.inference.reduced import Projection, Reduced
from ctrlsim.inference.region import Region, describe
from ctrlsim.inference.session import Asking, BudgetSpent, Session

MOST_ROUNDS = 12
MOST_DIMENSIONS = 500
GROWTH = 1.6
"""After a refutation, the subspace grows by this factor at least."""
SETTLED = 0.3
"""A gain that changes by less than this share for two steps is worth a check."""
SLOW_MODES = 40
"""How many of a failed check's modes, the least stable ones, are kept for the repair."""


@dataclass(frozen=True, kw_only=True)
class Auto(Querying):
    """The options of ``method="auto"``. See `ctrlsim.stabilize`."""

    Q: Any = None
    R: Any = None

    def learn(self, session: Session) -> Asking[None]:
        """Learn and, if the session verifies, check and repair."""
        probe = session.probe
        cost = None
        if self.Q is not None or self.R is not None:
            cost = Cost.checked(self.Q, self.R, session.x_ss.size, session.u_ss.size)
        if self.driven:
            from ctrlsim.inference.driven import learn_driven

            yield from learn_driven(probe, cost)
            return
        if self.adjoint:
            from ctrlsim.inference.adjoint import AdjointDesigner

            designer: Designer = AdjointDesigner(probe, cost)
        else:
            designer = Designer(probe, cost)
        try:
            yield from _rounds(designer, Checker(probe))
        finally:
            session.subspace = designer.subspace()


def _rounds(designer: Designer, checker: Checker) -> Asking[None]:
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


class Designer:
    """Learns the plant where the closed loop leaves what is known, and keeps the best gain."""

    def __init__(self, probe: Probe, cost: Cost | None) -> None:
        self.probe, self.session, self.cost = probe, probe.session, cost
        self.region = Region(self.session.dt, probe.options.decay_rate)
        self.hopeless: Outcome | None = None
        self.progressing = True
        """Whether the last round learned anything."""
        self.model: Reduced | None = None
        self._goal = self._calm = self._idle_rounds = 0
        self._unstable = False
        """Whether the plant without feedback has been found wanting."""

    def learn(self) -> Asking[None]:
        """Explore until the gain has settled, nothing is left to learn, or the budget is spent."""
        before = self.session.queries
        try:
            if self.model is None:
                self.model = Reduced(self.probe)
                yield from self.model.learn_inputs()
                self._goal = max(4, int(np.count_nonzero(self.model.B.any(axis=0))))
            self._calm = 0
            while (step := self._replan(self.model)) is not None:
                if not (yield from self._explore(self.model, step)):
                    break
        except BudgetSpent:
            if self.model is not None and self.model.k:
                self._replan(self.model)
        self.progressing = self.session.queries > before
        self._idle_rounds = 0 if self.progressing else self._idle_rounds + 1

    def repair(self, outcome: Outcome) -> bool:
        """Learn from a failed check. Return False if another round could not do better."""
        model, space, K = self.model, outcome.space, self.session.K
        self._unstable |= K is None or not K.any()
        if model is None or space is None or not model.follow():
            self.model = None
            return True
        X, MX = space.slow_modes(self.region, SLOW_MODES)
        self._goal = math.ceil(GROWTH * max(model.k, 2))
        known = model.k
        model.absorb(X, MX + model.B @ (space.K @ X))
        self._goal = min(self._goal + model.k - known, MOST_DIMENSIONS)
        return self._idle_rounds < 3

    def needs_no_gain(self, outcome: Outcome) -> bool:
        """Tell from a check of the closed loop whether the plant alone is worth checking."""
        model, space = self.model, outcome.space
        if self._unstable or self.cost or model is None or space is None or not space.K.any():
            return False
        if not model.follow():
            return False
        # The check's answers give the open loop too, on a far larger subspace than the model's.
        eigenvalues = space.open_loop(model.B, model.V, model.AV)
        self._unstable = True
        return bool(self.region.excess(eigenvalues).max() < 0)

    def subspace(self) -> Any:
        """Return the data that the design keeps."""
        return None if self.model is None or not self.model.k else self.model.subspace()

    def _replan(self, model: Reduced) -> Plan | None:
        """Update the gain. Return the plan if it is worth going on."""
        session = self.session
        if not model.k:
            if not model.B.any():
                session.K = np.zeros((session.u_ss.size, session.x_ss.size))
                return None
            lengths = np.linalg.norm(model.B, axis=0)
            directions = np.linalg.svd(model.B[:, lengths > 0], full_matrices=False)[0]
            return Plan(None, directions[:, :1], math.inf, math.nan)
        model.balance()
        projection = model.project()
        least = unreached(projection, self.region, model.error)
        if least is not None and math.isfinite(least[1]):
            if model.magnify():
                return self._replan(model)
            self._give_up(projection, *least[:2], model.error)
            return None
        step = plan(projection, self.region, self.probe, self.cost)
        if step.K is None and least is not None and least[2].any():
            step = Plan(None, least[2][:, None], math.inf, step.rate)
        change = self._adopt(step, projection)
        session.log("learn", model.k, projection_error=step.leak, gain_change=change)
        return None if self._finished(model.k, step, change) else step

    def _adopt(self, step: Plan, projection: Projection) -> float:
        """Make a plan's gain the session's, and return how much that changed it."""
        session, probe = self.session, self.probe
        if step.K is None:
            return math.inf
        old, new = probe.gain(session.K), step.K
        complete = step.leak < 1e-4 and not self._unstable and self.cost is None
        if complete and self.region.excess(np.linalg.eigvals(projection.H)).max() < 0:
            new = np.zeros_like(new)
        session.K = np.zeros((session.u_ss.size, session.x_ss.size))
        session.K[:, probe.active] = new / probe.scale
        # Measured by what the inputs do, so that their units do not matter.
        effect = np.linalg.pinv(projection.inputs)
        return float(np.linalg.norm(effect @ (new - old)) / (np.linalg.norm(effect @ new) or 1.0))

    def _finished(self, k: int, step: Plan, change: float) -> bool:
        session = self.session
        exact = self.cost is not None or not session.verify
        self._calm = self._calm + 1 if change < (0.003 if exact else SETTLED) else 0
        if not step.directions.size or k >= MOST_DIMENSIONS or step.leak < 1e-6:
            return True
        if exact and session.max_queries is not None:
            return False
        patient = k < (150 if exact else max(2 * self._goal, 40)) or step.K is None
        return k >= self._goal and (self._calm >= 2 or not patient)

    def _explore(self, model: Reduced, step: Plan) -> Asking[bool]:
        """Query along a plan. A large model takes several steps a plan, as plans grow dear."""
        before, queue = model.k, deque(step.directions.T)
        implicit = self.probe.options.implicit and not math.isnan(step.rate)
        while queue and model.k < before + (1 if before < 40 else before // 8):
            direction = queue.popleft()
            if implicit:
                direction = yield from self.probe.smooth(direction, 10 / step.rate)
            answer = yield from model.explore(direction)
            if answer is not None:
                rest, _ = orthogonalise(answer, model.V.T)
                queue.extend([rest] if np.linalg.norm(rest) > 10 * model.error else [])
        return model.k > before

    def _give_up(self, projection: Projection, mode: Any, reach: float, error: float) -> None:
        excess = float(self.region.excess(np.array(mode.value)))
        sure = excess > 30 * (error + mode.residual) * mode.condition
        kind = "unstable" if not self.region.decay_rate else "too slow"
        self.hopeless = Outcome(
            "refuted" if sure else "inconclusive",
            f"No gain can help: the inputs do not reach the mode with the eigenvalue "
            f"{describe(mode.value)}, which is {kind if sure else 'on the boundary'}. At most "
            f"{max(reach, 1e-16):.0e} of their effect goes into it. Add or move an actuator.",
            eigenvalues=np.array([mode.value]),
        )
