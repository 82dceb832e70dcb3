"""A diagram as a picture."""

from __future__ import annotations

import io
import threading
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import LineCollection, PatchCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyBboxPatch, Patch
from matplotlib.text import Text

from ctrlsim._checks import Array
from ctrlsim.errors import InputError
from ctrlsim.plot import style
from ctrlsim.plot.faces import FONT, RADIUS, UNIT, Face, chain_face, face
from ctrlsim.plot.feedback import feedback_wires
from ctrlsim.plot.layout import Point, Port, Wire, parts
from ctrlsim.plot.routing import Plan, arrange
from ctrlsim.plot.views import Recorded, Wired

FOLD_FROM = 25
"""With this many blocks, a run of like blocks in series is drawn as one."""
MOST_BLOCKS, MOST_WIRES = 300, 1000
_MOST_IN_NOTEBOOK = 100
_LARGEST_FIGURE = 60.0
"""In inches. A larger drawing is scaled down; as SVG or PDF it can still be magnified."""
_CHANGED = style.COLOURS[1]
_SETTINGS = threading.Lock()


def draw_diagram(diagram: Wired, ax: Axes | None = None) -> Figure:
    """Draw a diagram, on a figure of its own size unless ``ax`` is given. Return the figure."""
    ((faces, plan),) = lay_out([diagram])
    if ax is None:
        ax = style.figure(size=_inches(plan), layout="none")[1]
        ax.set_position((0, 0, 1, 1))
    _paint(ax, faces, plan)
    return style.figure_of(ax)


def draw_rewiring(result: Recorded, ax: Sequence[Axes] | None = None) -> Figure:
    """Draw a run's diagram as it began and as it ended, marking what differs. Return the figure."""
    before, after = result.initial_diagram, result.diagram
    if ax is None and not result.rewirings:
        return draw_diagram(after)
    if ax is not None and len(style.each(ax)) != 2:
        raise InputError(f"ax must hold 2 axes, for before and after, not {len(style.each(ax))}.")
    edited = {name for name in after if after[name] is not before[name]}
    (old_faces, old), (faces, new) = lay_out([before, after], keep=edited)
    if ax is None:
        width, height = _inches(new)
        ax = style.figure(2, size=(max(width, 4.0), 2 * height + 0.9))[1]
    upper, lower = style.each(ax)
    moved = old.paths.keys() ^ new.paths.keys()
    _paint(upper, old_faces, old, moved)
    _paint(lower, faces, new, moved, edited)
    count = len(result.rewirings)
    upper.set_title("At the start", loc="left", fontsize=11)
    when = f"From t = {result.rewirings[-1].t:.4g}" if count else "At the end"
    lower.set_title(f"{when}, after {count:,} edit{'s' * (count != 1)}", loc="left", fontsize=11)
    return style.figure_of(upper)


def diagram_svg(diagram: Wired) -> str | None:
    """Return a diagram as SVG for a notebook, or None if it is empty or too large to take in."""
    try:
        ((faces, plan),) = lay_out([diagram], most=_MOST_IN_NOTEBOOK)
    except InputError:
        return None
    if not faces:
        return None
    fig = Figure(figsize=_inches(plan))  # not pyplot's, or the notebook would show it twice
    _paint(fig.add_axes((0, 0, 1, 1)), faces, plan)
    text = io.StringIO()
    # These settings cannot be given to savefig, and belong to the whole process.
    with _SETTINGS, rc_context({"svg.fonttype": "none", "svg.hashsalt": "ctrlsim"}):
        fig.savefig(text, format="svg", facecolor="white", metadata={"Date": None})
    svg = text.getvalue().replace(f"'{FONT}'", f"'{FONT}', Verdana, sans-serif")
    return svg[svg.index("<svg") :]


