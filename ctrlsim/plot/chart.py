"""A state machine's chart: its states on a ring, and an arrow for each transition."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ctrlsim.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BEND = 0.22


def draw_chart(
    states: list[str],
    transitions: Sequence[tuple[str, str, str]],
    notes: Mapping[str, list[str]],
    ax: Axes | None,
) -> Figure:
    """Draw the states with their ``notes``. The first has a heavier frame."""
    guards: dict[tuple[str, str], list[str]] = defaultdict(list)
    for source, target, guard in transitions:
        guards["any state" if source == "*" else source, target].append(str(guard))
    names = list(dict.fromkeys([*states, *(source for source, _ in guards)]))
    ax = ax or style.figure(size=(5.5 + 0.6 * len(names), 3.2 + 0.5 * len(names)))[1]
    turns = np.pi - 2 * np.pi * np.arange(len(names)) / len(names)
    places = dict(zip(names, np.c_[np.cos(turns), np.sin(turns)], strict=True))
    boxes = {}
    for name, place in places.items():
        frame = {"boxstyle": "round,pad=0.6", "fc": "#eef4fb", "ec": style.COLOURS[0]}
        look = {"lw": 2.5 if name == states[0] else 1, "ls": "-" if name in states else "--"}
        text = "\n".join([name, *notes.get(name, ())])
        x, y = place
        label = ax.text(x, y, text, ha="center", va="center", bbox=frame | look, parse_math=False)
        boxes[name] = label.get_bbox_patch()
    for (source, target), texts in guards.items():
        a, b = places[source], places[target]
        # Short of the middle, so that the guards of opposite arrows do not meet.
        middle = a + 0.4 * (b - a) + 0.48 * _BEND * np.array([a[1] - b[1], b[0] - a[0]])
        if source == target:
            middle, texts = a + np.array([0, 0.33]), [f"again if {text}" for text in texts]
        else:
            arrow = {
                "arrowstyle": "-|>",
                "connectionstyle": f"arc3,rad={-_BEND}",
                "color": style.GREY,
            }
            ends = {"patchA": boxes[source], "patchB": boxes[target]}
            ax.annotate("", tuple(b), tuple(a), arrowprops=arrow | ends, zorder=4)
        text = "\n".join(texts).replace(" and ", "\nand ")
        paper = {"fc": "white", "ec": "none", "pad": 1}
        x, y = middle
        ax.text(
            x, y, text, ha="center", va="center", size=8, bbox=paper, zorder=5, parse_math=False
        )
    ax.set(xlim=(-1.4, 1.4), ylim=(-1.3, 1.3) if len(names) > 2 else (-0.6, 0.6))
    ax.set_axis_off()
    return style.figure_of(ax)
