"""Where the wires go: level through the columns, and up or down only in the channels between.

Channel ``c`` lies to the left of column ``c``. Feedback returns in a lane below the columns that
it passes. So no wire meets a block, and those of different outputs meet only at right angles.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby

from ctrlsim.plot.layout import Box, Placement, Point, Port, Wire, extent, place

MARGIN, PITCH = 2.2, 1.3
"""From a column to the nearest upright wire, and between two of those."""


@dataclass
class Plan:
    """A whole drawing: each block's centre, each wire's corners, and the size from (0, 0)."""

    centres: dict[str, Point] = field(default_factory=dict)
    paths: dict[Wire, list[Point]] = field(default_factory=dict)
    width: float = 0.0
    height: float = 0.0


@dataclass(eq=False)
class _Riser:
    """The upright piece that joins one output's level wires on the two sides of a channel."""

    left: set[float] = field(default_factory=set)
    right: set[float] = field(default_factory=set)
    track: int = -1
    x: float = 0.0
    onward: _Riser | None = None
    """Where two wires swap heights, one of them takes two steps: this is the second."""

    @property
    def span(self) -> tuple[float, float]:
        return min(self.left | self.right), max(self.left | self.right)


def arrange(
    boxes: Sequence[Mapping[str, Box]],
    parts: Iterable[Mapping[str, int]],
    versions: Sequence[Sequence[Wire]],
) -> list[Plan]:
    """Return a plan for each version of the boxes and wires, with the blocks in the same places."""
    plans = [Plan() for _ in versions]
    room = {name: _around([own[name] for own in boxes]) for name in boxes[0]}
    top = 0.0
    for column in parts:
        own = [[wire for wire in wires if wire[0][0] in column] for wires in versions]
        placement = place(room, column, dict.fromkeys(wire for wires in own for wire in wires))
        routers = [_Router(b, column, placement, w) for b, w in zip(boxes, own, strict=True)]
        tracks = [max(counts) for counts in zip(*(r.tracks for r in routers), strict=True)]
        shift = top + 1 - min(y - extent(slot, room)[0] for slot, y in placement.y.items())
        for plan, router in zip(plans, routers, strict=True):
            plan.width = max(plan.width, router.spread(tracks, room))
            for name, index in column.items():
                plan.centres[name] = (router.x[index], placement.y[name] + shift)
            for wire in router.wires:
                plan.paths[wire] = _simplified([(x, y + shift) for x, y in router.path(wire)])
        top = max(max(router.floor) for router in routers) + shift + 2
    for plan in plans:
        plan.height = max(top - 1, 1)
    return plans


def _around(boxes: list[Box]) -> Box:
    """Return a box that has the room and the ports of all these."""
    return Box(
        max(box.width for box in boxes),
        max(box.above for box in boxes),
        max(box.below for box in boxes),
        {port: way for box in boxes for port, way in box.inputs.items()},
        {port: way for box in boxes for port, way in box.outputs.items()},
    )


