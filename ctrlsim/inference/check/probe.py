"""The plant's linearisation, applied to a vector by one small query."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.errors import PlantError
from ctrlsim.inference.check import thresholds as limits
from ctrlsim.inference.check.querying import Querying
from ctrlsim.inference.protocol.session import Asking, Request, Session
from ctrlsim.numerics.scales import LEFTOVER, input_scales, state_scales
from ctrlsim.numerics.vectors import irregular

_STIFF = 3e3
"""From this ratio of rates on, implicit steps find the slow modes sooner than queries alone."""


class Probe:
    """Difference quotients of the plant, in scaled coordinates.

    A vector ``v`` stands for the deviation ``scale * v`` of the active states, and is queried with
    a length that moves a typical state by ``step * scale``. Inputs keep their own units.

    Attributes
    ----------
    active : ndarray of int
        The states that the next ones depend on, and that the verdict is about.
    scale, input_scale : ndarray
        The natural size of each active state, and of each input.
    noise : ndarray
        By how much each state's answer scatters at the steady state, in its own units.
    step : float
    central : bool
        Whether a quotient takes two queries, one on each side.
    error, motion : float
        The error of the answer for a unit vector, and how far that answer moves it.
    """

    def __init__(self, session: Session, options: Querying) -> None:
        self.session, self.options = session, options
        options.require_resolvable(session.dt)
        self.precision, self.error, self.motion = limits.DOUBLE, math.nan, 0.0
        self.central = self._double = self._fitted = False
        self.step = options.perturbation or limits.UNCONFIRMED_STEP
        self.stiff: bool | None = None if options.implicit else False
        self.room = options.room(session.u_ss)
        """How far each input may go below its steady value, and above it."""
        self.max_input = options.most_input(session.u_ss)
        self.input_scale = input_scales(session.u_ss, self.room.max(axis=0))
        self._scatter = np.zeros(session.x_ss.size)
        self.activate((session.weights > 0) & ~session.ignored)

    def activate(self, states: Array) -> None:
        """Choose the active states, and guess their sizes."""
        session = self.session
        self.active = np.flatnonzero(states)
        x, weights = self._x, session.weights[self.active]
        if session.scale is not None or self.size <= limits.SMALL:
            self.scale = state_scales(session.x_ss, session.scale)[self.active]
            return
        # The states of a large plant are mostly one field, whose inner product the weights give.
        weights = np.where(weights > 0, weights, np.median(session.weights[session.weights > 0]))
        weights = weights / weights.mean()
        x = x * (x > LEFTOVER * min(1.0, 1e-3 * x.max()) if x.max() > LEFTOVER else 0.0)
        size = math.sqrt(np.mean(weights * x**2)) or 1.0
        self.scale = size / np.sqrt(weights)
        telling = x > 1e-12 * self.scale
        if np.mean(telling & (x < 1e-4 * self.scale)) >= 0.05:
            # A common step would swamp the small states, so each gets one of its own size.
            self.scale = np.where(telling, x, np.exp(np.log(x[telling]).mean()))

    def adopt(self, scale: Array) -> None:
        """Take these sizes as they are."""
        self.scale = scale

    def rescale(self, shape: Array) -> None:
        """Adopt new relative sizes. Steps shrink rather than grow, until rounding would tell."""
        least = np.minimum(self.scale, 1e-2 * self._x)
        shrink = 1 / (shape / self.scale).max()
        lift = min((least / shape).max(), self.scale.max() / shape.max())
        self.scale = np.maximum(max(shrink, lift) * shape, least)

    def fit(self, step: float, error: float, central: bool = False) -> None:
        """Take the step that measurements have shown to be best."""
        self.step, self.error, self.central, self._fitted = step, error, central, True

    def hear(self, scatter: Array) -> None:
        """Note by how much two answers at the same point differed."""
        self._scatter = np.maximum(self._scatter, np.abs(scatter))

    def notice(self, answer: Array) -> None:
        """Tell single precision from an answer's digits, and lengthen the step to suit it."""
        digits = np.frexp(answer[answer != 0])[0]
        if (np.ldexp(digits, 24) % 1).any():
            self._double, self.precision = True, limits.DOUBLE
        # Round numbers, and what is left after a cancellation, have few digits in any precision.
        elif digits.size and not self._double and np.mean(np.ldexp(digits, 20) % 1 > 0) >= 0.5:
            if self.precision != limits.SINGLE and not self._fitted:
                self.step = self.options.perturbation or max(self.step, math.sqrt(limits.SINGLE))
            self.precision = limits.SINGLE

    @property
    def baseline(self) -> Array:
        """The answer at the steady state."""
        return self.session.baseline

    @property
    def size(self) -> int:
        """The number of active states."""
        return self.active.size

    @property
    def noise(self) -> Array:
        """The scatter of each active state's answer, in units of its size."""
        return self.read(self._scatter)

    @property
    def roundings(self) -> Array:
        """The least error of each state's answer, in units of its size, whatever the step."""
        return self.precision * self._x / self.scale + self.noise / 2

    @property
    def rounding(self) -> float:
        """That of a typical state."""
        return self.precision * rms(self._x / self.scale) + rms(self.noise)

    @property
    def drift(self) -> Array:
        """What is left of the answer at the steady state, in units of each state's size."""
        return self.read(self.session.baseline - self.session.rest)

    @property
    def _x(self) -> Array:
        return np.abs(self.session.x_ss[self.active])

    def gain(self, K: Array | None) -> Array:
        """Return a gain, or none, in the probe's coordinates. See `Law.gain` for a wider one."""
        if K is None:
            return np.zeros((self.session.u_ss.size, self.size))
        return np.hstack([K[:, self.active] * self.scale, K[:, self.session.x_ss.size :]])

    def lift(self, gain: Array) -> Array:
        """Return a gain in the plant's own units: the inverse of `gain`."""
        K = np.zeros((len(gain), self.session.x_ss.size))
        K[:, self.active] = gain / self.scale
        return K

    def embed(self, v: Array) -> Array:
        """Return the deviation of the whole state that a vector stands for."""
        deviation = np.zeros(self.session.x_ss.size)
        deviation[self.active] = self.scale * v
        return deviation

    def read(self, deviation: Array) -> Array:
        """Return the vector that stands for a deviation: the inverse of `embed`."""
        return deviation[self.active] / self.scale

    def allowed(self, dx: Array, du: Array) -> float:
        """Return the share of a perturbation that keeps within the user's bounds."""
        excess = float(np.max(np.abs(du) / self.max_input))
        if self.options.max_distance is not None:
            excess = max(excess, float(np.linalg.norm(dx)) / self.options.max_distance)
        # Adding the steady state rounds, and must not round past a bound.
        return min(1.0, 0.99 / excess) if excess else 1.0

    def change(self, v: Array, u: Array, length: float) -> Asking[Array | None]:
        """Return the answer's change at ``length (v, u)``, or None if the plant fails there."""
        (sample,) = yield from self.session.ask([self._request(v, u, length)])
        if sample.y is None or np.abs(sample.y).max() > limits.BLOWN_UP:
            return None
        self.notice(sample.y)
        return self.read(sample.y - self.baseline)

    def apply(self, v: Array, u: Array, factor: float = 1.0) -> Asking[Array]:
        """Return ``A v + B u``, from a query at ``factor`` times the usual step."""
        return (yield from self.apply_each([(v, u, factor)]))[0][1]

    def apply_each(
        self, points: Sequence[tuple[Array, Array, float]]
    ) -> Asking[list[tuple[Array, Array]]]:
        """Do `apply` for several points at once. Return each ``v`` as queried, with its answer."""
        sides = (1.0, -1.0) if self.central else (1.0,)
        lengths = [self._length(*point) for point in points]
        samples = yield from self.session.ask(
            [
                self._request(v, u, side * length)
                for (v, u, _), length in zip(points, lengths, strict=True)
                for side in sides
            ]
        )
        results = []
        for i, ((v, u, _), length) in enumerate(zip(points, lengths, strict=True)):
            ahead, behind = samples[i * len(sides)], samples[(i + 1) * len(sides) - 1]
            if ahead.y is None or behind.y is None:
                results.append((v, (yield from self._retreat(v, u, length))))
                continue
            self.notice(ahead.y)
            change = (ahead.y - behind.y) / 2 if self.central else ahead.y - self.baseline
            # Going on from the vector as it was queried keeps a replay from drifting.
            queried = self.read(ahead.x - self.session.x_ss) / length
            close = np.linalg.norm(queried - v) <= 1e-6 * np.linalg.norm(v)
            results.append((queried if close else v, self.read(change) / length))
        return results

    def smooth(self, v: Array, u: Array | None, duration: float) -> Asking[Array]:
        """Return ``(I − h A)⁻¹ (v + h B u)`` by an implicit step ``h = step_length(duration)``."""
        u = np.zeros(self.session.u_ss.size) if u is None else u
        length = self._length(v, u, max(1.0, limits.UNCONFIRMED_STEP / self.step))
        request, duration = self._request(v, u, length), step_length(duration)
        (sample,) = yield from self.session.ask([Request(request.x, request.u, "step", duration)])
        return self.read(sample.y - self.session.x_ss) / length

    def takes_steps(self) -> Asking[bool]:
        """Tell whether implicit steps are offered, and the plant is stiff enough to need them."""
        if self.stiff is None:
            v = irregular(self.size)
            fastest = rms((yield from self.apply(v, 0 * self.session.u_ss))) / rms(v) or 1.0
            # Only a mode that is about _STIFF times slower than the fastest outlasts such a step.
            once = yield from self.smooth(v, None, _STIFF / fastest)
            twice = yield from self.smooth(once, None, _STIFF / fastest)
            self.stiff = rms(twice) > 0.3 * rms(once)
        return self.stiff

    def transposed(self, w: Array) -> Asking[tuple[Array, Array]]:
        """Return ``(Aᵀ w, Bᵀ w)`` from the plant's adjoint."""
        full = self.embed(w / self.scale**2)
        (sample,) = yield from self.session.ask([Request(full, self.session.u_ss, "adjoint")])
        return sample.y[self.active] * self.scale, sample.y[full.size :]

    def _retreat(self, v: Array, u: Array, length: float) -> Asking[Array]:
        """Get the answer that a failed query did not, on the other side or by a shorter step."""
        for attempt in range(limits.MOST_RETREATS):
            length *= -limits.RETREAT if attempt % 2 else -1.0
            if (change := (yield from self.change(v, u, length))) is not None:
                return change / length
        raise PlantError(
            "The plant answers at its steady state, but fails beside it, even at a relative step "
            f"of {abs(length) * rms(v):.0e}."
        )

    def _length(self, v: Array, u: Array, factor: float) -> float:
        # The bounds shorten the usual step, so that different factors still give different steps.
        reach = rms(v) if self.size > limits.SMALL else float(np.abs(v).max())
        usual = self.step / (reach or 1.0)
        # No input goes further than its own size, however hard a gain would push.
        hardest = float(np.max(np.abs(u) / self.input_scale))
        if reach and hardest * usual > max(limits.TOP, self.step):
            usual = max(limits.TOP, self.step) / hardest
        room = 3 * usual if abs(factor) <= 3 else abs(factor) * usual
        # An eigenvector's sign depends on the machine. A query's must not, for a journal's sake.
        both = np.concatenate([v, u])
        sign = math.copysign(1.0, both @ irregular(both.size))
        return sign * factor * usual * self.allowed(room * self.embed(v), room * u)

    def _request(self, v: Array, u: Array, length: float) -> Request:
        session = self.session
        du = np.clip(length * u, -self.room[0], self.room[1])
        return Request(session.x_ss + length * self.embed(v), session.u_ss + du, optional=True)


def step_length(duration: float) -> float:
    """Round a duration, so that a plant meets few step lengths and none that is a round number."""
    return math.pi ** (math.floor(math.log(duration, math.pi)) + 0.5)


def rms(values: Array | float) -> float:
    """Return the root mean square."""
    return float(np.linalg.norm(values)) / math.sqrt(np.size(values) or 1)
