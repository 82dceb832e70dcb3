"""Where the blocks go: columns in the direction of the signal, ordered so that few wires cross.

This is Sugiyama's layered layout, with ports. The y axis points down. Every port lies at a whole
number, so two wires are either in line or clearly apart.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median_low
from typing import TypeAlias

Point: TypeAlias = tuple[float, float]
Port: TypeAlias = tuple[str, str]
Wire: TypeAlias = tuple[Port, Port]
"""From an output to an input."""
Slot: TypeAlias = str | tuple[Port, int]
"""A place in a column: a block's name, or an output and the column that its wire passes."""
_Links: TypeAlias = dict[Slot, list[tuple[Slot, int, int]]]
"""Each slot's neighbours on one side, with the heights of its own port and of theirs."""

_SWEEPS = 4


@dataclass(frozen=True)
class Box:
    """The room that a block takes, measured from its centre.

    An input is the end of its wire: a path whose first point is reached level from the left.
    """

    width: float
    above: int
    below: int
    inputs: Mapping[str, tuple[Point, ...]]
    outputs: Mapping[str, Point]


@dataclass(frozen=True)
class Placement:
    """The slots of each column from the top, and the height of each slot's centre."""

    columns: list[list[Slot]]
    y: dict[Slot, int]


def parts(
    names: Iterable[str], wires: Sequence[Wire], feedback: Container[Wire]
) -> list[dict[str, int]]:
    """Return the column of each block, for each group of blocks that are wired together.

    A wire that does not lead to a later column is drawn as feedback. A loop that has none of the
    ``feedback`` wires is cut where the first source enters it, or else before its first block.
    """
    import networkx as nx

    graph = nx.DiGraph()
    graph.add_nodes_from(names)
    graph.add_edges_from((s[0], t[0]) for s, t in wires if (s, t) not in feedback)
    # A depth-first search closes a block after all that it leads to, but for those on a loop.
    rooted = graph.copy()
    rooted.add_node(0)
    rooted.add_edges_from((0, name) for name in sorted(graph, key=lambda n: graph.in_degree(n) > 0))
    order = list(nx.dfs_postorder_nodes(rooted, 0))[-2::-1]
    rank = {name: i for i, name in enumerate(order)}
    before = {n: [m for m in graph.pred[n] if rank[m] < rank[n]] for n in order}
    after = {n: [m for m in graph.succ[n] if rank[m] > rank[n]] for n in order}
    column: dict[str, int] = {}
    for name in order:
        column[name] = 1 + max((column[other] for other in before[name]), default=-1)
    fed: set[str] = set()
    for name in order:
        if len(before[name]) > 1 or fed.intersection(before[name]):
            fed.add(name)
    # A side branch, such as a disturbance and its filter, moves up to where it joins.
    for name in reversed(order):
        alone = all(len(after[other]) == 1 for other in before[name]) and name not in fed
        if after[name] and (alone or len(after[name]) > len(before[name])):
            column[name] = min(column[other] for other in after[name]) - 1
    graph.add_edges_from((source[0], target[0]) for source, target in wires)
    groups = list(nx.weakly_connected_components(graph))
    return [{name: column[name] for name in graph if name in group} for group in groups]


def place(boxes: Mapping[str, Box], column: Mapping[str, int], wires: Iterable[Wire]) -> Placement:
    """Order each column, and choose heights at which many wires run straight."""
    columns: list[list[Slot]] = [[] for _ in range(max(column.values()) + 1)]
    for name, index in column.items():
        columns[index].append(name)
    left: _Links = defaultdict(list)
    right: _Links = defaultdict(list)
    for source, (block, port) in wires:
        first, last = column[source[0]], column[block]
        if last <= first:
            continue
        path: list[tuple[Slot, int]] = [(source[0], int(boxes[source[0]].outputs[source[1]][1]))]
        path += [((source, index), 0) for index in range(first + 1, last)]
        path.append((block, int(boxes[block].inputs[port][0][1])))
        for index, ((start, out), (end, into)) in enumerate(pairwise(path), first + 1):
            if not isinstance(end, str):
                if end in left:  # the wires of one output share their way
                    continue
                columns[index].append(end)
            left[end].append((start, into, out))
            right[start].append((end, out, into))

    columns = _ordered(columns, left, right)
    y: dict[Slot, int] = {}
    offsets = [_stacked(slots, boxes) for slots in columns]
    for slots, offset in zip(columns, offsets, strict=True):
        y.update(zip(slots, offset, strict=True))
    onward = list(zip(columns, offsets, strict=True))
    for links in (left, right, left, right, left):
        for slots, offset in onward if links is left else onward[::-1]:
            _align(slots, offset, y, links, {})
    for slots, offset in onward[::-1] + onward:
        _align(slots, offset, y, left, right)
    return Placement(columns, y)


