"""A diagram's kernel as C that stands alone: what a C file and an FMU have in common."""

from __future__ import annotations

import math
import re

import numpy as np

from ctrlsim.deploy.excerpt import Ports, excerpt, listed
from ctrlsim.diagram import Diagram
from ctrlsim.engine.backends.c import Translation
from ctrlsim.engine.compile.variables import Var
from ctrlsim.engine.kernel.assembly import assembled, standing, variables
from ctrlsim.engine.kernel.equations import Unfit
from ctrlsim.engine.run.scheduler import Scheduler
from ctrlsim.engine.run.snapshot import rest_outputs
from ctrlsim.engine.solvers.stepper import Settings
from ctrlsim.errors import InputError

RTOL, ATOL = 1e-8, 1e-10
"""Of an FMU's own solver, which an importer cannot be asked to tune."""
PIECES = 8192
"""What a delay line holds of a signal that changes between ticks."""
_FOREVER = 1e12


class Unit:
    """The kernel of the part of a diagram between some ports.

    Attributes
    ----------
    inputs, outputs : list of (str, str)
        For each number, what the user calls it and what the kernel does.
    period : int
        The greatest of which every tick is a multiple, in the clocks' unit; 0 without clocks.
    """

    def __init__(self, diagram: Diagram, inputs: Ports, outputs: Ports, flows: bool) -> None:
        if not (shown := listed(outputs)):
            raise InputError("Name at least one port in outputs.")
        part, entries = excerpt(diagram, inputs, shown)
        with np.errstate(all="ignore"):
            run = Scheduler(part, Settings("rk45", RTOL, ATOL, None, None, False), [], None)
            rest_outputs(run.program)
        self.program = program = run.program
        self.flow, self._edges, clocks = run.flow, run.edges, program.clocks
        self.flow.aim(_FOREVER)
        self.period = math.gcd(*clocks.periods, *clocks.offsets)
        for call in () if flows else program.derivatives:
            raise InputError(
                f"{call.node.name} is continuous, and C is for sampled diagrams. Give it a dt, cut "
                "it off with inputs=, or export an .fmu."
            )
        if not (flows or self.period):
            raise InputError("Nothing that the outputs depend on is sampled. Add a Sampler.")
        try:
            self.code = code = assembled(
                self.flow, None, {v: self._capacity(v, flows) for v in program.delayed}
            )
        except Unfit as error:
            raise InputError(f"The diagram cannot be exported: {error}.") from None
        self.inputs: list[tuple[str, str]] = []
        taking = []
        for name, entry in zip(listed(inputs), entries, strict=True):
            node = program.nodes[entry]
            for label, own in self._numbers(name, node.outputs["y"]):
                self.inputs.append((label, f"input{len(self.inputs)}"))
                taking.append(f"{own} = {self.inputs[-1][1]}")
            # Its equation, which gives zeros, must not undo that.
            code.replace(node.output_calls[0], ["pass"])
        code.define("take_inputs", taking)
        ports, signals = run.recorder.ports, program.netlist.outputs | program.netlist.inputs
        self.outputs = []
        for name in shown:
            port, place = ports.entry(name)
            numbers = self._numbers(name, signals[port])
            self.outputs += numbers if place is None else [(name, numbers[place][1])]

    def _capacity(self, var: Var, flows: bool) -> int:
        if flows or self.program.delayed[var].live:
            return PIECES
        ticks = (
            self.flow.delays.lines[var.label].time * self.program.clocks.per_second / self.period
        )
        return 2 * math.ceil(ticks) + 8

    def _numbers(self, name: str, var: Var) -> list[tuple[str, str]]:
        names, channels = self.code.names([var]), self.program.channels.get(var)
        suffixes = (
            [f".{c}" for c in channels] if channels else [f"[{i}]" for i in range(len(names))]
        )
        return [
            (name + suffix * bool(names[1:]), own)
            for suffix, own in zip(suffixes, names, strict=True)
        ]

    def translated(self, entries: list[str], struct: str, single: bool) -> tuple[Translation, str]:
        """Return the C of some kernel functions, and statements that set the first values."""
        code, program = self.code, self.program
        renamed: dict[str, str] = {}
        floats = {own for _, own in self.inputs}
        slopes = [call.outs[0] for call in program.derivatives]
        for var in (*variables(code), *program.layout, *slopes):
            label = re.sub(r"the (state|derivative) of (.*)", r"\2 \1", var.label).replace(
                "'s ", " "
            )
            stem = re.sub(r"[^a-z0-9]+", "_", label.lower()).strip("_")[:40]
            stem = stem if re.match(r"[a-z]", stem) else f"block_{stem}"
            for own in code.names([var]):
                # Ending in the kernel's own name keeps it apart from all others, and from macros.
                renamed[own] = f"{stem}_{own}"
                floats |= set() if var.label.endswith(("'s tick", "'s piece")) else {own}
        c = Translation(
            code.source(),
            entries,
            struct,
            code.buffers,
            code.tracer.tables,
            renamed,
            floats if single else (),
        )
        for _, own in (*self.inputs, *self.outputs, ("", "failed")):
            c.member(own)
        numbers, buffers = standing(code, self.flow, self._edges)
        first = [
            f"{c.member(n)} = {c.literal(float(numbers.get(n, 0)), kind == 'float')};"
            for n, (kind, _) in c.fields.items()
            if n not in code.buffers
        ]
        for name in filter(c.fields.__contains__, code.buffers):
            first.append(
                f"for (int i = 0; i < {code.buffers[name]}; i++) {c.member(name)}[i] = 0.0;"
            )
            first += [
                f"{c.member(name)}[{i}] = {c.literal(v)};"
                for i, v in enumerate(buffers.get(name, ()))
                if v
            ]
        return c, "".join(f"    {line}\n" for line in first)