def lay_out(
    diagrams: Sequence[Wired], keep: Collection[str] = (), most: int = MOST_BLOCKS
) -> list[tuple[dict[str, Face], Plan]]:
    """Return the blocks' pictures and places, for versions of one diagram.

    The blocks in ``keep`` are never folded into a chain.
    """
    first = diagrams[0]
    versions: list[list[Wire]] = [[(s, t) for t, s in d.wires.items()] for d in diagrams]
    chains = {}
    if len(first.blocks) >= FOLD_FROM:
        moved = {wire for wires in versions[1:] for wire in set(wires) ^ set(versions[0])}
        chains = _chains(first, {*keep, *(port[0] for wire in moved for port in wire)})
    head = {name: chain[0] for chain in chains.values() for name in chain[1:]}
    names = [name for name in first if name not in head]
    versions = [
        [((head.get(s[0], s[0]), s[1]), t) for s, t in wires if t[0] not in head]
        for wires in versions
    ]
    wires = list(dict.fromkeys(wire for wires in versions for wire in wires))
    if len(names) > most or len(wires) > MOST_WIRES:
        raise InputError(
            f"A drawing of {len(names):,} blocks and {len(wires):,} wires could not be read; the "
            f"limits are {most} and {MOST_WIRES:,}. Group blocks into a Subsystem, which is drawn "
            "as one, or export the diagram with to_graphviz()."
        )
    groups = parts(names, wires, feedback_wires({name: first[name] for name in names}, wires))
    column = {name: index for group in groups for name, index in group.items()}
    fed_back = defaultdict(set)
    for source, (block, port) in wires:
        if column[block] <= column[source[0]]:
            fed_back[block].add(port)
    pictures = [
        {
            name: chain_face(chains[name], d[name], d[chains[name][-1]])
            if name in chains
            else face(name, d[name], fed_back[name])
            for name in names
        }
        for d in diagrams
    ]
    boxes = [{name: picture.box for name, picture in faces.items()} for faces in pictures]
    return list(zip(pictures, arrange(boxes, groups, versions), strict=True))


def _chains(diagram: Wired, keep: Collection[str]) -> dict[str, list[str]]:
    """Return the runs of four or more blocks of one class with nothing between, by their first."""
    blocks, uses = diagram.blocks, Counter(source[0] for source in diagram.wires.values())
    plain = {
        name
        for name, block in blocks.items()
        if len(block.input_ports) == len(block.output_ports) == 1 and name not in keep
    }
    onward = {
        a: b
        for (b, _), (a, _) in diagram.wires.items()
        if a in plain and b in plain and uses[a] == 1 and type(blocks[a]) is type(blocks[b])
    }
    chains = {name: [name] for name in onward.keys() - onward.values()}
    for chain in chains.values():
        while chain[-1] in onward:
            chain.append(onward[chain[-1]])
    return {name: chain for name, chain in chains.items() if len(chain) >= 4}


def _inches(plan: Plan) -> tuple[float, float]:
    width, height = max(plan.width, 1), max(plan.height, 1)
    scale = min(UNIT / 72, _LARGEST_FIGURE / max(width, height))
    return scale * width, scale * height


class _Zoom(Artist):
    """Keeps text and lines in proportion to the blocks, whatever the size of the axes."""

    zorder = -1

    def __init__(self, lines: Iterable[Any], texts: Iterable[Text]) -> None:
        super().__init__()
        self.lines = [(line, np.array(line.get_linewidth())) for line in lines]
        self.texts = [(text, text.get_fontsize()) for text in texts]
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        ax: Any = self.axes
        (left, _), (right, _) = ax.transData.transform([(0, 0), (1, 0)])
        scale = abs(right - left) / renderer.points_to_pixels(UNIT)
        for line, width in self.lines:
            line.set_linewidth(width * scale)
        for text, size in self.texts:
            text.set_fontsize(max(size * scale, 1.0))


