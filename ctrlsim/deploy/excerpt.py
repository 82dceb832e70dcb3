"""The part of a diagram between named ports."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ctrlsim._checks import as_count
from ctrlsim.diagram import Block, Connect, Diagram, Signal
from ctrlsim.engine.compile.program import Program
from ctrlsim.engine.model import wanted_width
from ctrlsim.engine.result import PortNames
from ctrlsim.errors import InputError, WiringError

Ports: TypeAlias = str | Iterable[str] | Mapping[str, int] | None


@dataclass(frozen=True)
class Entry(Block):
    """Where an input comes in. The exported code sets its output."""

    width: int

    def output(self) -> Signal:
        """Return zeros of its width."""
        return np.zeros(self.width)


def listed(ports: Ports) -> list[str]:
    """Return no name, one or several as a list."""
    names = [ports] if isinstance(ports, str) else list(ports or ())
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"Name each port once, as in 'pid.u', not as {ports!r:.60}.")
    return names


def excerpt(diagram: Diagram, inputs: Ports, outputs: list[str]) -> tuple[Diagram, list[str]]:
    """Return the blocks that the outputs need, with an `Entry` for each input; and their names.

    An input takes the place of whatever drove its port.
    """
    cut, entries, known = diagram.copy(), [], {}
    with suppress(WiringError), np.errstate(all="ignore"):  # With open inputs, it tells no widths.
        netlist = Program(diagram).netlist
        known = {port: var.size for port, var in (netlist.outputs | netlist.inputs).items()}
    for i, name in enumerate(listed(inputs)):
        block, _, own = name.partition(".")
        if "/" in block:
            raise InputError(f"{name} is inside a subsystem. Export that one's own diagram.")
        is_source = own in cut.ports(block, "output") or not cut.ports(block, "input")
        port = cut.port(name, "output" if is_source else "input")
        width = known.get(str(port)) or (1 if is_source else wanted_width(cut, name))
        if isinstance(inputs, Mapping):
            width = as_count(inputs[name], f"The width of {name}", 1)
        entries.append(cut.add(f"(input {i})", Entry(width)))
        for target in [to for to, by in cut.wires.items() if by == port] if is_source else [port]:
            cut.apply(Connect(entries[-1], str(target)))
    names = PortNames(
        *([f"{b}.{p}" for b in cut for p in cut.ports(b, side)] for side in ("output", "input"))
    )
    needed = list(entries)
    for name in outputs:
        block = name.partition(".")[0].partition("/")[0]
        needed.append(block if block in cut else names.find(name))
    for name in needed:
        needed += {by.block for to, by in cut.wires.items() if to.block == name}.difference(needed)
    part = Diagram()
    for name in filter(needed.__contains__, cut):
        part.add(name, cut[name])
    for target, source in cut.wires.items():
        if target.block in needed:
            part.connect(str(source), str(target))
    return part, entries
