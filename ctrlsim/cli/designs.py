"""Report a design, save it and judge it: the end of ``stabilize`` and ``ask``."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ctrlsim.inference import Design

_STATUS = {"verified": 0, "unchecked": 0, "marginal": 3}
OUT_HELP = "write the gain to FILE: .npz, .mat, or .c for C99"


def deliver(design: Design, out: str | None) -> tuple[dict[str, object], str]:
    """Save the gain if there is one. Return the design's figures, and where the gain went."""
    from ctrlsim.inference.law import single_states

    if design.law is None:
        where = f"There is no gain, so {out} was not written." if out else "There is no gain."
        out = None
    elif out is None:
        where = "The gain was not saved. Add --out gain.npz to keep it."
    else:
        design.save(out)
        caution = "" if design.verdict == "verified" else f" Its verdict is {design.verdict}."
        where = f"Gain written to {out}, for u = u_ss - K (x - x_ss).{caution}"
        if design.K is None:
            header = " and its header" if out.lower().endswith(".c") else ""
            where = f"Controller written to {out}{header}.{caution}"
    figures = ("method", "seed", "dt", "verdict", "reason", "queries", "check_queries", "samples")
    data = {
        "states": design.x_ss.size,
        "inputs": design.u_ss.size,
        **{name: getattr(design, name) for name in (*figures, "adjoint_calls", "check")},
        "has_gain": design.law is not None,
        "order": None if design.law is None else design.law.order,
        "sensors": None if design.sensors is None else len(design.sensors),
        "sensor_states": None if design.sensors is None else single_states(design.sensors),
        "out": out,
    }
    return data, where


def status_of(design: Design) -> int:
    """Return the exit status. Only a verified gain, or one not to be checked, gives 0."""
    return 1 if design.law is None else _STATUS.get(design.verdict, 1)
