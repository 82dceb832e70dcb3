"""Blocks that hold or delay a signal."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

from ctrlsim.blocks._parameters import numbers, signals
from ctrlsim.diagram import Block, Signal
from ctrlsim.errors import InputError


class Clocked(Block):
    """A block whose ``dt`` and ``offset`` put its ticks at ``offset + k * dt``."""

    dt: float
    offset: float

    @property
    def dt_offset(self) -> float:
        return self.offset

    def _check_clock(self, *, may_be_continuous: bool = False) -> None:
        numbers(self, "dt", at_least=0, above=None if may_be_continuous else 0)
        numbers(self, "offset", at_least=0)
        if self.offset and not self.dt:
            raise InputError(
                f"{type(self).__name__} has an offset but no ticks. Give it a dt, or use a Delay."
            )


@dataclass(frozen=True, eq=False)
class Sampler(Clocked):
    """Sample and hold: ``y(t) = u(t_k)`` from each tick ``t_k = offset + k * dt`` to the next.

    The new value is passed on at once. Before the first tick the output is 0.

    Parameters
    ----------
    dt, offset : float
    """

    dt: float
    _: KW_ONLY
    offset: float = 0.0

    def __post_init__(self) -> None:
        self._check_clock()

    def output(self, u: Signal) -> Signal:
        return u


@dataclass(frozen=True, eq=False)
class UnitDelay(Clocked):
    """A delay of one tick: ``y[k] = u[k − 1]``, and ``y[0] = x0``.

    Parameters
    ----------
    dt, offset : float
        The sampling period, and the time of the first tick.
    x0 : float or array_like
    """

    dt: float
    x0: Signal = 0.0
    _: KW_ONLY
    offset: float = 0.0

    def __post_init__(self) -> None:
        self._check_clock()
        signals(self, "x0")

    def update(self, u: Signal) -> Signal:
        return u

    def output(self, x: Signal) -> Signal:
        return x


@dataclass(frozen=True, eq=False)
class Delay(Block):
    """Dead time: ``y(t) = u(t − time)``, and ``y = initial`` until the first input arrives.

    It is the input's own history, not a Padé approximation, and a jump arrives as a jump.

    Parameters
    ----------
    time : float
    initial : float or array_like
    """

    time: float
    initial: Signal = 0.0

    def __post_init__(self) -> None:
        numbers(self, "time", at_least=0)
        signals(self, "initial")

    def delay_line(self) -> tuple[float, Signal]:
        return self.time, self.initial

    def output(self, u_delayed: Signal) -> Signal:
        return u_delayed
