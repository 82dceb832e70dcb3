"""A diagram as text for Mermaid and Graphviz.

Nodes get names of our own making. A user's name appears only as an escaped label.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any

from ctrlsim.plot.captions import caption, is_subsystem, kind_of
from ctrlsim.plot.layout import Port
from ctrlsim.plot.style import printable
from ctrlsim.plot.views import Side, Wired


@dataclass(frozen=True)
class _Language:
    """Patterns for each kind of line, and how lines of text become a label."""

    block: str
    terminal: str
    group: str
    end: str
    wire: str
    labelled_wire: str
    label: Callable[[list[str]], str]


def _mermaid_label(lines: list[str]) -> str:
    # Mermaid reads HTML, Markdown and formulas even between quotes, but takes a code as it is.
    return "<br>".join(
        "".join(c if c.isalnum() or c in " ,.=/+−→" else f"#{ord(c)};" for c in printable(line))
        for line in lines
    )


def _graphviz_label(lines: list[str]) -> str:
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})
    return "\\n".join(printable(line).translate(escapes) for line in lines)


_MERMAID = _Language(
    block='{0}["{1}"]',
    terminal='{0}(["{1}"])',
    group='subgraph {0} ["{1}"]',
    end="end",
    wire="{0} --> {1}",
    labelled_wire='{0} -->|"{2}"| {1}',
    label=_mermaid_label,
)
_GRAPHVIZ = _Language(
    block='{0} [label="{1}"];',
    terminal='{0} [label="{1}", shape=oval];',
    group='subgraph cluster_{0} {{ label="{1}";',
    end="}",
    wire="{0} -> {1};",
    labelled_wire='{0} -> {1} [label="{2}"];',
    label=_graphviz_label,
)


def to_mermaid(diagram: Wired) -> str:
    """Return a Mermaid flowchart. A subsystem is a subgraph."""
    return "\n".join(["flowchart LR", *_lines(diagram, _MERMAID, count(), {}), ""])


def to_graphviz(diagram: Wired) -> str:
    """Return a graph in the DOT language. A subsystem is a cluster."""
    settings = ["    rankdir=LR;", "    node [shape=box, style=rounded];"]
    return "\n".join(["digraph {", *settings, *_lines(diagram, _GRAPHVIZ, count(), {}), "}", ""])


def _lines(
    diagram: Wired,
    language: _Language,
    numbers: Iterator[int],
    nodes: dict[tuple[Port, str], str],
) -> list[str]:
    """Return a diagram's lines, and note in ``nodes`` where a wire meets each port."""
    lines = []
    for name, block in diagram.blocks.items():
        node = f"n{next(numbers)}"
        ports = [((name, port), "input") for port in block.input_ports]
        ports += [((name, port), "output") for port in block.output_ports]
        if is_subsystem(block):
            lines.append(language.group.format(node, language.label([name])))
            inside, terminals = _inside(block, language, numbers)
            lines += [*inside, language.end]
            nodes.update(((port, side), terminals[port[1], side]) for port, side in ports)
            continue
        text, fraction = caption(block)
        if fraction:
            parts = (f"({part})" if " " in part else part for part in text[:2])
            text = (" / ".join(parts), *text[2:])
        lines.append(language.block.format(node, language.label([name, *text])))
        nodes.update(dict.fromkeys(ports, node))
    for target, source in diagram.wires.items():
        names = [_port_name(diagram, source, "output"), _port_name(diagram, target, "input")]
        lines.append(_wire(language, nodes[source, "output"], nodes[target, "input"], names))
    return [f"    {line}" for line in lines]


def _inside(
    block: Any, language: _Language, numbers: Iterator[int]
) -> tuple[list[str], dict[tuple[str, str], str]]:
    """Return a subsystem's lines, and the nodes that stand for its ports."""
    diagram, nodes = block.diagram, dict[tuple[Port, str], str]()
    lines = _lines(diagram, language, numbers, nodes)
    terminals: dict[tuple[str, str], str] = {}
    ports: list[tuple[Side, str, tuple[Port, ...]]]
    ports = [("input", name, targets) for name, targets in block.inputs.items()]
    ports += [("output", name, (source,)) for name, source in block.outputs.items()]
    for side, name, inner in ports:
        node = terminals[name, side] = f"n{next(numbers)}"
        lines.append("    " + language.terminal.format(node, language.label([name])))
        for port in inner:
            ends = (node, nodes[port, side]) if side == "input" else (nodes[port, side], node)
            lines.append("    " + _wire(language, *ends, [_port_name(diagram, port, side)]))
    return lines, terminals


def _port_name(diagram: Wired, port: Port, side: Side) -> str:
    """Return what a wire must say of one of its ends: nothing, if it is a lone u or y."""
    block = diagram[port[0]]
    ports = block.input_ports if side == "input" else block.output_ports
    if kind_of(block) == "Sum" and side == "input":
        return vars(block)["signs"][ports.index(port[1])].replace("-", "−")
    return "" if is_subsystem(block) or ports in (("u",), ("y",)) else port[1]


def _wire(language: _Language, start: str, end: str, names: list[str]) -> str:
    text = " → ".join(filter(None, names))
    pattern = language.labelled_wire if text else language.wire
    return pattern.format(start, end, language.label([text]))
