"""The fast path: many ticks in one generated loop, with a Runge–Kutta step between two of them.

It does just what the scheduler would do at each tick, and hands back whenever more is needed: at
an edge, an edit, a time to log between ticks, or a step that its error estimate refuses.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ctrlsim.engine.backends.python import Source, compiling
from ctrlsim.engine.compile.nodes import Call
from ctrlsim.engine.compile.variables import names_of
from ctrlsim.engine.run.flow import Flow
from ctrlsim.engine.run.recorder import NEAR
from ctrlsim.engine.solvers.dormand_prince import DormandPrince


def can_tick_fast(flow: Flow) -> bool:
    program = flow.program
    simple = program.small and not flow.watch.active and not flow.delays.lines
    return simple and (not program.n or type(flow.stepper) is DormandPrince)


@compiling()
def compile_ticks(flow: Flow) -> Callable[..., Any]:
    """Return ``ticks(t, X, last, gap)``, which gives the ``(t, X)`` of the last tick it did.

    ``last`` is the latest time allowed, in the clocks' unit, and ``gap`` the longest step.
    """
    program, recorder = flow.program, flow.recorder
    clocks, nodes = program.clocks, program.nodes.values()
    single = len(clocks.periods) == 1
    counters = {var: program.clock_of(n) for n in nodes if (var := n.extras.get("tick"))}
    kept = [var for var in program.signals if not var.live]
    kept += [*counters, *(var for call in program.updates for var in call.outs)]
    names = names_of(kept)
    coming = "".join(f"n{i}, " for i in range(len(clocks.periods)))

    def due(call: Call) -> str | None:
        return None if single or not call.node.dt else f"due{program.clock_of(call.node)}"

    source = Source(program, "ticks", "t, X, last, gap")
    owner, store = source.constant(clocks), source.constant(program.namespace)
    # Locals are quicker, but the derivative reads held signals from the namespace.
    local = bool(names) and not program.n
    if local:
        source.add(f"{', '.join(names)}, = map({store}.get, {source.constant(names)})")
    else:
        source.share(names)
    source.add(f"{coming} = {owner}.coming", f"write, pack, requests, halt = {_shared(source)}")
    if recorder.grid is not None:
        log = source.constant(recorder)
        source.add(f"grid = {log}.grid; position = {log}.position; wanted = grid[position]")
    if isinstance(flow.stepper, DormandPrince):
        source.add(f"attempt = {source.constant(flow.stepper.attempt)}")
        source.add(f"rhs = {source.constant(program.rhs)}")
    source.add("try:")
    source.depth += 1
    if single:
        source.add(f"for now in range(n0, last + 1, {clocks.periods[0]}):")
    else:
        source.add(f"while (now := min({coming})) <= last:")
    source.depth += 1
    if program.n or recorder.grid is not None or not single:
        source.add(f"end = now / {clocks.per_second}", "if end - t > gap: break")
        if recorder.grid is not None:
            source.add(f"if wanted < end * {1 - NEAR!r}: break")
        if program.n:
            tolerances = f"{flow.settings.rtol!r}, {source.constant(flow.stepper.tolerance)}"
            source.add(
                f"try: error, Y, _, _ = attempt(rhs, t, end, X, rhs(t, X), {tolerances})",
                "except Exception: break",
                "if not error <= 1.0: break",
            )
            if flow.corners.active:
                source.add(f"if {source.constant(flow.corners.are_near)}(t, X, end, Y): break")
            source.add("X = Y")
        source.add("t = end")
    else:
        source.add(f"t = now / {clocks.per_second}")
    for i in range(0 if single else len(clocks.periods)):
        source.add(f"due{i} = n{i} == now")
    for var, i in counters.items():
        count = f"{var.name} = (now - {clocks.offsets[i]}) // {clocks.periods[i]}"
        source.add(count if single else f"if due{i}: {count}")
    source.arguments(program.time_arguments())
    source.groups(program.netlist.order, due)
    if recorder.grid is None:
        source.add(*recorder.lines("t"))
    else:
        source.add(f"while wanted <= t * {1 + NEAR!r}:")
        source.add(*(f" {line}" for line in recorder.lines("wanted")))
        source.add(" position += 1; wanted = grid[position]")
    for call in program.updates:
        source.equation(call, due(call))
    for i, period in enumerate(clocks.periods):
        source.add(f"n0 = now + {period}" if single else f"if due{i}: n{i} += {period}")
    source.add(f"if requests or halt or {program.divergence()}: break")
    source.depth -= 2
    source.add("finally:", f" {owner}.coming = [{coming}]")
    if local:
        source.add(f" {store}.update(zip({source.constant(names)}, ({', '.join(names)},)))")
    if recorder.grid is not None:
        source.add(f" {log}.position = position")
    source.add("return t, X")
    return source.compile()


def _shared(source: Source) -> str:
    namespace = source.program.namespace
    return source.constant([namespace[name] for name in ("write", "pack", "requests", "halt")])
