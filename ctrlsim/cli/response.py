"""The figure of ``ctrlsim stabilize --plot``: the open loop beside the closed loop."""

from __future__ import annotations

import argparse
import math
from typing import Any, NamedTuple

import numpy as np

from ctrlsim._checks import Array, as_count
from ctrlsim.errors import InputError, PlantError
from ctrlsim.inference import Design
from ctrlsim.io.archive import suffix_of
from ctrlsim.io.atomic import atomic_write, check_writable
from ctrlsim.plant import Plant

_FORMATS = (".png", ".svg", ".pdf", ".jpg")
# A simulator without matrices may be expensive, so its figure is kept short.
_MOST_STEPS_OF_MODEL, _MOST_STEPS_OF_SIMULATOR = 2000, 100
_LEAST_STEPS = 30
_MOST_LINES = 6


class _Run(NamedTuple):
    t: Array
    outputs: Array
    inputs: Array
    distance: Array


def check_arguments(args: argparse.Namespace) -> None:
    """Find a figure that cannot be written, before any query is spent."""
    if args.plot is not None:
        suffix_of(args.plot, _FORMATS, "a figure")
        check_writable(args.plot)
    if args.plot_steps is not None:
        as_count(args.plot_steps, "--plot-steps", at_least=2)
        if args.plot is None:
            raise InputError("--plot-steps needs --plot FILE.")


def draw(plant: Plant, design: Design, truth: dict[str, Any], path: str, steps: int | None) -> int:
    """Draw both loops after the same pulse at the inputs. Return the calls that this took."""
    before = plant.queries
    step, count = _horizon(plant, design, truth)
    start = _advance(plant, plant.x_ss, plant.u_ss + _pulse(design), step)
    runs = {"Open loop": _run(plant, None, start, step, steps or count)}
    if design.K is not None:
        runs[f"Closed loop ({design.verdict})"] = _run(plant, design.K, start, step, steps or count)
    _figure(plant, runs, path)
    return plant.queries - before


def _horizon(plant: Plant, design: Design, truth: dict[str, Any]) -> tuple[float, int]:
    """Return a step and a count, for three time constants of the slower loop."""
    rates = [
        math.log(max(loop["modulus"], 1e-9)) / plant.dt if plant.dt else loop["real"]
        for loop in (truth["open_loop"], truth["closed_loop"])
        if loop
    ]
    most = _MOST_STEPS_OF_MODEL if rates else _MOST_STEPS_OF_SIMULATOR
    if not rates and design.check is not None:
        rates = [design.check.decay_rate]
    duration = max((3 / abs(rate) for rate in rates if abs(rate) > 0), default=math.inf)
    if plant.dt:
        return plant.dt, int(np.clip(duration / plant.dt, _LEAST_STEPS, most))
    count = 2 * _MOST_STEPS_OF_SIMULATOR
    return (duration if math.isfinite(duration) else 10.0) / count, count


def _pulse(design: Design) -> Array:
    """Return an input as large as those that the method found safe to try."""
    tried = np.empty(0) if design._subspace is None else np.abs(design._subspace.U)
    size = np.median(tried[tried > 0]) if tried.any() else 1e-3 * (1 + abs(design.u_ss).max())
    # Unequal shares, since equal ones can cancel in a symmetric plant.
    return size / np.arange(1, design.u_ss.size + 1)


def _advance(plant: Plant, x: Array, u: Array, step: float) -> Array:
    if plant.dt:
        return plant(x, u)
    from ctrlsim.plant.integrate import integrate

    return np.asarray(integrate(plant, x, u, step))


def _run(plant: Plant, K: Array | None, start: Array, step: float, count: int) -> _Run:
    def control(x: Array) -> Array:
        return plant.u_ss if K is None else plant.u_ss - K @ (x - plant.x_ss)

    def distance(x: Array) -> float:
        return math.sqrt(plant.weights @ (x - plant.x_ss) ** 2)

    x, rows = start, []
    for _ in range(count):
        u = control(x)
        rows.append((np.array(plant.output(x, u)[:_MOST_LINES]), u[:_MOST_LINES], distance(x)))
        if rows[-1][2] > 1e6 * rows[0][2]:
            break
        try:
            with np.errstate(all="ignore"):
                x = _advance(plant, x, u, step)
        except PlantError:
            break  # An unstable loop may leave the region where the simulator works.
    outputs, inputs, distances = map(np.array, zip(*rows, strict=True))
    return _Run(step * np.arange(len(rows)), outputs, inputs, distances)


def _figure(plant: Plant, runs: dict[str, _Run], path: str) -> None:
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    from ctrlsim.plot import style

    fig, axes = style.figure(3, len(runs), size=(5 * len(runs), 7), sharex=True, squeeze=False)
    # A fixed layout draws in half the time.
    fig.set_layout_engine(None)
    fig.subplots_adjust(0.19 / len(runs), 0.07, 0.98, 0.9, wspace=0.22, hspace=0.18)
    for (outputs, inputs, distance), (title, run) in zip(axes.T, runs.items(), strict=True):
        outputs.set_title(title)
        outputs.plot(run.t, run.outputs, label=_labels("y", run.outputs))
        held = "steps-post" if plant.dt else "default"
        inputs.plot(run.t, run.inputs, drawstyle=held, label=_labels("u", run.inputs))
        distance.semilogy(run.t, np.where(run.distance > 0, run.distance, np.nan), color="black")
        distance.set_xlabel("time")
    for row, label in zip(axes, ("outputs", "inputs", "distance from x_ss"), strict=True):
        row[0].set_ylabel(label)
    for ax in axes[:2, -1]:
        ax.legend(loc="upper right", ncols=3, fontsize="small")
    limits = [limit for ax in axes[2] for limit in ax.get_ylim()]
    for ax in axes[2]:
        ax.set_ylim(min(limits), max(limits))
    fig.suptitle(f"{plant.name}, after a pulse at the inputs", parse_math=False)
    with atomic_write(path) as file:
        fig.savefig(file, format=suffix_of(path, _FORMATS, "a figure")[1:], dpi=110)
    pyplot.close(fig)


def _labels(letter: str, signals: Array) -> list[str]:
    return [f"{letter}[{i}]" for i in range(signals.shape[1])]