class _Router:
    def __init__(
        self,
        boxes: Mapping[str, Box],
        column: Mapping[str, int],
        placement: Placement,
        wires: Sequence[Wire],
    ) -> None:
        self.boxes, self.column, self.wires = boxes, column, wires
        self.columns, self.y = placement.columns, placement.y
        highest = min(self.y.values())
        self.floor: list[float] = [
            self.y[slots[-1]] + extent(slots[-1], boxes)[1] if slots else highest
            for slots in self.columns
        ]
        self.entries: dict[Wire, float] = {}
        self._straighten_entries()
        self.lanes = self._lanes()
        self.x: list[float] = []
        self.risers: list[dict[Port, _Riser]] = [
            defaultdict(_Riser) for _ in range(len(self.columns) + 1)
        ]
        for wire in wires:
            for channel, left, right in self._steps(wire):
                riser = self.risers[channel][wire[0]]
                riser.left.update(left)
                riser.right.update(right)
        self.tracks = [_assign_tracks(list(risers.values())) for risers in self.risers]

    def spread(self, tracks: Sequence[int], room: Mapping[str, Box]) -> float:
        """Give the columns and risers their x, and return the whole width."""
        x = 0.0
        for risers, count, slots in zip(self.risers, tracks, [*self.columns, []], strict=True):
            for riser in risers.values():
                for piece in filter(None, (riser, riser.onward)):
                    piece.x = x + MARGIN + PITCH * max(piece.track, 0)
            x += 2 * MARGIN + PITCH * max(count - 1, 0)
            width = max((room[s].width for s in slots if isinstance(s, str)), default=0)
            self.x.append(x + width / 2)
            x += width
        return x

    def path(self, wire: Wire) -> list[Point]:
        """Return a wire's corners, from its output to its input."""
        source, (block, port) = wire
        points = [self._at(source[0], self.boxes[source[0]].outputs[source[1]])]
        for channel, left, right in self._steps(wire):
            riser, (start, end) = self.risers[channel][source], (*left, *right)
            if not left:  # up from the lane
                start, end = end, start
            points.append((riser.x, start))
            if riser.onward and right:
                (step,) = riser.right
                points += [(riser.x, step), (riser.onward.x, step)]
            points.append((points[-1][0], end))
        ending = [self._at(block, point) for point in self.boxes[block].inputs[port]]
        if self._from_below(wire):
            ending[0] = (ending[0][0], self.lanes[source])
        elif wire in self.entries:
            ending[0] = (ending[0][0], self.entries[wire])
        return points + ending

    def _at(self, block: str, point: Point) -> Point:
        return self.x[self.column[block]] + point[0], self.y[block] + point[1]

    def _steps(self, wire: Wire) -> list[tuple[int, list[float], list[float]]]:
        """Return the channels in which a wire may turn, with its heights on the left and right."""
        source, (block, port) = wire
        first, last = self.column[source[0]] + 1, self.column[block]
        start = self.y[source[0]] + self.boxes[source[0]].outputs[source[1]][1]
        end = self.entries.get(wire, self.y[block] + self.boxes[block].inputs[port][0][1])
        if first <= last:
            levels = [start, *(self.y[source, index] for index in range(first, last)), end]
            return [(first + i, [levels[i]], [levels[i + 1]]) for i in range(len(levels) - 1)]
        lane = self.lanes[source]
        down: tuple[int, list[float], list[float]] = (first, [start, lane], [])
        return [down] if self._from_below(wire) else [down, (last, [], [end, lane])]

    def _straighten_entries(self) -> None:
        """Let a wire run on to just below or above an upright input, where there is room."""
        for wire in self.wires:
            source, (block, port) = wire
            ending, index = self.boxes[block].inputs[port], self.column[block]
            facing = ending[0][1] - ending[-1][1]
            if not facing or index <= self.column[source[0]]:
                continue
            _, (level,), (entry,) = self._steps(wire)[-1]
            low, high = sorted((level, entry))
            in_the_way = (
                self.y[slot] - extent(slot, self.boxes)[0] < high + 2
                and self.y[slot] + extent(slot, self.boxes)[1] > low - 2
                for slot in self.columns[index]
                if slot != block
            )
            if facing * (level - entry) > 0 and not any(in_the_way):
                self.entries[wire] = level
                self.floor[index] = max(self.floor[index], level)

    def _from_below(self, wire: Wire) -> bool:
        """Say whether feedback can rise straight from its lane into an input that faces down."""
        source, (block, port) = wire
        ending, index = self.boxes[block].inputs[port], self.column[block]
        faces_down = ending[0][1] > ending[-1][1]
        return faces_down and index <= self.column[source[0]] and self.columns[index][-1] == block

    def _lanes(self) -> dict[Port, float]:
        """Return the height of each output's feedback; short loops lie inside long ones."""
        reach: dict[Port, int] = {}
        for source, (block, _) in self.wires:
            if self.column[block] <= self.column[source[0]]:
                reach[source] = min(self.column[block], reach.get(source, len(self.columns)))
        lanes = {}
        for source in sorted(reach, key=lambda s: (self.column[s[0]] - reach[s], -self.y[s[0]])):
            first, end = reach[source], self.column[source[0]] + 1
            lanes[source] = max(self.floor[first:end]) + 2
            self.floor[first:end] = [lanes[source]] * (end - first)
        return lanes


def _assign_tracks(risers: list[_Riser]) -> int:
    """Order a channel's risers from the left so that few wires cross. Return the tracks used."""
    waiting = [riser for riser in risers if riser.span[0] < riser.span[1]]
    spans = {riser: riser.span for riser in waiting}

    def crossed(a: _Riser, b: _Riser) -> int:
        (a0, a1), (b0, b1) = spans[a], spans[b]
        return sum(a0 < y < a1 for y in b.left) + sum(b0 < y < b1 for y in a.right)

    regret = {a: sum(crossed(a, b) - crossed(b, a) for b in waiting) for a in waiting}
    placed: list[_Riser] = []
    while waiting:
        # A wire that arrives at some height must have turned before another leaves at that height.
        arriving = {y for riser in waiting for y in riser.left}
        free = [riser for riser in waiting if not (riser.right - riser.left) & arriving]
        if free:
            chosen = min(free, key=regret.__getitem__)
            waiting.remove(chosen)
            for other in waiting:
                regret[other] -= crossed(other, chosen) - crossed(chosen, other)
        else:
            leaving = {y for riser in waiting for y in riser.right}
            chosen = next(riser for riser in waiting if (riser.left - riser.right) & leaving)
            step = min(chosen.left) + 0.5
            second = chosen.onward = _Riser({step}, chosen.right)
            chosen.right = {step}
            waiting[waiting.index(chosen)] = second
            spans[chosen], spans[second], regret[second] = chosen.span, second.span, regret[chosen]
        low, high = spans[chosen]
        beside = (r.track for r in placed if spans[r][0] <= high + 1 and low - 1 <= spans[r][1])
        chosen.track = 1 + max(beside, default=-1)
        placed.append(chosen)
    return 1 + max((riser.track for riser in placed), default=-1)


def _simplified(points: list[Point]) -> list[Point]:
    """Return a path without the points at which it does not turn."""
    points = [point for point, _ in groupby(points)]
    turns = [
        b
        for a, b, c in zip(points, points[1:], points[2:], strict=False)
        if not (a[0] == b[0] == c[0] or a[1] == b[1] == c[1])
    ]
    return [points[0], *turns, points[-1]]
