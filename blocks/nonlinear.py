"""Limits, dead bands and switches. Each acts on every channel of a wide signal."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from ctrlsim.blocks._modes import RATE_MARGIN, change, jumped
from ctrlsim.blocks._parameters import (
    Chosen,
    choice,
    common_width,
    limits,
    open_limits,
    signals,
    store,
)
from ctrlsim.blocks.delays import Clocked
from ctrlsim.diagram import Block, Change, Signal
from ctrlsim.diagram.block import KeepsChannels, Method


@dataclass(frozen=True, eq=False)
class Saturation(Block, KeepsChannels):
    """Limits: ``y = min(max(u, lower), upper)``.

    Parameters
    ----------
    lower, upper : float or array_like
        A limit that is None or infinite is absent.
    limit_inputs : bool
        Adds the inputs ``lower`` and ``upper``. One that is left open takes the parameter's value.
        If they cross, ``upper`` wins.
    """

    lower: Signal = None
    upper: Signal = None
    _: KW_ONLY
    limit_inputs: bool = False

    def __post_init__(self) -> None:
        choice(self, "limit_inputs", False, True)
        limits(self)

    @property
    def input_ports(self) -> tuple[str, ...]:
        return ("u", "lower", "upper") if self.limit_inputs else ("u",)

    def input_defaults(self) -> Mapping[str, Signal]:
        return open_limits(self) if self.limit_inputs else {}

    def output(self, u: Signal, *bounds: Signal) -> Signal:
        lower, upper = bounds or (self.lower, self.upper)
        return np.clip(u, lower, upper)

    def corners(self) -> Mapping[str, Sequence[Signal]]:
        return {"u": (self.lower, self.upper)}


@dataclass(frozen=True, eq=False)
class DeadZone(Block, KeepsChannels):
    """A dead zone: ``y = 0`` between the limits, ``u − upper`` above and ``u − lower`` below.

    Parameters
    ----------
    lower, upper : float or array_like
    events : bool
        Stop the solver where ``u`` passes a limit. A sampled input does not need that.
    """

    lower: Signal
    upper: Signal
    _: KW_ONLY
    events: bool = True

    # The mode is +1 above the zone, −1 below it and 0 within.
    crossing_direction = 1

    def __post_init__(self) -> None:
        limits(self)
        if not self.events:
            store(self, crossings=None, settle=None)

    def output(self, mode: Signal, u: Signal) -> Signal:
        if not self.events:
            return u - np.clip(u, self.lower, self.upper)
        return np.where(mode == 0, 0.0, u - np.where(mode > 0, self.upper, self.lower))

    def crossings(self, mode: Signal, u: Signal) -> Signal:
        over, under = u - self.upper, self.lower - u
        return np.where(mode == 0, np.maximum(over, under), -np.where(mode > 0, over, under))

    def settle(self, mode: Signal, u: Signal) -> Change | None:
        return change(mode, 1.0 * (u > self.upper) - 1.0 * (u < self.lower))

    def corners(self) -> Mapping[str, Sequence[Signal]]:
        return {} if self.events else {"u": (self.lower, self.upper)}

    def in_algebraic_loop(self) -> Block:
        return self.replace(events=False)


@dataclass(frozen=True, eq=False)
class Relay(Block):
    """A relay with hysteresis: ``y = high`` once ``u > upper``, and ``low`` once ``u < lower``.

    In between it stays as it was, at first low unless ``starts_high``. With no gap between the
    thresholds, a relay in a continuous loop may switch infinitely fast, which ends the run with
    an error: give it a gap, or put a `Sampler` before it.

    Parameters
    ----------
    lower, upper, low, high : float or array_like
    starts_high : bool
    """

    lower: Signal = 0.0
    upper: Signal = 0.0
    _: KW_ONLY
    low: Signal = -1.0
    high: Signal = 1.0
    starts_high: bool = False

    crossing_direction = 1

    def __post_init__(self) -> None:
        limits(self)
        signals(self, "low", "high")
        if (width := common_width(self, "lower", "upper", "low", "high")) > 1:
            store(self, low=np.full(width, self.low))

    @property
    def mode0(self) -> float:
        return float(bool(self.starts_high))

    def feedthrough(self, port: str) -> tuple[str, ...]:
        return ()

    def output(self, mode: Signal, u: Signal) -> Signal:
        return np.where(mode > 0, self.high, self.low) + u  # u is zeros, and lends its width.

    def crossings(self, mode: Signal, u: Signal) -> Signal:
        return np.where(mode > 0, self.lower - u, u - self.upper)

    def settle(self, mode: Signal, u: Signal) -> Change | None:
        return change(mode, 1.0 * ((u > self.upper) | ((mode > 0) & (u >= self.lower))))


@dataclass(frozen=True, eq=False)
class Quantizer(Block, KeepsChannels):
    """Rounding to the nearest multiple of ``step``: ``y = step * floor(u / step + 1/2)``.

    Parameters
    ----------
    step : float or array_like
    events : bool
        Stop the solver at each change of level. That is not needed where the input is sampled, or
        where only sampled blocks read the output.
    """

    step: Signal
    _: KW_ONLY
    events: bool = True

    crossing_direction = 1

    def __post_init__(self) -> None:
        signals(self, "step", above=0)
        if not self.events:
            store(self, crossings=None, settle=None)

    def feedthrough(self, port: str) -> tuple[str, ...] | None:
        return () if self.events else None

    def output(self, mode: Signal, u: Signal) -> Signal:
        # With events, u is zeros, and only lends its width.
        return self.step * (mode + u if self.events else self._level(u))

    def _level(self, u: Signal) -> Signal:
        below = np.floor(u / self.step)
        return np.where(u / self.step - below < 0.5, below, below + 1.0)

    def crossings(self, mode: Signal, u: Signal) -> Signal:
        return abs(u / self.step - mode) - 0.5

    def settle(self, mode: Signal, u: Signal) -> Change | None:
        return change(mode, self._level(u))


_TRACKING, _STARTING = 0.0, 2.0
_MET = 1e-9
"""A loop's gain can magnify the rounding of the instant at which y meets u by this much."""


