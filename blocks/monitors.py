"""Blocks that watch a signal, and have no output."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from ctrlsim.blocks._modes import DIRECTIONS
from ctrlsim.blocks._parameters import choice, limits, signals, store
from ctrlsim.diagram import Block, Change, Signal


@dataclass(frozen=True, eq=False)
class Crossing(Block):
    """Log each time at which ``u − level`` crosses 0 in ``result.events``, for each channel.

    Parameters
    ----------
    level : float or array_like
    direction : {"either", "rising", "falling"}
    """

    level: Signal = 0.0
    _: KW_ONLY
    direction: Literal["rising", "falling", "either"] = "either"

    def __post_init__(self) -> None:
        signals(self, "level")
        choice(self, "direction", *DIRECTIONS)

    @property
    def crossing_direction(self) -> int:
        return DIRECTIONS[self.direction]

    def crossings(self, u: Signal) -> Signal:
        return u - self.level


@dataclass(frozen=True, eq=False, kw_only=True)
class Stop(Block):
    """End the run as soon as ``u < lower`` or ``u > upper``, in any channel.

    A `Simulation` that is run on stops again only after ``u`` has been back within the bounds.

    Parameters
    ----------
    lower, upper : float or array_like, optional
        With neither, it stops when ``u > 0``, which suits a truth value.
    """

    lower: Signal = None
    upper: Signal = None

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            store(self, upper=0.0)
        limits(self)

    def crossings(self, u: Signal) -> float:
        excess = np.maximum(u - self.upper, self.lower - u)
        return excess if isinstance(excess, float) else excess.max()

    def settle(self, mode: float, u: Signal) -> Change | None:
        outside = bool(self.crossings(u) > 0)
        return None if outside == bool(mode) else Change(mode=float(outside), stop=outside)
