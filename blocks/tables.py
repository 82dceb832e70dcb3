"""Look-up tables, with linear interpolation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_array
from ctrlsim.blocks._parameters import (
    Chosen,
    as_increasing,
    as_port_names,
    increasing,
    label,
    numbered,
    store,
    table,
)
from ctrlsim.blocks.arithmetic import times
from ctrlsim.diagram import Block, Signal
from ctrlsim.diagram.block import Method
from ctrlsim.errors import InputError


def _locate(points: Array, u: Signal, extrapolate: bool) -> tuple[Signal, Signal]:
    """Return the interval that ``u`` lies in, and how far along it."""
    index = np.searchsorted(points[1:-1], u, "right")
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

    def corners(self) -> Mapping[str, Array]:
        return {"u": self.points}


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

    def corners(self) -> Mapping[str, Array]:
        return {"u1": self.rows, "u2": self.columns}


@dataclass(frozen=True, eq=False)
class GainSchedule(Block):
    """A gain that follows the operating condition: ``y = k(schedule) u``.

    ``k`` is ``gains[i]`` where the input ``schedule`` is ``points[i]``. It is linear in between,
    and held beyond the ends. With several variables it is ``gains[i, j, …]``, and linear in each.

    Parameters
    ----------
    points : array_like, or a mapping or a sequence of them
        ``{"speed": […], "height": […]}`` gives the inputs ``speed`` and ``height``, and a
        sequence gives ``schedule1``, ``schedule2``, …
    gains : array_like
        One axis a variable, and then a number, a vector or a matrix, as for `Gain`.
    """

    points: ArrayLike | Mapping[str, ArrayLike]
    gains: Array
    _axes: tuple[Array, ...] = field(init=False, repr=False)
    _ports: tuple[str, ...] = field(init=False, repr=False)
    _rows: Array = field(init=False, repr=False)

    def __post_init__(self) -> None:
        given, name = self.points, label(self, "points")
        if isinstance(given, Mapping):
            ports = as_port_names(("u", *given), f"The keys of {name}, beside 'u',", "u", 2)[1:]
            axes = [as_increasing(axis, f"{name} for {port}") for port, axis in given.items()]
        elif _is_several(given):
            axes = [as_increasing(axis, f"Each of {name}") for axis in given]
            ports = numbered("schedule", len(axes))
        else:
            axes, ports = [increasing(self, "points")], ("schedule",)
        shape = as_array(self.gains, label(self, "gains")).shape[len(axes) :]
        if len(shape) > 2:
            raise InputError(f"Each of {label(self, 'gains')} is at most a matrix, not {shape}.")
        gains = table(self, "gains", (*(axis.size for axis in axes), *shape))
        store(self, _axes=tuple(axes), _ports=ports, _rows=gains.reshape(-1, *shape))

    @property
    def input_ports(self) -> tuple[str, ...]:
        return ("u", *self._ports)

    def port_widths(self) -> Mapping[str, int]:
        shape = self._rows.shape
        return dict.fromkeys(self._ports, 1) | ({"y": shape[1], "u": shape[2]} if shape[2:] else {})

    def corners(self) -> Mapping[str, Array]:
        return dict(zip(self._ports, self._axes, strict=True))

    def _on_one(self, u: Signal, schedule: float) -> Signal:
        return self._on_several(u, schedule)

    def _output(self) -> Method:
        return self._on_one if tuple(self._ports) == ("schedule",) else self._on_several

    output = Chosen(_on_one, _output)

    def _on_several(self, u: Signal, *schedule: float) -> Signal:
        corners = [(0, 1.0)]  # each one's row, and its weight
        for axis, value in zip(self._axes, schedule, strict=True):
            i, share = _locate(axis, value, False)
            ends = ((i, 1 - share), (i + 1, share))
            corners = [(row * axis.size + j, w * part) for row, w in corners for j, part in ends]
        k = sum(weight * self._rows[row] for row, weight in corners)
        return times(k, u) if self._rows.ndim == 3 else k * u


def _is_several(points: object) -> TypeGuard[Sequence[ArrayLike]]:
    """Tell several axes from one, which may be written as a column."""
    rows = list(points) if np.iterable(points) else []
    return bool(rows) and all(np.size(row) > 1 for row in rows)
