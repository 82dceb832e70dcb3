"""Decide which of a log's columns are time, inputs and states, and refuse to guess."""

from __future__ import annotations

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ctrlsim.errors import FileError
from ctrlsim.io.logs.table import Column, Table, bare, is_time, leaf
from ctrlsim.io.logs.timebase import is_ramp

_COUNTER = re.compile(
    r"|#|unnamed: ?0|k|n|i|no\.?|nr\.?|id|idx|index|row|step|tick|sample|scan|(.*/)?seq"
)
_TRAJECTORY = re.compile(r"(run|traj|trajectory|experiment|episode|trial)([ _]?(id|no|number))?")
_NEARLY_A_NUMBER = re.compile(r"\W{0,3}(\d[\d\W]*(e[+-]?\d+)?\S{0,8}|nan|inf)", re.IGNORECASE)
_LEAST_RAMP = 5
_SAME_PACE = 1e-3
"""In powers of 1,000: two clocks agree within 0.7%, but for their units."""


class Roles(NamedTuple):
    """A table's columns, by what they are. ``counter`` numbers the rows."""

    inputs: list[Column]
    states: list[Column]
    next_states: list[Column]
    time: Column | None
    counter: Column | None
    trajectory: Column | None
    trusts_time: bool

    def among(self, new: dict[Column, Column]) -> Roles:
        """Return the same roles for the columns that replace these."""
        inputs, states, after = ([new[column] for column in group] for group in self[:3])
        time, counter, label = (column and new[column] for column in self[3:6])
        return Roles(inputs, states, after, time, counter, label, self.trusts_time)


def assign_roles(
    table: Table,
    input_names: list[str],
    state_names: list[str],
    next_names: list[str],
    *,
    time: str | None,
    trajectory: str | None,
) -> Roles:
    """Find the named columns, recognise the usual ones, and take the rest as states."""
    inputs, states, after = (
        [column for name in names for column in table.find(name)]
        for names in (input_names, state_names, next_names)
    )
    trusts_time = (time or "").lower() != "none"
    clock = _one(table, time, "time") if time and trusts_time else None
    label = _one(table, trajectory, "trajectory") if trajectory else None
    taken = Counter([*inputs, *states, *after, *filter(None, (clock, label))])
    for column in (column for column, count in taken.items() if count > 1):
        raise FileError(f"{column.name} of {table.path} is named twice. Give each column one role.")

    free = [column for column in table.columns if column not in taken]
    single = [column for column in free if column.group is None and not column.is_spare]
    label = label or next((c for c in single if _TRAJECTORY.fullmatch(leaf(c.name))), None)
    clocks = [table.clock] if table.clock else [c for c in single if _is_clock(c, single)]
    if clock is None and trusts_time and clocks:
        clock = table.clock or _choose_clock(table, clocks)
    counters = [c for c in single if _COUNTER.fullmatch(bare(c.name)) and _counts(c)]
    if not states:
        spare = {label, *clocks, *counters}
        states = [column for column in free if column not in spare and _is_signal(column)]
        states = _integrated(states, table) or _distinct(states, [*taken, *clocks])
        _check_unnamed_states(table, states, clock, strict=bool(inputs))
    if after and len(after) != len(states):
        raise FileError(f"{table.path} has {len(states)} states, but {len(after)} next states.")
    counter = counters[0] if counters and trusts_time else None
    return Roles(inputs, states, after, clock, counter, label, trusts_time)


def _integrated(columns: list[Column], table: Table) -> list[Column]:
    """Return the states of a Modelica model: the signals ``x`` that have a ``der(x)``."""
    matches = (re.fullmatch(r"(.*\.)?der\((.+)\)", column.name) for column in table.columns)
    names = {(match[1] or "") + match[2] for match in matches if match}
    found = {c.copy_of or c: c for c in reversed(columns) if c.name in names and not c.is_spare}
    return list(found.values())[::-1]


def _distinct(columns: list[Column], used: list[Column]) -> list[Column]:
    """Leave out what the file marks as a constant, or as another name for a signal."""
    sources = {column.copy_of for column in used}
    return [c for c in columns if not (c.is_spare or c.copy_of or c in sources)]


