"""Report a design, save it and judge it: the end of ``stabilize`` and ``ask``."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ctrlsim.inference import Design

OUT_HELP = "write the gain to FILE: .npz, .mat, or .c for a C99 function"


def deliver(design: Design, out: str | None) -> tuple[dict[str, object], str]:
    """Save the gain if there is one. Return the design's figures, and where the gain went."""
    if design.K is None:
        where = f"There is no gain, so {out} was not written." if out else "There is no gain."
        out = None
    elif out is None:
        where = "The gain was not saved. Add --out gain.npz to keep it."
    else:
        design.save(out)
        caution = "" if design.verdict == "verified" else f" Its verdict is {design.verdict}."
        where = f"Gain written to {out}, for u = u_ss - K (x - x_ss).{caution}"
    figures = ("method", "seed", "dt", "verdict", "reason", "queries", "check_queries", "samples")
    data = {
        "states": design.x_ss.size,
        "inputs": design.u_ss.size,
        **{name: getattr(design, name) for name in (*figures, "adjoint_calls", "check")},
        "has_gain": design.K is not None,
        "out": out,
    }
    return data, where


def status_of(design: Design) -> int:
    """Return 0 for a gain that is verified, or that the user chose not to check; else 1."""
    return 0 if design.K is not None and design.verdict in ("verified", "unchecked") else 1
