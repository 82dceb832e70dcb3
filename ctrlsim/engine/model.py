"""A diagram as plain functions of one vector, for trimming, linearising and exporting it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from ctrlsim._checks import Array, Matrix
from ctrlsim.diagram import Block, Change, Connect, Diagram, Port, Signal, Subsystem
from ctrlsim.diagram.block import method_of
from ctrlsim.diagram.diagram import inside
from ctrlsim.engine.compile.jacobian import LocalSlopes, assemble
from ctrlsim.engine.compile.nodes import Call, Node
from ctrlsim.engine.compile.program import Program, block_diagonal
from ctrlsim.engine.compile.variables import Var, offsets, vector
from ctrlsim.engine.result import PortNames
from ctrlsim.engine.run.clocks import Edges
from ctrlsim.engine.run.events import Watch
from ctrlsim.errors import WiringError
from ctrlsim.numerics.lowrank import LowRank


@dataclass(frozen=True, eq=False)
class _Injection(Block):
    """Adds an outside input to a wire. That input is its state, so it takes the wire's width."""

    x0: Signal = 0.0

    def input_defaults(self) -> Mapping[str, Signal]:
        return {"u": self.x0}

    def output(self, x: Signal, u: Signal) -> Signal:
        return u + x

    def derivative(self, u: Signal) -> Signal:
        return 0.0 * u


