"""A design's sensors on its plant's picture."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.findings import Subspace
from ctrlsim.inference.law import single_states
from ctrlsim.numerics.stability import growth
from ctrlsim.plant import Plant
from ctrlsim.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABEL = (0.08, 0.1)
"""A label's width and height, as shares of the axes."""


def plot_sensors(plant: Plant, sensors: Array, data: Subspace | None, ax: Axes | None) -> Axes:
    """Draw the least stable mode, and number each sensor at the middle of what it reads."""
    weights = np.abs(sensors) / (np.abs(sensors).sum(axis=1, keepdims=True) + 1e-300)
    if plant.picture is not None and plant.places is None:
        # The picture alone knows where its states are, so it draws the sensors as a state.
        ax = plant.plot_state(weights.sum(axis=0), ax)
        ax.set_title("What the sensors read")
        return ax
    shown = plant.x_ss if data is None else _least_stable(data, plant.dt)
    ax = plant.plot_state(shown, ax)
    ax.set_title(f"Sensors, on the {'steady state' if data is None else 'least stable mode'}")
    places = np.column_stack([np.arange(shown.size), shown])
    if plant.picture is not None and plant.places is not None:
        places = plant.places
    states = single_states(sensors)
    labels: list[tuple[Array, float, float, list[str]]] = []
    for i, row in enumerate(weights):
        x, y = row[row > 0] @ places[row > 0]
        if row.any() and np.isfinite(x):
            spot = np.nan_to_num(_on_axes(ax, x, y))
            name = f"y[{i}]" if states is None else f"x[{states[i]}]"
            # Sensors whose labels would overlap share one.
            near = [names for at, *_, names in labels if names and (abs(spot - at) < _LABEL).all()]
            if near:
                near[0].append(name)
            labels.append((spot, x, y, [] if near else [name]))
    for _, x, y, names in labels:
        _mark(ax, x, y, ", ".join(names))
    return ax


def _least_stable(data: Subspace, dt: float) -> Array:
    values, vectors = np.linalg.eig(data.Y @ np.linalg.pinv(data.X))
    mode = data.V @ vectors[:, np.argmax(growth(values, dt))]
    return (mode / mode[np.abs(mode).argmax()]).real


def _on_axes(ax: Axes, x: float, y: float) -> Array:
    return np.array([x / np.ptp(ax.get_xlim()), y / np.ptp(ax.get_ylim())])


def _mark(ax: Axes, x: float, y: float, label: str) -> None:
    if np.isnan(y):
        ax.axvline(x, color=style.INK, linestyle=":", linewidth=1)
        y = float(np.dot(ax.get_ylim(), [0.8, 0.2]))
    else:
        ax.plot(x, y, "o", color="white", markeredgecolor=style.INK, zorder=5, clip_on=False)
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
    ax.annotate(label, (x, y), (-4, 8), textcoords="offset points", size="small", bbox=box)
