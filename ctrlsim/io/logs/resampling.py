"""Put a log on an even clock: by leaving out a simulator's event rows, or by interpolation."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.errors import FileError
from ctrlsim.io import limits
from ctrlsim.io.logs.roles import Roles
from ctrlsim.io.logs.table import Column, Table

SAME_TIME = 1e-6
"""Rows that lie within this share of a step are at one instant. Solvers locate events so well."""
ON_GRID = 1e-3
"""An event within this share of a step from a sampling instant is at that instant."""
GAP = 3.0
"""Nothing is interpolated across this many usual steps: a new trajectory starts after them."""


def without_event_rows(table: Table, roles: Roles, t: Array) -> tuple[Array, Array]:
    """Return the rows to keep, and those of them whose input is not held until the next.

    A simulator writes two rows or more at an event. The last one counts, and none between two
    sampling instants. In other logs, rows of one time with different states are left as a fault.
    """
    gaps = np.diff(t)
    again = np.abs(gaps) <= SAME_TIME * np.abs(gaps).mean() if gaps.size else gaps > 0
    if not table.has_events:
        for column in roles.states:
            again &= np.isclose(column.values[1:], column.values[:-1], rtol=1e-12, atol=0)
        if (gaps[~again] == 0).any():
            again[:] = False
    rows = np.flatnonzero(~np.append(again, False))
    at_event = np.append(False, again)[rows]
    off = _between_samples(t[rows], at_event)
    kept, jumps = rows[~off], np.zeros(t.size, bool)
    for column in roles.inputs:
        jumps[1:] |= again & ~np.isclose(column.values[1:], column.values[:-1], rtol=1e-6, atol=0)
    instants = rows[np.searchsorted(rows, np.flatnonzero(jumps))]
    return kept, np.unique(np.searchsorted(kept, np.intersect1d(instants, rows[off])) - 1)


def _between_samples(t: Array, at_event: Array) -> Array:
    """Mark the events off the even grid that the other rows lie on."""
    plain = ~at_event[1:] & ~at_event[:-1]
    steps = np.diff(t)[plain] if plain.any() else np.diff(t[~at_event])
    if not at_event.any() or not steps.size or (step := np.median(steps)) <= 0:
        return np.zeros(t.size, bool)
    last_plain = np.maximum.accumulate(np.where(at_event, 0, np.arange(t.size)))
    phase = (t - t[last_plain]) / step
    blur = 4 * np.spacing(np.float32(np.abs(t).max())) / step  # Dymola writes single precision.
    return at_event & (np.abs(phase - phase.round()) > np.clip(blur, ON_GRID, 0.1))


def resampled(
    table: Table, roles: Roles, time: Column, starts: Array, step: float | None
) -> tuple[dict[Column, Column], Array, float]:
    """Return the columns on an even clock, where their trajectories start, and the step.

    A state is interpolated linearly. An input is held from each sample to the next, and averaged
    over the new step. Each signal is taken from the rows in which it has a number.
    """
    t = time.values
    if (back := np.setdiff1d(np.flatnonzero(np.diff(t) < 0) + 1, starts)).size:
        where = table.where(int(back[0]))
        raise FileError(f"{table.path}, {where}: {time.name} goes back. Sort the rows by time.")
    needed = [*roles.states, *roles.inputs]
    known = {c: np.flatnonzero(np.isfinite(c.values)) for c in table.columns}
    spacings = {c: gaps[gaps > 0] for c in needed for gaps in [np.diff(t[known[c]])]}
    for column in (column for column in needed if not spacings[column].size):
        raise FileError(f"{table.path}: {column.name} has numbers at fewer than two times.")
    step = step or float(f"{max(np.median(spacings[c]) for c in roles.states):.3g}")
    limit = GAP * max(step, *(np.quantile(spacings[c], 0.9, method="lower") for c in roles.states))
    size = round((np.diff(t).clip(0, limit).sum() / step) * len(table.columns))
    limits.check_limit(size, limits.MAX_ENTRIES, "entries when resampled", table.path)
    pieces: dict[Column, list[Array]] = {column: [] for column in table.columns}
    for first, last in itertools.pairwise([*starts, t.size]):
        rows = {c: own[slice(*np.searchsorted(own, [first, last]))] for c, own in known.items()}
        for grid in _grids(t, rows, roles, step, limit):
            for column, own in rows.items():
                sample = _held if column in roles.inputs else np.interp
                values = sample(grid, t[own], column.values[own]) if own.size else grid * np.nan
                pieces[column].append(grid if column is time else values)
    if not pieces[time]:
        raise FileError(f"No stretch of {table.path} lasts a step of {step:g}. Take a shorter one.")
    columns = {c: Column(c.name, np.concatenate(pieces[c]), {}, c.group) for c in table.columns}
    return columns, np.cumsum([0, *map(len, pieces[time][:-1])]), step


def _grids(
    t: Array, rows: dict[Column, Array], roles: Roles, step: float, limit: float
) -> Iterator[Array]:
    """Yield even times over each stretch in which all signals are known without a gap."""
    if not all(rows[column].size for column in (*roles.states, *roles.inputs)):
        return
    start = max(t[rows[column][0]] for column in (*roles.states, *roles.inputs))
    times = [t[rows[column]] for column in roles.states]
    holes = [(own[k], own[k + 1]) for own in times for k in np.flatnonzero(np.diff(own) > limit)]
    for end, resume in sorted([*holes, *((own[-1], math.inf) for own in times)]):
        if start + (1 - ON_GRID) * step <= end:
            yield start + step * np.arange(int((end - start) / step + ON_GRID) + 1)
        start = max(start, resume)


def _held(grid: Array, t: Array, values: Array) -> Array:
    """Return the mean of a held signal over each step, and its value at the last instant."""
    level = values[0]
    t, values = np.append(t, max(t[-1], grid[-1]) + 1), values - level
    area = np.interp(grid, t, np.append(0, np.cumsum(values * np.diff(t))))
    last = values[np.searchsorted(t, grid[-1], side="right") - 1]
    return level + np.append(np.diff(area) / np.diff(grid), last)
