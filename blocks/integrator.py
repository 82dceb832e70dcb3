"""The integrator, with limits and a reset."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

import numpy as np

from ctrlsim.blocks._modes import DIRECTIONS, change
from ctrlsim.blocks._parameters import choice, common_width, label, limits, signals, store
from ctrlsim.diagram import Block, Change, Signal
from ctrlsim.diagram.block import Method
from ctrlsim.errors import InputError


@dataclass(frozen=True, eq=False)
class Integrator(Block):
    """An integrator: ``x' = u``, ``y = x``.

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
    """

    x0: Signal = 0.0
    _: KW_ONLY
    lower: Signal = None
    upper: Signal = None
    reset: Literal["rising", "falling", "either"] | None = None
    _limited: bool = field(init=False, repr=False)

    output_ports = ("y",)

    def __post_init__(self) -> None:
        signals(self, "x0")
        choice(self, "reset", None, *DIRECTIONS)
        store(self, _limited=limits(self))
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
        return ("u", "reset", "value") if self.reset else ("u",)

    def input_defaults(self) -> Mapping[str, Signal]:
        return {"value": self.x0} if self.reset else {}

    def output(self, x: Signal) -> Signal:
        return np.clip(x, self.lower, self.upper) if self._limited else x

    @property
    def derivative(self) -> Method:
        return self._held_on_limits if self._limited else self._free

    def _free(self, u: Signal) -> Signal:
        return u

    def _held_on_limits(self, mode: Signal, u: Signal) -> Signal:
        # The mode is +1 on the upper limit, −1 on the lower and 0 between them.
        return np.where(mode == 0, u, 0.0)

    @property
    def crossings(self) -> Method | None:
        if self.reset:
            return self._trigger_and_guard if self._limited else self._trigger
        return self._guard if self._limited else None

    @property
    def crossing_direction(self) -> int:
        if self.reset is None:
            return 1
        return 0 if self._limited else DIRECTIONS[self.reset]

    def _trigger(self, reset: Signal) -> Signal:
        return reset

    def _guard(self, x: Signal, mode: Signal, u: Signal) -> Signal:
        escape = np.maximum(np.minimum(x - self.upper, u), np.minimum(self.lower - x, -u))
        return np.where(mode == 0, escape, -mode * u)

    def _trigger_and_guard(self, x: Signal, mode: Signal, u: Signal, reset: Signal) -> Signal:
        return np.hstack((reset, self._guard(x, mode, u)))

    @property
    def settle(self) -> Method | None:
        return self._choose_mode if self._limited else None

    def _choose_mode(self, x: Signal, mode: Signal, u: Signal) -> Change | None:
        side = 1.0 * ((x >= self.upper) & (u > 0)) - 1.0 * ((x <= self.lower) & (u < 0))
        return change(mode, side, x, np.clip(x, self.lower, self.upper))

    @property
    def on_crossing(self) -> Method | None:
        return self._jump if self.reset else None

    def _jump(
        self, x: Signal, index: int, rising: bool, reset: Signal, value: Signal
    ) -> Change | None:
        one_trigger = isinstance(reset, float)
        if index >= (1 if one_trigger else reset.size):
            return None
        if self.reset == ("falling" if rising else "rising"):
            return None
        if self._limited:
            value = np.clip(value, self.lower, self.upper)
        if isinstance(x, float):
            return Change(x=float(value))
        return Change(x=np.where(one_trigger | (np.arange(x.size) == index), value, x))
