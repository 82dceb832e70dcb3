"""What a drawing says of a block beside its name: its kind, and the parameters that define it."""

from __future__ import annotations

from numbers import Real
from typing import Any, NamedTuple, SupportsFloat

import numpy as np

from ctrlsim._checks import Array, counted
from ctrlsim.plot.style import printable

_POWERS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_LONGEST_POLYNOMIAL = 30
_SHOWN = {
    "Constant": "value",
    "Delay": "time",
    "Gain": "k",
    "LowPass": "omega",
    "Notch": "omega",
    "Quantizer": "step",
    "RateLimit": "rise",
    "Select": "index",
}
_RANGES = ("DeadZone", "Relay", "Saturation")


class Caption(NamedTuple):
    """A block's lines of text. In a ``fraction``, the first stands over the second."""

    lines: tuple[str, ...]
    fraction: bool = False


def kind_of(block: object) -> str:
    """Return the name of a block's class if it is one of ctrlsim's own, and else nothing."""
    return type(block).__name__ if type(block).__module__.startswith("ctrlsim.") else ""


def is_subsystem(block: object) -> bool:
    """Say whether a block has a diagram inside."""
    return hasattr(getattr(block, "diagram", None), "wires")


def is_sampled(block: object) -> bool:
    """Say whether a block runs on a clock. With ``dt=None`` it takes another block's."""
    return getattr(block, "dt", 0) != 0


def caption(block: Any) -> Caption:
    """Return what to write under a block's name."""
    kind, dt = kind_of(block), getattr(block, "dt", 0)
    clock = (f"dt = {_number(dt)}",) if dt and isinstance(dt, Real) else ()
    if is_subsystem(block):
        return Caption((counted(len(block.diagram.blocks), "block"),))
    if kind == "Integrator":
        return Caption(("1", "s"), fraction=True)
    if kind == "TransferFunction":
        parts = tuple(_polynomial(p, "z" if dt else "s") for p in (block.num, block.den))
        if all(0 < len(part) <= _LONGEST_POLYNOMIAL for part in parts):
            return Caption(parts + clock, fraction=True)
    if kind == "PlantBlock":
        return Caption((counted(block.plant.n_states, "state"), *clock))
    if kind in ("LinearSystem", "NonlinearSystem"):
        return Caption(("python-control", counted(block.system.nstates, "state"), *clock))
    title = printable(type(block).__name__)
    if kind in _SHOWN and isinstance(value := getattr(block, _SHOWN[kind], None), Real):
        title += f" {_number(value)}"
    if kind in _RANGES and all(isinstance(v, Real) for v in (block.lower, block.upper)):
        return Caption((title, f"{_number(block.lower)} to {_number(block.upper)}"))
    return Caption((title, *clock))


def _number(value: SupportsFloat) -> str:
    return f"{float(value):.4g}".replace("-", "−")


def _polynomial(coefficients: Array, variable: str) -> str:
    """Return a polynomial as text, or nothing if the coefficients are not those of just one."""
    coefficients = np.atleast_1d(coefficients)
    if coefficients.ndim > 1:
        return ""
    text = ""
    for power, value in zip(range(len(coefficients))[::-1], coefficients, strict=True):
        if value:
            sign = (" − " if value < 0 else " + ") if text else "−" * bool(value < 0)
            factor = "" if abs(value) == 1 and power else _number(abs(value))
            exponent = str(power).translate(_POWERS) * (power > 1)
            text += sign + factor + variable * (power > 0) + exponent
    return text or "0"
