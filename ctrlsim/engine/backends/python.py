"""Write one function of a diagram's program, line by line, and compile it."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any, Protocol

import numpy as np

from ctrlsim.engine.compile.inline import Inliner, indented
from ctrlsim.engine.compile.loops import LoopSolver, torn_signals
from ctrlsim.engine.compile.netlist import Group, is_loop
from ctrlsim.engine.compile.nodes import CLAMPED_TIME, Call
from ctrlsim.engine.compile.variables import Namespace, Var, names_of, offsets

Guard = Callable[[Call], str | None]
"""Gives the condition under which a sampled equation is due, or None if it always is."""


@contextmanager
def compiling() -> Iterator[None]:
    """Pause the garbage collector, which would rescan a large diagram's objects many times."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class Scope(Protocol):
    """What the functions of one program share."""

    namespace: Namespace
    inliner: Inliner
    loops: dict[tuple[Call, ...], str]
    layout: dict[Var, int]
    delayed: dict[Var, Var]
    n: int
    small: bool


class Source:
    """A function under construction. Each line remembers the equation that it came from."""

    def __init__(self, program: Scope, name: str, parameters: str) -> None:
        self.program, self.name = program, name
        self.lines = [f"def {name}({parameters}):"]
        self.owners: list[Call | None] = [None, None]
        self.depth = 1

    def add(self, *lines: str, owner: Call | None = None) -> None:
        margin = " " * self.depth
        for line in lines:
            self.lines.append(margin + line)
            self.owners.append(owner)

    def share(self, names: Iterable[str]) -> None:
        """Make assignments to these names last beyond the call."""
        if listed := ", ".join(names):
            self.add(f"global {listed}")

    def arguments(self, variables: Iterable[Var]) -> None:
        """Define those of ``variables`` that follow from ``t`` and the state vector ``X``."""
        program, needed = self.program, dict.fromkeys(variables)
        if program.small:
            if program.n:
                self.add(f"{', '.join(names_of(program.layout))}, = X")
        else:
            states = [var for var in needed if var in program.layout]
            for var in states:
                if var.wide:
                    start = program.layout[var]
                    self.add(f"{var.name} = X[{start}:{start + var.size}]")
            if narrow := [var for var in states if not var.wide]:
                self.add(f"{', '.join(names_of(narrow))}, = X[{self.places(narrow)}].tolist()")
        if CLAMPED_TIME in needed:
            self.add("te = piece_start if t < piece_start else piece_end if t > piece_end else t")
        for var in needed:
            if var in program.delayed:
                self.add(*var.assigned(f"past_{var.name}(t)"))

    def places(self, states: list[Var]) -> str:
        """Return the name of an index array that picks ``states`` from the state vector."""
        layout = self.program.layout
        return self.constant(np.array([layout[v] + i for v in states for i in range(v.size)]))

    def constant(self, value: object) -> str:
        """Return a new name for an object."""
        namespace = self.program.namespace
        name = f"k{len(namespace)}"
        namespace[name] = value
        return name

    def equation(self, call: Call, guard: str | None = None) -> None:
        lines = self.program.inliner.lines(call)
        self.add(*([f"if {guard}:", *indented(lines)] if guard else lines), owner=call)

    def groups(self, groups: list[Group], guard: Guard = lambda call: None) -> None:
        """Evaluate output equations."""
        for group in groups:
            if is_loop(group):
                self._loop(group, guard)
            else:
                self.equation(group[0], guard(group[0]))

    def _loop(self, group: Group, guard: Guard) -> None:
        torn = torn_signals(group)
        starts, _ = offsets(torn)
        key = tuple(group)
        if key not in self.program.loops:
            guess = np.nan_to_num(np.hstack([var.value for var in torn]), posinf=0, neginf=0)
            self.program.loops[key] = self.constant(LoopSolver(group, guess))
        held = {call: names_of(call.outs) for call in group if guard(call)}
        for names in held.values():
            self.add(*(f"held_{name} = {name}" for name in names))

        single = len(torn) == 1 and torn[0].scalar

        def body() -> None:
            for var, start in starts.items():
                if single:
                    self.add(f"{var.name} = z")
                elif var.wide:
                    self.add(f"{var.name} = z[{start}:{start + var.size}]")
                else:
                    self.add(f"{', '.join(var.names)}, = z[{start}:{start + var.size}].tolist()")
            for call in group:
                self.equation(call, guard(call))
                if call in held:
                    self.add("else:", *(f" {name} = held_{name}" for name in held[call]))

        self.add("def around(z):")
        self.depth += 1
        body()
        self.add(f"return {torn[0].name if single else stacked(torn)}")
        self.depth -= 1
        self.add(f"z = {self.program.loops[key]}{'.scalar' if single else ''}(around)")
        body()

    def compile(self) -> Callable[..., Any]:
        namespace = self.program.namespace
        filename = f"<ctrlsim {self.name} {len(namespace['owners'])}>"
        namespace["owners"][filename] = self.owners
        self.add("pass")
        defined: dict[str, Any] = {}
        exec(compile("\n".join(self.lines), filename, "exec"), namespace, defined)
        return defined[self.name]


def stacked(variables: list[Var]) -> str:
    """Return code for one array that holds ``variables`` end to end."""
    join = "hstack" if any(var.wide for var in variables) else "array"
    return f"{join}(({''.join(f'{name}, ' for name in names_of(variables))}))"


def culprit(traceback: TracebackType | None) -> tuple[Call | None, float | None]:
    """Return the equation in which an exception arose, and the time, as far as they are known."""
    found, t = None, None
    while traceback is not None:
        frame = traceback.tb_frame
        if frame.f_code.co_filename.startswith("<ctrlsim ") and "owners" in frame.f_globals:
            found = frame.f_globals["owners"][frame.f_code.co_filename][traceback.tb_lineno]
            t = frame.f_locals.get("t", t)
        elif frame.f_code is Call.__call__.__code__:
            found = frame.f_locals["self"]
        traceback = traceback.tb_next
    return found, t
