"""Play and friction. Each block acts on every channel of a wide signal."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np

from ctrlsim.blocks._modes import change
from ctrlsim.blocks._parameters import common_width, label, numbers, signals, store
from ctrlsim.diagram import Block, Change, Signal
from ctrlsim.errors import InputError

_SLACK = 1e-6


@dataclass(frozen=True, eq=False)
class Backlash(Block):
    """Play in a gear: ``y`` stands still until ``|u − y| = gap / 2``, and is then pushed along.

    Parameters
    ----------
    gap, x0 : float or array_like
        It starts at ``x0``, or as near to it as the gap allows.
    """

    gap: Signal
    _: KW_ONLY
    x0: Signal = 0.0

    # x is where the output stood at the last event. The mode is ±1 while it is pushed, else 0.
    crossing_direction = 1

    def __post_init__(self) -> None:
        signals(self, "gap", above=0)
        signals(self, "gap", "x0")

    def output(self, x: Signal, u: Signal) -> Signal:
        return np.minimum(np.maximum(x, u - self.gap / 2), u + self.gap / 2)

    def derivative(self, u: Signal) -> Signal:
        return 0.0 * self.gap * u

    def crossings(self, x: Signal, mode: Signal, u: Signal, u_rate: Signal) -> Signal:
        # An input often comes to rest in contact: the slack keeps its noise clear of the guard.
        reach = self.gap * (0.5 + _SLACK)
        up, down = np.minimum(u - x - reach, u_rate), np.minimum(x - u - reach, -u_rate)
        return np.where(mode == 0, np.maximum(up, down), -mode * u_rate)

    def settle(
        self, x: Signal, mode: Signal, u: Signal, u_before: Signal, u_rate: Signal
    ) -> Change | None:
        pushed = np.where(mode * (u_before - x) > 0, self.output(x, u_before), x)
        y = self.output(pushed, u)
        up = (y <= u - self.gap / 2) & (u_rate > 0)
        down = (y >= u + self.gap / 2) & (u_rate < 0)
        return change(mode, 1.0 * up - 1.0 * down, x, y)


@dataclass(frozen=True, eq=False)
class CoulombFriction(Block):
    """The friction at the velocity ``u``: ``y = level * sign(u) + viscous * u``.

    A velocity alone cannot say what force holds a body at rest, so a body that comes to a stop
    against this law chatters, and ends the run with an error. Use `StickSlip`, or a ``band``.

    Parameters
    ----------
    level, viscous : float or array_like
    band : float
        Within ``|u| < band`` the sign is a straight line, and the body creeps.
    """

    level: Signal
    viscous: Signal = 0.0
    _: KW_ONLY
    band: float = 0.0

    crossing_direction = 1

    def __post_init__(self) -> None:
        signals(self, "level", "viscous", at_least=0)
        numbers(self, "band", at_least=0)
        if self.band:
            store(self, crossings=None, settle=None)

    def output(self, mode: Signal, u: Signal) -> Signal:
        sign = np.clip(u / self.band, -1.0, 1.0) if self.band else mode
        return self.level * sign + self.viscous * u

    def crossings(self, mode: Signal, u: Signal) -> Signal:
        return np.where(mode == 0, abs(u), -mode * u)

    def settle(self, mode: Signal, u: Signal) -> Change | None:
        return change(mode, np.sign(u))


@dataclass(frozen=True, eq=False)
class StickSlip(Block):
    """A body with dry friction. The input is the force on it, and the output its velocity.

    While it slides, ``mass y' = u − level * sign(y) − viscous * y``. Once at rest it sticks, with
    ``y`` exactly 0, until ``|u| > static``.

    Parameters
    ----------
    mass, level, static, viscous : float or array_like
        By default ``static`` equals ``level``.
    x0 : float or array_like
        The initial velocity.
    """

    mass: Signal
    level: Signal
    _: KW_ONLY
    static: Signal = None
    viscous: Signal = 0.0
    x0: Signal = 0.0

    # The mode is the direction of sliding, or 0 while it sticks.
    crossing_direction = 1

    def __post_init__(self) -> None:
        signals(self, "mass", above=0)
        signals(self, "level", "viscous", at_least=0)
        signals(self, *(("x0",) if self.static is None else ("x0", "static")))
        if (width := common_width(self, "mass", "level", "static", "viscous", "x0")) > 1:
            store(self, x0=np.full(width, self.x0))
        if np.any(self._breakaway() < self.level):
            raise InputError(f"{label(self, 'static')} friction must be at least its level.")

    def _breakaway(self) -> Signal:
        return self.level if self.static is None else self.static

    def output(self, x: Signal) -> Signal:
        return x

    def derivative(self, x: Signal, mode: Signal, u: Signal) -> Signal:
        return abs(mode) * (u - self.level * mode - self.viscous * x) / self.mass

    def crossings(self, x: Signal, mode: Signal, u: Signal) -> Signal:
        stopping = np.minimum(-mode * x, self.level - mode * u)
        return np.where(mode == 0, abs(u) - self._breakaway(), stopping)

    def settle(self, x: Signal, mode: Signal, u: Signal) -> Change | None:
        velocity = np.where(mode * x < 0, 0.0, x)
        from_rest = np.sign(u) * (abs(u) > self._breakaway())
        return change(mode, np.where(velocity == 0, from_rest, np.sign(velocity)), x, velocity)