class Model:
    """A diagram between named ports, as a map from ``v = [x, z, h, u]`` to ``[x', z⁺, h⁺, y]``.

    ``x`` holds the continuous states, ``z`` the discrete ones, ``h`` the held outputs of the
    sampled blocks, and ``u`` the inputs. Both vectors have the same slices but for the last.

    Parameters
    ----------
    diagram : Diagram
    inputs : sequence of str
        An open input port is driven by its part of ``u``. At a connected input port, or at an
        output port, that part is added to the signal. A bare block name means its only input,
        or its only output if it has no input.
    outputs : sequence of str
        Output or input ports. They show what has been added. A bare name means the only output.
    t : float
        The time at which sources are read and the blocks' modes settle.

    Attributes
    ----------
    x, z, h, u, y : slice
    v0 : ndarray
        The initial states, the outputs that they give if every clock ticks, and ``u = 0``.
    states, held, inputs, outputs : dict
        Slices: by block name for the states, and by port name for the rest.
    clocks : list
        Each clock's ``(period, offset)``, as fractions. A ``due`` has one truth value a clock.
    clock_of : dict
        The index of each sampled block's clock.
    delays : dict
        The dead time of each block that has one. The delayed signals stay at their first values.
    opaque : list
        The sampled blocks whose state is not numbers. It is left out, and never updated.
    """

    def __init__(
        self,
        diagram: Diagram,
        inputs: Sequence[str] = (),
        outputs: Sequence[str] = (),
        t: float = 0.0,
    ) -> None:
        diagram = diagram.copy()
        taps = dict(inject(diagram, name, f"(input {i})") for i, name in enumerate(inputs))
        if len(taps) != len(inputs):
            raise WiringError(f"A port is named twice among the inputs {', '.join(inputs)}.")
        with np.errstate(all="ignore"):
            self.program = program = Program(diagram, t)
        self.t, netlist = t, program.netlist
        injections = [program.nodes[name] for name in taps.values()]
        nodes = [node for node in program.nodes.values() if node not in injections]
        sampled = [node for node in nodes if node.dt]
        self._continuous = [call for call in program.derivatives if call.node not in injections]
        self._discrete = [node for node in sampled if node.state and not node.state.opaque]
        self._held = [var for node in sampled for var in node.outputs.values()]
        ports = list(map(PortNames(netlist.outputs, netlist.inputs).find, outputs))
        self._outputs = [
            program.nodes[taps[port]].outputs["y"]
            if port in taps
            else netlist.outputs.get(port) or netlist.inputs[port]
            for port in ports
        ]
        owners = [call.node for call in self._continuous] + self._discrete
        parts = (
            _states(owners[: len(self._continuous)]),
            _states(self._discrete),
            self._held,
            _states(injections),
        )
        self._columns = [var for part in parts for var in part]
        starts, self.size = offsets(self._columns)
        self._spans = {var: slice(start, start + var.size) for var, start in starts.items()}
        ends = np.cumsum([0, *(sum(var.size for var in part) for part in parts)]).tolist()
        self.x, self.z, self.h, self.u = (slice(*ends[i : i + 2]) for i in range(4))
        self.states = {node.name: self._spans[node.state] for node in owners if node.state}
        self.held = {var.label: self._spans[var] for var in self._held}
        self.inputs = {port: self._spans[var] for port, var in zip(taps, parts[3], strict=True)}
        self.outputs, end = {}, self.h.stop
        for port, var in zip(ports, self._outputs, strict=True):
            self.outputs[port], end = slice(end, end + var.size), end + var.size
        self.y = slice(self.h.stop, end)

        unit = program.clocks.per_second
        timings = zip(program.clocks.periods, program.clocks.offsets, strict=True)
        self.clocks = [(Fraction(dt, unit), Fraction(offset, unit)) for dt, offset in timings]
        self.clock_of = {node.name: program.clock_of(node) for node in sampled}
        self.delays = {node.name: node.delay[0] for node in nodes if node.delay and node.delay[0]}
        self.opaque = [node.name for node in sampled if node.state and node.state.opaque]
        for var in program.delayed:
            program.namespace[f"past_{var.name}"] = lambda t, value=var.value: value
        self._watch = Watch(program, [])
        self._at(t)
        self.v0 = self._read()
        self.v0 = self.settle(self.v0)

    def settle(self, v: Array) -> Array:
        """Let the blocks choose their modes at ``v``. Return ``v`` as that and a tick leave it."""
        program, watch, due = self.program, self._watch, self._due(None)

        def evaluate(X: object) -> Any:
            program.evaluate(self.t, X, due)
            return X

        X = evaluate(self._write(v))
        if watch.active:
            watch.values, watch.edits = None, []
            watch.rates.store_befores(self.t, X)
            watch.resolve(self.t, X, program.clocks.none_due, evaluate, [])
        return self._read()

    def evaluate(
        self, v: Array, due: Sequence[bool] | None = None, t: float | None = None
    ) -> Array:
        """Return ``[x', z⁺, h⁺, y]`` if the clocks in ``due`` tick; by default they all do.

        With a mass matrix, ``x'`` stands for ``E x'``. The edits that blocks ask for are ignored.
        """
        program, due, t = self.program, self._due(due), self._at(t)
        X = self._write(v)
        program.evaluate(t, X, due)
        result = np.empty(self.y.stop)
        result[self.z] = v[self.z]
        slope = program.rhs(t, X) if self._continuous else ()
        for var in _states(call.node for call in self._continuous):
            result[self._spans[var]] = slope[program.layout[var] : program.layout[var] + var.size]
        for call in self._updates(due):
            answer = call(program.namespace)
            answer = answer.x if isinstance(answer, Change) else answer
            if answer is not None:
                result[self._spans[call.outs[0]]] = vector(answer, call.outs[0].size)
        signals = (var.get(program.namespace) for var in self._held + self._outputs)
        result[self.h.start :] = np.hstack([(), *signals])
        return result

    def jacobian(
        self,
        v: Array,
        due: Sequence[bool] | None = None,
        t: float | None = None,
        careful: bool = False,
    ) -> tuple[LowRank, Matrix | None]:
        """Return the derivative ``J`` of `evaluate` by ``v``, and the sparse ``E`` of its states.

        The linearisation is ``E [x'; z⁺] = J[:h.start] v``; None is the identity. ``J`` is exact
        where blocks are linear or give their Jacobians, and else by central differences.
        ``careful`` ones search for their steps, warn of a corner and refuse a jump.
        """
        import scipy.sparse as sp

        program, due = self.program, self._due(due)
        program.evaluate(self._at(t), self._write(v), due)
        updates = self._updates(due)
        finals = self._continuous + updates

        def runs(call: Call) -> bool:
            return not call.node.dt or due[program.clock_of(call.node)]

        wanted = self._held + self._outputs
        groups = program.netlist.upstream(wanted + [v for c in finals for v in c.reads], runs)
        varying = set(self._columns)
        for group in groups:
            if any(var in varying for call in group for var in call.reads):
                varying.update(var for call in group for var in call.outs)
        slopes = LocalSlopes(program.inliner, varying.__contains__, central=True, careful=careful)
        # A state that does not tick stays as it is: it is taken from the columns.
        resting = [node for node in self._discrete if node.dynamics not in updates]
        J = assemble(groups, finals, _states(resting) + wanted, self._columns, slopes)
        order = [np.arange(self.size)[self._spans[v]] for v in _states(c.node for c in finals)]
        order += [np.arange(self.size)[self._spans[var]] for var in _states(resting)]
        rows = np.argsort(np.concatenate([*order, np.arange(self.h.start, self.y.stop)]))
        J = J.part(rows, slice(self.size))

        masses = [(call.outs[0].size, call.node.mass) for call in self._continuous]
        for node in self._discrete:
            call = node.dynamics if node.dynamics in updates else None
            mass = call and slopes.masses.get(call, node.mass)
            masses.append((node.state.size if node.state else 0, mass))
        E = block_diagonal(masses) if any(M is not None for _, M in masses) else None
        return LowRank(sp.csr_array(J.S), J.U, J.V), E

    def _updates(self, due: tuple[bool, ...]) -> list[Call]:
        ticking = (node for node in self._discrete if due[self.clock_of[node.name]])
        return [node.dynamics for node in ticking if node.dynamics]

    def _due(self, due: Sequence[bool] | None) -> tuple[bool, ...]:
        return (True,) * len(self.clocks) if due is None else tuple(due)

    def _at(self, t: float | None) -> float:
        """Set the arguments ``piece`` and ``tick`` for a time, and return it."""
        t, program = self.t if t is None else float(t), self.program
        Edges(program.nodes.values(), program.namespace).advance(t)
        for name, clock in self.clock_of.items():
            if var := program.nodes[name].extras.get("tick"):
                period, offset = self.clocks[clock]
                var.put(program.namespace, max(0, int((t - offset) / period + 1e-9)))
        return t

    def _write(self, v: Array) -> Any:
        program = self.program
        X = np.empty(program.n)
        for var, span in self._spans.items():
            if var in program.layout:
                X[program.layout[var] : program.layout[var] + var.size] = v[span]
            else:
                var.put(program.namespace, v[span])
        return program.as_state(X)

    def _read(self) -> Array:
        return np.hstack([(), *(var.get(self.program.namespace) for var in self._columns)])


