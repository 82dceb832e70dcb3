"""The figure of a log beside its fitted model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ctrlsim._checks import Array, counted
from ctrlsim.plot import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SIGNALS = 6


def plot_fit(
    logged: Array,
    predicted: Array,
    U: Array,
    dt: float,
    steps: int,
    states: Sequence[str],
    inputs: Sequence[str],
) -> Figure:
    """Draw some states, each predicted for up to ``steps`` steps, above the inputs."""
    shown = np.unique(np.linspace(0, len(logged) - 1, _MOST_SIGNALS).astype(int))
    fig, axes = style.figure(len(shown) + 1, 1, size=(8, 1.7 * len(shown) + 2.2), sharex=True)
    t = np.arange(logged.shape[1] + 1) * (dt or 1)
    whole = steps >= logged.shape[1]
    label = "model" if whole or not dt else f"model, restarted every {counted(steps, 'step')}"
    for ax, i in zip(axes, shown, strict=False):
        ax.plot(t[1:], logged[i], ".", color="#888888", markersize=3, label="log")
        ax.plot(t[1:], predicted[i], color=style.COLOURS[0], label=label)
        name = states[i] if states else f"x[{i}]"
        ax.set_ylabel(name if dt else f"rate of {name}", parse_math=False)
    for j, u in enumerate(U[:_MOST_SIGNALS]):
        axes[-1].step(t[:-1], u, where="post", label=" " + inputs[j] if inputs else f"u[{j}]")
    axes[-1].set(xlabel="time" if dt else "sample", ylabel="inputs")
    axes[0].legend(ncols=2)
    for text in axes[-1].legend(ncols=3).get_texts():
        text.set_parse_math(False)
    return fig
