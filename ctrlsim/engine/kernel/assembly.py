"""Put a kernel together, and give it the numbers with which a run stands."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.engine.compile.variables import Var
from ctrlsim.engine.kernel.equations import Equations
from ctrlsim.engine.kernel.instants import write_instant
from ctrlsim.engine.kernel.pipelines import packed, write_lines
from ctrlsim.engine.kernel.stepping import write_run
from ctrlsim.engine.run.clocks import Edges
from ctrlsim.engine.run.flow import Flow


def assembled(flow: Flow, logged: list[Var] | None, capacity: Mapping[Var, int]) -> Equations:
    """Return a flow's kernel. Without signals to be ``logged``, it stands alone, as for export.

    ``capacity`` is the most pieces that each delay line holds.
    """
    code = Equations(flow.program, may_call=logged is not None)
    code.define("take_inputs")
    write_lines(code, flow.delays, capacity)
    write_instant(code, flow.watch, logged is not None)
    write_run(code, flow, logged)
    return code


def variables(code: Equations) -> list[Var]:
    """Return the variables that are made of numbers, but for the continuous states."""
    program = code.program
    own = (var for node in program.nodes.values() for var in (node.state, *node.extras.values()))
    found = [*program.signals, *program.netlist.defaults, *filter(None, own)]
    numeric = (int, float, np.ndarray, np.number)
    return [
        v
        for v in found
        if v not in program.layout and isinstance(v.get(program.namespace), numeric)
    ]


def standing(
    code: Equations, flow: Flow, edges: Edges
) -> tuple[dict[str, float], dict[str, Array]]:
    """Return a kernel's numbers and the first entries of its buffers, for a run as it is now."""
    program, watch, namespace = code.program, flow.watch, code.program.namespace
    numbers = dict(zip(code.states, np.asarray(flow.X).tolist(), strict=True))
    for var in variables(code):
        names = code.names([var])
        numbers.update(
            zip(names, np.broadcast_to(var.get(namespace), len(names)).tolist(), strict=True)
        )
    numbers |= {f"floor{i}": floor for i, floor in enumerate(flow.stepper.tolerance.floors)}
    numbers |= {f"coming{i}": count for i, count in enumerate(program.clocks.coming)}
    numbers |= {call.outs[0].name: edges.coming[node] for node, call in code.edges.items()}
    numbers |= {name: namespace[name] for name in ("piece_start", "piece_end")}
    numbers |= {
        "t": flow.t,
        "h": flow.stepper.h or flow.gap,
        "gap": flow.gap,
        "row_gap": flow.row_gap,
    }
    numbers |= {"next_edge": edges.next_time, "last_error": 1.0, "last_hit": -math.inf}
    numbers |= {"time_scale": watch.rates.time_scale, "horizon": watch.rates.horizon}
    numbers["watched"] = watch.values is not None
    buffers = {"seen": np.array(watch.values)} if watch.values else {}
    for var in program.delayed:
        own, filled = packed(flow.delays.lines[var.label], var)
        numbers, buffers = numbers | own, buffers | filled
    return numbers, buffers
