"""The one style of all figures."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ctrlsim.errors import FileError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's palette, which the colour-blind can tell apart."""

INK, GREY = "#22272E", "#68707A"


def figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **subplots: Any
) -> tuple[Figure, Any]:
    """Return a figure and its axes in ctrlsim's style, without changing matplotlib's settings.

    Parameters
    ----------
    rows, columns : int
    size : (float, float), optional
        The width and height in inches.
    **subplots
        Passed on to ``pyplot.subplots``, such as ``sharex=True``.

    Returns
    -------
    (Figure, Axes or array of Axes)

    Examples
    --------
    >>> from ctrlsim import plot
    >>> fig, (upper, lower) = plot.figure(2, sharex=True)
    """
    import matplotlib.pyplot as plt

    size = size or (2.5 + 4 * columns, 1.2 + 2.3 * rows)
    fig, axes = plt.subplots(rows, columns, figsize=size, **{"layout": "constrained", **subplots})
    for ax in each(axes):
        ax.set_prop_cycle(color=COLOURS)
        ax.grid(True, color="#E8E8E8")
        ax.set_axisbelow(True)
        for side, spine in ax.spines.items():
            spine.set(edgecolor=GREY, visible=side not in ("top", "right"))
    return fig, axes


def each(axes: object) -> list[Axes]:
    """Return one axes, or any nest of them, as a list."""
    return list(np.array(axes, dtype=object).flat)


def figure_of(ax: Axes) -> Figure:
    """Return the figure that holds an axes."""
    return cast("Figure", ax.figure)


def printable(text: object) -> str:
    """Return a user's text on one line, without the characters that no font or format can show."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def save(fig: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure in the format that the name's ending says, and close it."""
    import matplotlib.pyplot as plt

    try:
        fig.savefig(path, dpi=110)
    except (OSError, ValueError) as error:
        raise FileError(f"Cannot write the figure {os.fspath(path)}: {error}") from error
    finally:
        plt.close(fig)
