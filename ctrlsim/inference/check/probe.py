"""The plant's linearisation, applied to a vector by one small query."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_number, as_vector
from ctrlsim.errors import InputError
from ctrlsim.inference.protocol.session import Asking, Request, Session
from ctrlsim.numerics.vectors import irregular

DOUBLE, SINGLE = float(np.finfo(float).eps), float(np.finfo(np.float32).eps)
UNCONFIRMED_STEP = 1e-5
"""The step while ``f(x_ss, u_ss)`` is not known: large against a steady state's usual error."""
_STIFF = 3e3
"""From this ratio of rates on, implicit steps find the slow modes sooner than queries alone."""


@dataclass(frozen=True, kw_only=True)
class Querying:
    """How the plant may be queried. See `ctrlsim.stabilize` for the options."""

    decay_rate: float = 0.0
    max_input: ArrayLike | None = None
    max_distance: float | None = None
    perturbation: float | None = None
    driven: bool = False
    adjoint: bool = False
    implicit: bool = False

    def __post_init__(self) -> None:
        as_number(self.decay_rate, "decay_rate", at_least=0)
        for name in ("max_distance", "perturbation"):
            if getattr(self, name) is not None:
                as_number(getattr(self, name), name, above=0)
        if self.max_input is not None and (as_vector(self.max_input, "max_input") <= 0).any():
            raise InputError(f"max_input must be greater than 0, not {self.max_input}.")
        for name in ("driven", "adjoint", "implicit"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r:.60}.")
        if self.driven and (self.adjoint or self.implicit):
            raise InputError("driven cannot be combined with adjoint or implicit: they set states.")

    def learn(self, probe: Probe) -> Asking[None]:
        """Ask through the probe, and keep its session's ``K`` at the best gain so far."""
        raise NotImplementedError


