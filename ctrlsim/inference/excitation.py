"""Random inputs and small states, of a size chosen from the plant's scale and its answers."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.errors import PlantError
from ctrlsim.inference.session import Asking, Sample, Session

DOUBLE, SINGLE = 1e-6, 1e-3
"""The default deviation, by the precision of the answers. It balances rounding and curvature."""
SLACK = 100.0
"""The first answer may miss its intended size by this factor before it is asked for again."""
STEP_GROWTH = 4.0
"""In continuous time, the most by which the time between samples changes at once."""


@dataclass
class Excitation:
    """How hard a plant is pushed, and in continuous time for how long.

    Attributes
    ----------
    distance : float
        The size of a state's deviation, in the plant's weights.
    inputs : ndarray
        The size of each input's random deviation.
    reach : ndarray
        Roughly, the change in the size of ``f`` for a unit of each input.
    step : float
        The time between samples; 1 in discrete time.
    adaptive : bool
        Whether ``step`` follows the plant's own pace.
    """

    session: Session
    distance: float
    inputs: Array
    reach: Array
    step: float = 1.0
    adaptive: bool = False

    def random_input(self) -> Array:
        """Return a normally distributed input with the steady input as its mean."""
        return self.session.u_ss + self.inputs * self.session.rng.standard_normal(self.inputs.size)

    def state(self, direction: Array) -> Array:
        """Return the state at ``distance`` from the steady state, in the given direction."""
        size = norm(self.session, direction) or 1.0
        return self.session.x_ss + direction * (self.distance / size)

    def advance(self, sample: Sample) -> Asking[Array]:
        """Return the state one step after a sample, with its input held."""
        session = self.session
        if session.dt:
            return sample.y
        start = norm(session, sample.x - session.x_ss)
        if self.adaptive and not start:
            # No answer has shown a time scale yet, so take an Euler step of no definite length.
            return self.state(sample.y)
        if self.adaptive and session.samples <= self._first_paced:
            self.step = start / (norm(session, sample.y) or start)
        u = None if np.array_equal(sample.u, session.control(sample.x)) else sample.u
        end = (yield from session.run(sample.x, u, self.step)).y
        if self.adaptive:
            # Aim at a change of half the state a step. The steps then pass through the plant's
            # time scales from fast to slow, where derivatives alone would show only the fastest.
            change = norm(session, end - sample.x) / max(start, norm(session, end - session.x_ss))
            self.step *= float(np.clip(0.5 / (change or 1e-9), 1 / STEP_GROWTH, STEP_GROWTH))
        return end

    def __post_init__(self) -> None:
        self._first_paced = self.session.samples + 1


def norm(session: Session, deviation: Array) -> float:
    """Return the size of a state's deviation in the plant's weights."""
    return math.sqrt(session.weights @ deviation**2)


def first_sample(
    session: Session, size: float | None, interval: float | None
) -> Asking[tuple[Excitation, Sample]]:
    """Query the steady state with a random input, and set the excitation from the answer.

    ``size`` is the intended deviation, as a share of the steady state's largest entry, or of 1 if
    that is 0. One query is enough unless its answer is far from that.
    """
    x_ss, u_ss, differential = session.x_ss, session.u_ss, session.weights > 0
    rest = x_ss if session.dt else np.zeros_like(x_ss)
    scale = float(np.abs(x_ss[differential]).max()) or 1.0
    # One step seldom passes on an input at full size, hence the factor.
    inputs = 10 * (size or DOUBLE) * np.where(u_ss != 0, np.abs(u_ss), 1.0)
    correction, too_far = 1.0, math.inf
    for _ in range(5):
        inputs = inputs * correction
        draw = session.rng.standard_normal(u_ss.size)
        sample = yield from session.query(x_ss, u_ss + inputs * draw / np.sqrt(np.mean(draw**2)))
        moved = float(np.abs(sample.y - rest)[differential].max())
        if moved > too_far / 2:
            raise PlantError(
                f"x_ss and u_ss are not a steady state: at query {session.queries}, an input within"
                f" {np.abs(sample.u - u_ss).max():.1g} of u_ss moved the state by {moved:.3g}."
                " Correct them (ctrlsim.trim finds a steady state). If the plant is noisy, raise"
                " the option excitation."
            )
        single = moved > 0 and np.array_equal(sample.y, sample.y.astype(np.float32))
        target = scale * (size or (SINGLE if single else DOUBLE))
        if 1 / SLACK < moved / target < SLACK:
            break
        too_far = moved if moved > target else math.inf
        correction = target / moved if moved else SLACK**2
    response = norm(session, sample.y - rest)
    distance = response if session.dt or not moved else response * target / moved
    excitation = Excitation(session, distance, inputs, response / inputs)
    if not session.dt:
        excitation.step, excitation.adaptive = interval or 1.0, interval is None
    return excitation, sample
