"""Join, split and choose between signals."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ctrlsim._checks import Array, as_count, suggest
from ctrlsim.blocks._modes import change
from ctrlsim.blocks._parameters import channel_list, label, numbered, numbers, port_names, store
from ctrlsim.diagram import Block, Change, Signal
from ctrlsim.diagram.block import Channels, KeepsChannels
from ctrlsim.errors import InputError, WiringError


@dataclass(frozen=True, eq=False)
class Mux(Block):
    """Stack signals of any widths into one: ``y = [u1, u2, …]``.

    Parameters
    ----------
    inputs : int or sequence of str
        The number of ports, or their names.
    names : sequence of str, optional
        A name for each channel of ``y``. By default, the names that the inputs bring.
    """

    inputs: int | Sequence[str] = 2
    _: KW_ONLY
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        port_names(self, "inputs", "u")
        channel_list(self)

    def channels(self, inputs: Channels) -> Channels:
        if self.names or not any(isinstance(names, tuple) for names in inputs.values()):
            return {"y": tuple(self.names) if self.names else 0}
        joined = [
            (port, name)
            for port, given in inputs.items()
            for name in (given if isinstance(given, tuple) else numbered(port, given))
        ]
        count = Counter(name for _, name in joined)
        return {"y": tuple(name if count[name] == 1 else f"{port}_{name}" for port, name in joined)}

    @property
    def input_ports(self) -> tuple[str, ...]:
        return port_names(self, "inputs", "u")

    def output(self, *inputs: Signal) -> Signal:
        return np.hstack(inputs)


@dataclass(frozen=True, eq=False)
class Demux(Block):
    """Split a signal: ``[y1, y2, …] = u``.

    Parameters
    ----------
    outputs : int or sequence of int
        A number of scalar outputs, or the width of each, such as ``(2, 1)``.
    """

    outputs: int | Sequence[int] = 2
    _spans: tuple[tuple[int, int], ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        name = label(self, "outputs")
        if isinstance(self.outputs, list | tuple | np.ndarray) and len(self.outputs):
            widths = [as_count(width, f"Each of {name}", 1) for width in self.outputs]
        else:
            widths = [1] * as_count(self.outputs, name, 1)
        store(self, _spans=tuple(pairwise(accumulate(widths, initial=0))))

    @property
    def output_ports(self) -> tuple[str, ...]:
        return numbered("y", len(self._spans))

    def port_widths(self) -> Mapping[str, int]:
        widths = (end - start for start, end in self._spans)
        return {"u": self._spans[-1][1], **dict(zip(self.output_ports, widths, strict=True))}

    def channels(self, inputs: Channels) -> Channels:
        names = inputs["u"] if isinstance(inputs["u"], tuple) else ()
        return {p: names[a:b] for p, (a, b) in zip(self.output_ports, self._spans, strict=True)}

    def output(self, u: Signal) -> Signal | tuple[Signal, ...]:
        if len(self._spans) == 1:
            return u
        parts: tuple[Signal, ...] = ()
        for start, end in self._spans:
            parts = (*parts, u[start] if end == start + 1 else u[start:end])
        return parts


@dataclass(frozen=True, eq=False)
class Select(Block):
    """Pick entries of a signal: ``y = u[index]``.

    Parameters
    ----------
    index : int, str, sequence of them, or slice
        As in Python, the first entry is 0 and the last is −1. Named channels can go by name.
    """

    index: int | str | slice | Sequence[int] | Sequence[str] | Array

    def __post_init__(self) -> None:
        index = np.array(self.index)
        if index.dtype.kind == "U" and index.ndim < 2 and index.size:
            store(self, index=tuple(np.atleast_1d(index).tolist()))
            return
        store(self, resolved=None)
        if isinstance(self.index, slice):
            return
        if index.dtype.kind not in "iu" or index.ndim > 1 or not index.size:
            raise InputError(
                f"{label(self, 'index')} must be a whole number, a list of them or a slice, "
                f"not {self.index!r:.80}."
            )
        store(self, index=index.item() if index.size == 1 else index)

    def port_widths(self) -> Mapping[str, int]:
        return {} if isinstance(self.index, slice) else {"y": np.size(self.index)}

    def channels(self, inputs: Channels) -> Channels:
        if isinstance(self.index, tuple):
            return {"y": self.index}
        named = isinstance(inputs["u"], tuple)
        index: Any = self.index
        return {"y": tuple(np.atleast_1d(np.array(inputs["u"])[index]).tolist()) if named else 0}

    def resolved(self, name: str, channels: tuple[str, ...]) -> Select:
        """Return the block that picks the same channels by their indices."""
        wanted = np.array(self.index).tolist()
        for missing in (each for each in wanted if each not in channels):
            advice = suggest(missing, channels) if channels else "Give the source's names=."
            raise WiringError(f"The input of {name} has no channel {missing!r}. {advice}")
        return Select([channels.index(each) for each in wanted])

    def output(self, u: Signal) -> Signal:
        if isinstance(self.index, tuple):  # Until the names are known, only the width counts.
            return np.ones(len(self.index))
        index: Any = self.index
        return np.array([u])[index] if isinstance(u, float) else u[index]


@dataclass(frozen=True, eq=False)
class Switch(Block, KeepsChannels):
    """Choose a signal: ``y = u1`` while ``control > threshold``, and ``y = u2`` otherwise.

    Parameters
    ----------
    threshold : float
    events : bool
        Stop the solver at each change-over. A sampled ``control`` does not need that.
    """

    threshold: float = 0.0
    _: KW_ONLY
    events: bool = True

    input_ports = ("u1", "u2", "control")

    def __post_init__(self) -> None:
        numbers(self, "threshold")
        if not self.events:
            store(self, crossings=None, settle=None)

    def feedthrough(self, port: str) -> tuple[str, ...] | None:
        return ("u1", "u2") if self.events else None

    def output(self, mode: Signal, u1: Signal, u2: Signal, control: Signal) -> Signal:
        # With events, `control` arrives as zeros, and only lends its width.
        return np.where(mode + control > 0 if self.events else control > self.threshold, u1, u2)

    def crossings(self, control: Signal) -> Signal:
        return control - self.threshold

    def settle(self, mode: Signal, control: Signal) -> Change | None:
        return change(mode, 1.0 * (control > self.threshold))
