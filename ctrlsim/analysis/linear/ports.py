"""A diagram between named ports, with its loops opened and its delays replaced."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ctrlsim._checks import Array, as_count, as_number
from ctrlsim.analysis.entries import Entries, Layout
from ctrlsim.diagram import Block, Connect, Diagram, Matrices, Signal
from ctrlsim.diagram.block import method_of, parameters_of
from ctrlsim.diagram.diagram import inside, put
from ctrlsim.engine.compile.channels import labels
from ctrlsim.engine.model import Model
from ctrlsim.errors import InputError

Names: TypeAlias = str | Iterable[str] | None


@dataclass(frozen=True, eq=False)
class _Held(Block):
    value: Signal

    def output(self) -> Signal:
        return self.value


@dataclass(frozen=True, eq=False)
class _Cut(Block):
    """Stands for a dead time whose output is ``value``, but for what is put in at ``change``."""

    value: Signal

    def output_y(self, change: Signal) -> Signal:
        return self.value + change

    def output_seen(self, u: Signal) -> Signal:
        return u


@dataclass(frozen=True)
class _Through(Block):
    def output(self, u: Signal) -> Signal:
        return u


@dataclass(frozen=True, eq=False)
class _Pade(Block):
    """The Padé approximation of a dead time, at rest with the input ``value``."""

    time: float
    order: int
    value: Array

    def matrices(self) -> Matrices:
        import control

        unit, each = control.tf2ss(*control.pade(1.0, self.order)), np.eye(self.value.size)
        parts = (unit.A / self.time, unit.B / self.time, unit.C, unit.D)
        return Matrices(*(np.kron(each, M) for M in parts))

    def initial_state(self) -> Array:
        A, B, *_ = self.matrices()
        return -np.linalg.solve(A, B @ self.value)


class Between:
    """A diagram as a `Model` at a point ``v``, with names for its states, inputs and outputs.

    Dead time passes its input straight through, as it does in a steady state; ``delays`` says
    where it was.
    """

    v: Array
    jumped_to: Array | None = None
    """Where the blocks last put their own states, instead of the point that they were given."""
    states: Layout
    inputs: Layout
    outputs: Layout

    def __init__(
        self, diagram: Diagram, inputs: Names, outputs: Names, t: float, resting: bool = False
    ) -> None:
        self._diagram, self._t = diagram.copy(), as_number(t, "t")
        self._inputs, self._outputs = listed(inputs), listed(outputs)
        self._compile()
        self._inputs, self._outputs = list(self.model.inputs), self._full_outputs()
        self.dead_times = dict(self.model.delays)
        forms = ("as_states", "at_rest") if resting else ("as_states",)
        others = {
            name: other()
            for name, node in self.model.program.nodes.items()
            for form in forms
            if (other := method_of(node.block, form))
        }
        for name, block in others.items():
            self._swap(name, block)
        if others:
            self._compile()
        self.delays = dict(self.model.delays)
        for name in self.delays:
            block = self.model.program.nodes[name].block
            output = getattr(block, "output", None)
            if (
                name in self.model.states
                or not output
                or parameters_of(output)[0] != ("u_delayed",)
            ):
                raise InputError(f"{name} has dead time inside it. Move that to a Delay block.")
            self._swap(name, _Through())
        if self.delays:
            self._compile()

    def move(self, x: Entries, u: Entries) -> None:
        """Go to the given states and inputs; the rest stay as they are."""
        model, v = self.model, self.v.copy()
        v[: model.h.start] = self.states.filled(v[: model.h.start], x, "x")
        v[model.u] = self.inputs.filled(v[model.u], u, "u")
        self.v = model.settle(v)

    def signals(self, v: Array) -> tuple[dict[str, Signal], dict[str, tuple[float, Signal]]]:
        """Return the held outputs at a steady state, and each dead time with what fills it."""
        model = self.model
        model.evaluate(v)
        inputs, namespace = model.program.netlist.inputs, model.program.namespace
        held = {label: v[span] for label, span in model.held.items()}
        return held, {
            n: (time, inputs[f"{n}.u"].get(namespace)) for n, time in self.dead_times.items()
        }

    def cut_delays(self, opened: Names) -> Array:
        """Cut the ``opened`` wires, and each dead time. Return the time for each channel of those.

        What comes out of them is appended to the inputs, and what goes in to the outputs.
        """
        delays, self.delays = self.delays, {}
        self.reshape(opened, None)
        model, times = self.model, []
        states = {name: self.v[span] for name, span in model.states.items()}
        u = self.v[model.u]
        for i, (name, time) in enumerate(delays.items()):
            value = model.program.netlist.inputs[f"{name}.u"].get(model.program.namespace)
            self._swap(name, _Cut(value))
            diagram, local = self._inside(name)
            diagram.connect(diagram.add(f"(delayed {i})", _Held(0.0 * value)), f"{local}.change")
            self._inputs.append(f"{name}.change")
            self._outputs.append(f"{name}.seen")
            times += [time] * np.size(value)
        if delays:
            self._compile()
            self.move(states, np.r_[u, np.zeros(len(times))])
        return np.array(times)

    def reshape(self, opened: Names, pade: int | None) -> None:
        """Cut the wires into the ``opened`` ports, and approximate dead time, keeping the point."""
        if self.delays and pade is None:
            name, time = next(iter(self.delays.items()))
            raise InputError(
                f"{name} has a dead time of {time:g}, which no finite state-space model has. "
                "Pass pade=3, say, for a Padé approximation of that order."
            )
        if not self.delays and not listed(opened):
            return
        model, v, netlist = self.model, self.v, self.model.program.netlist
        states = {name: v[span] for name, span in model.states.items()}
        signals = {port: var.get(model.program.namespace) for port, var in netlist.inputs.items()}
        u = v[model.u].copy()
        for name, time in self.delays.items():
            order = as_count(pade, "pade", 1)
            self._swap(name, _Pade(time, order, np.atleast_1d(signals[f"{name}.u"])))
        for i, name in enumerate(listed(opened)):
            diagram, local = self._inside(name)
            port = diagram.port(local, "input")
            if port not in diagram.wires:
                raise InputError(f"There is no wire into {name} to open.")
            full = name.removesuffix(local) + str(port)
            diagram.add(f"(opening {i})", _Held(signals[full]))
            diagram.apply(Connect(f"(opening {i})", str(port)))
            if full in model.inputs:  # the held value includes what was added there
                u[self.inputs.spans[full]] = 0
        self._compile()
        self.move(states, u)

    def _full_outputs(self) -> list[str]:
        full = list(self.model.outputs)
        return full if len(full) == len(self._outputs) else self._outputs

    def _compile(self) -> None:
        self.model = model = Model(self._diagram, self._inputs, self._outputs, self._t)
        self.v = model.v0
        self.states = Layout(model.states, model.h.start)
        self.inputs = Layout(model.inputs, model.u.stop - model.u.start, model.u.start)
        self.outputs = Layout(model.outputs, model.y.stop - model.y.start, model.y.start)
        program, names = model.program, model.program.channels
        for layout, found in (
            (self.states, {name: program.nodes[name].state for name in model.states}),
            (self.outputs, {port: program.netlist.outputs.get(port) for port in model.outputs}),
        ):
            layout.channels = {n: labels(n, names[v]) for n, v in found.items() if v and v in names}

    def _inside(self, name: str) -> tuple[Diagram, str]:
        """Return the subsystem's diagram that a path leads to, and the rest of the path."""
        diagram = self._diagram
        while "/" in name.partition(".")[0]:
            outer, name = name.split("/", 1)
            diagram = inside(diagram, outer)
        return diagram, name

    def _swap(self, name: str, block: Block) -> None:
        diagram, local = self._inside(name)
        put(diagram, local, block)


def listed(names: Names | Iterable[object]) -> list[str]:
    """Return no name, one or several as a list."""
    result = [] if names is None else list(names) if np.iterable(names) else [names]
    if not all(isinstance(name, str) for name in result):
        raise InputError(f"Ports are given by name, as in 'plant.u', not as {names!r:.60}.")
    return [names] if isinstance(names, str) else list(map(str, result))
