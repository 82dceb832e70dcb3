"""Log the chosen signals, at eight bytes a number."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.diagram.block import method_of
from ctrlsim.engine.compile.channels import labels
from ctrlsim.engine.compile.program import Program, State
from ctrlsim.engine.compile.variables import Var, names_of
from ctrlsim.engine.result import PortNames, Table
from ctrlsim.errors import SimulationError

# A time in `t_eval` this close to an instant, relatively, means that instant.
NEAR = 1e-12


class NotFinite(Exception):
    """Some recorded signals have become infinite or NaN."""

    def __init__(self, t: float, names: list[str]) -> None:
        super().__init__(t, names)
        self.t, self.names = t, names


def program_ports(program: Program) -> PortNames:
    """Return the names of a program's ports and channels."""
    netlist, names = program.netlist, program.channels
    ports = PortNames(netlist.outputs, netlist.inputs)
    ports.channels = {
        p: labels(p, names[var]) for p, var in netlist.outputs.items() if var in names
    }
    for node in program.nodes.values():
        if meanings := method_of(node.block, "value_names"):
            ports.values |= {f"{node.name}.{port}": given for port, given in meanings().items()}
    return ports


class Recorder:
    """The log of a run.

    Attributes
    ----------
    grid : list or None
        The times to log, closed by infinity; None logs wherever the solver and the clocks stop.
    position : int
        The index in ``grid`` of the next time to log.
    """

    def __init__(self, program: Program, names: list[str] | None, t_eval: Array | None) -> None:
        self.ports = program_ports(program)
        chosen = self.ports.outputs if names is None else (self.ports.entry(n)[0] for n in names)
        self.names = list(dict.fromkeys(chosen))
        self.grid = None if t_eval is None else [*t_eval.tolist(), math.inf]
        self.position = self.count = 0
        self.pending = bytearray()
        self.wide_rows: list[tuple[Array, ...]] = []
        self.columns: dict[str, Any] = {}
        self.held = set(self.names)
        self.feeds: list[tuple[int, dict[str, str]]] = []
        self.log: Callable[[float, State], None]
        self.bind(program)
        self.rows = np.empty((0, 1 + len(names_of(self.narrow))))

    def bind(self, program: Program) -> None:
        """Record from this program: the first, or one compiled after an edit."""
        netlist, namespace = program.netlist, program.namespace
        try:
            signals = [netlist.outputs.get(name) or netlist.inputs[name] for name in self.names]
        except KeyError as error:
            raise SimulationError(f"an edit has removed the recorded port {error}.") from None
        self.narrow: list[Var] = []
        self.wide: list[Var] = []
        columns: dict[str, Any] = {}
        start = 1
        for name, var in zip(self.names, signals, strict=True):
            if var.wide:
                columns[name] = (len(self.wide), var.size)
                self.wide.append(var)
            else:
                columns[name] = start if var.scalar else slice(start, start + var.size)
                self.narrow.append(var)
                start += var.size
            if var.live:
                self.held.discard(name)
            if self.columns and columns[name] != self.columns[name]:
                raise SimulationError(
                    f"an edit has changed the width of {name}, which is recorded."
                )
        if self.columns:
            self.flush()
        self.columns = columns
        self.feeds.append((self.count, {name: v.label for name, v in netlist.inputs.items()}))
        namespace["write"], namespace["write_wide"] = self.pending.extend, self.wide_rows.append
        namespace["pack"] = struct.Struct(f"{start}d").pack

        def first_log(t: float, X: State) -> None:
            source = program.function("log", signals)
            source.add(*self.lines("t"))
            self.log = source.compile()
            self.log(t, X)

        self.log = first_log

    def lines(self, time: str) -> list[str]:
        """Return the code that logs one row."""
        lines = [f"write(pack({', '.join([time, *names_of(self.narrow)])}))"]
        if self.wide:  # a live signal may be a view that would keep the whole state vector alive
            values = "".join(f"{v.name}{'.copy()' if v.live else ''}, " for v in self.wide)
            lines.insert(0, f"write_wide(({values}))")
        return lines

    def log_point(self, t: float, X: State) -> None:
        """Log the values at an instant or at the end of a run, if they are wanted."""
        if self.grid is None:
            self.log(t, X)
            return
        while self.grid[self.position] <= t * (1 + NEAR):
            self.log(t, X)
            size = self.rows.shape[1] * 8
            struct.pack_into("d", self.pending, len(self.pending) - size, self.grid[self.position])
            self.position += 1

    def log_end(self, t: float, X: State) -> None:
        """Log the point at which a block has stopped the run, also if it is not on the grid."""
        if self.grid is not None and not (
            self.position and self.grid[self.position - 1] >= t * (1 - NEAR)
        ):
            self.log(t, X)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what `bind` makes."""
        return {k: v for k, v in vars(self).items() if k not in ("log", "narrow", "wide")}

    def flush(self) -> None:
        """Move the latest rows to the table. Stop, and raise, at one that is not finite."""
        if not self.pending:
            del self.wide_rows[self.count :]
            return
        new = np.frombuffer(self.pending).reshape(-1, self.rows.shape[1])
        good = len(new)
        # For the one row of a single step, a sum is the quicker test.
        if (good > 1 or 0.0 * sum(new[0].tolist())) and not np.isfinite(new).all():
            good = int(np.isfinite(new).all(axis=1).argmin())
        for i, row in enumerate(self.wide_rows[self.count : self.count + good]):
            if not all(np.isfinite(value).all() for value in row):
                good = i
                break
        end = self.count + good
        if end > len(self.rows):
            larger = np.empty((max(end, 2 * len(self.rows)), self.rows.shape[1]))
            larger[: self.count] = self.rows[: self.count]
            self.rows = larger
        self.rows[self.count : end] = new[:good]
        bad = new[good].copy() if good < len(new) else None
        del new  # the buffer cannot shrink while an array looks at it
        self.pending.clear()
        self.count = end
        if bad is None:
            del self.wide_rows[end:]
            return
        values = {
            name: self.wide_rows[end][column[0]] if isinstance(column, tuple) else bad[column]
            for name, column in self.columns.items()
        }
        del self.wide_rows[end:]
        names = [name for name, value in values.items() if not np.isfinite(value).all()]
        raise NotFinite(float(bad[0]), names)

    def table(self) -> Table:
        """Return what has been flushed. Later logging does not change it."""
        rows = self.rows[: self.count]
        return Table(rows, self.wide_rows, self.columns, self.held, self.ports, list(self.feeds))
