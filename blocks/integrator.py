"""The integrator, continuous or sampled, with limits and a reset."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

import numpy as np

from ctrlsim.blocks._modes import DIRECTIONS, UNSEEN, change, is_edge, jumped
from ctrlsim.blocks._parameters import (
    Chosen,
    choice,
    common_width,
    label,
    limits,
    open_limits,
    signals,
    store,
)
from ctrlsim.blocks.delays import Clocked
from ctrlsim.diagram import Change, Signal
from ctrlsim.diagram.block import Method
from ctrlsim.errors import InputError


@dataclass(frozen=True, eq=False)
class Integrator(Clocked):
    """An integrator: ``x' = u``, ``y = x``; with ``dt > 0``, ``x[k + 1] = x[k] + dt u[k]``.

    Parameters
    ----------
    x0 : float or array_like
        The initial state.
    lower, upper : float or array_like, optional
        Limits of the state. It rests on a limit until ``u`` turns back, so it does not wind up.
    reset : {"rising", "falling", "either"}, optional
        Adds the inputs ``reset`` and ``value``. When ``reset`` rises above 0, or falls back to it,
        the state jumps to ``value``, or to ``x0`` if that is left open. ``value`` may depend on
        the output without making an algebraic loop. A wide ``reset`` acts channel by channel.
    limit_inputs : bool
        Adds the inputs ``lower`` and ``upper``. One that is left open takes the parameter's value.
        A limit that moves in pushes the state along.
    dt, offset : float
        The sampling period, and the time of the first tick.
    """

    x0: Signal = 0.0
    _: KW_ONLY
    lower: Signal = None
    upper: Signal = None
    reset: Literal["rising", "falling", "either"] | None = None
    limit_inputs: bool = False
    dt: float = 0.0
    offset: float = 0.0
    _limited: bool = field(init=False, repr=False)

    output_ports = ("y",)

    def __post_init__(self) -> None:
        self._check_clock(may_be_continuous=True)
        signals(self, "x0")
        choice(self, "reset", None, *DIRECTIONS)
        choice(self, "limit_inputs", False, True)
        store(self, _limited=limits(self) or self.limit_inputs)
        if self._limited:
            if (width := common_width(self, "x0", "lower", "upper")) > 1:
                store(self, x0=np.full(width, self.x0))
            if np.any(self.x0 < self.lower) or np.any(self.x0 > self.upper):
                raise InputError(
                    f"{label(self, 'x0')} ({self.x0}) is outside its limits, {self.lower} to "
                    f"{self.upper}. Give an x0 within them."
                )

    @property
    def input_ports(self) -> tuple[str, ...]:
        resets = ("reset", "value") if self.reset else ()
        return ("u", *resets, *(("lower", "upper") if self.limit_inputs else ()))

    def input_defaults(self) -> Mapping[str, Signal]:
        bounds = open_limits(self) if self.limit_inputs else {}
        return bounds | ({"value": self.x0} if self.reset else {})

    # Which of the equations below apply.

    def _output(self) -> Method:
        if not self.limit_inputs:
            return self._state
        return self._between if self.dt else self._carried

    @property
    def update(self) -> Method | None:
        return self._next if self.dt else None

    @property
    def derivative(self) -> Method | None:
        if self.dt or not self._limited:
            return None if self.dt else self._free
        return self._held_on_inputs if self.limit_inputs else self._held_on_limits

    @property
    def crossings(self) -> Method | None:
        if self.dt or not self._limited:
            return self._trigger if self.reset and not self.dt else None
        return self._moving_guard if self.limit_inputs else self._guard

    @property
    def crossing_direction(self) -> int:
        if self.reset is None:
            return 1
        return 0 if self._limited else DIRECTIONS[self.reset]

    @property
    def on_crossing(self) -> Method | None:
        if self.dt or not self.reset:
            return None
        return self._jump_off_limit if self.limit_inputs else self._jump

    @property
    def settle(self) -> Method | None:
        if self.dt or not self._limited:
            return self._reset_at_tick if self.dt and self.reset else None
        return self._choose_moving_mode if self.limit_inputs else self._choose_mode

    @property
    def mode0(self) -> float:
        return UNSEEN if self.dt else 0.0

    def _state(self, x: Signal) -> Signal:
        return np.clip(x, self.lower, self.upper) if self._limited else x

    output = Chosen(_state, _output)

    # Sampled. The mode is whether `reset` was above 0 at the last tick.

    def _between(self, x: Signal, lower: Signal, upper: Signal) -> Signal:
        return np.clip(x, lower, upper)

    def _next(self, x: Signal, u: Signal, *others: Signal) -> Signal:
        if self.limit_inputs:  # The next tick's limits apply to the sum.
            return self._between(x, *others[-2:]) + self.dt * u
        return self._state(self._state(x) + self.dt * u)

    def _reset_at_tick(
        self, x: Signal, mode: Signal, reset: Signal, value: Signal
    ) -> Change | None:
        fires = is_edge(self.reset, mode, reset > 0) > 0
        return change(mode, 1.0 * (reset > 0), x, np.where(fires, value, x))

    # Continuous. The mode is +1 on the upper limit, −1 on the lower and 0 between them.

    def _free(self, u: Signal) -> Signal:
        return u

    def _held_on_limits(self, mode: Signal, u: Signal) -> Signal:
        return np.where(mode == 0, u, 0.0)

    def _trigger(self, reset: Signal) -> Signal:
        return reset

    def _guard(self, x: Signal, mode: Signal, u: Signal, *resets: Signal) -> Signal:
        return self._moving_guard(x, mode, u, self.lower, self.upper, 0.0, 0.0, *resets)

    def _choose_mode(self, x: Signal, mode: Signal, u: Signal) -> Change | None:
        side = 1.0 * ((x >= self.upper) & (u > 0)) - 1.0 * ((x <= self.lower) & (u < 0))
        return change(mode, side, x, self._state(x))

    def _hit(self, x: Signal, index: int, rising: bool, reset: Signal) -> Signal:
        """Return for each channel whether this crossing resets it."""
        wanted = (self.reset == "either") | (rising == (self.reset == "rising"))
        return wanted & (index == (0 if isinstance(reset, float) else np.arange(x.size)))

    def _jump(
        self, x: Signal, index: int, rising: bool, reset: Signal, value: Signal
    ) -> Change | None:
        hit = self._hit(x, index, rising, reset)
        return change(0.0, 0.0, x, np.where(hit, self._state(value), x))

    # On a limit that is a signal, the output is that signal, and x catches up at instants.

    def _held_on_inputs(self, mode: Signal, u: Signal, lower: Signal, upper: Signal) -> Signal:
        return self._held_on_limits(mode, u) + 0.0 * (upper - lower)  # They lend their width.

    def _carried(self, x: Signal, mode: Signal, lower: Signal, upper: Signal) -> Signal:
        return np.clip(np.where(mode > 0, upper, np.where(mode < 0, lower, x)), lower, upper)

    def _moving_guard(
        self,
        x: Signal,
        mode: Signal,
        u: Signal,
        lower: Signal,
        upper: Signal,
        lower_rate: Signal,
        upper_rate: Signal,
        *resets: Signal,
    ) -> Signal:
        up, down = u - upper_rate, lower_rate - u
        escape = np.maximum(np.minimum(x - upper, up), np.minimum(lower - x, down))
        guard = np.where(mode == 0, escape, -np.where(mode > 0, up, down))
        return np.hstack((resets[0], guard)) if resets else guard

    def _choose_moving_mode(
        self,
        x: Signal,
        mode: Signal,
        u: Signal,
        lower: Signal,
        upper: Signal,
        lower_before: Signal,
        upper_before: Signal,
        lower_rate: Signal,
        upper_rate: Signal,
    ) -> Change | None:
        top = np.where(jumped(upper_before, upper), upper_before, upper)
        bottom = np.where(jumped(lower_before, lower), lower_before, lower)
        y = np.clip(np.where(mode > 0, top, np.where(mode < 0, bottom, x)), lower, upper)
        # A limit that has just jumped away is left, and if need be met again.
        up = (y >= upper) & (top >= upper) & (u > upper_rate)
        down = (y <= lower) & (bottom <= lower) & (u < lower_rate)
        return change(mode, np.where(up, 1.0, -1.0 * down), x, y)

    def _jump_off_limit(
        self, x: Signal, mode: Signal, index: int, rising: bool, reset: Signal, value: Signal
    ) -> Change | None:
        hit = self._hit(x, index, rising, reset)
        return change(mode, np.where(hit, 0.0, mode), x, np.where(hit, value, x))