def extent(slot: Slot, boxes: Mapping[str, Box]) -> tuple[int, int]:
    """Return how far a slot reaches above and below its centre."""
    return (boxes[slot].above, boxes[slot].below) if isinstance(slot, str) else (0, 0)


def _ordered(columns: list[list[Slot]], left: _Links, right: _Links) -> list[list[Slot]]:
    """Sort by the neighbours' mean position, to and fro, and keep the order that crosses least."""
    position = {slot: float(i) for slots in columns for i, slot in enumerate(slots)}

    def at(slot: Slot, height: int) -> float:
        return position[slot] + 0.4 * height / (1 + abs(height))

    def crossings(slots: list[Slot]) -> int:
        ends = sorted((at(s, own), at(other, far)) for s in slots for other, own, far in right[s])
        return sum(a < c and b > d for i, (a, b) in enumerate(ends) for c, d in ends[i + 1 :])

    best, fewest = columns, None
    for links in (left, right) * _SWEEPS:
        columns = [list(slots) for slots in columns]
        for slots in columns if links is left else columns[::-1]:
            linked = [slot for slot in slots if links[slot]]
            linked.sort(key=lambda s: fmean(at(other, far) for other, _, far in links[s]))
            moving = iter(linked)
            slots[:] = [next(moving) if links[slot] else slot for slot in slots]
            position.update((slot, float(i)) for i, slot in enumerate(slots))
        count = sum(map(crossings, columns))
        if fewest is None or count < fewest:
            best, fewest = columns, count
    return best


def _stacked(slots: Sequence[Slot], boxes: Mapping[str, Box]) -> list[int]:
    """Return the heights of a column's slots when they are as close as they may be."""
    heights = [0] * bool(slots)
    for upper, lower in pairwise(slots):
        heights.append(heights[-1] + extent(upper, boxes)[1] + 2 + extent(lower, boxes)[0])
    return heights


def _align(
    slots: Sequence[Slot], offset: Sequence[int], y: dict[Slot, int], links: _Links, more: _Links
) -> None:
    """Move a column's slots in line with their neighbours, as far as their order allows.

    This is isotonic regression by pooling. Medians, unlike means, leave some wires quite straight.
    """
    pools: list[tuple[int, int, list[int]]] = []
    for slot, shift in zip(slots, offset, strict=True):
        neighbours = [*links.get(slot, ()), *more.get(slot, ())]
        wishes = [y[other] + far - own - shift for other, own, far in neighbours]
        level, count = y[slot] - shift, 1
        if wishes and not (more and _cost(wishes, level) == _cost(wishes, median_low(wishes))):
            # Of two inputs, the one on the block's centre line is the main path.
            central = [w for w, (_, own, _) in zip(wishes, neighbours, strict=True) if not own]
            level = median_low(wishes + central)
        while pools and pools[-1][0] > level:
            upper, earlier, others = pools.pop()
            count, wishes = count + earlier, wishes + others
            level = min(max(median_low(wishes), level), upper) if wishes else upper
        pools.append((level, count, wishes))
    levels = (level for level, count, _ in pools for _ in range(count))
    for slot, shift, level in zip(slots, offset, levels, strict=True):
        y[slot] = level + shift


def _cost(wishes: list[int], level: int) -> int:
    return sum(abs(wish - level) for wish in wishes)
