"""The one style of all figures."""

from __future__ import annotations

import os
from typing import Any

from ctrlsim.errors import FileError

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's palette, which the colour-blind can tell apart."""

INK, GREY = "#22272E", "#68707A"


def figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **subplots: Any
) -> tuple[Any, Any]:
    """Return a figure and its axes in ctrlsim's style, without changing matplotlib's settings.

    Parameters
    ----------
    rows, columns : int
    size : (float, float), optional
        The width and height in inches.
    **subplots
        Passed on to ``pyplot.subplots``, such as ``sharex=True``.
    """
    import matplotlib.pyplot as plt
    from cycler import cycler

    style: Any = {
        "axes.prop_cycle": cycler(color=COLOURS),
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.edgecolor": GREY,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "grid.color": "#E8E8E8",
    }
    size = size or (2.5 + 4 * columns, 1.2 + 2.3 * rows)
    with plt.rc_context(style):
        return plt.subplots(rows, columns, figsize=size, **{"layout": "constrained", **subplots})


def printable(text: object) -> str:
    """Return a user's text on one line, without the characters that no font or format can show."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def save(fig: Any, path: str | os.PathLike[str]) -> None:
    """Write a figure in the format that the name's ending says, and close it."""
    import matplotlib.pyplot as plt

    try:
        fig.savefig(path, dpi=110)
    except (OSError, ValueError) as error:
        raise FileError(f"Cannot write the figure {os.fspath(path)}: {error}") from error
    finally:
        plt.close(fig)
