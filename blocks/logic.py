"""Comparisons, logic and counting. A signal is true while it is above 0; a result is 1 or 0."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, Self

import numpy as np

from ctrlsim._checks import Array, as_count
from ctrlsim.blocks._modes import DIRECTIONS, UNSEEN, change, is_edge
from ctrlsim.blocks._parameters import (
    channels,
    choice,
    label,
    port_names,
    signals,
    store,
)
from ctrlsim.blocks.delays import Clocked
from ctrlsim.diagram import Block, Change, Signal
from ctrlsim.errors import InputError


class _Truth(Block):
    """A block whose output says whether its `_margin` is above 0, or whether it is not."""

    events: bool
    _negated: bool

    def _margin(self, inputs: tuple[Signal, ...]) -> Signal:
        raise NotImplementedError

    def _set_up(self, negated: bool) -> None:
        store(self, _negated=negated)
        if not self.events:
            store(self, crossings=None, settle=None)

    def _value(self, inputs: tuple[Signal, ...]) -> Signal:
        margin = self._margin(inputs)
        return 1.0 * (margin <= 0 if self._negated else margin > 0)

    def feedthrough(self, port: str) -> tuple[str, ...] | None:
        return () if self.events else None

    def output(self, mode: Signal, *inputs: Signal) -> Signal:
        # With events, the inputs arrive as zeros, and only lend their width.
        return mode + 0.0 * self._value(inputs) if self.events else self._value(inputs)

    def crossings(self, *inputs: Signal) -> Signal:
        return self._margin(inputs)

    def settle(self, mode: Signal, *inputs: Signal) -> Change | None:
        return change(mode, self._value(inputs))


@dataclass(frozen=True, eq=False)
class Compare(_Truth):
    """A comparison: ``Compare(">")`` gives ``y = 1`` while ``u1 > u2``, and else ``y = 0``.

    Parameters
    ----------
    operator : {">", ">=", "<", "<=", "==", "!="}
    level : float or array_like, optional
        With it, there is one input ``u``, which is compared with this.
    events : bool
        Stop the solver where the answer changes. Sampled inputs do not need that.
    """

    operator: Literal[">", ">=", "<", "<=", "==", "!="] = ">"
    level: Signal = None
    _: KW_ONLY
    events: bool = True

    def __post_init__(self) -> None:
        choice(self, "operator", ">", ">=", "<", "<=", "==", "!=")
        if self.level is not None:
            signals(self, "level")
        self._set_up(self.operator in (">=", "<=", "=="))

    @property
    def input_ports(self) -> tuple[str, ...]:
        return ("u1", "u2") if self.level is None else ("u",)

    def _margin(self, inputs: tuple[Signal, ...]) -> Signal:
        excess = inputs[0] - (inputs[1] if self.level is None else self.level)
        if self.operator in ("==", "!="):
            return abs(excess)
        return excess if self.operator in (">", "<=") else -excess


@dataclass(frozen=True, eq=False)
class Logic(_Truth):
    """A gate: ``Logic("and")`` gives ``y = 1`` while ``u1 > 0`` and ``u2 > 0``, and else 0.

    Gates may be wired in a loop, as a latch.

    Parameters
    ----------
    operator : {"and", "or", "xor", "not", "nand", "nor"}
        "xor" is true while an odd number of inputs are.
    inputs : int or sequence of str, optional
        The number of ports, or their names. By default two, and one for "not".
    events : bool
        Stop the solver where the answer changes. Sampled inputs do not need that.
    """

    operator: Literal["and", "or", "xor", "not", "nand", "nor"] = "and"
    inputs: int | Sequence[str] | None = None
    _: KW_ONLY
    events: bool = True

    def __post_init__(self) -> None:
        choice(self, "operator", "and", "or", "xor", "not", "nand", "nor")
        if len(self.input_ports) > 1 and self.operator == "not":
            raise InputError('Logic("not") has one input. For "none of them", use "nor".')
        self._set_up(self.operator in ("not", "nand", "nor"))

    @property
    def input_ports(self) -> tuple[str, ...]:
        if self.inputs is None:
            return ("u",) if self.operator == "not" else ("u1", "u2")
        return port_names(self, "inputs", "u")

    def _margin(self, inputs: tuple[Signal, ...]) -> Signal:
        margin = inputs[0]
        for u in inputs[1:]:
            either, both = np.maximum(margin, u), np.minimum(margin, u)
            if self.operator == "xor":
                # Continuous through 0, so that no short spell is missed; but 1 xor 0 is true.
                margin = np.where(both == 0, either, np.minimum(either, -both))
            else:
                margin = both if self.operator in ("and", "nand") else either
        return margin


@dataclass(frozen=True, eq=False)
class Counter(Clocked):
    """A counter: ``y = (x0 + step * n) mod modulo``, after ``n`` edges of the input.

    An input that is already high at the start is no edge.

    Parameters
    ----------
    edge : {"rising", "falling", "either", None}
        Count when ``u`` rises above ``level``, or falls back to it. With None and a ``dt`` there is
        no ``u``, and ``n`` is the number of ticks before this one.
    level, x0, step : float or array_like
    modulo : int, optional
        By default the count does not wrap.
    reset : bool
        Adds the input ``reset``. While it is above 0, ``n`` is 0.
    dt, offset : float
        With a ``dt``, the input is read at the ticks only, and an edge counts when it is seen.
    width : int, optional
        The number of channels. By default, the width of the parameters or of the input.
    """

    edge: Literal["rising", "falling", "either"] | None = "rising"
    _: KW_ONLY
    level: Signal = 0.0
    x0: Signal = 0.0
    step: Signal = 1.0
    modulo: int | None = None
    reset: bool = False
    dt: float = 0.0
    offset: float = 0.0
    width: int | None = None
    _width: int = field(init=False, repr=False)

    output_ports = ("y",)

    def __post_init__(self) -> None:
        self._check_clock(may_be_continuous=True)
        choice(self, "edge", *DIRECTIONS, None)
        choice(self, "reset", False, True)
        signals(self, "level", "x0", "step")
        if self.modulo is not None:
            as_count(self.modulo, label(self, "modulo"), 1)
        if self.edge is None and not self.dt:
            raise InputError("Counter counts ticks if its edge is None, so give it a dt.")
        store(self, _width=channels(self, "level", "x0", "step"))
        unused = ("crossings", "on_crossing", "settle") if self.dt else ("update",)
        store(self, **dict.fromkeys(unused + ("settle",) * (not self.reset)))

    def widened(self, width: int) -> Self | None:
        return self.replace(width=width) if self.width is None and self._width == 1 else None

    @property
    def input_ports(self) -> tuple[str, ...]:
        return ("u",) * (self.edge is not None) + ("reset",) * self.reset

    def port_widths(self) -> Mapping[str, int]:
        return {"u": self._width, "y": self._width, "reset": 1}

    def feedthrough(self, port: str) -> tuple[str, ...] | None:
        return None if self.dt else ()

    # The state is each channel's n. If sampled edges count, whether each input was high follows.

    def initial_state(self) -> Array:
        n = self._width
        return np.hstack((np.zeros(n), np.full(n if self.dt and self.edge else 0, UNSEEN)))

    def _count(self, x: Array, inputs: tuple[Signal, ...]) -> Array:
        """Return ``n`` at this tick."""
        count = x[: self._width]
        if self.edge:
            count = count + is_edge(self.edge, x[self._width :], inputs[0] > self.level)
        return np.where(inputs[-1] > 0, 0.0, count) if self.reset else count

    def output(self, x: Array, *inputs: Signal) -> Signal:
        y = self.x0 + self.step * (self._count(x, inputs) if self.dt else x)
        return y if self.modulo is None else y % self.modulo

    def update(self, x: Array, *inputs: Signal) -> Array:
        if self.edge is None:
            return self._count(x, inputs) + 1.0
        return np.hstack((self._count(x, inputs), 1.0 * (inputs[0] > self.level)))

    @property
    def crossing_direction(self) -> tuple[int, ...]:
        return (DIRECTIONS[self.edge or "either"],) * self._width + (1,) * self.reset

    def crossings(self, u: Signal, *reset: Signal) -> Array:
        return np.hstack((u - self.level, *reset))

    def on_crossing(self, x: Array, index: int) -> Change:
        return Change(x=x + 1.0 * (np.arange(self._width) == index))

    def settle(self, x: Array, reset: float) -> Change | None:
        return Change(x=0.0 * x) if reset > 0 and np.any(x != 0) else None
