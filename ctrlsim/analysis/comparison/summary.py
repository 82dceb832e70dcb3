"""A comparison's figures, as text, HTML, CSV, JSON and a picture."""

from __future__ import annotations

import csv
import html
import io
import json
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrlsim._checks import Array, counted, suggest
from ctrlsim.analysis.comparison.trial import Trial
from ctrlsim.analysis.lq.problem import Regulator
from ctrlsim.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = (".csv", ".json")
_FORMAT_VERSION = 1
_HEADINGS = {
    "name": "gain",
    "stable": "stable",
    "decay_rate": "decay rate",
    "cost": "cost",
    "cost_ratio": "cost / LQR",
    "peak_input": "peak input",
    "disk_margin": "disk margin",
    "queries": "queries",
    "check_queries": "to check",
    "outcome": "nonlinear run",
}
_WITH_SENSORS = {"order": "order", "noise_cost": "cost of noise"}


@dataclass(frozen=True, eq=False)
class Row:
    """One loop of a comparison. A figure that it does not have is NaN or None.

    Attributes
    ----------
    name : str
    stable : bool
        Whether the linearised loop is.
    decay_rate : float
        Of the least stable eigenvalue, per unit of time; negative if it grows.
    cost, cost_ratio : float
        The cost of a unit impulse on an input, summed over the inputs; and its ratio to LQR's.
    peak_input : float
        The largest ``|u − u_ss|`` in the nonlinear run.
    disk_margin : float
        From 0 to 2. With the margin α, all inputs' gains may change at once by factors between
        (2 − α) / (2 + α) and its inverse, or their phases by 2 arctan(α / 2).
    queries, check_queries : int or None
        A design's calls of the plant. For LQR, those of a finite-difference Jacobian.
    outcome : str
        Of the nonlinear run: "recovers", "decays", "does not settle", "leaves", "diverges" or
        "undecided"; "no gain" for a design that has none.
    K, poles : ndarray
        The gain, and the six least stable eigenvalues.
    run : object
        The nonlinear run: ``t``, ``distance`` from the steady state, and ``inputs`` less ``u_ss``.
    order : int or None
        The states of a controller on sensors.
    noise_cost : float
        What the sensors' noise adds to ``cost``.
    """

    name: str
    stable: bool = False
    decay_rate: float = math.nan
    cost: float = math.nan
    cost_ratio: float = math.nan
    peak_input: float = math.nan
    disk_margin: float = math.nan
    queries: int | None = None
    check_queries: int | None = None
    outcome: str = "no gain"
    K: Array | None = field(default=None, repr=False)
    poles: Array = field(default_factory=lambda: np.zeros(0, complex), repr=False)
    run: Trial | None = field(default=None, repr=False)
    order: int | None = None
    noise_cost: float = math.nan


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Gains beside the open loop and LQR. ``comparison["LQR"]`` is the `Row` of that name.

    Attributes
    ----------
    plant : str
        The plant's name.
    dt : float
    rows : tuple of Row
    lqr : Regulator
    noise : float
        The size of each sensor's noise, beside the unit impulses on the inputs.
    """

    plant: str
    dt: float
    rows: tuple[Row, ...]
    lqr: Regulator
    noise: float = math.nan

    def __getitem__(self, name: str) -> Row:
        for row in self.rows:
            if row.name == name:
                return row
        raise InputError(f"There is no row {name!r}. {suggest(name, (r.name for r in self.rows))}")

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def to_dict(self) -> dict[str, Any]:
        """Return the figures in JSON's types, with None for one that is infinite or missing."""
        rows = [
            {key: _finite(getattr(row, key)) for key in self._headings()}
            | {"poles": [{"real": z.real, "imag": z.imag} for z in row.poles.tolist()]}
            for row in self.rows
        ]
        lqr = {"method": self.lqr.method, "residual": float(self.lqr.residual)}
        head = {"format": _FORMAT_VERSION, "plant": self.plant, "dt": self.dt}
        return head | {"lqr": lqr, "rows": rows}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table to a ``.csv`` or ``.json`` file."""
        from ctrlsim.io.archive import suffix_of
        from ctrlsim.io.atomic import atomic_write

        text = io.StringIO()
        if suffix_of(path, FORMATS, "a comparison") == ".json":
            json.dump(self.to_dict(), text, indent=2)
        else:
            writer = csv.writer(text, lineterminator="\n")
            writer.writerow(self._headings())
            for row in self.rows:
                # A spreadsheet would run a name such as "=A1" as a formula.
                name = f"'{row.name}" if row.name.startswith(tuple("=+-@\t\r")) else row.name
                writer.writerow([name, *(getattr(row, key) for key in list(self._headings())[1:])])
        with atomic_write(path) as file:
            file.write(text.getvalue().encode())

    def plot(self) -> Figure:
        """Draw the eigenvalues and the nonlinear runs, and return the matplotlib figure."""
        from ctrlsim.plot.comparison import plot_comparison

        return plot_comparison(self)

    def __repr__(self) -> str:
        lines = self._cells()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        sides = "<<" + ">" * (len(widths) - 3) + "<"
        rows = (zip(line, sides, widths, strict=True) for line in lines)
        table = ["  ".join(f"{cell:{side}{n}}" for cell, side, n in row).rstrip() for row in rows]
        return "\n".join([*table, *self._notes()])

    def _repr_html_(self) -> str:
        rows = [
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in line)
            for tag, line in zip(["th"] + ["td"] * len(self.rows), self._cells(), strict=True)
        ]
        notes = "".join(f"<p>{note}</p>" for note in self._notes())
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>{notes}"

    def _headings(self) -> dict[str, str]:
        *figures, last = _HEADINGS.items()
        return dict([*figures, *({} if math.isnan(self.noise) else _WITH_SENSORS).items(), last])

    def _cells(self) -> list[list[str]]:
        body = [[_shown(getattr(row, key)) for key in self._headings()] for row in self.rows]
        return [list(self._headings().values()), *body]

    def _notes(self) -> list[str]:
        notes = []
        if self.lqr.method == "projection":
            notes += [
                f"Costs and margins come from a projected model (leak {self.lqr.residual:.0e})."
            ]
        if self.lqr.neutral:
            notes += [
                f"Left out: {counted(self.lqr.neutral, 'neutral mode')} that no input reaches."
            ]
        if not math.isnan(self.noise):
            notes += [
                f"Each sensor has a white noise of {self.noise:.3g}, and each input one of 1."
            ]
            if all(row.name != "LQG" for row in self.rows):
                notes += [
                    "There is no LQG: its Kalman filter needs a Jacobian, and sensors that see."
                ]
        return notes


def _finite(value: object) -> object:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _shown(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:#.4g}".rstrip(".") if value else "0"
    return f"{value:,}" if isinstance(value, int) else str(value)
