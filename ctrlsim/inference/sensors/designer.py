"""Learn a large plant for a controller on sensors."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from ctrlsim.inference.auto.exploration import Designer
from ctrlsim.inference.auto.margins import margins
from ctrlsim.inference.auto.planning import Plan, aimed
from ctrlsim.inference.auto.reduced import Projection
from ctrlsim.inference.auto.surrogate import Cost
from ctrlsim.inference.check.checker import Checker
from ctrlsim.inference.check.robustness import Loop
from ctrlsim.inference.sensors import constants
from ctrlsim.inference.sensors.blindness import unseen_in_part
from ctrlsim.inference.sensors.choice import Sensors
from ctrlsim.inference.sensors.output import Compensation, idle_law


class OutputDesigner(Designer):
    """Queries where the loop through the sensors leaves what is known."""

    def __init__(self, checker: Checker, cost: Cost | None, sensors: int | Sensors) -> None:
        super().__init__(checker, cost)
        self.sensors = sensors
        self._latest: Compensation | None = None
        self._least_dimensions = constants.FIRST_DIMENSIONS

    def give_no_gain(self) -> None:
        """Make the controller one that does nothing."""
        sensors = self.sensors if self._latest is None else self._latest.sensors
        self.session.law, self.session.margins = idle_law(self.probe, sensors), None

    def _is_early(self, k: int, step: Plan) -> bool:
        return step.leak > constants.SMALL_LEAK or k < constants.FIRST_SHARE * self._price(step)

    def _plan(self, projection: Projection) -> Plan:
        step = super()._plan(projection)
        if isinstance(self.sensors, Sensors) and self.model is not None:
            error = self.model.error
            self.hopeless = unseen_in_part(self.probe, projection, self.region, self.sensors, error)
        if step.problem is not None:
            with suppress(np.linalg.LinAlgError, ValueError):
                found = Compensation(self.probe, step.problem, self.sensors, constants.NOISE)
                step, self._latest = aimed(step, projection, found.gramian()), found
                return step
        return Plan(None, step.directions, math.inf, step.rate)

    def _conclude(self) -> None:
        session, latest = self.session, self._latest
        if latest is None or session.K is None or not session.K.any():
            self.give_no_gain()
            return
        # If a small controller has failed twice, the cutting may be to blame.
        session.law = latest.law(lowest=self._failures < constants.FAILURES_BEFORE_FULL)
        problem, gain, n = latest.problem, self.probe.gain(session.law.gain), self.probe.size
        B, p = problem.B @ np.linalg.pinv(problem.inputs), session.u_ss.size
        loop = Loop(
            np.hstack([problem.A, B]), np.hstack([gain[:, :n] @ problem.basis, gain[:, n:]])
        )
        B = np.vstack([B, np.zeros((session.law.order, p))])
        session.margins = margins(loop.M, B, loop.gain[:p], session.dt)
