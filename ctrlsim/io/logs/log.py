"""Logs: recorded states and inputs, ready for `infer`."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ctrlsim._checks import Array, as_count, as_number, counted
from ctrlsim.errors import FileError, InputError
from ctrlsim.io.atomic import PathLike
from ctrlsim.io.logs.binary import read_tables
from ctrlsim.io.logs.delimited import read_table
from ctrlsim.io.logs.resampling import resampled, without_event_rows
from ctrlsim.io.logs.roles import Roles, assign_roles
from ctrlsim.io.logs.table import Column, Table
from ctrlsim.io.logs.timebase import JITTER, restarts, sampling_time
from ctrlsim.io.logs.workbook import is_workbook
from ctrlsim.io.named_arrays import binary_format
from ctrlsim.io.opening import existing
from ctrlsim.io.record_file import RecordFile, is_journal


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """Recorded data. ``log[name]`` is a signal's samples, with time as the last axis.

    Attributes
    ----------
    X, U, Y : ndarray
        States, inputs and next states, one step a column. No step joins two trajectories.
    t : ndarray or None
        The time of each sample, in the file's own unit.
    dt : float or None
        The sampling time, if the log or its reader gave one.
    states, inputs : tuple of str
        The names of the rows of ``X`` and ``U``.
    starts : tuple of int
        The sample at which each trajectory begins.
    ignored : tuple of str
        What the file holds besides.
    x_ss, u_ss : ndarray or None
        The steady state, which only a journal knows.
    """

    X: Array
    U: Array
    Y: Array
    t: Array | None
    dt: float | None
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    starts: tuple[int, ...]
    ignored: tuple[str, ...]
    _table: Table
    x_ss: Array | None = None
    u_ss: Array | None = None

    def __getitem__(self, name: str) -> Array:
        rows = [column.values for column in self._table.find(name)]
        return rows[0] if len(rows) == 1 else np.array(rows)

    def __repr__(self) -> str:
        runs = f" in {len(self.starts)} trajectories" if len(self.starts) > 1 else ""
        step = "" if self.dt is None else f", dt={self.dt:g}"
        size = f"{counted(len(self.states), 'state')}, {counted(len(self.inputs), 'input')}"
        return f"<Log: {size}, {counted(self.X.shape[1], 'step')}{runs}{step}>"


def load_log(
    path: PathLike | Sequence[PathLike],
    inputs: str | Sequence[str] | None = None,
    states: str | Sequence[str] | None = None,
    *,
    time: str | None = None,
    dt: float | None = None,
    trajectory: str | None = None,
    next_states: str | Sequence[str] | None = None,
    samples: Literal["rows", "columns"] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    resample: bool | float = False,
) -> Log:
    r"""Read a log from CSV or other text, ``.xlsx``, ``.mat`` or ``.npz``, or a journal's answers.

    LabVIEW's ``.lvm``, oscilloscopes' exports and Modelica's results are recognised.
    Where a file can be read in two ways, the error says which option decides.

    Parameters
    ----------
    path : path, or a list of them
        Each file holds one trajectory or several.
    inputs, states : list of str, or one str with commas, optional
        Columns or variables; ``*`` stands for any text. By default there are no inputs, and
        every other signal is a state.
    time : str, optional
        The time's column, if it has an unusual name. ``"none"`` takes the rows as evenly spaced.
    dt : float, optional
        The sampling time, for a log without time. 0 says that ``next_states`` are derivatives.
    trajectory : str, optional
        The column whose value changes from one trajectory to the next.
    next_states : list of str, optional
        Where each sample has its own next state. The samples then need not follow each other.
    samples : {"rows", "columns"}, optional
        How samples lie in a matrix, if its shape does not show it.
    delimiter, decimal, encoding : str, optional
        For text. By default each is found from the file.
    header : int, optional
        The line that has the names, from 1. With 0 there is none, and columns are "1", "2", …
    sheet : str, optional
        The sheet of a workbook. By default, the one that has the named signals.
    resample : bool or float, optional
        Interpolate a log with uneven times, gaps or empty cells, at this step. With True the step
        is ``dt``, or the log's usual one. A long gap starts a new trajectory.

    Returns
    -------
    Log

    Examples
    --------
    >>> import ctrlsim as cs
    >>> with open("rig.csv", "w") as file:
    ...     print("time,angle,current\n0,1,-1.5\n0.1,0.5,-0.75\n0.2,0.25,", file=file)
    >>> cs.load_log("rig.csv", inputs="current")
    <Log: 1 state, 1 input, 2 steps, dt=0.1>
    """
    several = path if isinstance(path, Sequence) and not isinstance(path, str) else [path]
    paths = [existing(one) for one in several]
    if not paths:
        raise InputError("path is an empty list: give at least one log.")
    dt = None if dt is None else as_number(dt, "dt", at_least=0)
    if dt == 0 and not next_states:
        raise InputError("With dt=0 the log must hold the derivatives: name them with next_states.")
    text: dict[str, Any] = {
        "delimiter": delimiter,
        "decimal": decimal,
        "header": None if header is None else as_count(header, "header"),
        "encoding": encoding,
        "sheet": sheet,
    }
    if not isinstance(resample, bool):
        step = as_number(resample, "resample", above=0)
        if dt not in (None, step):
            raise InputError(f"resample is {step:g}, but dt is {dt:g}. Give one of them.")
        dt = step
    named = [*_split(inputs), *_split(states), *_split(next_states)]
    logs: list[Log] = []
    for one in paths:
        if one.is_dir():
            raise FileError(f"{one} is a folder. Name the logs in it, as in {one}/*.csv.")
        if is_journal(one):
            if named:
                raise InputError(
                    f"{one} is a journal, which knows its inputs and states. Name none."
                )
            logs.append(_from_journal(one))
            continue
        if binary_format(one) and not is_workbook(one):
            clock = None if (time or "").lower() == "none" else time
            tables = read_tables(one, clock, _split(inputs), named, samples)
        else:
            tables = [read_table(one, [*named, *([time] if time else [])], **text)]
        for table in tables:
            lists = [_split(names, table) for names in (inputs, states, next_states)]
            roles = assign_roles(table, *lists, time=time, trajectory=trajectory)
            logs.append((_from_resampled if resample else _from_table)(table, roles, dt))
    return logs[0] if len(logs) == 1 else _joined(logs)


def _split(names: str | Sequence[str] | None, table: Table | None = None) -> list[str]:
    if names is None:
        return []
    if not isinstance(names, str):
        if not np.iterable(names):
            raise InputError(f"Name signals by a string or a list of strings, not {names!r}.")
        return [str(name) for name in names]
    if table is not None and table.lookup(names):
        return [names]
    cells = next(csv.reader([" ".join(names.splitlines())], skipinitialspace=True), [])
    return [name.strip() for name in cells if name.strip()]


def _from_table(table: Table, roles: Roles, dt: float | None) -> Log:
    unheld = np.empty(0, int)
    if roles.time and not roles.next_states:
        _check_numbers(table, [roles.time], np.arange(roles.time.values.size))
        rows, unheld = without_event_rows(table, roles, roles.time.values)
        if rows.size < roles.time.values.size:
            columns, place = {column: column.at(rows) for column in table.columns}, table.where
            table, roles = _rebuilt(table, roles, columns, lambda row: place(int(rows[row])))
    count = table.columns[0].values.size
    ticks = None if roles.next_states else roles.time or roles.counter
    _check_numbers(table, [ticks] if ticks else [], np.arange(count))
    starts = _starts(table, roles.trajectory, ticks, count)
    ends = np.append(starts[1:], count) - 1
    steps = np.arange(count) if roles.next_states else np.setdiff1d(np.arange(count), ends)
    if not roles.next_states and (starts == ends).any():
        where = table.where(int(starts[starts == ends][0]))
        raise FileError(f"{table.path}, {where}: a trajectory needs at least two samples.")
    _check_numbers(table, [*roles.states, *roles.next_states], np.arange(count))
    _check_numbers(table, roles.inputs, steps)

    own = table.dt if table.dt is None or table.dt > 0 or roles.next_states else None
    if ticks is not None:
        step = sampling_time(table, ticks, starts)
        own = step if ticks is roles.time else own
    if None not in (dt, own) and roles.trusts_time and not _agree(dt, own):
        raise FileError(
            f"{table.path} is sampled every {own:g}, but dt is {dt:g}. "
            "Leave dt out, or overrule the file with --time none."
        )

    if 2 * unheld.size > steps.size:
        raise FileError(
            f"In {table.path}, the inputs jump between most samples. Simulate with an output "
            "interval that divides their period, or give --resample (resample=True in Python)."
        )
    return _assembled(table, roles, starts, np.setdiff1d(steps, unheld), own if dt is None else dt)


def _from_resampled(table: Table, roles: Roles, dt: float | None) -> Log:
    if roles.time is None or roles.next_states:
        raise InputError(
            f"{table.path} can be resampled only as a trajectory with a column of time. "
            "Name that with --time (time= in Python), and leave out the next states."
        )
    count = roles.time.values.size
    _check_numbers(table, [roles.time], np.arange(count))
    for column in (*roles.states, *roles.inputs):
        words = [row for row, cell in column.text.items() if cell.lower() not in ("", "nan")]
        _check_numbers(table, [column], np.array(words, int))
    starts = _starts(table, roles.trajectory, roles.time, count)
    columns, starts, dt = resampled(table, roles, roles.time, starts, dt)
    steps = np.setdiff1d(np.arange(columns[roles.time].values.size - 1), starts - 1)
    return _assembled(*_rebuilt(table, roles, columns, str), starts, steps, dt)


def _rebuilt(
    table: Table, roles: Roles, columns: dict[Column, Column], where: Callable[[int], str]
) -> tuple[Table, Roles]:
    """Return the table and its roles with each column replaced."""
    table = Table(table.path, list(columns.values()), where, table.dt, table.ignored)
    return table, roles.among(columns)


def _assembled(table: Table, roles: Roles, starts: Array, steps: Array, dt: float | None) -> Log:
    def matrix(columns: list[Column], rows: Array) -> Array:
        return np.array([column.values[rows] for column in columns]).reshape(-1, rows.size)

    used = {*roles.states, *roles.inputs, *roles.next_states, roles.time, roles.trajectory}
    return Log(
        X=matrix(roles.states, steps),
        U=matrix(roles.inputs, steps),
        Y=matrix(roles.next_states, steps)
        if roles.next_states
        else matrix(roles.states, steps + 1),
        t=None if roles.time is None else roles.time.values,
        dt=dt,
        states=tuple(column.name for column in roles.states),
        inputs=tuple(column.name for column in roles.inputs),
        starts=tuple(starts.tolist()),
        ignored=(*(c.name for c in table.columns if c not in used and c.name), *table.ignored),
        _table=table,
    )


def _agree(a: float | None, b: float | None) -> bool:
    return a == b if a is None or b is None else math.isclose(a, b, rel_tol=JITTER)


def _starts(table: Table, label: Column | None, ticks: Column | None, count: int) -> Array:
    starts = [0] if ticks is None else [0, *restarts(ticks.values)]
    if label is not None:
        labels = [label.text.get(row, value) for row, value in enumerate(label.values)]
        if "" in labels:
            raise FileError(
                f"{table.path}, {table.where(labels.index(''))}: {label.name} is empty."
            )
        starts += [row for row in range(1, count) if labels[row] != labels[row - 1]]
    return np.unique(starts)


def _check_numbers(table: Table, columns: list[Column], rows: Array) -> None:
    """Name the first of these rows that lacks a number."""
    faults = [
        (int(rows[np.argmin(finite)]), column)
        for column in columns
        if not (finite := np.isfinite(column.values[rows])).all()
    ]
    if not faults:
        return
    row, column = min(faults, key=lambda fault: fault[0])
    cell = column.text.get(row, str(column.values[row])).replace("nan", "NaN")
    advice = "Mend it, cut the log there into two files, or leave the column out with --states."
    if cell in ("", "NaN"):
        advice = f"{advice} --resample (resample=True in Python) interpolates it."
    elif re.fullmatch(r"[+-]?[\d.,]+([eE][+-]?\d+)?", cell):
        advice = "Its marks differ from the other numbers'. Mend it, or give --decimal."
    problem = f"is {cell!r:.40}, where a finite number is needed" if cell else "is empty"
    raise FileError(f"{table.path}, {table.where(row)}: {column.name} {problem}. {advice}")


def _joined(logs: list[Log]) -> Log:
    """Join trajectories. Signals are matched by name, in whatever order each file has them."""
    first = logs[0]
    orders = [_order(first, log) for log in logs]
    for log in logs:
        if not _agree(log.dt, first.dt):
            raise FileError(
                f"{log._table.path} has dt={log.dt}, but {first._table.path} has dt={first.dt}. "
                "All trajectories must have the same sampling time."
            )
    X, U, Y = (
        np.hstack(
            [
                getattr(log, name)[order[name == "U"]]
                for log, order in zip(logs, orders, strict=True)
            ]
        )
        for name in "XUY"
    )
    counts = np.cumsum([0] + [log._table.columns[0].values.size for log in logs])
    starts = [int(counts[i]) + start for i, log in enumerate(logs) for start in log.starts]
    columns = [
        Column(c.name, np.concatenate([log[c.name] for log in logs]), {}, c.group)
        for name in (*first.states, *first.inputs)
        for c in first._table.find(name)
    ]
    times = [log.t for log in logs if log.t is not None]
    return Log(
        X,
        U,
        Y,
        np.concatenate(times) if len(times) == len(logs) else None,
        first.dt,
        first.states,
        first.inputs,
        tuple(starts),
        tuple(dict.fromkeys(name for log in logs for name in log.ignored)),
        Table(first._table.path, columns, str),
        first.x_ss,
        first.u_ss,
    )


def _order(first: Log, log: Log) -> list[list[int]]:
    """Return where ``log`` has each of the first log's states, and each of its inputs."""
    orders = []
    for wanted, present in ((first.states, log.states), (first.inputs, log.inputs)):
        places = {name: i for i, name in enumerate(present)}
        order = [places.get(log._table.find(name)[0].name, -1) for name in wanted]
        if sorted(order) != list(range(len(present))):
            extra = [name for i, name in enumerate(present) if i not in order]
            raise FileError(
                f"{log._table.path} and {first._table.path} differ in their signals "
                f"({', '.join(extra[:5])}). Name those that they share with --states."
            )
        orders.append(order)
    return orders


def _from_journal(path: Path) -> Log:
    """Return the answers to a journal's queries, whichever release asked them."""
    with RecordFile(path) as file:
        answers = {
            record.fields.get("id", record): record
            for record in file.records
            if record["record"] == "answer" and record["kind"] == "query"
        }
        if not answers:
            raise FileError(f"The journal {path} has no answer to a query yet.")
        point, dt = file.vectors(file.records[0]), file.records[0]["settings"]["dt"]
        vectors = [file.vectors(record) for record in answers.values()]
    X, U, Y = (np.column_stack([one[name] for one in vectors]) for name in "xuy")
    x, u = (
        [Column(f"{name}[{i}]", row, {}, name) for i, row in enumerate(matrix)]
        for name, matrix in (("x", X), ("u", U))
    )
    states, inputs = (tuple(column.name for column in columns) for columns in (x, u))
    table = Table(path, x + u, str)
    return Log(X, U, Y, None, dt, states, inputs, (0,), (), table, point["x_ss"], point["u_ss"])
