"""What the paper's methods share: their options, their first sample and their limits."""

from __future__ import annotations

from dataclasses import dataclass

from ctrlsim._checks import as_count, as_number
from ctrlsim.errors import InputError
from ctrlsim.inference.data.informativity import check_route
from ctrlsim.inference.paper.excitation import Excitation, first_sample
from ctrlsim.inference.paper.triplet import Triplet
from ctrlsim.inference.protocol.session import Asking, Sample, Session

MAX_SAMPLES = 300
"""Where a run ends that was given no limit."""
PATIENCE = 5
"""A run with no limit ends after this many steps in a row that add nothing to the subspace."""


@dataclass(frozen=True)
class Sampling:
    """The options that the paper's methods share.

    Parameters
    ----------
    route : {"riccati", "lmi"}
        How Algorithm 1 finds its gain.
    tolerance : float, optional
        The orthogonalisation tolerance: a state extends the subspace if the smallest singular value
        of the normalised states stays above it. By default it equals the excitation, which is
        about the share of curvature in an answer.
    excitation : float, optional
        The state's deviation, as a share of the steady state's largest entry (of 1, if that is 0).
        By default it is chosen from the steady state and the precision of the answers.
    samples : int, optional
        A limit on the data points. It differs from ``max_queries`` in continuous time, where most
        calls go into integration.
    interval : float, optional
        In continuous time, the time between samples. By default it follows the plant's pace.
    """

    route: str = "riccati"
    tolerance: float | None = None
    excitation: float | None = None
    samples: int | None = None
    interval: float | None = None

    def __post_init__(self) -> None:
        check_route(self.route)
        if self.tolerance is not None and as_number(self.tolerance, "tolerance", above=0) >= 1:
            raise InputError(f"tolerance must be below 1, not {self.tolerance}.")
        for name in ("excitation", "interval"):
            if getattr(self, name) is not None:
                as_number(getattr(self, name), name, above=0)
        if self.samples is not None:
            as_count(self.samples, "samples", at_least=1)

    def learn(self, session: Session) -> Asking[None]:
        """Run the method, and leave its data with the session however it ends."""
        data = Triplet(session)
        with session.keeping(data.subspace):
            yield from self._iterate(session, data)

    def _iterate(self, session: Session, data: Triplet) -> Asking[None]:
        raise NotImplementedError

    def _start(self, session: Session, data: Triplet) -> Asking[tuple[Excitation, Sample]]:
        """Take the first sample. At the steady state, it adds nothing to the subspace."""
        if session.dt and self.interval is not None:
            raise InputError(
                f"interval is for continuous plants, but this one has dt={session.dt:g}."
            )
        excitation, sample = yield from first_sample(session, self.excitation, self.interval)
        data.add(sample)
        session.log("excite", 0, distance=0.0)
        return excitation, sample

    def _exhausted(self, session: Session, idle: int) -> bool:
        """Tell whether to end, after ``idle`` steps that added nothing to the subspace."""
        if self.samples is not None:
            return session.samples >= self.samples
        return session.max_queries is None and (idle >= PATIENCE or session.samples >= MAX_SAMPLES)
