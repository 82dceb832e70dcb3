"""Pulses and periodic waves with corners. A vector parameter gives a vector signal."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction

import numpy as np

from ctrlsim.blocks._parameters import label, numbers, signals, store
from ctrlsim.diagram import Block, Signal
from ctrlsim.engine.run.clocks import rational
from ctrlsim.errors import InputError

_EXACT = 2**53  # Floats hold every whole number up to this.


class _Train(Block):
    """The intervals ``[start, start + length) + k * period``.

    They are kept as whole numbers of one unit, so that three periods of 0.1 end at the tick 0.3.
    """

    _start: float
    _length: float
    _period: float
    _unit: float

    def _lay_out(self, *times: Fraction) -> None:
        unit = math.lcm(*(time.denominator for time in times))
        unit = unit if unit <= _EXACT else 1
        start, length, period = (float(time * unit) for time in times)
        store(self, _start=start, _length=length, _period=period, _unit=float(unit))

    def _rise(self, k: float) -> float:
        return (self._start + k * self._period) / self._unit

    def _fall(self, k: float) -> float:
        return (self._start + k * self._period + self._length) / self._unit

    def _cycle(self, t: float) -> float:
        """Return the number of the last interval that has begun, or 0 if none has."""
        if not self._period:
            return 0.0
        k = np.floor((t * self._unit - self._start) / self._period)
        return np.maximum(k + 1.0 * (self._rise(k + 1) <= t) - 1.0 * (self._rise(k) > t), 0.0)

    def _within(self, t: float) -> float:
        k = self._cycle(t)
        return 1.0 * ((self._rise(k) <= t) & (t < self._fall(k)))

    def next_edge(self, t: float) -> float:
        k = self._cycle(t)
        if t < self._rise(k):
            return self._rise(k)
        if t < self._fall(k):
            return self._fall(k)
        return self._rise(k + 1) if self._period else math.inf


def _rational(value: float) -> Fraction:
    return rational(value) if value >= 0 else -rational(-value)


@dataclass(frozen=True, eq=False)
class Pulse(_Train):
    """A pulse: ``y = amplitude`` for ``time ≤ t < time + duration``, and 0 otherwise.

    However short it is, the solver never steps over it.

    Parameters
    ----------
    time, duration : float
    amplitude : float or array_like
    period : float, optional
        With it, the pulse repeats.
    """

    time: float = 0.0
    duration: float = 1.0
    amplitude: Signal = 1.0
    _: KW_ONLY
    period: float | None = None

    def __post_init__(self) -> None:
        numbers(self, "time")
        numbers(self, "duration", above=0)
        signals(self, "amplitude")
        if self.period is not None:
            numbers(self, "period", above=self.duration)
        if self.time + self.duration == self.time:
            raise InputError(f"{label(self, 'duration')} is lost in the rounding of its time.")
        self._lay_out(*map(_rational, (self.time, self.duration, self.period or 0.0)))

    def output(self, piece: float) -> Signal:
        return self.amplitude * self._within(piece)


class _Wave(_Train):
    """A train that has been running since before the start."""

    period: float
    delay: float

    def _split(self, share: Fraction) -> None:
        numbers(self, "period", above=0)
        numbers(self, "delay")
        signals(self, "amplitude", "bias")
        period = _rational(self.period)
        self._lay_out(_rational(self.delay) % period - period, share * period, period)


@dataclass(frozen=True, eq=False)
class Square(_Wave):
    """A square wave: ``y = bias + amplitude`` for the first share ``duty`` of each period.

    For the rest, ``y = bias − amplitude``. A period begins at ``t = delay``.

    Parameters
    ----------
    amplitude, bias : float or array_like
    period, duty, delay : float
    """

    amplitude: Signal = 1.0
    period: float = 1.0
    _: KW_ONLY
    duty: float = 0.5
    delay: float = 0.0
    bias: Signal = 0.0

    def __post_init__(self) -> None:
        numbers(self, "duty", above=0)
        if self.duty >= 1:
            raise InputError(
                f"{label(self, 'duty')} is a share between 0 and 1, not {self.duty:g}."
            )
        self._split(_rational(self.duty))

    def output(self, piece: float) -> Signal:
        return self.bias + self.amplitude * (2 * self._within(piece) - 1)


@dataclass(frozen=True, eq=False)
class _Slopes(_Wave):
    amplitude: Signal = 1.0
    period: float = 1.0
    _: KW_ONLY
    delay: float = 0.0
    bias: Signal = 0.0

    def _share(self, t: float, piece: float) -> float:
        """Return how much of the present period has passed."""
        return (t - self._rise(self._cycle(piece))) / self.period


@dataclass(frozen=True, eq=False)
class Sawtooth(_Slopes):
    """A sawtooth: ``y = bias + amplitude * (2 p − 1)``, with ``p = (t − delay) / period mod 1``.

    Parameters
    ----------
    amplitude, bias : float or array_like
        It rises from ``bias − amplitude`` to ``bias + amplitude``, and jumps back.
    period, delay : float
    """

    def __post_init__(self) -> None:
        self._split(Fraction(1))

    def output(self, t: float, piece: float) -> Signal:
        return self.bias + self.amplitude * (2 * self._share(t, piece) - 1)


@dataclass(frozen=True, eq=False)
class Triangle(_Slopes):
    """A triangle: ``y = bias + amplitude * (1 − |4 p − 2|)``, ``p = (t − delay) / period mod 1``.

    Parameters
    ----------
    amplitude, bias : float or array_like
        It rises from ``bias − amplitude`` to ``bias + amplitude``, and falls back.
    period, delay : float
    """

    def __post_init__(self) -> None:
        self._split(Fraction(1, 2))

    def output(self, t: float, piece: float) -> Signal:
        rising = 2 * self._within(piece) - 1
        return self.bias + self.amplitude * (1 + rising * (4 * self._share(t, piece) - 2))
