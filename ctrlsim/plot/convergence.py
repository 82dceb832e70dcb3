"""How a design came about, query by query."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrlsim.plot import style
from ctrlsim.plot.views import Learned, Progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CURVES = (
    ("projection_error", "share of the answer that was new", "o"),
    ("gain_change", "relative change of the gain", "s"),
    ("distance", "distance from the steady state", "^"),
)


def plot_convergence(design: Learned) -> Figure:
    """Draw the learning and, beside it, the check. Return the figure."""
    learning = [step for step in design.history if step.event != "check"]
    checking = [step for step in design.history if step.event == "check"]
    fig, axes = style.figure(
        1, 1 + bool(checking), size=(5.0 + 4.5 * bool(checking), 3.8), squeeze=False
    )
    left = axes[0, 0]
    for name, label, marker in _CURVES:
        _curve(left, learning, name, marker=marker, markersize=4, label=label)
    again = [step.queries for step in learning if step.event == "reproject"]
    for i, queries in enumerate(again):
        left.axvline(queries, color="0.8", zorder=0, label=None if i else "samples taken again")
    left.set(title=f"Learning: {design.method}", xlabel="queries", yscale="log")
    if checking:
        right = axes[0, 1]
        _checks(left, right, design.history)
        if design.check is not None:
            allowed = design.check.failure_probability
            right.axhline(
                allowed, color=style.COLOURS[1], linestyle="--", label="needed for a verdict"
            )
        right.set(title=f"Check: {design.verdict}", xlabel="queries", yscale="log")
        right.set_ylabel("chance that an unstable loop passes")
    for ax in axes[0]:
        ax.xaxis.get_major_locator().set_params(integer=True)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(frameon=False)
    return fig


def _checks(left: Axes, right: Axes, history: Sequence[Progress]) -> None:
    """Draw each check's bound as a line of its own, and shade those that broke off the learning."""
    stretches = [list(steps) for _, steps in groupby(history, lambda step: step.event == "check")]
    for i, steps in enumerate(steps for steps in stretches if steps[0].event == "check"):
        queries = np.array([step.queries for step in steps])
        bounds = np.fmin([step.bound for step in steps], 1)
        right.plot(
            queries, bounds, ".-", color=style.COLOURS[0], label=None if i else "at most, so far"
        )
        if steps is not stretches[-1]:
            left.axvspan(
                queries[0],
                queries[-1],
                color="0.93",
                zorder=0,
                label=None if i else "a check that did not pass",
            )


def _curve(ax: Axes, steps: Sequence[Progress], name: str, **look: Any) -> None:
    values = np.array([getattr(step, name) for step in steps], dtype=float)
    values[~(np.isfinite(values) & (values > 0))] = np.nan
    if np.isfinite(values).any():
        ax.plot([step.queries for step in steps], values, **look)
