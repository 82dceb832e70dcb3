"""Flatten a diagram into nodes and signals, and put its equations in order."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ctrlsim.diagram import Block, Diagram, Subsystem
from ctrlsim.diagram.block import method_of
from ctrlsim.diagram.switches import GATE
from ctrlsim.engine.compile.gating import gate
from ctrlsim.engine.compile.nodes import FRESH, Call, Node
from ctrlsim.engine.compile.variables import Var, signal
from ctrlsim.errors import WiringError

Group = list[Call]
"""Equations that are evaluated together: one alone, or those of an algebraic loop."""


class Netlist:
    """A diagram without its subsystems.

    Attributes
    ----------
    nodes : dict
        The blocks by their full names. They are sorted, so that not even rounding depends on
        the order in which they were added.
    outputs, inputs : dict
        The signal at each port, by ``"block.port"``; subsystems' own ports too.
    defaults : list
        The constant signals at open inputs.
    order : list
        The output equations, each after those that feed through to it.
    """

    def __init__(
        self,
        diagram: Diagram,
        states: Mapping[str, Any],
        widths: dict[str, int],
        forms: Mapping[str, Block] | None = None,
    ) -> None:
        self.widths, self.forms = widths, forms or {}
        self._gates: list[tuple[str, bool]] = []
        self.outputs: dict[str, Var] = {}
        self.inputs: dict[str, Var] = {}
        self.defaults: list[Var] = []
        self.nodes: dict[str, Node] = {}
        self._open: list[str] = []
        self._leaves: list[tuple[str, Block, Diagram, dict[str, Var], dict[str, Var]]] = []
        self._declare(diagram, "")
        self._wire(diagram, "", {})
        if self._open:
            listed = ", ".join(self._open[:10]) + (", …" if len(self._open) > 10 else "")
            noun, pronoun = ("inputs", "each") if self._open[1:] else ("input", "it")
            raise WiringError(
                f"Nothing drives the {noun} {listed}. "
                f"Connect {pronoun}, to a Constant(0) if need be."
            )
        for index, (name, block, parent, inputs, outputs) in enumerate(self._leaves):
            state = states.get(name, FRESH)
            self.nodes[name] = Node(index, name, block, parent, inputs, outputs, state)
        for path, resets in self._gates:
            for name, node in self.nodes.items():
                if name.startswith(f"{path}/") and not name.startswith(f"{path}/("):
                    gate(node, self.outputs[f"{path}/{GATE}.y"], resets)
        calls = [call for node in self.nodes.values() for call in node.output_calls]
        for call in calls:
            for var in call.outs:
                var.producer = call
        self.order = ordered(calls)
        self._mark_live(resumed=bool(states))

    def widened(self, name: str, block: Block) -> Block:
        """Return the block at the width that its input has turned out to have."""
        widen = method_of(block, "widened") if name in self.widths else None
        return self.forms.get(name) or (widen and widen(self.widths[name])) or block

    def for_loops(self) -> dict[str, Block]:
        """Return the other forms that some blocks take when they are in an algebraic loop."""
        looped = (call.node for group in self.order if is_loop(group) for call in group)
        forms = ((node.name, method_of(node.block, "in_algebraic_loop")) for node in looped)
        return {name: form() for name, form in forms if form and name not in self.forms}

    def _declare(self, diagram: Diagram, prefix: str) -> None:
        for name in sorted(diagram.blocks):
            block, path = diagram.blocks[name], prefix + name
            if isinstance(block, Subsystem):
                self._declare(block.diagram, f"{path}/")
                if block.enable or block.trigger:
                    self._gates.append((path, block.enable == "reset"))
                for port, inner in block.outputs.items():
                    self.outputs[f"{path}.{port}"] = self.outputs[f"{path}/{inner}"]
            else:
                for port in diagram.ports(name, "output"):
                    label = f"{path}.{port}"
                    self.outputs[label] = Var(f"s{len(self.outputs)}", label)

    def _wire(self, diagram: Diagram, prefix: str, outside: dict[Any, Var]) -> None:
        wires: Mapping[Any, Any] = diagram.wires
        for name in sorted(diagram.blocks):
            block, path = diagram.blocks[name], prefix + name
            inputs = {}
            for port in diagram.ports(name, "input"):
                label = f"{path}.{port}"
                if source := wires.get((name, port)):
                    var = self.outputs[f"{prefix}{source}"]
                elif (name, port) in outside:
                    var = outside[name, port]
                elif port in (defaults := block.input_defaults()):
                    var = Var(f"c{len(self.defaults)}", label, signal(defaults[port]))
                    self.defaults.append(var)
                else:
                    self._open.append(label)
                    var = Var("open", label)
                inputs[port] = self.inputs[label] = var
            if isinstance(block, Subsystem):
                fed = {end: inputs[port] for port, ends in block.inputs.items() for end in ends}
                self._wire(block.diagram, f"{path}/", fed)
            else:
                outputs = {p: self.outputs[f"{path}.{p}"] for p in diagram.ports(name, "output")}
                self._leaves.append((path, self.widened(path, block), diagram, inputs, outputs))

    def _mark_live(self, resumed: bool) -> None:
        """Spread liveness along the wires. A held signal stays held through a delay."""
        followers: dict[Var, list[Var]] = defaultdict(list)
        for node in self.nodes.values():
            for call in () if node.dt else node.output_calls:
                for var in call.reads:
                    followers[var] += call.outs
            for var, source in node.derived("_delayed") if node.delay else ():
                var.live = resumed  # what is already in the line may have been live
                followers[source].append(var)
        stack = [var for var in followers if var.live]
        while stack:
            for var in followers.get(stack.pop(), ()):
                if not var.live:
                    var.live = True
                    stack.append(var)

    def upstream(self, wanted: Iterable[Var], within: Callable[[Call], bool]) -> list[Group]:
        """Return, in order, the equations that ``wanted`` needs, as far as they are ``within``."""
        needed: set[Call] = set()
        stack = list(wanted)
        while stack:
            call = stack.pop().producer
            if call is not None and call not in needed and within(call):
                needed.add(call)
                stack.extend(call.reads)
        groups = []
        for group in self.order:
            if len(group) > 1:  # what is left of a loop may be no loop
                groups += ordered([call for call in group if call in needed])
            elif group[0] in needed:
                groups.append(group)
        return groups


def is_live(call: Call) -> bool:
    return call.outs[0].live


def is_loop(group: Group) -> bool:
    return len(group) > 1 or group[0] in [var.producer for var in group[0].reads]


def ordered(calls: list[Call]) -> list[Group]:
    """Return the strongly connected components, sources first.

    This is Tarjan's algorithm without recursion. networkx has it too, but takes longer to import
    than most diagrams take to run.
    """
    members = set(calls)
    rank: dict[Call, int] = {}
    low: dict[Call, int] = {}
    finished: list[Call] = []
    groups = []
    for root in calls:
        if root in rank:
            continue
        rank[root] = low[root] = len(rank)
        path = [(root, iter(root.reads), len(finished))]
        while path:
            call, reads, mark = path[-1]
            for var in reads:
                source = var.producer
                if source is None or source not in members:
                    continue
                if source not in rank:
                    rank[source] = low[source] = len(rank)
                    path.append((source, iter(source.reads), len(finished)))
                    break
                if source in low:
                    low[call] = min(low[call], rank[source])
            else:
                path.pop()
                finished.append(call)
                if low[call] == rank[call]:
                    groups.append(finished[mark:])
                    del finished[mark:]
                    for member in groups[-1]:
                        del low[member]
                else:
                    low[path[-1][0]] = min(low[path[-1][0]], low[call])
    return groups