def _states(nodes: Iterable[Node]) -> list[Var]:
    return [node.state for node in nodes if node.state]


def inject(diagram: Diagram, name: str, tap: str) -> tuple[str, str]:
    """Put an `_Injection` at a port. Return the port's full name, and the new block's."""
    outer, nested, rest = name.partition("/")
    if nested and "." not in outer:
        port, tap = inject(inside(diagram, outer), rest, tap)
        subsystem: Any = diagram[outer]  # a copy of its own, whose border may pass through the port
        subsystem.outputs = {
            name: Port(tap, "y") if str(end) == port else end
            for name, end in subsystem.outputs.items()
        }
        subsystem.inputs = {
            name: tuple(Port(tap, "u") if str(end) == port else end for end in ends)
            for name, ends in subsystem.inputs.items()
        }
        return f"{outer}/{port}", f"{outer}/{tap}"
    block, _, port = name.partition(".")
    inputs = diagram.ports(block, "input")
    if port in diagram.ports(block, "output") or not inputs:
        source = diagram.port(name, "output")
        fed = [target for target, driver in diagram.wires.items() if driver == source]
        diagram.add(tap, _Injection())
        diagram.connect(str(source), tap)
        for target in fed:
            diagram.apply(Connect(tap, str(target)))
        return str(source), tap
    target = diagram.port(name, "input")
    if target in diagram.wires:
        diagram.add(tap, _Injection())
        diagram.connect(str(diagram.wires[target]), tap)
    else:
        diagram.add(
            tap, _Injection(np.zeros(width) if (width := wanted_width(diagram, name)) > 1 else 0.0)
        )
    diagram.apply(Connect(tap, str(target)))
    return str(target), tap


def wanted_width(diagram: Diagram, name: str) -> int:
    """Return the width that an open input asks for."""
    port = diagram.port(name, "input")
    block = diagram[port.block]
    if isinstance(block, Subsystem):
        return max(
            (wanted_width(block.diagram, str(end)) for end in block.inputs[port.name]), default=1
        )
    if port.name in (widths := block.port_widths()):
        return widths[port.name]
    matrices = method_of(block, "matrices")
    if matrices and len(block.input_ports) == 1:
        return np.shape(matrices()[1])[-1]
    return 1
