"""Signals that depend on time alone. A vector parameter gives a vector signal."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

import numpy as np

from ctrlsim._checks import Array, as_array
from ctrlsim.blocks._parameters import choice, increasing, label, numbers, signals, store
from ctrlsim.diagram import Block, Signal
from ctrlsim.diagram.block import Method
from ctrlsim.errors import InputError

_ROUNDING = 2e-15  # Some units in the last place of a time.


@dataclass(frozen=True, eq=False)
class Constant(Block):
    """A constant: ``y = value``.

    Parameters
    ----------
    value : float or array_like
    """

    value: Signal

    def __post_init__(self) -> None:
        signals(self, "value")

    def output(self) -> Signal:
        return self.value


@dataclass(frozen=True, eq=False)
class Clock(Block):
    """The time: ``y = t``."""

    def output(self, t: float) -> float:
        return t


@dataclass(frozen=True, eq=False)
class Step(Block):
    """A step: ``y = before`` for ``t < time``, and ``y = after`` from then on.

    Parameters
    ----------
    time : float
    before, after : float or array_like
    """

    time: float = 0.0
    before: Signal = 0.0
    after: Signal = 1.0

    def __post_init__(self) -> None:
        numbers(self, "time")
        if (width := signals(self, "before", "after")) > 1:
            store(self, before=np.full(width, self.before), after=np.full(width, self.after))

    def next_edge(self, t: float) -> float:
        return self.time if t < self.time else math.inf

    def output(self, piece: float) -> Signal:
        return self.before if piece < self.time else self.after


@dataclass(frozen=True, eq=False)
class Ramp(Block):
    """A ramp: ``y = before + slope * max(t − time, 0)``.

    Parameters
    ----------
    slope, before : float or array_like
    time : float
    """

    slope: Signal = 1.0
    time: float = 0.0
    before: Signal = 0.0

    def __post_init__(self) -> None:
        numbers(self, "time")
        signals(self, "slope", "before")

    def next_edge(self, t: float) -> float:
        return self.time if t < self.time else math.inf

    def output(self, t: float, piece: float) -> Signal:
        return self.before + self.slope * (0.0 if piece < self.time else t - self.time)


def _share_of_period(omega: float) -> float:
    """Return a step so short that no wave of this frequency can hide within it."""
    return math.tau / float(omega) / 5 if omega else math.inf


@dataclass(frozen=True, eq=False)
class Sine(Block):
    """A sine wave: ``y = bias + amplitude * sin(omega * t + phase)``, in radians.

    Parameters
    ----------
    amplitude, omega, phase, bias : float or array_like
    """

    amplitude: Signal = 1.0
    omega: Signal = 1.0
    phase: Signal = 0.0
    _: KW_ONLY
    bias: Signal = 0.0

    def __post_init__(self) -> None:
        signals(self, "amplitude", "omega", "phase", "bias")

    @property
    def max_step(self) -> float:
        return _share_of_period(np.abs(self.omega).max())

    def output(self, t: float) -> Signal:
        return self.bias + self.amplitude * np.sin(self.omega * t + self.phase)


@dataclass(frozen=True, eq=False)
class Chirp(Block):
    """A sweep of frequency: ``y = amplitude * sin(∫ omega dt)``.

    Parameters
    ----------
    omega0, omega1, duration : float
        ``omega`` goes from ``omega0`` to ``omega1`` (rad/s) in ``duration``, and then stays there.
    amplitude : float or array_like
    sweep : {"linear", "logarithmic"}
        In equal steps, or in equal ratios.
    """

    omega0: float
    omega1: float
    duration: float
    _: KW_ONLY
    amplitude: Signal = 1.0
    sweep: Literal["linear", "logarithmic"] = "linear"

    def __post_init__(self) -> None:
        choice(self, "sweep", "linear", "logarithmic")
        numbers(self, "omega0", "omega1", at_least=0, above=None if self.sweep == "linear" else 0)
        numbers(self, "duration", above=0)
        signals(self, "amplitude")

    @property
    def max_step(self) -> float:
        return _share_of_period(max(self.omega0, self.omega1))

    def output(self, t: float) -> Signal:
        swept = min(t, self.duration)
        if self.sweep == "linear" or self.omega0 == self.omega1:
            rate = (self.omega1 - self.omega0) / self.duration
            angle = (self.omega0 + rate * swept / 2) * swept
        else:
            rate = math.log(self.omega1 / self.omega0) / self.duration
            angle = self.omega0 * math.expm1(rate * swept) / rate
        return self.amplitude * math.sin(angle + self.omega1 * (t - swept))


@dataclass(frozen=True, eq=False)
class Samples(Block):
    """Recorded samples: ``y(times[k]) = values[..., k]``.

    The first value holds before the first time, and the last after the last, unless it repeats.

    Parameters
    ----------
    times : array_like
        In order, evenly spaced or not. A time that is given twice makes a jump.
    values : array_like
        Of shape (samples,) or (channels, samples).
    interpolation : {"linear", "hold"}
        Join the samples by straight lines, or hold each until the next.
    period : float, optional
        The record repeats, in both directions of time. If it is shorter than the period, its last
        sample leads on to the first.
    """

    times: Array
    values: Array
    _: KW_ONLY
    interpolation: Literal["linear", "hold"] = "linear"
    period: float | None = None
    _times: Array = field(init=False, repr=False)
    _values: Array = field(init=False, repr=False)
    _slopes: Array = field(init=False, repr=False)

    def __post_init__(self) -> None:
        choice(self, "interpolation", "linear", "hold")
        times = increasing(self, "times", repeats=True, at_least=1)
        values = as_array(self.values, label(self, "values"))
        if values.ndim not in (1, 2) or values.shape[-1] != times.size or not values.size:
            raise InputError(
                f"{label(self, 'values')} have shape {values.shape}, but there are {times.size} "
                f"times. Time is the last axis: give ({times.size},) or (channels, {times.size})."
            )
        rows = values.ravel() if values.size == times.size else values.T
        if self.period is None:  # Stretch 0 lies before the record.
            times, rows = np.r_[times[0], times, math.inf], np.r_[rows[:1], rows, rows[-1:]]
        else:
            numbers(self, "period", above=0, at_least=np.ptp(times) * (1 - _ROUNDING))
            end = times[0] + self.period
            times, rows = np.r_[np.minimum(times, end), end], np.r_[rows, rows[:1]]
        lengths = np.diff(times)
        slopes = (np.diff(rows, axis=0).T / np.where(lengths > 0, lengths, math.inf)).T
        store(self, values=values, _times=times, _values=rows, _slopes=slopes)

    def _stretch(self, t: float) -> tuple[float, Signal]:
        """Return the length of the whole periods before ``t``, and the stretch that it lies in."""
        if self.period is None:
            return 0.0, np.searchsorted(self._times[1:-1], t, "right")
        t = t + _ROUNDING * (abs(t) + self.period)  # Taking off the periods is not exact.
        shift = self.period * np.floor((t - self._times[0]) / self.period)
        return shift, np.searchsorted(self._times[1:-1], t - shift, "right")

    def next_edge(self, t: float) -> float:
        shift, k = self._stretch(t)
        return shift + self._times[k + 1]

    @property
    def output(self) -> Method:
        return self._held if self.interpolation == "hold" else self._joined

    def _held(self, piece: float) -> Signal:
        return self._values[self._stretch(piece)[1]]

    def _joined(self, t: float, piece: float) -> Signal:
        shift, k = self._stretch(piece)
        return self._values[k] + (t - shift - self._times[k]) * self._slopes[k]