def _one(table: Table, name: str, role: str) -> Column:
    found = table.find(name)
    if len(found) > 1:
        raise FileError(
            f"The {role} must be one column, but {name} in {table.path} is {len(found)}."
        )
    return found[0]


def _is_clock(column: Column, columns: list[Column]) -> bool:
    if column.is_clock:
        return True
    if not (is_time(column.name) or is_time(leaf(column.name))):
        return False
    if re.match(r"(.*\.)?T\b", column.name):
        # A capital T is a temperature, unless it is the only candidate and runs like a clock.
        rivals = [c for c in columns if c is not column and (c.is_clock or is_time(leaf(c.name)))]
        steps = np.diff(column.values)
        steady = np.abs(steps - np.median(steps)) <= 0.01 * np.median(steps) if steps.size else [1]
        return not rivals and np.mean(steady) > 0.5
    return True


def _choose_clock(table: Table, clocks: list[Column]) -> Column:
    """Prefer elapsed time to the time of day, and that to a date."""
    numeric = [column for column in clocks if not column.is_clock and _is_signal(column)]
    if not numeric:
        return max(clocks, key=lambda column: np.unique(column.values).size)
    for other in numeric[1:]:
        # The same time twice, as in seconds and milliseconds, does no harm.
        if not np.array_equal(other.values, numeric[0].values) and not is_ramp(other.values):
            raise FileError(
                f"In {table.path}, the time could be {numeric[0].name!r} or {other.name!r}. "
                "Name it with --time, and the states with --states (time=, states= in Python)."
            )
    return numeric[0]


def _counts(column: Column) -> bool:
    values = column.values
    return bool(
        values.size > 1 and np.all(values % 1 == 0) and np.mean(np.diff(values) == 1) >= 0.5
    )


def _is_signal(column: Column) -> bool:
    """Tell a signal, if a faulty one, from a column of remarks: "1.5 V" must not be passed over."""
    if len(column.text) < column.values.size:
        return True
    numbers = sum(bool(_NEARLY_A_NUMBER.fullmatch(c)) for c in column.text.values())
    return 2 * numbers > column.values.size


def _check_unnamed_states(
    table: Table, states: list[Column], clock: Column | None, strict: bool
) -> None:
    """Refuse what would be a guess about the states. Without inputs, a log is merely read."""
    path, how = table.path, "Name the states with --states (states= in Python)"
    if not states:
        raise FileError(f"{path} has no column of numbers left over to be a state.")
    for name, count in Counter(column.name for column in states).items():
        if not name:
            place = [column in states and not column.name for column in table.columns].index(True)
            raise FileError(f"Column {place + 1} of {path} has numbers but no name. {how}.")
        if count > 1 or len(table.lookup(name)) > 1:
            raise FileError(f"{path} has several columns called {name!r}. Rename all but one.")
    if not strict:
        return
    names = dict.fromkeys(column.group or column.name for column in states)
    matrices = list(dict.fromkeys(column.group for column in states if column.group))
    if len(matrices) > 1 or ({"X", "Y"} == names.keys() and table.where(0).startswith("sample")):
        listed = " and ".join((matrices or ["X", "Y"])[:3])
        raise FileError(
            f"In {path}, {listed} could each be the states. {how}; "
            "if one holds the next states, name it with --next-states."
        )
    for column in states:
        if column.values.size >= _LEAST_RAMP and _may_be_a_clock(column, clock):
            raise FileError(
                f"In {path}, {column.name!r} rises in equal steps, like a clock. If it is the "
                f"time, say so with --time (time= in Python). Otherwise: {how}."
            )


def _may_be_a_clock(column: Column, clock: Column | None) -> bool:
    """Beside a known clock, suspect only a row counter, or the same time in another unit."""
    if clock is None:
        return is_ramp(column.values)
    steps, ticks = np.diff(column.values), np.diff(clock.values)
    if not (steps > 0).all() or not ticks.sum() > 0:
        return False
    thousands = np.log10(steps.sum() / ticks.sum()) / 3
    same_pace = abs(thousands - round(thousands)) < _SAME_PACE
    return bool((steps == 1).all() or (same_pace and is_ramp(column.values)))
