"""A diagram's equations as functions on named numbers.

The lines are a small part of Python: assignments, ``if``, ``while``, calls without arguments, and
indexing of tables and buffers. Every name is a double. One that starts with ``_``, or is ``v`` and
a number, is local to its function; all others last. A line that is a string is a comment.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ctrlsim.engine.compile.inline import indented
from ctrlsim.engine.compile.loops import describe
from ctrlsim.engine.compile.netlist import Group, is_live, is_loop
from ctrlsim.engine.compile.nodes import CLAMPED_TIME, Call, Node
from ctrlsim.engine.compile.program import Program
from ctrlsim.engine.compile.symbols import Untraceable
from ctrlsim.engine.compile.trust import Frozen
from ctrlsim.engine.compile.variables import Var
from ctrlsim.engine.kernel.tracer import Tracer, WiderMode

EDGE_TIME = Var("_passed", "the last edge")
CALLABLE = ("output", "derivative", "crossings")
"""The kinds of equation that may be called back, since a run may call them any number of times."""


class Unfit(Exception):
    """A diagram cannot be made into a kernel. The message says why."""


class Equations:
    """Traces all of a program, and writes the functions that evaluate parts of it.

    Attributes
    ----------
    functions : dict
        The lines of each, by its name.
    buffers : dict
        The length of each array that is written to.
    called : dict
        The equations that could not be traced, and why. ``call_back(k)`` stands for the k-th.
    """

    def __init__(self, program: Program, may_call: bool) -> None:
        self.program, self.frozen = program, Frozen()
        self.tracer = Tracer(self.frozen)
        self.functions: dict[str, list[str]] = {}
        self.buffers: dict[str, int] = {}
        self.called: dict[Call, str] = {}
        self.edges: dict[Node, Call] = {}
        self._lines: dict[Call, list[str]] = {}
        if program.has_mass:
            name = next(
                call.node.name for call in program.derivatives if call.node.mass is not None
            )
            raise Unfit(f"{name} has a mass matrix")
        for group in filter(is_loop, program.netlist.order):
            raise Unfit(f"it has {describe(group)}")
        for node in program.nodes.values():
            self._trace(node, may_call)
        self.states = self.names(program.layout)

    def _trace(self, node: Node, may_call: bool) -> None:
        calls = [node.settle, node.on_crossing, node.crossings, node.dynamics, *node.output_calls]
        if node.next_edge:
            stateful = node.state and node.next_edge.__code__.co_argcount > 2
            arguments = [EDGE_TIME, node.state] if stateful and node.state else [EDGE_TIME]
            edge = Var(f"edge{node.index}", f"the next edge of {node.name}", -math.inf)
            calls.append(
                self.edges.setdefault(
                    node, Call(node, "next_edge", node.next_edge, arguments, [edge])
                )
            )
        if (mode := node.extras.get("mode")) and isinstance(
            now := mode.get(self.program.namespace), np.ndarray
        ):
            self.tracer.mode_widths[mode] = max(now.size, self.tracer.mode_widths.get(mode, 1))
        for call in filter(None, calls):
            try:
                self._lines[call] = self.tracer.lines(call)
            except WiderMode:
                return self._trace(node, may_call)
            except Untraceable as error:
                if not (may_call and call.kind.startswith(CALLABLE)) or node.derived("_past"):
                    raise Unfit(
                        f"the {call.kind} of {node.name} cannot be traced: {error}"
                    ) from error
                self.called[call] = str(error)
                self._lines[call] = [f"call_back({list(self.called).index(call)})"]
        return None

    def replace(self, call: Call, lines: list[str]) -> None:
        """Give an output equation that is held other lines."""
        self._lines[call] = lines
        self.write_outputs()

    def write_outputs(self) -> None:
        """Define ``outputs``, which evaluates every signal at an instant."""
        program = self.program
        also = [*program.delayed, *program.time_arguments()]
        self.define("outputs", self.evaluating(program.netlist.order, also=also))

    def names(self, variables: Iterable[Var]) -> list[str]:
        """Return the names of all the numbers of some variables."""
        return [name for var in variables for name in self.tracer.entries(var)]

    def lines(self, call: Call, at_ticks: bool = False) -> list[str]:
        """Return an equation's lines. ``at_ticks`` runs a sampled one only when it is due."""
        lines = [repr(call.node.name), *self._lines[call]]
        if at_ticks and call.node.dt:
            return [f"if due{self.program.clock_of(call.node)}:", *indented(lines)]
        return lines

    def evaluating(
        self,
        groups: list[Group],
        finals: Iterable[Call] = (),
        also: Iterable[Var] = (),
        held: bool = True,
    ) -> list[str]:
        """Return the lines for some output equations and ``finals``, at ``t`` and the states."""
        calls = [*(call for group in groups for call in group), *finals]
        reads = {*also, *(var for call in calls for var in call.args)}
        lines = [
            f"read_{var.name}()"
            for var in self.program.delayed
            if var in reads and (held or var.live)
        ]
        if CLAMPED_TIME in reads:
            lines.append(
                "te = piece_start if t < piece_start else piece_end if t > piece_end else t"
            )
        return lines + [line for call in calls for line in self.lines(call, at_ticks=True)]

    def reading(self, wanted: Iterable[Var], finals: Iterable[Call] = ()) -> list[str]:
        """Return the lines that bring some signals, and ``finals``, up to date between instants."""
        finals, wanted = list(finals), list(wanted)
        needed = wanted + [var for call in finals for var in call.reads]
        lines = self.evaluating(
            self.program.netlist.upstream(needed, is_live),
            (),
            needed + [v for c in finals for v in c.args],
            False,
        )
        return lines + [line for call in finals for line in self.lines(call)]

    def define(self, name: str, *parts: str | Iterable[str]) -> None:
        """Add a function. A part is some lines, or a text indented by four spaces a level."""
        lines: list[str] = []
        for part in parts:
            lines += block(part) if isinstance(part, str) else part
        self.functions[name] = lines or ["pass"]

    def source(self) -> str:
        """Return the functions as text."""
        return "\n".join(
            f"def {name}():\n" + "\n".join(indented(lines))
            for name, lines in self.functions.items()
        )


def block(text: str) -> list[str]:
    """Return the lines of an indented text."""
    lines = [line for line in text.splitlines() if line.strip()]
    margin = min((len(line) - len(line.lstrip()) for line in lines), default=0)
    return [line[margin:] for line in lines]


def least(codes: Iterable[str]) -> str:
    """Return the code for the least of some numbers."""
    first, *rest = list(codes) or ["inf"]
    return f"min({first}, {least(rest)})" if rest else first
