"""The corners of limits and tables: end a step at each, so that no solver steps over a feature."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from ctrlsim.diagram.block import method_of
from ctrlsim.engine.compile.netlist import is_live
from ctrlsim.engine.compile.nodes import Call
from ctrlsim.engine.compile.program import Program, State
from ctrlsim.engine.compile.variables import Var
from ctrlsim.engine.run.crossings import SPLIT, first_crossing

Curve = Callable[[float], State]
FAR = 4
"""A corner that is further than this many times a signal's swing in a step is not searched for."""
HEAD_START = 1e-7
"""The share of a step that is not searched, since it may begin a hair before its last corner."""
MOST_SAMPLES, MOST_WATCHED = 200, 64
"""Of one search; and the channels that are watched at all. With more, each step passes some
corner, and the solver's error control already keeps the steps short."""


class Corners:
    """Watches the inputs for which blocks declare ``corners``, as far as they move any state."""

    def __init__(self, program: Program, finals: list[Call]) -> None:
        signals: list[Var] = []
        self.levels: list[list[float]] = []
        cornered = [node for node in program.nodes.values() if method_of(node.block, "corners")]
        wanted = [var for call in finals for var in call.reads] + [*program.delayed.values()]
        groups = program.netlist.upstream(wanted, is_live) if cornered else []
        felt = {call.node for group in [finals, *groups] for call in group if not call.node.dt}
        for node in filter(felt.__contains__, cornered):
            for port, levels in node.block.corners().items():  # type: ignore[attr-defined]
                if (var := node.inputs[port]).live and len(self.levels) + var.size <= MOST_WATCHED:
                    signals.append(var)
                    rows = np.array([np.broadcast_to(level, var.size) for level in levels], float)
                    self.levels += [
                        [-math.inf, *np.unique(c[np.isfinite(c)]).tolist(), math.inf]
                        for c in rows.reshape(-1, var.size).T
                    ]
        self.signals, self.active = signals, bool(signals)
        self._read = program.flat_reader(signals) if signals else lambda t, X: ()

    def are_near(self, t: float, X: State, end: float, Y: State) -> bool:
        """Tell whether a short step comes within its own length of a corner."""
        for levels, a, b in zip(self.levels, self._read(t, X), self._read(end, Y), strict=True):
            reach = abs(b - a)
            if bisect_left(levels, b - 2 * reach) != bisect_left(levels, b + 2 * reach):
                return True
        return False

    def are_far(self, start: tuple[float, State], end: tuple[float, State], at: Curve) -> bool:
        """Tell whether a step of any length stays several times its own swing from all corners."""
        s = start[0] + SPLIT * (end[0] - start[0])
        samples = self._read(*start), self._read(s, at(s)), self._read(*end)
        for levels, a, b, c in zip(self.levels, *samples, strict=True):
            reach = FAR * (abs(a - b) + abs(c - b))
            if bisect_left(levels, b - reach) != bisect_left(levels, b + reach):
                return False
        return True

    def first(self, t: float, end: float, at: Curve) -> float:
        """Return the time just after the first corner in a step, or else its end."""
        t += HEAD_START * (end - t)
        cells = []
        for levels, u in zip(self.levels, self._read(t, at(t)), strict=True):
            i = max(1, bisect_left(levels, u))
            cells.append((levels[i - 1], levels[i]))
        # Each guard is u − level or its negative. A margin keeps rounding from counting.
        guards = [
            (k, sign, level + sign * 1e-12 * abs(level))
            for k, cell in enumerate(cells)
            for sign, level in zip((-1, 1), cell, strict=True)
            if math.isfinite(level)
        ]

        def g(s: float) -> list[float]:
            u = self._read(s, at(s))
            return [sign * (u[k] - level) for k, sign, level in guards]

        return first_crossing(g, (t, g(t)), (end, g(end)), [1] * len(guards), MOST_SAMPLES)[0]
