"""Iterative controller inference: Algorithm 2 of Werner and Peherstorfer (2025)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ctrlsim._checks import Array, as_count, as_number
from ctrlsim.errors import InputError
from ctrlsim.inference.excitation import Excitation, first_sample, norm
from ctrlsim.inference.informativity import check_route
from ctrlsim.inference.reprojection import reproject
from ctrlsim.inference.session import Asking, Sample, Session
from ctrlsim.inference.triplet import Triplet

MAX_SAMPLES = 300
"""Where a run ends that was given no limit."""
PATIENCE = 5
"""A run with no limit ends after this many steps in a row that add nothing to the subspace."""
MAX_FAILURES = 3
"""A run ends after this many re-projections in a row that give no gain."""
ESCAPE = 1e3
"""A state that has grown by this factor is scaled back, as it would leave the linear range."""


@dataclass(frozen=True)
class Sampling:
    """The options that the paper's methods share.

    Parameters
    ----------
    route : {"riccati", "lmi"}
        How Algorithm 1 finds its gain.
    tolerance : float
        The orthogonalisation tolerance: a state extends the subspace if more than this share of it
        lies outside.
    excitation : float, optional
        The state's deviation, as a share of the steady state's largest entry (of 1, if that is 0).
        By default 1e-6, or 1e-3 for a plant that answers in single precision.
    samples : int, optional
        A limit on the data points. It differs from ``max_queries`` in continuous time, where most
        calls go into integration.
    interval : float, optional
        In continuous time, the time between samples. By default it follows the plant's pace.
    """

    route: str = "riccati"
    tolerance: float = 1e-8
    excitation: float | None = None
    samples: int | None = None
    interval: float | None = None

    def __post_init__(self) -> None:
        check_route(self.route)
        if as_number(self.tolerance, "tolerance", above=0) >= 1:
            raise InputError(f"tolerance must be below 1, not {self.tolerance}.")
        for name in ("excitation", "interval"):
            if getattr(self, name) is not None:
                as_number(getattr(self, name), name, above=0)
        if self.samples is not None:
            as_count(self.samples, "samples", at_least=1)

    def _start(self, session: Session) -> Asking[tuple[Excitation, Sample]]:
        if session.dt and self.interval is not None:
            raise InputError(
                f"interval is for continuous plants, but this one has dt={session.dt:g}."
            )
        return (yield from first_sample(session, self.excitation, self.interval))


@dataclass(frozen=True)
class ICI(Sampling):
    """Sample one trajectory under the best gain so far, over a growing subspace.

    Parameters
    ----------
    stop : float
        The paper's stopping rule: end when the state's distance from the steady state is below
        this share of its largest value. 0 turns the rule off.
    route, tolerance, excitation, samples, interval
        See `Sampling`.
    """

    stop: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        if as_number(self.stop, "stop", at_least=0) >= 1:
            raise InputError(f"stop must be below 1, not {self.stop}.")

    def learn(self, session: Session) -> Asking[None]:
        """Run Algorithm 2, and leave its data with the session however it ends."""
        data = Triplet(session)
        try:
            yield from self._iterate(session, data)
        finally:
            session.subspace = data.subspace()

    def _iterate(self, session: Session, data: Triplet) -> Asking[None]:
        # At the steady state, the first sample adds nothing to the subspace and gives no gain.
        excitation, sample = yield from self._start(session)
        data.add(sample)
        session.log("excite", 0, distance=0.0)
        failures, idle, peak = 0, 0, 0.0
        while not self._exhausted(session, idle):
            x = yield from excitation.advance(sample)
            distance = norm(session, x - session.x_ss)
            if distance > ESCAPE * excitation.distance:
                x, distance = excitation.state(x - session.x_ss), excitation.distance
            peak = max(peak, distance)
            if distance < self.stop * peak and session.K is not None and not failures:
                return

            exciting = session.K is None
            sample = yield from session.query(x, excitation.random_input() if exciting else None)
            data.add(sample)

            # The subspace is held for as long as no gain stabilises over it.
            grown = not failures and data.extend(data.X[:, -1], self.tolerance)
            idle = 0 if grown else idle + 1

            finding = data.infer(self.route, excitation)
            session.log(
                "excite" if exciting else "feedback",
                data.dimension,
                distance=distance,
                projection_error=data.leak(),
                gain_change=_change(session.K, finding.K),
            )
            if not finding.informative and data.dimension:
                finding = yield from reproject(data, excitation, self.route, self.samples)
            if finding.informative:
                session.K, failures = finding.K, 0
            elif (failures := failures + 1) == MAX_FAILURES:
                session.reason = f"ICI gave up over {data.dimension} dimensions. {finding.reason}"
                return

    def _exhausted(self, session: Session, idle: int) -> bool:
        if self.samples is not None:
            return session.samples >= self.samples
        return session.max_queries is None and (idle >= PATIENCE or session.samples >= MAX_SAMPLES)


def _change(old: Array | None, new: Array | None) -> float:
    if old is None or new is None or not new.any():
        return math.nan
    return float(np.linalg.norm(new - old) / np.linalg.norm(new))
