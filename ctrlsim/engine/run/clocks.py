"""The times known in advance: ticks, counted in integers, and the blocks' edges."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import lru_cache
from typing import TYPE_CHECKING

from ctrlsim.diagram.block import parameters_of
from ctrlsim.errors import InputError

if TYPE_CHECKING:
    from ctrlsim.engine.compile.nodes import Node
    from ctrlsim.engine.compile.variables import Namespace

# Times that differ by no more than this, relatively, are one instant.
SAME = 1e-14


@lru_cache(maxsize=1024)
def rational(time: float) -> Fraction:
    """Return the simple fraction that a float stands for: 3/10 for both 0.3 and 3 × 0.1."""
    exact = Fraction(time)
    for digits in (3, 6, 9, 12, 15):
        simple = exact.limit_denominator(10**digits)
        if abs(simple - exact) <= 1e-15 * time:
            return simple
    return exact


class Clocks:
    """The sample times ``(dt, offset)`` of a diagram, as whole numbers of one small unit."""

    def __init__(self, timings: Iterable[tuple[float, float]]) -> None:
        self.index = {timing: i for i, timing in enumerate(sorted(set(timings)))}
        fractions = [(rational(dt), rational(offset)) for dt, offset in self.index]
        self.per_second = math.lcm(*(part.denominator for pair in fractions for part in pair))
        self.periods = [int(dt * self.per_second) for dt, _ in fractions]
        self.offsets = [int(offset * self.per_second) for _, offset in fractions]
        self.coming = list(self.offsets)  # each clock's next tick
        self.none_due = (False,) * len(self.index)

    @property
    def next_time(self) -> float:
        return min(self.coming) / self.per_second if self.coming else math.inf

    def due(self, t: float) -> tuple[bool, ...]:
        """Say which clocks tick at ``t``."""
        latest = t * (1 + SAME)
        return tuple(count / self.per_second <= latest for count in self.coming)

    def tick(self, clock: int) -> int:
        """Return the number of a clock's next tick."""
        return (self.coming[clock] - self.offsets[clock]) // self.periods[clock]

    def advance(self, due: tuple[bool, ...]) -> None:
        for clock, ticks in enumerate(due):
            if ticks:
                self.coming[clock] += self.periods[clock]

    def follow(self, old: Mapping[tuple[float, float], int], t: float) -> None:
        """Go on from the ticks that were next at ``t``. A clock that is new ticks after it."""
        now = math.floor(Fraction(t * (1 + SAME)) * self.per_second)
        for timing, clock in self.index.items():
            period, offset = self.periods[clock], self.offsets[clock]
            passed = max(0, (now - offset) // period + 1)
            ticks = old.get(timing, passed)
            self.coming[clock] = offset + period * ticks


class Edges:
    """The next edge of each block that has them. It keeps their ``piece`` arguments up to date."""

    def __init__(self, nodes: Iterable[Node], namespace: Namespace) -> None:
        self.namespace = namespace
        self.coming = {node: -math.inf for node in nodes if node.next_edge}
        # Those whose next edge depends on their state are asked after each instant.
        self.stateful = [n for n in self.coming if "x" in parameters_of(n.block.next_edge)[0]]  # type: ignore[attr-defined]
        self.next_time = -math.inf if self.coming else math.inf

    def forget(self, node: Node) -> None:
        """Ask a block anew, because its parameters have changed."""
        if node in self.coming:
            self.coming[node] = self.next_time = -math.inf

    def follow_states(self, t: float) -> None:
        """Ask the blocks whose edges depend on their state, once that has settled."""
        for node in self.stateful:
            if node.next_edge and node.state:
                self.coming[node] = float(node.next_edge(t, node.state.get(self.namespace)))
                self.next_time = min(self.coming.values())
                self.namespace["piece_end"] = math.nextafter(self.next_time, -math.inf)

    def advance(self, t: float) -> None:
        """Pass the edges at ``t``."""
        latest = t * (1 + SAME)
        if self.next_time > latest:
            return
        start = t
        for node, edge in self.coming.items():
            if edge > latest or node.next_edge is None:
                continue
            if node in self.stateful:
                self.coming[node] = math.inf
                continue
            passed = t
            while edge <= latest:
                passed = max(passed, edge)
                answer = node.next_edge(passed)
                edge = math.inf if answer is None else float(answer)
                if not edge > passed:
                    raise InputError(
                        f"{node.name}'s next_edge({passed!r}) gave {answer!r}. "
                        "It must give a later time, or math.inf."
                    )
            self.coming[node], start = edge, max(start, passed)
            if piece := node.extras.get("piece"):
                self.namespace[piece.name] = (passed + min(edge, 3 * passed + 2)) / 2
        self.next_time = min(self.coming.values())
        self.namespace["piece_start"] = start
        self.namespace["piece_end"] = math.nextafter(self.next_time, -math.inf)
