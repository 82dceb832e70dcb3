"""The figures of ``ctrlsim reproduce``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ctrlsim.cli.reproduce.experiments import METHODS, TOLERANCES, build
from ctrlsim.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ctrlsim.cli.reproduce.experiments import Record
    from ctrlsim.plant import Plant

_CURVES = {
    "projection_error": "share of the answer that was new",
    "gain_change": "relative change of the gain",
    "distance": "distance from x_ss, to its peak",
}


def draw_queries(rows: Sequence[Record], limit: int) -> Figure:
    """Draw the median of the queries needed as bars, with each seed and the paper's figure."""
    labels = list(dict.fromkeys(row["label"] for row in rows))
    fig, ax = style.figure(size=(3 + 1.4 * len(labels), 4))
    beyond, legend = 1.4 * limit, {}
    for row in rows:
        k = list(METHODS).index(row["method"])
        x, median = labels.index(row["label"]) + 0.27 * (k - 1), row["median_needed"]
        bar = ax.bar(
            x, median or beyond, 0.25, color=style.COLOURS[k], alpha=0.8 if median else 0.3
        )
        if median:
            legend[METHODS[row["method"]]] = bar
        needed = [n or beyond for n in row["needed"]]
        spread = np.linspace(-0.08, 0.08, len(needed) + 2)[1:-1]
        (dots,) = ax.plot(x + spread, needed, ".", color="0.25", markersize=3)
        paper = min(row["paper"] or beyond, beyond)
        (mark,) = ax.plot([x - 0.125, x + 0.125], [paper, paper], color="black", linewidth=2.5)
    if rows:
        legend |= {"one seed": dots, "the paper": mark}
    ticks = [n for n in (3, 10, 30, 100, 300) if n <= limit]
    ax.set(yscale="log", ylim=(2, 1.15 * beyond), ylabel="queries needed")
    ax.set_yticks([*ticks, beyond], [*map(str, ticks), "more"])
    ax.set_yticks([], minor=True)
    ax.set_xticks(range(len(labels)), [label.replace(" (", "\n(") for label in labels])
    ax.grid(False, axis="x")
    fig.legend(legend.values(), legend, loc="outside upper center", ncols=5, frameon=False)
    return fig


def draw_runs(outcome: Record, name: str, label: str, continuous: bool) -> Figure:
    """Draw the outputs without and with ICI's gain, and below them the field if there is one."""
    plant, facts = build(name, continuous), outcome["facts"]
    field = _space_time if name == "tubular_reactor" else _last_state if "wake" in name else None
    fig, axes = style.figure(1 + bool(field), 2, size=(10, 5.2 if field else 3.4), squeeze=False)
    spent = f"{facts['samples']} samples" if continuous else f"{facts['queries']} queries"
    titles = ("uncontrolled", f"ICI, {spent}" + ("" if facts["stable"] else ": not stable"))
    for column, loop, title in zip(axes.T, outcome["loops"], titles, strict=True):
        deviation = loop["y"] - plant.output(plant.x_ss, plant.u_ss)[:, None]
        # The last steps before an overflow would flatten all that came before.
        shown = np.abs(deviation).max(axis=0) < 1e3 if loop["blew_up"] else slice(None)
        column[0].plot(loop["t"][shown], deviation[:7, shown].T, linewidth=1.2)
        column[0].set(title=title + (": blows up" if loop["blew_up"] else ""), xlabel="time")
        if field and not loop["blew_up"]:
            field(column[1], plant, loop, outcome["loops"])
    axes[0, 0].set_ylabel("outputs, from their steady values")
    fig.suptitle(f"{label}, {'continuous' if continuous else 'discrete'} time")
    return fig


def draw_convergence(outcome: Record, label: str) -> Figure:
    """Draw ICI's history for each tolerance."""
    fig, axes = style.figure(1, 2, size=(10, 3.6), sharey=True)
    for ax, (name, history) in zip(axes, outcome["histories"].items(), strict=True):
        queries = [step.queries for step in history]
        for curve, meaning in _CURVES.items():
            values = np.array([getattr(step, curve) for step in history])
            values = values / np.nanmax(values) if curve == "distance" else values
            ax.semilogy(queries, np.where(values > 0, values, np.nan), label=meaning)
        for step in history:
            if step.event == "reproject":
                ax.axvspan(step.queries - 0.5, step.queries + 0.5, color="0.9", linewidth=0)
        title = f"{name} tolerance {TOLERANCES[name]:g}: {history[-1].dimension} dimensions"
        ax.set(title=title, xlabel="queries")
    fig.suptitle(label)
    fig.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return fig


def _space_time(ax: Axes, plant: Plant, loop: Record, loops: Sequence[Record]) -> None:
    half = plant.n_states // 2
    low, high = loops[0]["x"][half:].min(), loops[0]["x"][half:].max()
    extent = (0, loop["t"][-1], 0, 1)
    image = ax.imshow(
        loop["x"][half:], origin="lower", aspect="auto", extent=extent, vmin=low, vmax=high
    )
    ax.set(xlabel="time", ylabel="position along the reactor")
    ax.grid(False)
    if loop is loops[-1]:
        ax.figure.colorbar(image, ax=ax, label="temperature")


def _last_state(ax: Axes, plant: Plant, loop: Record, loops: Sequence[Record]) -> None:
    plant.plot_state(loop["x"][:, -1], ax)
    ax.set_title(f"at t = {loop['t'][-1]:g}")
