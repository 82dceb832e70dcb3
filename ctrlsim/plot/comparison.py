"""The figure of a comparison: eigenvalues, and the nonlinear runs side by side."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrlsim.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_comparison(comparison: Any) -> Figure:
    """Draw a comparison, and return the matplotlib figure."""
    fig, (spectrum, distance, effort) = style.figure(1, 3, size=(11, 3.9))
    dt = comparison.dt
    first, *gains, last = (row for row in comparison.rows if row.run is not None)
    looks = [
        ("#888888", "x", "-"),
        *zip(cycle(style.COLOURS[:-1]), cycle("os^vD"), "-" * len(gains)),
    ]
    lines = []
    for row, (colour, marker, dashes) in zip(
        (first, *gains, last), (*looks, ("black", "+", "--")), strict=True
    ):
        run = row.run
        # As rates, the eigenvalues of a finely sampled plant do not crowd at 1.
        rates = np.log(row.poles[row.poles != 0]) / dt if dt else row.poles
        rates = np.r_[rates, rates.conj()]  # the list may end in the middle of a pair
        spectrum.plot(rates.real, rates.imag, marker, color=colour, fillstyle="none", markersize=8)
        shown = np.where(run.distance > 0, run.distance, np.nan)
        lines += distance.semilogy(run.t, shown, dashes, color=colour)
        if row is not first:
            size, held = np.abs(run.inputs).max(axis=0), "steps-post" if dt else "default"
            effort.plot(run.t, size, dashes, color=colour, drawstyle=held)

    spectrum.axvline(0, color="black", linewidth=0.8)
    name = "log(λ) / dt" if dt else "λ"
    spectrum.set(title="Least stable eigenvalues", xlabel=f"Re {name}", ylabel=f"Im {name}")
    distance.set(title="Nonlinear plant", xlabel="time", ylabel="distance from the steady state")
    effort.set(title="Input", xlabel="time", ylabel="largest |u − u_ss|")
    if any(row.peak_input > 0 for row in (*gains, last)):
        effort.set_yscale("log", nonpositive="mask")
    for ax in (distance, effort):
        _limit_range(ax)

    from matplotlib.lines import Line2D

    handles = [
        Line2D(
            [],
            [],
            color=line.get_color(),
            ls=line.get_ls(),
            marker=dots.get_marker(),
            fillstyle="none",
        )
        for line, dots in zip(lines, spectrum.lines, strict=False)
    ]
    labels = [f"{row.name}: {row.outcome}" for row in (first, *gains, last)]
    legend = fig.legend(
        handles, labels, loc="outside lower center", ncols=min(len(labels), 5), frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    fig.suptitle(comparison.plant, parse_math=False)
    return fig


def _limit_range(ax: Axes) -> None:
    """Keep a run that blows up, or sinks to rounding, from flattening the others."""
    starts = [np.nanmax(np.asarray(line.get_ydata())[:3]) for line in ax.lines]
    start = max(starts, default=0)
    if ax.get_yscale() == "log" and start > 0:
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, 1e-7 * start), min(high, 1e4 * start))
