"""Pulse-width modulation. Its edges are worked out, so the solver need not search for them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, Self

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.blocks._parameters import channels, choice, numbers, signals, store
from ctrlsim.diagram import Block, Change, Signal

# An edge this near to an instant, relatively, belongs to it: ten times what the engine merges.
_NEAR = 1e-13


@dataclass(frozen=True, eq=False)
class PWM(Block):
    """A pulse-width modulator: ``y = high`` for the share ``u`` of each period, and else ``low``.

    The duty ``u`` is read at each period's start, ``offset + k * period``, and clipped to 0 … 1.
    A controller that ticks at that instant is read after its tick. A wide ``u`` drives one leg a
    channel, on a common carrier.

    Parameters
    ----------
    period : float
    low, high : float or array_like
    carrier : {"sawtooth", "triangle"}
        The pulse begins with the period, or is centred in it.
    offset : float
        The start of the first period. Until then the output is ``low``.
    width : int, optional
        The number of channels. By default, the width of the parameters or of the input.
    """

    period: float
    low: Signal = 0.0
    high: Signal = 1.0
    carrier: Literal["sawtooth", "triangle"] = "sawtooth"
    _: KW_ONLY
    offset: float = 0.0
    width: int | None = None
    _width: int = field(init=False, repr=False)

    def __post_init__(self) -> None:
        numbers(self, "period", above=0)
        numbers(self, "offset", at_least=0)
        signals(self, "low", "high")
        choice(self, "carrier", "sawtooth", "triangle")
        store(self, _width=channels(self, "low", "high"))

    def widened(self, width: int) -> Self | None:
        return self.replace(width=width) if self.width is None and self._width == 1 else None

    def port_widths(self) -> Mapping[str, int]:
        return {"u": self._width, "y": self._width}

    # The state is each channel's duty, and then whether each is high.

    def initial_state(self) -> Array:
        return np.zeros(2 * self._width)

    def output(self, x: Array) -> Signal:
        return np.where(x[self._width :] > 0, self.high, self.low)

    def _start(self, now: float) -> float:
        return self.offset + self.period * np.floor((now - self.offset) / self.period)

    def _pulse(self, start: float, duty: Array) -> tuple[Signal, Array]:
        rise = start if self.carrier == "sawtooth" else start + (1 - duty) * (self.period / 2)
        return rise, rise + duty * self.period

    def settle(self, t: float, x: Array, u: Signal) -> Change | None:
        now = t * (1 + _NEAR)
        start = self._start(now)
        reads = (t * (1 - _NEAR) <= start) & (now >= self.offset)
        duty = np.where(reads, np.clip(u, 0.0, 1.0), x[: self._width])
        rise, fall = self._pulse(start, duty)
        new = np.hstack((duty, 1.0 * ((rise <= now) & (now < fall))))
        return Change(x=new) if np.any(new != x) else None

    def next_edge(self, t: float, x: Array) -> float:
        now = t * (1 + _NEAR)
        start = self._start(now)
        rise, fall = self._pulse(start, x[: self._width])
        edge = start + self.period
        return np.min(np.where(now < rise, rise, np.where(now < fall, fall, edge)))
