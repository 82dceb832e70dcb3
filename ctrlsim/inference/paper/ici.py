"""Iterative controller inference: Algorithm 2 of Werner and Peherstorfer (2025)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ctrlsim._checks import Array, as_count, as_number
from ctrlsim.errors import InputError
from ctrlsim.inference.data.informativity import Finding
from ctrlsim.inference.paper.excitation import Excitation, norm
from ctrlsim.inference.paper.options import Sampling
from ctrlsim.inference.paper.reprojection import reproject
from ctrlsim.inference.paper.triplet import Triplet
from ctrlsim.inference.protocol.session import Asking, Sample, Session

MAX_FAILURES = 3
"""A run ends after this many steps in a row that give no gain, even by re-projection."""


@dataclass(frozen=True)
class ICI(Sampling):
    """Sample one trajectory under the best gain so far, over a growing subspace.

    Parameters
    ----------
    stop : float
        The paper's stopping rule: end when the state's distance from the steady state is below
        this share of its largest value. 0 turns the rule off.
    starts : int
        How many random inputs are tried at the steady state, at most one an input, before the
        trajectory goes on from the last. The paper has 1, and then the gain can choose among
        inputs in one direction only.
    route, tolerance, excitation, samples, interval
        See `Sampling`.
    """

    stop: float = 1e-4
    starts: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        as_count(self.starts, "starts", at_least=1)
        if as_number(self.stop, "stop", at_least=0) >= 1:
            raise InputError(f"stop must be below 1, not {self.stop}.")

    def _iterate(self, session: Session, data: Triplet) -> Asking[None]:
        """Run Algorithm 2. The comments give the paper's words for each step."""
        excitation, sample = yield from self._start(session, data)
        sample = yield from self._try_other_inputs(data, excitation, sample)
        failures, idle, peak = 0, 0, 0.0
        while not self._exhausted(session, idle):
            # Integrate the model from the last query. It waits until here because it costs calls.
            x = yield from excitation.advance(sample)
            distance = norm(session, x - session.x_ss)
            peak = max(peak, distance)
            stabilising = session.K is not None and not failures
            if stabilising and distance < self.stop * peak:
                return

            # Choose a random input while K = 0, and else generate the control signal.
            u = excitation.random_input() if session.K is None else None
            # Query the model.
            sample = yield from session.query(x, u)
            # Update the projection space if it is {0} or K stabilises over it, and else keep it.
            grown = (not failures or not data.dimension) and data.extend(
                sample, self.tolerance or excitation.level
            )
            # Update the data triplet.
            data.add(sample)
            # Infer the next controller, by Algorithm 1.
            finding = data.infer(self.route, excitation)
            _log(data, distance, finding)
            # If no stabilising controller was found, overwrite the data by Algorithm 3.
            if not finding.informative and data.dimension:
                finding = yield from reproject(data, excitation, self.route, self.samples)

            idle = 0 if grown else idle + 1
            if finding.informative:
                session.K, failures = finding.K, 0
            elif (failures := failures + 1) == MAX_FAILURES:
                session.reason = f"ICI gave up over {data.dimension} dimensions. {finding.reason}"
                return

    def _try_other_inputs(
        self, data: Triplet, excitation: Excitation, sample: Sample
    ) -> Asking[Sample]:
        """Query the steady state with further random inputs, and return the last sample."""
        session = data.session
        wanted = min(self.starts, session.u_ss.size)
        while data.samples < wanted and not self._exhausted(session, 0):
            sample = yield from session.query(session.x_ss, excitation.random_input())
            data.add(sample)
            session.log("excite", 0, distance=0.0)
        return sample


def _log(data: Triplet, distance: float, finding: Finding) -> None:
    session = data.session
    session.log(
        "excite" if session.K is None else "feedback",
        data.dimension,
        distance=distance,
        projection_error=data.leak(),
        gain_change=_change(session.K, finding.K),
    )


def _change(old: Array | None, new: Array | None) -> float:
    if old is None or new is None or not new.any():
        return math.nan
    return float(np.linalg.norm(new - old) / np.linalg.norm(new))
