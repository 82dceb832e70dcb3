"""The figure of ``ctrlsim stabilize --plot``: the open loop beside the closed loop."""

from __future__ import annotations

import argparse
import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ctrlsim._checks import Array, as_count
from ctrlsim.cli.destinations import FIGURES, check_file
from ctrlsim.cli.output import save_figure
from ctrlsim.errors import InputError, PlantError, SimulationError
from ctrlsim.inference.design import Design, inputs_tried
from ctrlsim.inference.law import Law, as_law
from ctrlsim.plant import Plant

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
    check_file(args, "plot", FIGURES, "a figure")
    if args.plot_steps is not None:
        as_count(args.plot_steps, "--plot-steps", at_least=2)
        if args.plot is None:
            raise InputError("--plot-steps needs --plot FILE.")


def draw(plant: Plant, design: Design, poles: list[complex], path: Path, steps: int | None) -> int:
    """Draw both loops after the same disturbance. Return the calls that this took."""
    before = plant.queries
    step, count = _horizon(plant, design, poles)
    start, count = _start(plant, design, step), steps or count
    loops = {"Open loop": as_law(None, plant)}
    if design.law is not None:
        loops[f"Closed loop ({design.verdict})"] = design.law
    runs = {title: _run(plant, law, start, step, count) for title, law in loops.items()}
    save_figure(lambda: _figure(plant, design, runs), path)
    return plant.queries - before


def _horizon(plant: Plant, design: Design, poles: list[complex]) -> tuple[float, int]:
    """Return a step and a count, for three time constants of the slower loop."""
    rates = [math.log(max(abs(z), 1e-9)) / plant.dt if plant.dt else z.real for z in poles]
    most = _MOST_STEPS_OF_MODEL if rates else _MOST_STEPS_OF_SIMULATOR
    if not rates and design.check is not None:
        rates = [design.check.decay_rate]
    duration = max((3 / abs(rate) for rate in rates if abs(rate) > 0), default=math.inf)
    if plant.dt:
        return plant.dt, int(np.clip(duration / plant.dt, _LEAST_STEPS, most))
    count = 2 * _MOST_STEPS_OF_SIMULATOR
    return (duration if math.isfinite(duration) else 10.0) / count, count


def _start(plant: Plant, design: Design, step: float) -> Array:
    """Return the state after a pulse as large as the inputs that the method found safe to try."""
    from ctrlsim.plant.integrate import integrate

    tried = inputs_tried(design)
    size = np.median(tried) if tried.any() else 1e-4 * (1 + abs(design.u_ss).max())
    # Unequal shares, since equal ones can cancel in a symmetric plant.
    u = plant.u_ss + size / np.arange(1, plant.n_inputs + 1)
    return plant(plant.x_ss, u) if plant.dt else np.asarray(integrate(plant, plant.x_ss, u, step))


def _run(plant: Plant, law: Law, start: Array, step: float, count: int) -> _Run:
    rows: list[tuple[Array, Array, float]] = []
    y_ss = plant.output(plant.x_ss, plant.u_ss)
    outputs_shown, inputs_shown = _shown(y_ss.size), _shown(plant.n_inputs)
    states = _stepped(plant, law, start) if plant.dt else _simulated(plant, law, start, step, count)
    # An unstable loop may leave the region where the simulator works.
    with suppress(PlantError), np.errstate(all="ignore"):
        for x, u in itertools.islice(states, count):
            distance = math.sqrt(plant.weights @ (x - plant.x_ss) ** 2)
            y = plant.output(x, u) - y_ss
            rows.append((y[outputs_shown], (u - plant.u_ss)[inputs_shown], distance))
            if distance > 1e6 * rows[0][2]:
                break
    if not rows:
        raise PlantError(f"{plant.name} cannot be run from the disturbed state.")
    outputs, inputs, distances = map(np.array, zip(*rows, strict=True))
    return _Run(step * np.arange(len(rows)), outputs, inputs, distances)


