"""A run's signals against time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.errors import InputError
from ctrlsim.plot import style
from ctrlsim.plot.captions import kind_of
from ctrlsim.plot.feedback import likeness

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ctrlsim.plot.views import Recorded

MOST_PANELS = 5
"""How many signals are shown if none is named."""
MOST_LINES = 12
"""A wider signal is shown as an image."""
_PIXELS = 1200
_MOST_RULES = 12
_MOST_MARKS = 100
"""More marks than this would touch each other, even if they were evenly spread."""
_DASHES = ("-", "--", ":", "-.")
_PLAIN = ("Constant", "Clock", "Sum", "Sampler", "Mux", "Demux", "Select")


def plot_result(
    result: Recorded,
    names: Sequence[str | Sequence[str]] = (),
    ax: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """Give each name a panel, or each list of names one to share. Return the figure."""
    if not result.t.size or not result.names:
        raise InputError("There is nothing to plot: this run recorded no signal at any time.")
    groups: list[list[Any]]
    groups = [list(n) if isinstance(n, list | tuple) else [n] for n in names or _choice(result)]
    panels = [{name: np.atleast_2d(result[name]) for name in group} for group in groups]
    for panel in panels:
        if not panel:
            raise InputError("A list of signals to plot together is empty. Name at least one.")
        for name, values in panel.items():
            if len(values) > MOST_LINES and len(panel) > 1:
                raise InputError(
                    f"{name} is {len(values):,} wide, so it is drawn as an image. "
                    "Give it a panel of its own."
                )
    if ax is None:
        size = (8.0, 1.4 + 1.6 * len(panels))
        axes = style.figure(len(panels), size=size, sharex=True, squeeze=False)[1][:, 0]
    elif len(axes := style.each(ax)) != len(panels):
        raise InputError(f"There are {len(panels)} panels to plot, but ax holds {len(axes)} axes.")

    for own, panel in zip(axes, panels, strict=True):
        name, values = next(iter(panel.items()))
        lines = []
        if len(values) > MOST_LINES:
            _image(own, result.t, values, name)
        else:
            lines = _lines(own, result, panel)
        marks = _marks(own, result, on_top=own is axes[0])
        shown = lines * (len(lines) > 1) + marks * (own is axes[0])
        if shown:
            _legend(own, shown)
        if result.t[-1] > result.t[0]:
            own.set_xlim(result.t[0], result.t[-1])
    axes[-1].set_xlabel("time")
    fig = style.figure_of(axes[0])
    if ax is None:
        fig.align_ylabels()
        if not names and len(result.names) > MOST_PANELS:
            note = f"{len(panels)} of {len(result.names):,} signals; name others in plot(...)"
            fig.suptitle(note, x=0.99, ha="right", fontsize=8, color=style.GREY)
    return fig


def _choice(result: Recorded) -> list[str]:
    """Return the signals that say most: the plant's, then what drives it, then the sources."""
    diagram = result.diagram
    place = {name: i for i, name in enumerate(diagram)}
    names = sorted(result.names, key=lambda name: place[name.partition(".")[0].partition("/")[0]])
    if len(names) > MOST_PANELS:
        wires = diagram.wires.items()
        level = {name: likeness(diagram[name]) for name in diagram}
        passed_on = {s[0] for t, s in wires if place[t[0]] > place[s[0]]}
        drivers = {str(s) for t, s in wires if level[t[0]] or t[0] not in passed_on}

        def dullness(name: str) -> tuple[int, ...]:
            block = name.partition(".")[0]
            if block not in diagram.blocks:
                return (1,)  # inside a subsystem
            kind, source = kind_of(diagram[block]), not diagram[block].input_ports
            plain, inner = kind in _PLAIN, block in passed_on
            return -level[block], plain, kind == "Gain", inner, name not in drivers, not source

        chosen = set(sorted(names, key=dullness)[:MOST_PANELS])
        names = [name for name in names if name in chosen]
    # A state often comes twice: as a plant's output too, or from a sampler.
    kept: dict[str, Array] = {}
    for name in names:
        values = result[name]
        if values.ndim == 1 or not any(np.array_equal(values, other) for other in kept.values()):
            kept[name] = values
    return [_brief(result, name) for name in kept]


def _brief(result: Recorded, name: str) -> str:
    """Return a signal's name without the port, if that is a block's lone ``y``."""
    block = name.removesuffix(".y")
    return block if block != name and result.diagram[block].output_ports == ("y",) else name


