"""Look-up tables, with linear interpolation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import numpy as np

from ctrlsim._checks import Array, as_array
from ctrlsim.blocks._parameters import increasing, label, table
from ctrlsim.blocks.arithmetic import times
from ctrlsim.diagram import Block, Signal
from ctrlsim.errors import InputError


def _locate(points: Array, u: Signal, extrapolate: bool) -> tuple[Signal, Signal]:
    """Return the interval that ``u`` lies in, and how far along it."""
    index = points[1:-1].searchsorted(u, "right")
    share = (u - points[index]) / (points[index + 1] - points[index])
    return index, share if extrapolate else np.minimum(np.maximum(share, 0.0), 1.0)


def _between(first: Signal, second: Signal, share: Signal) -> Signal:
    return (1 - share) * first + share * second


@dataclass(frozen=True, eq=False)
class Lookup(Block):
    """A curve: ``y = values[k]`` at ``u = points[k]``, and a straight line in between.

    Parameters
    ----------
    points, values : array_like
    extrapolate : bool
        Continue the end lines. By default the end values hold.
    """

    points: Array
    values: Array
    _: KW_ONLY
    extrapolate: bool = False

    def __post_init__(self) -> None:
        table(self, "values", increasing(self, "points").shape)

    def output(self, u: Signal) -> Signal:
        if not self.extrapolate:
            return np.interp(u, self.points, self.values)
        k, share = _locate(self.points, u, True)
        return _between(self.values[k], self.values[k + 1], share)


@dataclass(frozen=True, eq=False)
class Lookup2D(Block):
    """A map: ``y = values[i, j]`` at ``u1 = rows[i]``, ``u2 = columns[j]``; bilinear in between.

    Parameters
    ----------
    rows, columns, values : array_like
    extrapolate : bool
        Continue the edge cells. By default the edge values hold.
    """

    rows: Array
    columns: Array
    values: Array
    _: KW_ONLY
    extrapolate: bool = False

    def __post_init__(self) -> None:
        table(self, "values", (increasing(self, "rows").size, increasing(self, "columns").size))

    def output(self, u1: Signal, u2: Signal) -> Signal:
        i, down = _locate(self.rows, u1, self.extrapolate)
        j, across = _locate(self.columns, u2, self.extrapolate)
        top = _between(self.values[i, j], self.values[i, j + 1], across)
        bottom = _between(self.values[i + 1, j], self.values[i + 1, j + 1], across)
        return _between(top, bottom, down)


@dataclass(frozen=True, eq=False)
class GainSchedule(Block):
    """A gain that follows an operating condition: ``y = k(schedule) u``.

    ``k`` is ``gains[i]`` where the input ``schedule`` is ``points[i]``. It is linear in between,
    and held beyond the ends.

    Parameters
    ----------
    points, gains : array_like
        Each gain is a number, a vector or a matrix, as for `Gain`.
    """

    points: Array
    gains: Array

    def __post_init__(self) -> None:
        shape = as_array(self.gains, label(self, "gains")).shape[1:]
        if len(shape) > 2:
            raise InputError(f"Each of {label(self, 'gains')} is at most a matrix, not {shape}.")
        table(self, "gains", (increasing(self, "points").size, *shape))

    def port_widths(self) -> Mapping[str, int]:
        if self.gains.ndim < 3:
            return {"schedule": 1}
        return {"schedule": 1, "y": self.gains.shape[1], "u": self.gains.shape[2]}

    def output(self, u: Signal, schedule: float) -> Signal:
        i, share = _locate(self.points, schedule, False)
        k = _between(self.gains[i], self.gains[i + 1], share)
        return times(k, u) if self.gains.ndim == 3 else k * u