@dataclass(frozen=True, eq=False)
class RateLimit(Clocked, KeepsChannels):
    """A limit on the slope: ``y`` follows ``u``, but with ``−fall ≤ y' ≤ rise``, from ``x0``.

    The limiter is exact, not a fast lag: while ``u`` is slow enough, ``y = u``.

    Parameters
    ----------
    rise, fall, x0 : float or array_like
        ``fall`` is positive, and by default equal to ``rise``.
    dt, offset : float
        With a ``dt``, ``y[k]`` is ``u[k]`` clipped to ``y[k − 1] − fall dt … y[k − 1] + rise dt``,
        and ``x0`` is ``y[−1]``.
    """

    rise: Signal
    fall: Signal = None
    _: KW_ONLY
    x0: Signal = 0.0
    dt: float = 0.0
    offset: float = 0.0

    output_ports = ("y",)

    # The mode is +1 while slewing up and −1 while slewing down; x is the output only then.
    mode0 = _STARTING
    crossing_direction = 1

    def __post_init__(self) -> None:
        signals(self, *(("rise",) if self.fall is None else ("rise", "fall")), above=0)
        signals(self, "x0")
        common_width(self, "rise", "fall", "x0")
        self._check_clock(may_be_continuous=True)
        unused = ("derivative", "crossings", "settle") if self.dt else ("update",)
        store(self, **dict.fromkeys(unused))

    def at_rest(self) -> Block:
        """Return what `trim` takes in this block's place."""
        return _Settled(self.x0, self.dt, self.offset)

    def _fall(self) -> Signal:
        return self.rise if self.fall is None else self.fall

    def update(self, x: Signal, u: Signal) -> Signal:
        return np.clip(u, x - self.dt * self._fall(), x + self.dt * self.rise)

    def _output(self) -> Method:
        return self.update if self.dt else self._in_mode

    def _in_mode(self, x: Signal, mode: Signal, u: Signal) -> Signal:
        return np.where(mode == _TRACKING, u, x)

    output = Chosen(_in_mode, _output)

    def derivative(self, mode: Signal, u: Signal) -> Signal:
        return np.where(mode == 1, self.rise, np.where(mode == -1, -self._fall(), 0.0 * u))

    def _excess(self, u_rate: Signal) -> Signal:
        return np.maximum(u_rate / self.rise, -u_rate / self._fall()) - 1.0

    def crossings(self, x: Signal, mode: Signal, u: Signal, u_rate: Signal) -> Signal:
        outrun = np.where(mode > 0, u_rate / self.rise, -u_rate / self._fall()) - 1.0
        caught_up = np.minimum(mode * (x - u), -outrun)
        return np.where(mode == _TRACKING, self._excess(u_rate) - 2 * RATE_MARGIN, caught_up)

    def settle(
        self, x: Signal, mode: Signal, u: Signal, u_before: Signal, u_rate: Signal
    ) -> Change | None:
        y = np.where(mode == _TRACKING, u_before, x)
        reached = np.where(mode == _STARTING, 1.0 * jumped(y, u) == 0, mode * (y - u) >= 0)
        # Only while tracking has a jump of u anything to carry y along.
        met = reached & np.logical_not(
            jumped(u_before, u) & (np.abs(y - u) > _MET * (np.abs(y) + np.abs(u)))
        )
        onward = np.where(self._excess(u_rate) > RATE_MARGIN, np.sign(u_rate), _TRACKING)
        # In an algebraic loop, u's slope under tracking shows only once that has begun.
        onward = np.where(onward * mode == -1, _TRACKING, onward)
        new_mode = np.where(met, onward, np.where(u < y, -1.0, 1.0))
        new_x = np.where(new_mode == _TRACKING, x, np.where(met, u, y))
        return change(mode, new_mode, x, new_x)


@dataclass(frozen=True, eq=False)
class _Settled(Clocked):
    """A rate limit in a steady state: ``y = u``, and so is its state."""

    x0: Signal
    dt: float
    offset: float

    def __post_init__(self) -> None:
        store(self, **{"derivative" if self.dt else "update": None})

    def output(self, u: Signal) -> Signal:
        return u

    def derivative(self, x: Signal, u: Signal) -> Signal:
        return u - x

    def update(self, x: Signal, u: Signal) -> Signal:
        return u + 0.0 * x
