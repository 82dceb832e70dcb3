"""Design from queries that go where the closed loop leaves what is known."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from ctrlsim.inference.auto import tuning
from ctrlsim.inference.auto.margins import margins, thinness
from ctrlsim.inference.auto.planning import Plan, plan
from ctrlsim.inference.auto.reach import least_reached, out_of_reach
from ctrlsim.inference.auto.reduced import Projection, Reduced
from ctrlsim.inference.auto.surrogate import Cost
from ctrlsim.inference.check.checker import Checker
from ctrlsim.inference.check.study import Outcome
from ctrlsim.inference.findings import Subspace
from ctrlsim.inference.protocol.session import Asking, BudgetSpent
from ctrlsim.numerics.vectors import orthogonalise


class Designer:
    """Learns the plant where the closed loop leaves what is known, and keeps the best gain."""

    def __init__(self, checker: Checker, cost: Cost | None) -> None:
        self.probe, self.session, self.cost = checker.probe, checker.session, cost
        self.region, self._known = checker.region, checker.known
        self.hopeless: Outcome | None = None
        self.progressing = True
        """Whether the last round learned anything."""
        self.model: Reduced | None = None
        self._goal = self._calm = self._idle_rounds = 0
        self._least_dimensions = tuning.FIRST_DIMENSIONS
        self._step: Plan | None = None
        self._failures = 0
        """How many checks have failed."""
        self._wary = False
        self._unstable = False
        """Whether the plant without feedback has been found wanting."""

    def learn(self) -> Asking[None]:
        """Explore until the gain has settled, nothing is left to learn, or the budget is spent."""
        before = self.model and self.model.k, self.session.queries
        try:
            if self.model is None:
                self.model = Reduced(self.probe, self._known)
                yield from self.model.learn_inputs()
                self.session.reason = self.model.caveat
                live = int(np.count_nonzero(self.model.B.any(axis=0)))
                self._goal = max(self._least_dimensions, live)
            self._calm = 0
            while (step := self._replan(self.model)) is not None:
                if not (yield from self._explore(self.model, step)):
                    break
        except BudgetSpent:
            if self.model is not None and self.model.k:
                self._replan(self.model)
        if self.session.K is None and self.session.verify and self.session.remaining > 0:
            self.session.K = self.session.no_gain()
        self._conclude()
        self.progressing = self.model is not None and (self.model.k, self.session.queries) != before
        self._idle_rounds = 0 if self.progressing else self._idle_rounds + 1

    def repair(self, outcome: Outcome) -> bool:
        """Learn from a failed check. Return False if another round could not do better."""
        model, space, K = self.model, outcome.space, self.session.K
        self._failures += 1
        self._unstable |= K is None or not K.any()
        if model is None or space is None or not model.follow() or model.outdated:
            self.model = None
            return True
        if not model.B.any():
            self.session.reason = "No input had an effect that could be seen."
            return False
        if self._idle_rounds > 1:
            # Nothing was left to learn and yet the gain failed, so what was learned is too coarse.
            model.forget()
        self._goal = math.ceil(tuning.GROWTH * max(model.k, 2))
        known, self._wary = model.k, self._wary or space.k > tuning.TELLING_CHECK
        if not self.probe.options.adjoint and space.k <= tuning.TELLING_CHECK:
            X, MX = space.slow_modes(self.region, tuning.SLOW_MODES)
            n, p = model.B.shape
            model.absorb(X[:n], MX[:n] + model.B @ (space.K[:p] @ X))
        self._goal = max(
            self._goal, min(int(tuning.REPAIR_SHARE * space.k), tuning.MOST_BEFORE_CHECK)
        )
        self._goal = min(self._goal + model.k - known, tuning.MOST_DIMENSIONS)
        return self._idle_rounds < tuning.MOST_IDLE_ROUNDS

    def needs_no_gain(self, outcome: Outcome) -> bool:
        """Tell from a check of the closed loop whether the plant alone is worth checking."""
        model, space = self.model, outcome.space
        if self._unstable or self.cost or model is None or space is None or not space.K.any():
            return False
        if space.k > tuning.DEAR_CHECK or self.probe.options.adjoint or not model.follow():
            return False
        # The check's answers give the open loop too, on a far larger subspace than the model's.
        self._unstable, excess = True, self.region.excess
        if space.K.shape != model.B.T.shape or len(space.aside):
            return bool(excess(np.linalg.eigvals(model.V.T @ model.AV)).max() < 0)
        estimate = excess(space.open_loop(model.B, model.V, model.AV)).max()
        if space.closed or space.k > tuning.TELLING_CHECK or self.probe.stiff:
            return bool(estimate < 0)
        # From few dimensions it is rough: growth must be plain beside the closed loop's decay.
        own = excess(np.linalg.eigvals(model.V.T @ model.AV)).max(initial=-np.inf)
        return bool(max(own, estimate) < abs(excess(outcome.eigenvalues).max(initial=-np.inf)) / 2)

    def give_no_gain(self) -> None:
        """Make the gain 0."""
        self.session.K, self.session.margins = self.session.no_gain(), None

    def is_sound(self) -> bool:
        """Tell whether the controller has passed, with fair margins and no pole barely inside."""
        session, step = self.session, self._step
        if session.check is None or session.check.verdict not in ("verified", "marginal"):
            return False
        if self.cost or session.gain is None or not session.gain.any():
            return True
        if step is None or step.problem is None or thinness(session.margins):
            return False
        problem = step.problem
        planned = np.linalg.eigvals(problem.A - problem.B @ problem.regulator[0])
        return (
            session.check.decay_rate
            >= tuning.KEPT_PACE * self.region.figures(planned)["decay_rate"]
        )

    def subspace(self) -> Subspace | None:
        """Return the data that the design keeps."""
        return None if self.model is None or not self.model.k else self.model.subspace()

    def _plan(self, projection: Projection) -> Plan:
        return plan(projection, self.region, self.probe, self.cost, self._wary)

    def _conclude(self) -> None:
        """Estimate the margins of the gain that goes to the check."""
        session, problem = self.session, self._step and self._step.problem
        session.margins = None
        if problem and session.K is not None and session.K.any():
            K = problem.regulator[0]
            B = problem.B @ np.linalg.pinv(problem.inputs)
            session.margins = margins(problem.A - problem.B @ K, B, problem.inputs @ K, session.dt)

    def _replan(self, model: Reduced) -> Plan | None:
        """Update the gain. Return the plan if it is worth going on."""
        session = self.session
        if not model.k:
            if not model.B.any():
                session.K = self.session.no_gain()
                return None
            strongest = np.linalg.svd(model.B, full_matrices=False)[2][:1].T
            return Plan(None, model.B @ strongest, math.inf, math.nan)
        model.balance()
        projection = model.project()
        least = least_reached(projection, self.region, model.error)
        # A mode that exploring from the inputs came upon is tried with feedback first.
        if least is not None and least.negligible and self._failures:
            if model.magnify(projection.V @ least.mode.vector):
                return self._replan(model)
            outcome = out_of_reach(
                self.region, least.mode, least.reach, model.error, model.complete
            )
            if outcome.verdict == "refuted" or self._idle_rounds > 1:
                self.hopeless = outcome
                return None
        step = self._plan(projection)
        if self.hopeless is not None:
            return None
        self._step = step if step.problem else self._step
        doubtful = least is not None and not least.negligible and least.direction.any()
        if least is not None and doubtful:
            step = Plan(step.K, least.direction[:, None], math.inf, step.rate)
        change = self._adopt(step, projection)
        session.log("learn", model.k, projection_error=step.leak, gain_change=change)
        return None if self._finished(model.k, step, math.inf if doubtful else change) else step

    def _adopt(self, step: Plan, projection: Projection) -> float:
        """Make a plan's gain the session's, and return how much that changed it."""
        session, probe = self.session, self.probe
        if step.K is None:
            return math.inf
        old, new = probe.gain(session.K), step.K
        margin = tuning.SURE * self.model.error if self.model else 0.0
        complete = step.leak < tuning.CLOSED_LEAK and not self._unstable and self.cost is None
        if complete and self.region.excess(np.linalg.eigvals(projection.H)).max() < -margin:
            new = np.zeros_like(new)
        session.K = probe.lift(new)
        # Measured by what the inputs do, so that their units do not matter.
        effect = np.linalg.pinv(projection.inputs)
        return float(np.linalg.norm(effect @ (new - old)) / (np.linalg.norm(effect @ new) or 1.0))

    def _finished(self, k: int, step: Plan, change: float) -> bool:
        settled = change < (tuning.CONVERGED if self._must_converge else tuning.SETTLED)
        self._calm = self._calm + 1 if settled else 0
        if _nothing_left(k, step):
            return True
        if self._must_converge and self.session.max_queries is not None:
            return False
        if step.leak < tuning.SMALL_LEAK and change < tuning.CONVERGED:
            return True
        if k < tuning.MOST_BEFORE_CHECK and self._is_early(k, step):
            return False
        return k >= self._goal and (self._has_settled(k) or self._out_of_patience(k, step))

    def _is_early(self, k: int, step: Plan) -> bool:
        """Tell whether more learning is cheap beside a check that may well fail."""
        return k < tuning.FIRST_SHARE * self._price(step)

    def _price(self, step: Plan) -> float:
        """Estimate the queries of a check, from how near the boundary the model's loop comes."""
        if step.problem is None or not self.region.dt or not self.session.verify:
            return 0.0
        A, B = step.problem.shifted
        gap = 1 - np.abs(np.linalg.eigvals(A - B @ step.problem.regulator[0])).max()
        return min(tuning.CHECK_PRICE / max(float(gap), tuning.ROUNDING), self._known.missing)

    @property
    def _must_converge(self) -> bool:
        """Whether a rough gain will not do: it is to be optimal, or no check will test it."""
        return self.cost is not None or not self.session.verify

    def _has_settled(self, k: int) -> bool:
        if k > tuning.MOST_BEFORE_CHECK:
            return self._calm > 0  # a plan now adds many dimensions
        return bool(self._calm >= np.clip(k // tuning.DIMENSIONS_PER_CALM_STEP, *tuning.CALM_STEPS))

    def _out_of_patience(self, k: int, step: Plan) -> bool:
        checked = max(min(2 * self._goal, self._goal + tuning.PATIENCE), tuning.PATIENCE)
        limit = tuning.PATIENCE_UNCHECKED if self._must_converge else checked
        return k >= limit and step.leak != math.inf

    def _explore(self, model: Reduced, step: Plan) -> Asking[bool]:
        """Query along a plan. A large model takes several steps a plan, as plans grow dear."""
        before, queue = model.k, deque(step.directions.T)
        implicit = not math.isnan(step.rate) and (yield from self.probe.takes_steps())
        steps = 1 if before < tuning.SINGLE_STEPS else int(before * tuning.STEPS_PER_PLAN)
        while queue and model.k < before + steps:
            direction = queue.popleft()
            if implicit:
                shorter = tuning.SMOOTHING_RATIO ** (model.k % tuning.SMOOTHING_LENGTHS)
                duration = tuning.LONGEST_SMOOTHING / step.rate / shorter
                direction = yield from self.probe.smooth(direction, None, duration)
            answer = yield from model.explore(direction)
            if answer is not None:
                rest, _ = orthogonalise(answer, model.V.T)
                queue.extend([rest] if np.linalg.norm(rest) > tuning.CLEAR * model.error else [])
        return model.k > before


def _nothing_left(k: int, step: Plan) -> bool:
    return not step.directions.size or k >= tuning.MOST_DIMENSIONS or step.leak < tuning.NO_LEAK