def _paint(
    ax: Axes,
    faces: dict[str, Face],
    plan: Plan,
    moved: Collection[Wire] = (),
    edited: Collection[str] = (),
) -> None:
    shapes, rules, texts = [], [], []
    for name, picture in faces.items():
        x, y = plan.centres[name]
        shapes += _outline(picture, x, y, name in edited)
        if picture.rule:
            rules.append(np.add(picture.rule, (x, y)))
        for label in picture.labels:
            text = ax.text(x + label.x, y + label.y + 0.36 * label.size / UNIT, label.text)
            text.set(size=label.size, color=label.colour, family=FONT, ha=label.align, zorder=4)
            text.set(weight="bold" if label.bold else "normal", parse_math=False, usetex=False)
            text.set(clip_on=True, in_layout=False)
            texts.append(text)
    loose, rings = _loose_ends(faces, plan)
    shapes += rings
    shapes += [Circle(point, 0.33, color=style.INK, linewidth=0) for point in _forks(plan)]
    wires = sorted(plan.paths, key=lambda wire: wire in moved)
    colours = [_CHANGED if wire in moved else style.INK for wire in wires]
    heads = [_arrowhead(plan.paths[wire]) for wire in wires]
    # A line ends inside its arrowhead, or it would blunt the tip.
    paths = [[*plan.paths[w][:-1], head.mean(axis=0)] for w, head in zip(wires, heads, strict=True)]
    widths = [2.0 if wire in moved else 1.1 for wire in wires] or [1.1]
    lines = [
        LineCollection(paths, colors=colours, linewidths=widths, joinstyle="round", zorder=1),
        LineCollection(loose, colors=style.GREY, linewidths=1.0, zorder=1),
        PatchCollection(shapes, match_original=bool(shapes), zorder=2),
        LineCollection(rules, colors=style.INK, linewidths=0.7, zorder=3),
        PolyCollection(heads, facecolors=colours, linewidths=0, zorder=3),
    ]
    for collection in lines:
        ax.add_collection(collection, autolim=False)
    ax.add_artist(_Zoom(lines, texts))
    ax.set(xlim=(0, max(plan.width, 1)), ylim=(max(plan.height, 1), 0), aspect="equal")
    ax.set_axis_off()


def _outline(picture: Face, x: float, y: float, edited: bool) -> list[Patch]:
    edge, width = (_CHANGED, 2.0) if edited else (style.INK, 1.0)
    look: dict[str, Any] = {"facecolor": picture.fill, "edgecolor": edge, "linewidth": width}
    if picture.outline == "circle":
        return [Circle((x, y), RADIUS, **look)]
    box, rounded = picture.box, "round,pad=0,rounding_size=0.6"
    return [
        FancyBboxPatch(
            (x - box.width / 2 + shift, y - box.above - shift),
            box.width,
            box.above + box.below,
            rounded,
            **look,
        )
        for shift in ((0.5, 0) if picture.outline == "stack" else (0,))
    ]


def _loose_ends(faces: dict[str, Face], plan: Plan) -> tuple[list[Array], list[Patch]]:
    """Return a stub and a ring for each port that has no wire."""
    sources, targets = ({wire[side] for wire in plan.paths} for side in (0, 1))
    stubs = []
    for name, picture in faces.items():
        box, centre = picture.box, plan.centres[name]
        for port, (x, y) in box.outputs.items():
            if (name, port) not in sources:
                stubs.append(np.add([(x + 1.2, y), (x, y)], centre))
        for port, way in box.inputs.items():
            if (name, port) not in targets:
                start = way[0] if len(way) > 1 else (way[0][0] - 1.2, way[0][1])
                stubs.append(np.add([start, way[-1]], centre))
    return stubs, [Circle(stub[0], 0.3, facecolor="white", edgecolor=style.GREY) for stub in stubs]


def _forks(plan: Plan) -> list[Point]:
    """Return the points that one output's wires leave in three directions or more."""
    nets: dict[Port, list[list[Point]]] = defaultdict(list)
    for (source, _), path in plan.paths.items():
        nets[source].append(path)
    forks = []
    for paths in (paths for paths in nets.values() if len(paths) > 1):
        pieces = {(min(a, b), max(a, b)) for path in paths for a, b in pairwise(path)}
        for x, y in sorted({point for path in paths for point in path[1:-1]}):
            ways = {
                (end[0] > x, end[0] < x, end[1] > y, end[1] < y)
                for a, b in pieces
                if a[0] <= x <= b[0] and a[1] <= y <= b[1]
                for end in (a, b)
                if end != (x, y)
            }
            if len(ways) > 2:
                forks.append((x, y))
    return forks


def _arrowhead(path: list[Point]) -> Array:
    tip = np.array(path[-1])
    along = np.sign(tip - path[-2])
    return np.array([tip, tip - along + 0.42 * along[::-1], tip - along - 0.42 * along[::-1]])