class Probe:
    """Difference quotients of the plant, in scaled coordinates.

    A vector ``v`` stands for the deviation ``scale * v`` of the active states, and is queried with
    a length that moves a typical state by ``step * scale``.

    Attributes
    ----------
    active : ndarray of int
        The states that the next ones depend on.
    scale : ndarray
        Each active state's natural size.
    magnitudes : ndarray
        Each active state's size at rest; 0 where that is only what a root finder left.
    step : float
    central : bool
        Whether a quotient takes two queries, one on each side.
    error : float
        The measured error of the answer for a unit vector; NaN until it is measured.
    shorter : (float, float) or None
        A shorter step at which the plant has another slope, and its error.
    """

    def __init__(self, session: Session, options: Querying) -> None:
        self.session, self.options = session, options
        if options.decay_rate * session.dt > 30:
            raise InputError(
                f"decay_rate={options.decay_rate:g} asks for a shrinking by more than 1e13 in one "
                f"step of dt={session.dt:g}, which cannot be measured."
            )
        self.precision, self.noise, self.error = DOUBLE, 0.0, math.nan
        self.central = self.searched = self.algebraic_confirmed = self._double = False
        self.step = options.perturbation or UNCONFIRMED_STEP
        self.stiff: bool | None = None if options.implicit else False
        self.shorter: tuple[float, float] | None = None
        self.max_input = np.array([np.inf])
        if options.max_input is not None:
            limit = as_vector(options.max_input, "max_input")
            self.max_input = as_vector(
                limit, "max_input", 1 if limit.size == 1 else session.u_ss.size
            )
        self.activate(session.weights > 0)

    def activate(self, states: Array, negligible: float = 0.0) -> None:
        """Choose the active states, and guess their sizes from the weights and the steady state."""
        self.active = np.flatnonzero(states)
        x, weights = np.abs(self.session.x_ss[self.active]), self.session.weights[self.active]
        x = np.where((x < negligible) & (x < 1e-5 * max(1.0, x.max())), 0.0, x)
        self.magnitudes = x
        weights = np.where(weights > 0, weights, np.median(weights[weights > 0]))
        weights = weights / weights.mean()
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

    def notice(self, answer: Array) -> None:
        """Tell single precision from an answer's digits, and lengthen the step to suit it."""
        digits = np.frexp(answer[answer != 0])[0]
        if (np.ldexp(digits, 24) % 1).any():
            self._double, self.precision = True, DOUBLE
        # Round numbers, and what is left after a cancellation, have few digits in any precision.
        elif digits.size and not self._double and np.mean(np.ldexp(digits, 20) % 1 > 0) >= 0.5:
            if self.precision != SINGLE and not self.searched:
                self.step = self.options.perturbation or max(self.step, math.sqrt(SINGLE))
            self.precision = SINGLE

    @property
    def baseline(self) -> Array:
        """The answer at the steady state."""
        return self.session.baseline

    @property
    def size(self) -> int:
        """The number of active states."""
        return self.active.size

    @property
    def rounding(self) -> float:
        """The error of a typical state's answer, in units of its size, whatever the step."""
        return self.precision * rms(self._x / self.scale) + rms(self.noise / self.scale)

    @property
    def drift(self) -> Array:
        """What is left of the answer at the steady state, in units of each state's size."""
        return self._read(self.session.baseline - self.session.rest)

    @property
    def bounded(self) -> bool:
        """Whether the user's bounds may shorten a step."""
        return self.options.max_input is not None or self.options.max_distance is not None

    @property
    def _x(self) -> Array:
        return np.abs(self.session.x_ss[self.active])

    def gain(self, K: Array | None) -> Array:
        """Return a gain, or none, in the probe's coordinates."""
        if K is None:
            return np.zeros((self.session.u_ss.size, self.size))
        return K[:, self.active] * self.scale

    def lift(self, gain: Array) -> Array:
        """Return a gain in the plant's own units: the inverse of `gain`."""
        K = self.session.no_gain()
        K[:, self.active] = gain / self.scale
        return K

    def embed(self, v: Array) -> Array:
        """Return the deviation of the whole state that a vector stands for."""
        deviation = np.zeros(self.session.x_ss.size)
        deviation[self.active] = self.scale * v
        return deviation

    def allowed(self, dx: Array, du: Array) -> float:
        """Return the share of a perturbation that keeps within the user's bounds."""
        excess = float(np.max(np.abs(du) / self.max_input))
        if self.options.max_distance is not None:
            excess = max(excess, float(np.linalg.norm(dx)) / self.options.max_distance)
        # Adding the steady state rounds, and must not round past a bound.
        return min(1.0, 0.99 / excess) if excess else 1.0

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
        for i, ((v, _, _), length) in enumerate(zip(points, lengths, strict=True)):
            ahead, behind = samples[i * len(sides)], samples[(i + 1) * len(sides) - 1]
            self.notice(ahead.y)
            change = (ahead.y - behind.y) / 2 if self.central else ahead.y - self.baseline
            # Going on from the vector as it was queried keeps a replay from drifting.
            queried = self._read(ahead.x - self.session.x_ss) / length
            close = np.linalg.norm(queried - v) <= 1e-6 * np.linalg.norm(v)
            results.append((queried if close else v, self._read(change) / length))
        return results

    def smooth(self, v: Array, u: Array | None, duration: float) -> Asking[Array]:
        """Return ``(I − h A)⁻¹ (v + h B u)`` by an implicit step ``h = step_length(duration)``."""
        u = np.zeros(self.session.u_ss.size) if u is None else u
        length = self._length(v, u, max(1.0, UNCONFIRMED_STEP / self.step))
        request, duration = self._request(v, u, length), step_length(duration)
        (sample,) = yield from self.session.ask([Request(request.x, request.u, "step", duration)])
        return self._read(sample.y - self.session.x_ss) / length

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

    def _length(self, v: Array, u: Array, factor: float) -> float:
        # The bounds shorten the usual step, so that different factors still give different steps.
        usual = self.step / (rms(v) or 1.0)
        room = 3 * usual if abs(factor) <= 3 else abs(factor) * usual
        # An eigenvector's sign depends on the machine. A query's must not, for a journal's sake.
        both = np.concatenate([v, u])
        sign = math.copysign(1.0, both @ irregular(both.size))
        return sign * factor * usual * self.allowed(room * self.embed(v), room * u)

    def _request(self, v: Array, u: Array, length: float) -> Request:
        return Request(self.session.x_ss + length * self.embed(v), self.session.u_ss + length * u)

    def _read(self, deviation: Array) -> Array:
        return deviation[self.active] / self.scale


def step_length(duration: float) -> float:
    """Round a duration, so that a plant meets few step lengths and none that is a round number."""
    return math.pi ** (math.floor(math.log(duration, math.pi)) + 0.5)


def rms(values: Array | float) -> float:
    """Return the root mean square."""
    return float(np.linalg.norm(values)) / math.sqrt(np.size(values) or 1)
