"""What each block looks like: its outline, its text and its ports, measured from its centre."""

from __future__ import annotations

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from ctrlsim.plot.captions import Caption, caption, is_sampled, is_subsystem, kind_of
from ctrlsim.plot.layout import Box, Point
from ctrlsim.plot.style import GREY, INK, printable
from ctrlsim.plot.views import Ported

UNIT = 7.0
"""The layout's unit, in points."""
RADIUS = 1.4
FONT = "DejaVu Sans"
"""It comes with matplotlib, so text takes the same room everywhere."""

_NAME, _CAPTION, _PORT = 9.5, 8.0, 7.5
_LINE = 1.55
_LONGEST_NAME = 40
_FILLS = {
    "source": "#E3F4EE",
    "sampled": "#FDF1D8",
    "continuous": "#E1EFF9",
    "subsystem": "#F1F1F3",
}


class Label(NamedTuple):
    """A line of text, and where it stands. Its size is in points."""

    text: str
    x: float
    y: float
    size: float
    colour: str = INK
    bold: bool = False
    align: str = "center"


@dataclass(frozen=True)
class Face:
    """A block's picture. The outline is a "box", a "circle", or a "stack" that holds more."""

    box: Box
    outline: str
    fill: str
    labels: tuple[Label, ...]
    rule: tuple[Point, Point] | None = None


def face(name: str, block: Ported, fed_back: Container[str] = ()) -> Face:
    """Return a block's picture. ``fed_back`` holds those of its inputs that close a loop."""
    inputs, outputs = block.input_ports, block.output_ports
    if kind_of(block) == "Sum" and len(inputs) in (2, 3):
        return _junction(
            name, dict(zip(inputs, vars(block)["signs"], strict=True)), outputs[0], fed_back
        )
    outline = "stack" if is_subsystem(block) else "box"
    return _panel(name, caption(block), inputs, outputs, outline, _fill(block))


def chain_face(names: Sequence[str], first: Ported, last: Ported) -> Face:
    """Return one picture for many blocks of one class in series."""
    text = Caption((f"{len(names):,} × {printable(type(first).__name__)}", "in series"))
    title = f"{names[0]} … {names[-1]}"
    return _panel(title, text, first.input_ports, last.output_ports, "stack", _fill(first))


def _fill(block: Ported) -> str:
    if is_subsystem(block):
        return _FILLS["subsystem"]
    if not block.input_ports:
        return _FILLS["source"]
    return _FILLS["sampled" if is_sampled(block) else "continuous"]


def _panel(
    name: str, text: Caption, inputs: Sequence[str], outputs: Sequence[str], outline: str, fill: str
) -> Face:
    lines = [Label(_short(name), 0, 0, _NAME, bold=True)]
    for i, line in enumerate(text.lines):
        lines.append(Label(_short(line), 0, 0, _CAPTION, INK if text.fraction and i < 2 else GREY))
    named = tuple(inputs) not in ((), ("u",)) or tuple(outputs) not in ((), ("y",))
    left, right = (
        max((_width(_short(port), _PORT) + 0.5 for port in ports), default=0) * named
        for ports in (inputs, outputs)
    )
    middle = max(5.0, *(_width(line.text, line.size, line.bold) for line in lines))
    width, centre = left + middle + right + 2, (left - right) / 2
    half = max(3, len(inputs), len(outputs), math.ceil(_LINE * len(lines) / 2 + 0.5))
    labels = [
        line._replace(x=centre, y=_LINE * (i - (len(lines) - 1) / 2) - 0.2 * (i == 0))
        for i, line in enumerate(lines)
    ]
    rule = None
    if text.fraction:
        reach = max(_width(line, _CAPTION) for line in text.lines[:2]) / 2 + 0.2
        level = (labels[1].y + labels[2].y) / 2 - 0.05
        rule = ((centre - reach, level), (centre + reach, level))
    ways_in = {port: ((-width / 2, y),) for port, y in _spaced(inputs)}
    ways_out = {port: (width / 2, y) for port, y in _spaced(outputs)}
    if named:
        for ports, x, align in (
            (inputs, 0.5 - width / 2, "left"),
            (outputs, width / 2 - 0.5, "right"),
        ):
            labels += [Label(_short(p), x, y, _PORT, GREY, align=align) for p, y in _spaced(ports)]
    return Face(Box(width, half, half, ways_in, ways_out), outline, fill, tuple(labels), rule)


def _junction(name: str, signs: dict[str, str], output: str, fed_back: Container[str]) -> Face:
    """Return a sum as a circle, entered from the left, from below and, with three, from above."""
    *upper, level, lower = sorted(signs, key=lambda port: port in fed_back)
    if upper and level not in fed_back:
        upper, level = [level], upper[0]
    ways: dict[str, tuple[Point, ...]] = {level: ((-RADIUS, 0),), lower: ((0, 4), (0, RADIUS))}
    ways.update((port, ((0, -4), (0, -RADIUS))) for port in upper)
    spots = {level: (-2.3, -1.0), lower: (1.1, 2.3), **dict.fromkeys(upper, (1.1, -2.3))}
    title = Label(_short(name), 0, -3, _NAME, bold=True)
    width = _width(title.text, _NAME, bold=True)
    if upper:  # the name makes way for the wire from above
        title, width = title._replace(x=0.6, y=-4, align="left"), 2 * (width + 0.6)
    labels = [Label(signs[port].replace("-", "−"), *spots[port], _NAME) for port in signs]
    labels += [Label("Σ", 0, 0.05, _NAME), title]
    box = Box(max(5.0, width), 4 + len(upper), 4, ways, {output: (RADIUS, 0)})
    return Face(box, "circle", "white", tuple(labels))


def _spaced(ports: Sequence[str]) -> list[tuple[str, float]]:
    return [(port, 2 * i + 1 - len(ports)) for i, port in enumerate(ports)]


def _short(text: str) -> str:
    text, half = printable(text), _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[:half]}…{text[1 - half :]}"


@lru_cache(maxsize=4096)
def _width(text: str, size: float, bold: bool = False) -> float:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(family=FONT, size=size, weight="bold" if bold else "normal")
    return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0] / UNIT
