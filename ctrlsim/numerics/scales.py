"""The size against which a deviation of each state and each input is measured."""

from __future__ import annotations

import numpy as np

from ctrlsim._checks import Array

LEFTOVER = 1e-7
"""Root finders leave up to this much in place of a 0, so a smaller value is not a scale."""


def state_scales(x_ss: Array, scale: Array | None = None) -> Array:
    """Return each state's typical size: the given ``scale``, or else its value, or else 1."""
    return np.where(np.abs(x_ss) > LEFTOVER, np.abs(x_ss), 1.0) if scale is None else scale


def input_scales(u_ss: Array, room: Array | None = None) -> Array:
    """Return each input's typical size: as a state's, but no more than the ``room`` to a limit."""
    sizes = state_scales(u_ss)
    return sizes if room is None else np.where(room > 0, np.minimum(sizes, room), sizes)


def typical_norm(x_ss: Array, scale: Array | None = None, order: float = 2) -> float:
    """Return the size of a whole state: that of ``scale``, or else of its values, or else 1."""
    sizes = np.where(np.abs(x_ss) > LEFTOVER, x_ss, 0.0) if scale is None else scale
    return float(np.linalg.norm(sizes, order)) or 1.0