def _shown(count: int) -> Array:
    """Return which of so many signals to draw: all, or a few from all along a field."""
    lines = min(count, _MOST_LINES)
    return (2 * np.arange(lines) + 1) * count // (2 * lines)


def _stepped(plant: Plant, law: Law, x: Array) -> Iterator[tuple[Array, Array]]:
    z = np.zeros(law.order)
    while True:
        u, z = law.act(plant, x, z)
        yield x, u
        x = plant(x, u)


def _simulated(
    plant: Plant, law: Law, x: Array, step: float, count: int
) -> Iterator[tuple[Array, Array]]:
    from ctrlsim.cli.loops import closed_loop
    from ctrlsim.engine import simulate

    loop = closed_loop(plant, law, x)
    times = step * np.arange(count)
    # Errors count against the small distance from rest, not against the state's own size.
    moved, size = np.abs(x - plant.x_ss)[plant.weights > 0].max(), np.abs(x).max()
    rtol, atol = max(1e-4 * moved / (size or 1), 1e-12), 1e-6 * moved or 1e-12
    try:
        result = simulate(
            loop, times[-1], t_eval=times, record=["plant.x", "gain"], rtol=rtol, atol=atol
        )
    except SimulationError as error:
        if isinstance(error, KeyboardInterrupt) or error.result is None:
            raise
        result = error.result
    yield from zip(*(np.atleast_2d(result[name]).T for name in ("plant.x", "gain")), strict=True)


def _figure(plant: Plant, design: Design, runs: dict[str, _Run]) -> Figure:
    from ctrlsim.plot import style

    # The sensors get a third column, unless they are the outputs, which are drawn anyway.
    marked = design.law is not None and design.sensors is not None and design.law.y_ss is None
    width = 5 * len(runs) + 6 * marked
    fig, axes = style.figure(3, len(runs), size=(width, 7), sharex=True, squeeze=False)
    output_labels = _labels("y", plant.output_names, plant.output(plant.x_ss, plant.u_ss).size)
    input_labels = _labels("u", plant.input_names, plant.n_inputs)
    # A fixed layout draws in half the time.
    fig.set_layout_engine(None)
    fig.subplots_adjust(1.1 / width, 0.07, 4.9 * len(runs) / width, 0.9, wspace=0.25, hspace=0.18)
    if marked:
        design.plot_sensors(plant, fig.add_axes((10.7 / width, 0.25, 4.2 / width, 0.5)))
    for (outputs, inputs, distance), (title, run) in zip(axes.T, runs.items(), strict=True):
        outputs.set_title(title)
        outputs.plot(run.t, run.outputs, label=output_labels)
        held = "steps-post" if plant.dt else "default"
        inputs.plot(run.t, run.inputs, drawstyle=held, label=input_labels)
        distance.semilogy(run.t, np.where(run.distance > 0, run.distance, np.nan), color="black")
        distance.set_xlabel("time")
    for row, label in zip(axes, ("y − y_ss", "u − u_ss", "distance from x_ss"), strict=True):
        row[0].set_ylabel(label)
    for ax in axes[:2, -1]:
        ax.legend(loc="best", ncols=3, fontsize="small")
    limits = [limit for ax in axes[2] for limit in ax.get_ylim()]
    for ax in axes[2]:
        ax.set_ylim(min(limits), max(limits))
        if max(limits) > 100 * min(limits):
            # Typeset exponents and minor ticks are slow to draw.
            ax.yaxis.set_major_formatter("{x:.0e}")
            ax.minorticks_off()
    fig.suptitle(f"{plant.name}, after a pulse at the inputs", parse_math=False)
    return fig


def _labels(letter: str, names: list[str] | None, count: int) -> list[str]:
    if names is None or len(names) != count:
        return [f"{letter}[{i}]" for i in _shown(count)]
    # A dollar sign would start mathematics, and a leading underscore hide the entry.
    return [" " + names[i].replace("$", r"\$") for i in _shown(count)]
