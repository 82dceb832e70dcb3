"""Transport delay: a signal's past as polynomials, with its jumps and kinks kept sharp."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from ctrlsim.engine.compile.program import Program, State
from ctrlsim.engine.run.clocks import SAME
from ctrlsim.engine.solvers.stepper import Settings
from ctrlsim.engine.solvers.tolerance import OF_PEAK
from ctrlsim.errors import SimulationError

# Chebyshev points, ends first, for polynomials of degree 5.
POINTS = tuple((1 - math.cos(k * math.pi / 5)) / 2 for k in (0, 5, 2, 3, 1, 4))
# A kink grows smoother each time round a loop. After this many, error control can cope alone.
GENERATIONS = 3
# A smaller signal may be the rounding of a difference, which no polynomial follows.
NOISE = 1e-15

Piece = tuple[float, float, list[Any]]
"""A start, a length, and the divided differences at `POINTS`."""


class Line:
    """The past of one signal."""

    def __init__(self, time: float, initial: object) -> None:
        self.time = self.memory = time
        self.starts = [-math.inf]
        self.pieces: list[Piece] = [(0.0, 1.0, [initial])]
        self.breaks: deque[tuple[float, int]] = deque()  # when each went in, and its generation
        self.floor = -math.inf  # the last break that has come out
        self.peak = 0.0

    def shifted(self, by: float) -> Line:
        """Return a copy whose times are later by so much."""
        line = Line(self.time, 0.0)
        line.starts = [start + by for start in self.starts]
        line.pieces = [(start + by, length, terms) for start, length, terms in self.pieces]
        line.breaks = deque((t + by, generation) for t, generation in self.breaks)
        line.floor, line.peak = self.floor + by, self.peak
        return line

    def is_held(self) -> bool:
        """Tell whether all that is in the line is constant between its jumps."""
        return all(len(terms) == 1 for _, _, terms in self.pieces)

    def __call__(self, t: float) -> Any:
        """Return the delayed value, from this side of any jump that is just coming out."""
        past = max(t - self.time, self.floor)
        if self.breaks and past >= self.breaks[0][0]:
            return self.value(past, bisect_left(self.starts, self.breaks[0][0]) - 1)
        return self.value(past, bisect_right(self.starts, past) - 1)

    def at(self, t: float) -> Any:
        """Return the value that went in at ``t``."""
        return self.value(t, bisect_right(self.starts, t) - 1)

    def value(self, t: float, index: int = -1) -> Any:
        start, length, terms = self.pieces[index]
        s = (t - start) / length
        if len(terms) == 1:
            return terms[0]
        c0, c1, c2, c3, c4, c5 = terms
        if s > 2:  # only ever a first guess, for a step longer than the delay
            return c0 + s * c1
        _, _, p2, p3, p4, _ = POINTS
        return c0 + s * (c1 + (s - 1) * (c2 + (s - p2) * (c3 + (s - p3) * (c4 + (s - p4) * c5))))

    def append(self, piece: Piece) -> None:
        self.cut(piece[0])
        self.starts.append(piece[0])
        self.pieces.append(piece)

    def cut(self, t: float) -> None:
        """Forget the pieces that start at ``t`` or later."""
        while self.starts[-1] >= t:
            del self.starts[-1], self.pieces[-1]

    def trim(self, t: float) -> None:
        """Forget what has come out before ``t``."""
        old = bisect_right(self.starts, t - self.memory) - 2
        if old > 100 and 2 * old > len(self.starts):
            del self.starts[:old], self.pieces[:old]


class Delays:
    """All the delay lines of a run. A line whose input is held costs nothing between instants."""

    def __init__(
        self, program: Program, settings: Settings, old: Mapping[str, Line] | None = None
    ) -> None:
        self.rtol, self.atol, self.fixed = settings.rtol, settings.atol, settings.fixed_atol
        self.lines: dict[str, Line] = {}
        sources = []
        for node in program.nodes.values():
            for var, source in node.derived("_delayed") if node.delay else ():
                time = node.delay[0] if node.delay else 0.0
                line = (old or {}).get(var.label) or Line(time, var.value)
                if line.time != time:
                    raise SimulationError(f"the delay of {node.name} cannot change during a run.")
                program.namespace[f"past_{var.name}"] = self.lines[var.label] = line
                sources.append(source)
                for past, _ in node.derived("_past"):
                    program.namespace[past.name] = line.at
                    line.memory = node.block.longest  # type: ignore[attr-defined]
        self.sources = dict(zip(self.lines.values(), sources, strict=True))
        self.live = [line for line, source in self.sources.items() if source.live]
        self.shortest = min((line.time for line in self.live), default=math.inf)
        self._namespace = program.namespace
        if self.live:
            self._read = program.reader([self.sources[line] for line in self.live])

    @property
    def next_time(self) -> float:
        """When the next jump or kink comes out."""
        coming = (line.breaks[0][0] + line.time for line in self.sources if line.breaks)
        return min(coming, default=math.inf)

    def advance(self, t: float) -> int:
        """Let out the breaks that are due. Return the generation of the sharpest."""
        generation = GENERATIONS + 1
        for line in self.sources:
            while line.breaks and line.breaks[0][0] + line.time <= t * (1 + SAME):
                line.floor, own = line.breaks.popleft()
                generation = min(generation, own + 1)
        return generation

    def mark(self, t: float, generation: int) -> None:
        """Take in the signals as they leave an instant."""
        for line, source in self.sources.items():
            line.cut(t)
            value = source.get(self._namespace)
            jump = value - line.value(t)
            if source.live:
                jumped = self._excess(line, jump, value) > 1e-3
            else:
                jumped = len(line.pieces[-1][2]) > 1 or bool(jump if source.scalar else jump.any())
            if jumped or (source.live and generation <= GENERATIONS):
                line.breaks.append((t, 0 if jumped else generation))
                line.append((t, 1.0, [value]))
                line.trim(t)

    def record(self, a: float, b: float, state: Callable[[float], State]) -> float:
        """Take in the signals over a step. Return how far they were from what had been assumed.

        That is in units of the tolerance, and matters only if the step was longer than a delay.
        """
        found: list[list[Piece]] = [[] for _ in self.live]
        stack, surprise = [(a, b)], 0.0
        while stack:
            start, end = stack.pop()
            times = [start + s * (end - start) for s in POINTS]
            samples = list(zip(*(self._read(t, state(t)) for t in times), strict=True))
            fits = [_divided_differences(list(values)) for values in samples]
            # 1/200 bounds the last term's polynomial on [0, 1].
            rough = any(
                self._excess(line, fit[5] / 200, fit[0] + fit[1] / 2) > 1
                for line, fit in zip(self.live, fits, strict=True)
            )
            if rough and end - start > max(1e-7 * (b - a), 1e3 * math.ulp(b)):
                stack += [((start + end) / 2, end), (start, (start + end) / 2)]
                continue
            for line, pieces, fit, values in zip(self.live, found, fits, samples, strict=True):
                pieces.append((start, end - start, fit))
                if line.time < b - a:
                    for t, value in zip(times[1:4], values[1:4], strict=True):
                        assumed = line.at(t)
                        surprise = max(surprise, self._excess(line, value - assumed, value))
        for line, pieces in zip(self.live, found, strict=True):
            for piece in pieces:
                line.append(piece)
            line.trim(a)
        return surprise

    def cut(self, t: float) -> None:
        """Forget what a step from ``t`` has put in."""
        for line in self.live:
            line.append((t, 1.0, [line.at(t)]))

    def _excess(self, line: Line, error: Any, size: Any) -> float:
        size, atol = abs(size), self.atol
        if not self.fixed:
            line.peak = max(line.peak, size if isinstance(size, float) else size.max())
            atol = min(atol, max(OF_PEAK * self.rtol * line.peak, NOISE))
        ratio = abs(error) / (atol + self.rtol * size)
        return ratio if isinstance(ratio, float) else float(ratio.max())


def _divided_differences(c: list[Any]) -> list[Any]:
    for order in range(1, 6):
        for i in range(5, order - 1, -1):
            c[i] = (c[i] - c[i - 1]) / (POINTS[i] - POINTS[i - order])
    return c
