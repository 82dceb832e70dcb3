"""A state feedback as one C99 source file."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable

from ctrlsim._checks import Array


def feedback_source(name: str, K: Array, x_ss: Array, u_ss: Array, notes: Iterable[str]) -> str:
    """Return the source of ``void <name>_control(const double x[], double u[])``.

    The file includes no header, allocates nothing and keeps no state. ``notes`` go into its
    opening comment.
    """
    name = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
    name = name if name[:1].isalpha() else f"gain_{name}".rstrip("_")
    states, inputs = f"{name.upper()}_STATES", f"{name.upper()}_INPUTS"
    signature = f"void {name}_control(const double x[{states}], double u[{inputs}])"
    lines = [line for note in notes for line in textwrap.wrap(_comment(note), 94)]
    comment = "".join(f" * {line}\n" for line in lines)
    rows = ",\n".join(f"    {{\n{_numbers(row, 8)}\n    }}" for row in K)
    return f"""\
/* The state feedback u = u_ss - K (x - x_ss), written by ctrlsim.
 *
{comment} */

#define {states} {x_ss.size}
#define {inputs} {u_ss.size}

/* x and u must not overlap. */
{signature};

static const double {name}_x_ss[{states}] = {{
{_numbers(x_ss, 4)}
}};

static const double {name}_u_ss[{inputs}] = {{
{_numbers(u_ss, 4)}
}};

static const double {name}_K[{inputs}][{states}] = {{
{rows}
}};

{signature}
{{
    for (long i = 0; i < {inputs}; i++) {{
        double feedback = 0.0;
        for (long j = 0; j < {states}; j++) {{
            feedback += {name}_K[i][j] * (x[j] - {name}_x_ss[j]);
        }}
        u[i] = {name}_u_ss[i] - feedback;
    }}
}}
"""


def _numbers(values: Array, indent: int) -> str:
    # repr gives the shortest digits that a compiler turns back into the same double.
    words = [repr(value) for value in values.astype(float).tolist()]
    return ",\n".join(" " * indent + ", ".join(words[i : i + 4]) for i in range(0, len(words), 4))


def _comment(text: str) -> str:
    """Keep text from ending its comment, also by a trigraph or a joined line."""
    plain = re.sub(r"[^ -~]|\\", "?", " ".join(text.split()))
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain)
