"""A state feedback, or a controller on sensors, as C99."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.errors import FileError


def feedback_source(name: str, K: Array, x_ss: Array, u_ss: Array, notes: Iterable[str]) -> str:
    """Return the source of ``void <name>_control(const double x[], double u[])``.

    The file includes no header, allocates nothing and keeps no state. ``notes`` go into its
    opening comment.
    """
    name = identifier(name)
    states, inputs = f"{name.upper()}_STATES", f"{name.upper()}_INPUTS"
    signature = f"void {name}_control(const double x[{states}], double u[{inputs}])"
    return f"""\
/* The state feedback u = u_ss - K (x - x_ss), written by ctrlsim.
 *
{_paragraphs(notes)} */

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
{_rows(K)}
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


def controller_source(
    header: str,
    matrices: tuple[Array, Array, Array, Array],
    y_ss: Array,
    u_ss: Array,
    dt: float,
    notes: Iterable[str],
) -> tuple[str, str]:
    """Return the text of ``header`` and of its source, for a sampled controller ``(A, B, C, D)``.

    The interface is that of `export`. Nothing is allocated, and the caller holds the state.
    """
    require_header_name(header)
    name = identifier(header.removesuffix(".h"))
    NAME, (A, B, C, D) = name.upper(), matrices
    M = np.block([[A, B], [C, D]])
    if not len(A):  # C has no empty arrays.
        M = np.pad(M, ((1, 0), (1, 0)))
    init = f"void {name}_init({name}_state *state)"
    step = f"void {name}_step({name}_state *state, const double *inputs, double *outputs)"
    declarations = f"""\
/* A linear controller from sensors y to the plant's inputs u, written by ctrlsim:
 *
 *     u = u_ss + C z + D (y - y_ss),    z <- A z + B (y - y_ss)
 *
{_paragraphs(notes)} */

#ifndef {NAME}_H
#define {NAME}_H

#define {NAME}_STATES {len(A) or 1}
#define {NAME}_INPUTS {y_ss.size}
#define {NAME}_OUTPUTS {u_ss.size}
#define {NAME}_PERIOD {float(dt)!r}

typedef struct {{
    double z[{NAME}_STATES];
}} {name}_state;

{init};

/* One tick: inputs holds the sensors' readings y, and outputs takes u. */
{step};

#endif
"""
    definitions = f"""\
#include "{header}"

static const double y_ss[{NAME}_INPUTS] = {{
{_numbers(y_ss, 4)}
}};

static const double u_ss[{NAME}_OUTPUTS] = {{
{_numbers(u_ss, 4)}
}};

/* [A B; C D] */
static const double M[{NAME}_STATES + {NAME}_OUTPUTS][{NAME}_STATES + {NAME}_INPUTS] = {{
{_rows(M)}
}};

{init}
{{
    for (int i = 0; i < {NAME}_STATES; i++) {{
        state->z[i] = 0.0;
    }}
}}

{step}
{{
    double now[{NAME}_STATES + {NAME}_INPUTS];
    for (int j = 0; j < {NAME}_STATES; j++) {{
        now[j] = state->z[j];
    }}
    for (int j = 0; j < {NAME}_INPUTS; j++) {{
        now[{NAME}_STATES + j] = inputs[j] - y_ss[j];
    }}
    for (int i = 0; i < {NAME}_STATES + {NAME}_OUTPUTS; i++) {{
        double sum = 0.0;
        for (int j = 0; j < {NAME}_STATES + {NAME}_INPUTS; j++) {{
            sum += M[i][j] * now[j];
        }}
        if (i < {NAME}_STATES) {{
            state->z[i] = sum;
        }} else {{
            outputs[i - {NAME}_STATES] = u_ss[i - {NAME}_STATES] + sum;
        }}
    }}
}}
"""
    return declarations, definitions


def require_header_name(header: str) -> None:
    """Refuse a name that ``#include`` could not take."""
    if re.search(r"""[^ -~]|["'\\]|\?\?""", header):
        raise FileError(f"C cannot include a header named {header!r}. Choose a plainer name.")


def identifier(name: str) -> str:
    """Return a file's name as one that C takes."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
    return name if name[:1].isalpha() else f"gain_{name}".rstrip("_")


def _paragraphs(notes: Iterable[str]) -> str:
    return "".join(f" * {line}\n" for note in notes for line in textwrap.wrap(comment(note), 94))


def _rows(matrix: Array) -> str:
    return ",\n".join(f"    {{\n{_numbers(row, 8)}\n    }}" for row in matrix)


def _numbers(values: Array, indent: int) -> str:
    # repr gives the shortest digits that a compiler turns back into the same double.
    words = [repr(value) for value in values.astype(float).tolist()]
    return ",\n".join(" " * indent + ", ".join(words[i : i + 4]) for i in range(0, len(words), 4))


def comment(text: str) -> str:
    """Keep text from ending its comment, also by a trigraph or a joined line."""
    plain = re.sub(r"[^ -~]|\\", "?", " ".join(text.split()))
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain)