def _lines(ax: Axes, result: Recorded, panel: dict[str, Array]) -> list[tuple[Artist, str]]:
    lines: list[tuple[Artist, str]] = []
    for name, values in panel.items():
        look: dict[str, Any] = {"drawstyle": "steps-post" if result.is_held(name) else "default"}
        if result.t.size == 1:
            look["marker"] = "o"
        named = result.channels(name) if len(values) > 1 else ()
        labels = named or _channels(result, name, len(values), alone=len(panel) == 1)
        if (meanings := result.meanings(name)) and len(panel) == 1:
            ax.set_yticks(range(len(meanings)), meanings, parse_math=False)
        for label, row in zip(labels, values, strict=True):
            # Dashes tell lines apart once the colours have run out.
            lap, colour = divmod(len(ax.lines), len(style.COLOURS))
            look |= {"color": style.COLOURS[colour], "linestyle": _DASHES[lap % len(_DASHES)]}
            lines.append((ax.plot(result.t, row, **look)[0], label))
    ax.set_ylabel(
        style.printable(", ".join(panel) if len(panel) < 3 else "value"), parse_math=False
    )
    return lines


def _channels(result: Recorded, name: str, width: int, alone: bool) -> list[str]:
    """Return the names of a signal's entries: a plant's own if it has some."""
    if width == 1:
        return [name]
    block, _, port = name.partition(".")
    plant = getattr(result.diagram[block], "plant", None)
    attribute = {"x": "state_names", "u": "input_names"}.get(port, "output_names")
    own = getattr(plant, attribute, None)
    if own and len(own) == width:
        return list(own)
    return [f"{'' if alone else name}[{i}]" for i in range(width)]


def _image(ax: Axes, t: Array, values: Array, name: str) -> None:
    """Draw a wide signal with time across and its entries up."""
    # The solver's times are uneven, and the columns of an image are not.
    times = t[0] + (t[-1] - t[0]) * (np.arange(_PIXELS) + 0.5) / _PIXELS
    columns, repeats = np.unique(np.searchsorted(t, times, "right") - 1, return_counts=True)
    shown, label = values[:, columns], "value"
    if 0 < np.ptp(values, axis=1).max() < 0.1 * np.ptp(values):
        shown, label = shown - values[:, :1], "change since the start"
    low, high = shown.min(), shown.max()
    colours: dict[str, Any] = {"cmap": "viridis"}
    if low < -0.02 * high and high > -0.02 * low:
        colours = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    if len(shown) > _PIXELS:  # a mean over neighbours would hide a narrow peak
        bands = np.array_split(shown, _PIXELS)
        shown = np.array([np.choose(b.max(0) > -b.min(0), (b.min(0), b.max(0))) for b in bands])
    extent = (t[0], t[-1] if t[-1] > t[0] else t[0] + 1, -0.5, len(values) - 0.5)
    image = ax.imshow(
        shown.repeat(repeats, axis=1), origin="lower", aspect="auto", extent=extent, **colours
    )
    ax.grid(False)
    ax.locator_params("y", integer=True, nbins=5)
    ax.set_ylabel(f"{style.printable(name)}\nentry", parse_math=False)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.015, 0, 0.02, 1)), label=label, format="%.3g")


def _marks(ax: Axes, result: Recorded, on_top: bool) -> list[tuple[Artist, str]]:
    """Rule a line where the wiring changed. Mark other edits and events along the first panel."""
    wiring = {r.t for r in result.rewirings if hasattr(r.edit, "target")}
    if len(wiring) > _MOST_RULES:
        wiring = set()
    marks: list[tuple[Artist, str]] = []
    look: dict[str, Any] = {"color": style.GREY, "transform": ax.get_xaxis_transform()}
    if wiring:
        rules = ax.vlines(sorted(wiring), 0, 1, linestyles="--", linewidths=1.0, **look)
        marks.append((rules, "rewiring"))
    edits = [(r.by, r.t) for r in result.rewirings if r.t not in wiring]
    events = [(event.block, event.t) for event in result.events]
    look |= {"clip_on": False, "linewidths": 1.0}
    for moments, marker, size, kind in ((edits, "|", 30, "edit"), (events, "v", 10, "event")):
        times, unmarked = _legible(moments if on_top else [])
        if times:
            marks.append(
                (ax.scatter(times, np.ones(len(times)), size, marker=marker, **look), kind)
            )
        if unmarked:
            marks.append((ax.scatter([], [], 0), f"{unmarked:,} {kind}s not marked"))
    return marks


def _legible(moments: list[tuple[str, float]]) -> tuple[list[float], int]:
    """Return the times to mark, those of the quietest blocks first, and how many are left out."""
    by_block = defaultdict(list)
    for block, t in moments:
        by_block[block].append(t)
    times: set[float] = set()
    unmarked = 0
    for own in sorted(by_block.values(), key=len):
        if len(times.union(own)) <= _MOST_MARKS:
            times.update(own)
        else:
            unmarked += len(own)
    return sorted(times), unmarked


def _legend(ax: Axes, entries: list[tuple[Artist, str]]) -> None:
    """Put the legend above the panel, where it hides nothing."""
    legend = ax.legend(
        [handle for handle, _ in entries],
        ["?"] * len(entries),  # matplotlib would drop a name that starts with an underscore
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=min(len(entries), max(2, 60 // max(len(label) for _, label in entries))),
        frameon=False,
        fontsize=9,
        borderaxespad=0.2,
        borderpad=0.2,
        columnspacing=1.2,
        handlelength=1.5,
    )
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=style.printable(label), parse_math=False)
