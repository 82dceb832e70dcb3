"""All that a run carries from one instant to the next, apart from the program that runs it."""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ctrlsim._checks import suggest
from ctrlsim.diagram import Diagram
from ctrlsim.engine.compile.program import Program, State
from ctrlsim.engine.compile.variables import zero_like
from ctrlsim.engine.run.clocks import rational
from ctrlsim.engine.run.delay_lines import Line
from ctrlsim.errors import InputError, WiringError

_PLAIN = (float, int, str, tuple, np.ndarray, np.generic, type(None))


@dataclass
class Snapshot:
    """States and modes by block; held outputs, other arguments and delay lines by their labels.

    ``ticks`` has the number of each clock's next tick, and ``lost`` the blocks that were left out.
    """

    t: float = 0.0
    states: dict[str, Any] = field(default_factory=dict)
    modes: dict[str, Any] = field(default_factory=dict)
    held: dict[str, Any] = field(default_factory=dict)
    ticks: dict[tuple[float, float], int] = field(default_factory=dict)
    lines: dict[str, Line] = field(default_factory=dict)
    lost: tuple[str, ...] = ()

    @classmethod
    def of(cls, program: Program, t: float, X: State) -> Snapshot:
        """Return a running program's."""
        found, namespace, clocks = cls(t), program.namespace, program.clocks
        for name, node in program.nodes.items():
            found.states[name] = program.state_of(node, X)
            if "mode" in node.extras:
                found.modes[name] = node.extras["mode"].get(namespace)
            for var in (*node.extras.values(), *(node.outputs.values() if node.dt else ())):
                found.held[var.label] = var.get(namespace)
        found.ticks = {timing: clocks.tick(clock) for timing, clock in clocks.index.items()}
        return found

    def plain(self, lines: Mapping[str, Line]) -> Snapshot:
        """Return what a result keeps: numbers alone, with the time counted from here."""
        kept = [
            {k: v for k, v in part.items() if isinstance(v, _PLAIN)}
            for part in (self.states, self.modes, self.held)
        ]
        lost = {*self.states}.difference(kept[0]) | {*self.modes}.difference(kept[1])
        moved = {label: line.shifted(-self.t) for label, line in lines.items()}
        return Snapshot(self.t, kept[0], kept[1], kept[2], self.ticks, moved, tuple(sorted(lost)))

    def resumed(
        self, diagram: Diagram, tuned: Container[str], widths: Mapping[str, int]
    ) -> Program:
        """Compile a diagram, with every state, mode and held output as it is here."""
        program = Program(diagram, self.t, self.states, self.modes, tuned, widths)
        program.clocks.follow(self.ticks, self.t)
        self._hold(program)
        return program

    def started(self, diagram: Diagram) -> Program:
        """Compile a diagram that begins here, at time 0. Blocks that are new begin as usual."""
        program = Program(diagram)
        for name in self.lost:
            if name in program.nodes and program.nodes[name].inputs:
                raise InputError(
                    f"The state of {name} is not made of numbers, so start= does not have it. "
                    "Use a Simulation, and run it on."
                )
        for name, value in self.states.items():
            if (node := program.nodes.get(name)) is None and value is not None:
                raise InputError(
                    f"start= has a state for {name}, which is no block of this diagram. "
                    f"{suggest(name, program.nodes)}"
                )
            if node and node.state and value is not None:
                try:
                    program.X0 = program.with_state(node, value, program.X0)
                except ValueError as error:
                    raise InputError(f"start= does not fit {name}: it {error}.") from None
        self._hold(program)
        if any(not line.is_held() for line in self.lines.values()):
            return self._with_live_lines(program, diagram)
        return self._in_phase(program)

    def _with_live_lines(self, first: Program, diagram: Diagram) -> Program:
        states = {name: first.state_of(node, first.X0) for name, node in first.nodes.items()}
        program = Program(diagram, 0.0, states, None, (), first.netlist.widths)
        self._hold(program)
        return self._in_phase(program)

    def _in_phase(self, program: Program) -> Program:
        """Do not repeat a tick with which the last run ended."""
        clocks = program.clocks
        for (dt, offset), number in self.ticks.items():
            last = offset + (number - 1) * dt
            if (dt, 0.0) in clocks.index and number and abs(last - self.t) <= 1e-12 * self.t:
                clocks.coming[clocks.index[dt, 0.0]] = int(rational(dt) * clocks.per_second)
        return program

    def _hold(self, program: Program) -> None:
        for node in program.nodes.values():
            for var in (*node.extras.values(), *(node.outputs.values() if node.dt else ())):
                if (value := self.held.get(var.label)) is None:
                    continue
                if not var.opaque and np.size(value) != var.size:
                    raise WiringError(
                        f"{var.label} would change from {np.size(value)} to {var.size} wide "
                        "in mid-run."
                    )
                var.put(program.namespace, value)


def rest_outputs(program: Program) -> None:
    """Give the blocks whose first tick comes later the outputs of zero inputs."""
    for node in program.nodes.values():
        for call in node.output_calls if node.offset else ():
            inputs = set(node.inputs.values())
            answer = call.fn(
                *call.values(lambda v, inputs=inputs: zero_like(v) if v in inputs else v.value)  # type: ignore[misc]
            )
            for var, value in zip(call.outs, answer if call.outs[1:] else [answer], strict=True):
                var.put(program.namespace, value)
