"""What the switching blocks share.

Each channel of such a block has a *mode*, in which its equations are smooth, and one *guard*, which
is at most 0 for as long as that mode holds. The solver stops when a guard rises, and ``settle``
chooses a mode whose guard is at most 0 again.

A mode often begins by leaving a boundary at a tangent, where the solver's own error can put it on
the wrong side for a while. So a guard on a position also asks that the motion be outward.
"""

from __future__ import annotations

import numpy as np

from ctrlsim.blocks._parameters import as_signal
from ctrlsim.diagram import Change, Signal

DIRECTIONS = {"rising": 1, "falling": -1, "either": 0}
UNSEEN = -1.0
"""Stands for the last truth value of a signal that has not been sampled yet."""
RATE_MARGIN = 1e-6
"""The relative margin on an input's slope, which the engine finds by a finite difference."""


def change(mode: Signal, new_mode: Signal, x: Signal = None, new_x: Signal = None) -> Change | None:
    """Return the change to a new mode and state, or None if both are as they were."""
    switched, moved = _differ(mode, new_mode), _differ(x, new_x)
    if not switched and not moved:
        return None
    if moved and not isinstance(x, np.ndarray):
        new_x = as_signal(new_x)
    return Change(mode=as_signal(new_mode) if switched else None, x=new_x if moved else None)


def _differ(old: Signal, new: Signal) -> bool:
    different = old != new
    return bool(different.any() if isinstance(different, np.ndarray) else different)


def is_edge(edge: str | None, was: Signal, high: Signal) -> Signal:
    """Return 1 where a truth value, which ``was`` 1, 0 or `UNSEEN`, has changed in this way."""
    rose, fell = (1.0 * high) * (was == 0), (1.0 - high) * (was > 0)
    return rose if edge == "rising" else fell if edge == "falling" else rose + fell


def jumped(before: Signal, after: Signal) -> Signal:
    """Tell a jump of a signal from the rounding between its two sides of one instant."""
    return abs(after - before) > 1e-12 * (abs(before) + abs(after))
