"""The paper's baseline: Algorithm 1 on trajectories under random inputs."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

from ctrlsim._checks import as_count
from ctrlsim.inference.data.informativity import Finding
from ctrlsim.inference.paper.excitation import Excitation, norm
from ctrlsim.inference.paper.options import Sampling
from ctrlsim.inference.paper.reprojection import reproject
from ctrlsim.inference.paper.triplet import Triplet
from ctrlsim.inference.protocol.session import Asking, BudgetSpent, Sample, Session


@dataclass(frozen=True)
class ContInf(Sampling):
    """Sample under random inputs, then infer a gain. It has ICI's excitation, subspace and cost.

    A re-projection costs about as many queries as the data that it replaces. So the data are tested
    when half the budget is spent. If they are informative, the other half samples on; if not, it
    goes into the re-projection.

    Parameters
    ----------
    trajectories : int
        How many trajectories start from the steady state. They advance in turn.
    route, tolerance, excitation, samples, interval
        See `Sampling`.
    """

    trajectories: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        as_count(self.trajectories, "trajectories", at_least=1)

    def _iterate(self, session: Session, data: Triplet) -> Asking[None]:
        excitation, sample = yield from self._start(session, data)
        ends, idle, tested = deque([sample]), 0, False
        try:
            while not self._exhausted(session, idle):
                dimension, restart = data.dimension, len(ends) < self.trajectories
                yield from self._sample(data, excitation, ends)
                idle = 0 if restart or data.dimension > dimension else idle + 1
                if not tested and data.dimension and self._half_spent(session):
                    tested = True
                    if not self._keep(session, data.infer(self.route, excitation)):
                        break
        except BudgetSpent:
            pass
        if not self._keep(session, data.infer(self.route, excitation)) and data.dimension:
            self._keep(session, (yield from reproject(data, excitation, self.route, self.samples)))

    def _sample(self, data: Triplet, excitation: Excitation, ends: deque[Sample]) -> Asking[None]:
        """Start another trajectory, or advance the one whose turn it is."""
        session, x = data.session, data.session.x_ss
        if len(ends) == self.trajectories:
            x = yield from excitation.advance(ends.popleft())
        ends.append((yield from session.query(x, excitation.random_input())))
        data.extend(ends[-1], self.tolerance or excitation.level)
        data.add(ends[-1])
        if excitation.adaptive:
            data.infer(self.route, excitation)  # Not for its gain, but for the plant's pace.
        distance = norm(session, x - session.x_ss)
        session.log("excite", data.dimension, distance=distance, projection_error=data.leak())

    def _half_spent(self, session: Session) -> bool:
        by_samples = self.samples is not None and 2 * (session.samples + 1) > self.samples
        return by_samples or session.remaining <= session.queries + 1

    @staticmethod
    def _keep(session: Session, finding: Finding) -> bool:
        if finding.informative:
            session.K = finding.K
        session.reason = finding.reason if session.K is None else ""
        return bool(finding.informative)
