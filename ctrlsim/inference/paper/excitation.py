"""Random inputs and small states, of a size chosen from the plant's scale and its answers."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.errors import PlantError
from ctrlsim.inference.protocol.session import Asking, Sample, Session
from ctrlsim.numerics.vectors import input_sizes, weighted_norm

DOUBLE, SINGLE = 1e-6, 1e-3
"""The default deviation, by the precision of the answers. It balances rounding and curvature."""
AT_ORIGIN = 1e-9
"""About a steady state of 0, rounding shrinks with the deviation, which can then be smaller."""
ESCAPE = 1e3
"""A state that has grown by this factor is scaled back, as it would leave the linear range."""
SLACK = 1e3
"""A first answer that misses its intended size by more than this factor is asked for again."""
STEP_GROWTH = 3.0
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
    level : float
        The deviation as a share of the plant's scale.
    step : float
        The time between samples; 1 in discrete time.
    adaptive : bool
        Whether ``step`` follows the plant's own pace.
    first_slope : ndarray or None
        In continuous time, the first answer, until a second has shown that it was no drift.
    fastest, slowest : float
        In continuous time, the time scales that the plant has shown.
    """

    session: Session
    distance: float
    inputs: Array
    reach: Array
    level: float = DOUBLE
    step: float = 1.0
    adaptive: bool = False
    first_slope: Array | None = None
    fastest: float = 0.0
    slowest: float = math.inf

    def random_input(self) -> Array:
        """Return a normally distributed input with the steady input as its mean."""
        return self.session.u_ss + self.inputs * self.session.rng.standard_normal(self.inputs.size)

    def state(self, direction: Array) -> Array:
        """Return the state at ``distance`` from the steady state, in the given direction."""
        size = norm(self.session, direction) or 1.0
        return self.session.x_ss + direction * (self.distance / size)

    def follow(self, poles: Array) -> None:
        """In continuous time, let the steps tend to the time scale of the slowest of ``poles``."""
        if not self.session.dt:
            self.slowest = 1 / float(np.abs(poles).min())

    def advance(self, sample: Sample) -> Asking[Array]:
        """Return the state one step after a sample, scaled back if it has run away."""
        x = sample.y if self.session.dt else (yield from self._run(sample))
        deviation = x - self.session.x_ss
        escaped = norm(self.session, deviation) > ESCAPE * self.distance
        return self.state(deviation) if escaped else x

    def _run(self, sample: Sample) -> Asking[Array]:
        """Integrate a continuous plant from a sample, with its input held."""
        session = self.session
        start = norm(session, sample.x - session.x_ss)
        if self.first_slope is not None and not np.array_equal(sample.y, self.first_slope):
            yield from self._doubt_rest(sample.y, self.first_slope)
            self.first_slope = None
        if self.adaptive and not start:
            # No answer has shown a time scale yet, so take an Euler step of no definite length.
            return self.state(sample.y)
        if start and not self.fastest:
            self.fastest = start / (norm(session, sample.y) or start)
            self.step = self.fastest if self.adaptive else self.step
        u = None if np.array_equal(sample.u, session.control(sample.x)) else sample.u
        end = (yield from session.run(sample.x, u, self.step)).y
        if self.adaptive:
            # The steps pass through the plant's time scales from fast to slow, where derivatives
            # alone would show only the fastest. They draw back if the state grows too much in one.
            growing = norm(session, end - session.x_ss) > 10 * max(start, self.distance)
            wanted = 0.0 if growing else self.slowest
            self.step = float(np.clip(wanted, self.step / STEP_GROWTH, self.step * STEP_GROWTH))
        return end

    def _doubt_rest(self, slope: Array, first_slope: Array) -> Asking[None]:
        """Query the steady state itself if two random inputs gave nearly the same derivative."""
        session = self.session
        if norm(session, slope - first_slope) < 0.05 * norm(session, first_slope):
            rest = yield from session.query(session.x_ss, session.u_ss)
            if norm(session, rest.y) > 0.5 * norm(session, first_slope):
                raise _not_steady(session, rest, np.abs(rest.y).max())


def norm(session: Session, deviation: Array) -> float:
    """Return the size of a state's deviation in the plant's weights."""
    return weighted_norm(session.weights, deviation)


def first_sample(
    session: Session, size: float | None, interval: float | None
) -> Asking[tuple[Excitation, Sample]]:
    """Query the steady state with a random input, and set the excitation from the answer.

    ``size`` is the intended deviation, as a share of the steady state's largest entry, or of 1 if
    that is 0. One query is enough unless its answer is far from that.
    """
    x_ss, u_ss, differential = session.x_ss, session.u_ss, session.weights > 0
    rest = session.baseline
    scale = float(np.abs(x_ss[differential]).max()) or 1.0
    default = DOUBLE if x_ss.any() or u_ss.any() else AT_ORIGIN
    # One step seldom passes on an input at full size, hence the factor.
    inputs = 10 * (size or default) * input_sizes(u_ss)
    correction, too_far = 1.0, math.inf
    for _ in range(5):
        inputs = inputs * correction
        draw = session.rng.standard_normal(u_ss.size)
        sample = yield from session.query(x_ss, u_ss + inputs * draw / np.sqrt(np.mean(draw**2)))
        moved = float(np.abs(sample.y - rest)[differential].max())
        if moved > too_far / 2:
            raise _not_steady(session, sample, moved)
        single = moved > 0 and np.array_equal(sample.y, sample.y.astype(np.float32))
        target = scale * (size or (SINGLE if single else default))
        # The nearer the target is to the plant's own scale, the less room there is about it.
        slack = float(np.clip(0.1 * math.sqrt(scale / target), 10, SLACK))
        # A derivative has no size to aim at, since the unit of time is arbitrary.
        if target / slack < moved and (moved < target * slack or not session.dt):
            break
        too_far = moved if moved > target else math.inf
        correction = target / moved if moved else SLACK
    response = norm(session, sample.y - rest)
    correction = target / moved if moved else 1.0
    sizes = inputs * correction if session.dt else inputs
    excitation = Excitation(
        session, response * correction, sizes, response / inputs, target / scale
    )
    if not session.dt:
        excitation.step, excitation.adaptive = interval or 1.0, interval is None
        excitation.first_slope = sample.y
    return excitation, sample


def _not_steady(session: Session, sample: Sample, moved: float) -> PlantError:
    return PlantError(
        f"x_ss and u_ss are not a steady state: at query {session.queries}, with an input within "
        f"{np.abs(sample.u - session.u_ss).max():.1g} of u_ss, the state moved by {moved:.3g}. "
        "Correct them (ctrlsim.trim finds a steady state). If the plant is noisy, raise the option "
        "excitation."
    )
