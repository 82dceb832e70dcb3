"""A design and a check as a few lines of text."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ctrlsim.inference.design import Check, Design


def design_report(design: Design) -> str:
    """Return what was found, what it cost, and how far it can be trusted."""
    time = f"dt = {design.dt:g}" if design.dt else "continuous time"
    spent = f"{design.queries:,} to learn, {design.check_queries:,} to check"
    if design.samples != design.queries:
        spent += f" ({design.samples:,} samples)"
    if design.adjoint_calls:
        spent += f", and {design.adjoint_calls:,} calls of the adjoint"
    gain = "none"
    if design.K is not None:
        gain = f"{design.K.shape[0]} × {design.K.shape[1]:,}, for u = u_ss − K (x − x_ss)"
    return _table(
        ("verdict", f"{design.verdict}. {design.reason}"),
        ("method", f"{design.method}, seed {design.seed}, {time}"),
        ("gain", gain),
        ("queries", spent),
        ("estimate", _estimate(design.check)),
    )


def check_report(check: Check) -> str:
    """Return a verdict with its grounds and its cost."""
    return _table(
        ("verdict", f"{check.verdict}. {check.reason}"),
        ("queries", f"{check.queries:,}"),
        ("estimate", _estimate(check)),
    )


def _estimate(check: Check | None) -> str:
    if check is None or math.isnan(check.decay_rate):
        return ""
    radius = "" if math.isnan(check.radius) else f"spectral radius {check.radius:.6g}, "
    return (
        f"{radius}{'decay' if check.decay_rate >= 0 else 'growth'} rate {abs(check.decay_rate):.3g}"
    )


def _table(*rows: tuple[str, str]) -> str:
    return "\n".join(
        textwrap.fill(text, 90, initial_indent=f"{label:<10}", subsequent_indent=" " * 10)
        for label, text in rows
        if text
    )
