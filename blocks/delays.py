"""Blocks that hold or delay a signal."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np

from ctrlsim._checks import Array, as_count
from ctrlsim.blocks._parameters import Chosen, label, numbers, signals, store
from ctrlsim.diagram import Block, Matrices, Signal
from ctrlsim.diagram.block import KeepsChannels, Method
from ctrlsim.errors import InputError

Past = Callable[[float], Signal] | None
"""A signal at an earlier time; None while widths are being found."""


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
class Sampler(Clocked, KeepsChannels):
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
class UnitDelay(Clocked, KeepsChannels):
    """A delay of whole ticks: ``y[k] = u[k − samples]``, and ``y = x0`` until then.

    Parameters
    ----------
    dt, offset : float
        The sampling period, and the time of the first tick.
    x0 : float or array_like
    samples : int
        A tick costs the same however many there are.
    """

    dt: float
    x0: Signal = 0.0
    _: KW_ONLY
    offset: float = 0.0
    samples: int = 1

    input_ports = ("u",)
    output_ports = ("y",)

    def __post_init__(self) -> None:
        self._check_clock()
        signals(self, "x0")
        if as_count(self.samples, label(self, "samples"), 1) == 1:
            store(self, delay_line=None, as_states=None)
        else:
            store(self, update=None)

    def initial_state(self) -> Signal:
        return self.x0 if self.samples == 1 else None

    def update(self, u: Signal) -> Signal:
        return u

    def _output(self) -> Method:
        return self._last if self.samples == 1 else self._earlier

    def _last(self, x: Signal) -> Signal:
        return x

    output = Chosen(_last, _output)

    def delay_line(self) -> tuple[float, Signal]:
        return self.samples * self.dt, self.x0

    def _earlier(self, tick: int, u_delayed: Signal) -> Signal:
        # A line holds the input from time 0, which may be before the first tick.
        return np.where(tick < self.samples, self.x0, u_delayed) if self.offset else u_delayed

    def as_states(self) -> Block:
        """Return the same delay with a state for each sample, as analysis needs it."""
        return _ShiftRegister(self.dt, self.offset, self.samples, self.x0)


@dataclass(frozen=True, eq=False)
class _ShiftRegister(Clocked):
    dt: float
    offset: float
    samples: int
    initial: Signal

    def widened(self, width: int) -> Self | None:
        return self.replace(initial=np.full(width, self.initial))

    def initial_state(self) -> Array:
        return np.tile(self.initial, self.samples)

    def matrices(self) -> Matrices:
        import scipy.sparse as sp

        width = np.size(self.initial)
        n = width * self.samples
        shapes = ((n, n, -width), (n, width, 0), (width, n, n - width))
        return Matrices(*(sp.eye_array(rows, columns, k=k) for rows, columns, k in shapes))


@dataclass(frozen=True, eq=False)
class Delay(Block, KeepsChannels):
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


@dataclass(frozen=True, eq=False)
class VariableDelay(Block, KeepsChannels):
    """A dead time that changes: ``y(t) = u(t − time(t))``, and ``y = initial`` before the start.

    The input ``time`` is the delay as the signal comes out. For a pipe, that is the time in which
    the flow has filled it.

    Parameters
    ----------
    shortest, longest : float
        The range of ``time``. A value outside it ends the run.
    initial : float or array_like
    """

    shortest: float
    longest: float
    initial: Signal = 0.0

    input_ports = ("u", "time")

    def __post_init__(self) -> None:
        numbers(self, "shortest", above=0)
        numbers(self, "longest", at_least=self.shortest)
        signals(self, "initial")

    def port_widths(self) -> Mapping[str, int]:
        return {"time": 1}

    def delay_line(self) -> tuple[float, Signal]:
        return self.shortest, self.initial

    def output(self, t: float, time: float, u_delayed: Signal, u_past: Past) -> Signal:
        if u_past is None:
            return u_delayed
        if not self.shortest * (1 - 1e-9) <= time <= self.longest * (1 + 1e-9):
            raise ValueError(f"the delay {time:g} is outside {self.shortest:g} to {self.longest:g}")
        return u_past(t - time)
