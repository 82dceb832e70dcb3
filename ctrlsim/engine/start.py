"""Begin a run in a steady state, or as an earlier one ended."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol, TypeAlias

import numpy as np

from ctrlsim.diagram import Diagram, Signal
from ctrlsim.engine.compile.variables import signal
from ctrlsim.engine.model import inject
from ctrlsim.engine.result import Result
from ctrlsim.engine.run.delay_lines import Line
from ctrlsim.engine.run.snapshot import Snapshot
from ctrlsim.errors import InputError


class Point(Protocol):
    """A diagram's `OperatingPoint`."""

    @property
    def states(self) -> Mapping[str, Signal]: ...
    @property
    def inputs(self) -> Mapping[str, Signal]: ...
    @property
    def held(self) -> Mapping[str, Signal] | None: ...
    @property
    def delayed(self) -> Mapping[str, tuple[float, Signal]]: ...


Start: TypeAlias = Result | Point


def started(diagram: Diagram, start: Start) -> tuple[Diagram, Snapshot]:
    """Return the diagram with the point's inputs added, and what its run begins with."""
    if isinstance(start, Result):
        if not isinstance(start._end, Snapshot):
            raise InputError("A result that was loaded from a file has no states to start from.")
        return diagram, start._end
    if (held := getattr(start, "held", None)) is None:
        raise InputError(
            f"start= takes a result, or what trim gives for a diagram, not {start!r:.60}. "
            "To start one block elsewhere, set its x0."
        )
    diagram, states = diagram.copy(), dict(start.states)
    for i, (port, value) in enumerate(start.inputs.items()):
        states[inject(diagram, port, f"(input {i})")[1]] = np.copy(value)
    lines = {
        f"{name}'s u_delayed": Line(time, signal(value))
        for name, (time, value) in start.delayed.items()
    }
    return diagram, Snapshot(states=states, held=dict(held), lines=lines)
