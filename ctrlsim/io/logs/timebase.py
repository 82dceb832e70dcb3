"""Check a log's time: where its trajectories begin, and that its steps are even."""

from __future__ import annotations

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.errors import FileError
from ctrlsim.io.logs.table import Column, Table

JITTER = 0.01
"""The share by which a step may differ from the others."""
STAMP_ERROR = 0.02
"""The share of a step by which times may miss an even clock, as a logger's do."""
ROUGH = 0.3
"""A column whose steps mostly agree to this share may be a clock."""
_RESAMPLE = "--resample (resample=True in Python)"


def restarts(t: Array) -> Array:
    """Return the rows at which time goes back to its first value, for more than one sample."""
    back = np.flatnonzero((t[1:-1] == t[0]) & (t[1:-1] < t[:-2]) & (t[2:] > t[1:-1]))
    return back + 1


def sampling_time(table: Table, time: Column, starts: Array) -> float:
    """Return the step of a time column, or name the row at which it is not even."""
    pieces = np.split(time.values, starts[1:])
    rows = np.setdiff1d(np.arange(time.values.size), starts, assume_unique=True)
    steps = time.values[rows] - time.values[rows - 1]

    def refuse(k: np.intp, problem: str, advice: str) -> FileError:
        before, after = (time.text.get(i, f"{time.values[i]:.12g}") for i in rows[k] - [1, 0])
        return FileError(
            f"{table.path}, {table.where(int(rows[k]))}: {time.name or 'the index'} goes from "
            f"{before} to {after}, {problem}. {advice}"
        )

    if (steps <= 0).any():
        raise refuse(
            np.argmax(steps <= 0),
            "but time must increase",
            "Mend the row; if a new trajectory starts there, name the column that tells them "
            "apart with --trajectory; if this column is not the time, give --time.",
        )
    usual = float(np.quantile(steps, 0.5, method="lower"))
    off = np.abs(steps - usual) > JITTER * usual
    if off.any() and not all(_even_but_for_rounding(t, usual) for t in pieces):
        worst = np.abs(steps - usual) > 0.5 * usual
        k = np.argmax(worst if worst.any() else off)
        if steps[k] > 1.5 * usual:
            problem = f"a gap of {steps[k]:g} where the step is {usual:g}"
            raise refuse(k, problem, f"Cut the log there into two files, or give {_RESAMPLE}.")
        raise refuse(
            k,
            f"so the sampling is uneven: a step of {steps[k]:g} among steps of {usual:g}",
            f"Give {_RESAMPLE}; if only the clock is rough, give --time none and --dt.",
        )
    # Only as many digits as the first and the last time can vouch for.
    blur = 4 * np.spacing(np.abs(time.values).max()) / steps.sum()
    return float(f"{steps.mean():.{int(np.clip(-np.log10(blur), 3, 12))}g}")


def is_ramp(values: Array) -> bool:
    """Tell a column that rises in equal steps, as a clock or a counter does, jitter and all."""
    steps = np.diff(values)
    if not steps.size or not (usual := np.median(steps)) > 0:
        return False
    errors = steps / usual - 1
    near = errors[np.abs(errors) <= ROUGH]
    if near.size < 0.7 * steps.size or np.mean(steps < 0) > 0.1:
        return False
    # A clock's errors jump about, while the steps of a rising state change smoothly.
    return bool(np.ptp(near) < 1e-6 or np.mean(np.diff(near) ** 2) > np.var(near))


def _even_but_for_rounding(t: Array, step: float) -> bool:
    """Allow times that were written with few digits, as 0.033, 0.067, 0.100, or a little late."""
    unit = 10.0 ** np.floor(np.log10(step / 5))
    while unit > 1e-4 * step and not np.allclose(t / unit, np.round(t / unit), 0, 1e-3):
        unit /= 10
    if np.array_equal(t, t.astype(np.float32)):
        unit = max(unit, min(float(np.spacing(np.float32(np.abs(t).max()))), step / 5))
    count = np.arange(t.size)
    slope, offset = np.polyfit(count, t - t[0], 1)
    miss = np.abs(t - t[0] - offset - slope * count).max()
    unit = max(unit, STAMP_ERROR * step / 0.6)
    return bool(miss <= 0.6 * unit and abs(slope - step) <= unit)
