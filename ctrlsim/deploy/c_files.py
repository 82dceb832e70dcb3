"""A sampled diagram as a C file and its header."""

from __future__ import annotations

from ctrlsim import __version__
from ctrlsim.deploy.unit import Unit
from ctrlsim.io.c99 import comment, identifier, require_header_name


def c_files(unit: Unit, header: str, real: str) -> tuple[str, str]:
    """Return the text of ``header``, and of its source. ``real`` is the type of the signals."""
    require_header_name(header)
    name, flow, per_second = (
        identifier(header.removesuffix(".h")),
        unit.flow,
        unit.program.clocks.per_second,
    )
    timed = (
        unit.code.edges
        or flow.delays.lines
        or any(v.live for c in flow.watch.calls for v in c.reads)
    )
    # Between two ticks, only a block that watches the time has anything to do.
    between = ["if started: until, most = clock / " + f"{per_second}, inf; run()"] * bool(
        flow.delays.live or (flow.watch.active and timed)
    )
    unit.code.define(
        "tick",
        between,
        f"""
        t = clock / {per_second}
        instant()
        clock, started = clock + {unit.period}, 1.0
        if doubt != 0.0: failed = 1.0
        """,
    )
    c, first = unit.translated(["tick"], f"{name}_state", real == "float")
    NAME = name.upper()
    init = f"void {name}_init({name}_state *state)"
    step = f"void {name}_step({name}_state *state, const {real} *inputs, {real} *outputs)"
    ports = [
        (f"{kind}[{i}]", label)
        for kind in ("inputs", "outputs")
        for i, (label, _) in enumerate(getattr(unit, kind))
    ]
    listing = "".join(f" *     {place:12} {comment(label)}\n" for place, label in ports)
    declarations = f"""\
/* A block diagram, written by ctrlsim {__version__}. Call {name}_step every {NAME}_PERIOD, with
 *
{listing} *
 * The member `failed` becomes 1 where the simulation would have stopped or raised an error.
 */

#ifndef {NAME}_H
#define {NAME}_H

#define {NAME}_INPUTS {len(unit.inputs)}
#define {NAME}_OUTPUTS {len(unit.outputs)}
#define {NAME}_PERIOD {unit.period / per_second!r}

typedef struct {{
{c.members()}}} {name}_state;

{init};

/* One tick. The first is at time 0. */
{step};

#endif
"""
    taking = "".join(
        f"    {c.member(own)} = inputs[{i}];\n" for i, (_, own) in enumerate(unit.inputs)
    )
    giving = "".join(
        f"    outputs[{i}] = {c.member(own)};\n" for i, (_, own) in enumerate(unit.outputs)
    )
    taking = taking or "    (void)inputs;\n"
    definitions = f"""\
#include "{header}"

#include <math.h>

{c.text}
{init}
{{
    {name}_state *const s = state;
{first}}}

{step}
{{
    {name}_state *const s = state;
{taking}    tick(s);
{giving}}}
"""
    return declarations, definitions
