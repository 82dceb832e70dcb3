"""Arrange the arrays of a ``.mat`` or ``.npz`` log as columns."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ctrlsim._checks import Array, Matrix, dense
from ctrlsim.errors import FileError, InputError
from ctrlsim.io import limits
from ctrlsim.io.logs.modelica import is_result, read_result
from ctrlsim.io.logs.table import Column, Table, is_time, leaf
from ctrlsim.io.named_arrays import describe, is_numeric, numbers, read_variables
from ctrlsim.io.opening import Unreadable, Variables

# Simulink's `signals(2)` is a second signal; any other index is another run.
_RUN_INDEX = re.compile(r"(?<!signals)[({](\d+)[)}]")
_OWN = ("format", "scalars", "vectors", "content")


def read_tables(
    path: Path, time: str | None, inputs: Sequence[str], named: Sequence[str], samples: str | None
) -> list[Table]:
    """Return a table for each run in the file: ``runs(1).x`` and ``x{1}`` belong to the first.

    ``named`` are all the signals that the user asks for; ``samples`` is the axis of time.
    """
    if samples not in (None, "rows", "columns"):
        raise InputError(f"samples must be 'rows' or 'columns', not {samples!r}.")
    shared: Variables = {}
    runs: dict[int, Variables] = defaultdict(dict)
    variables = read_variables(path)
    if is_result(variables):
        return [read_result(path, variables)]
    for key, value in variables.items():
        index = _RUN_INDEX.search(key)
        home = shared if index is None else runs[int(index[1])]
        key = _RUN_INDEX.sub("", key, count=1)
        fields = getattr(getattr(value, "dtype", None), "names", None)
        home |= {f"{key}.{field}": value[field] for field in fields} if fields else {key: value}
    runs = _runs_with_signals(path, shared, runs, time, inputs, named, samples)
    parts = {f" of run {n}": shared | runs[n] for n in sorted(runs)} or {"": shared}
    return [
        _Arrangement(path, part, run).table(time, inputs, named, samples)
        for run, part in parts.items()
    ]


def _runs_with_signals(
    path: Path,
    shared: Variables,
    runs: dict[int, Variables],
    time: str | None,
    inputs: Sequence[str],
    named: Sequence[str],
    samples: str | None,
) -> dict[int, Variables]:
    """Leave out the cells and structs, such as notes, that hold no part of the log."""
    kept = {}
    for number, own in runs.items():
        run = _Arrangement(path, shared | own, "")
        if not all(map(run.meant, inputs)) or not any(run.shapes.values()):
            continue
        driving, asked = (
            [key for name in names for key in run.meant(name)] for names in (inputs, named)
        )
        length = run.length(time, driving, asked, samples)
        if any({length, length - 1} & set(run.shapes.get(key, ())) for key in own):
            kept[number] = own
    complete = any(_Arrangement(path, shared, "").shapes.values())
    return kept if kept or complete else runs


class _Arrangement:
    def __init__(self, path: Path, variables: Variables, run: str) -> None:
        self.path, self.variables, self.run = path, variables, run
        self.shapes = {
            key: tuple(n for n in value.shape if n != 1)
            for key, value in variables.items()
            if is_numeric(value) and 0 not in value.shape and key not in _OWN
        }

    def table(
        self, time: str | None, inputs: Sequence[str], named: Sequence[str], samples: str | None
    ) -> Table:
        asked = [key for name in named for key in self.meant(name)]
        driving = [key for name in inputs for key in self.meant(name)]
        length = self.length(time, driving, asked, samples)
        columns: list[Column] = []
        ignored = []
        for key, shape in self.shapes.items():
            # An input has no need of a last sample.
            fits = {length, length - 1} if key in driving else {length}
            if key not in asked and _is_complex(self.variables[key]):
                ignored.append(key)
                continue
            if fits.isdisjoint(shape) or len(shape) > 2:
                near = any(length / 2 < n < 2 * length for n in shape) and length > 4
                if key in asked or (near and asked == driving and driving):
                    raise FileError(
                        f"{key}{self.run} in {self.path} has shape {shape}, but a signal of this "
                        f"log is a vector or matrix with {length} samples. Mend it, or name the "
                        "states with --states (states= in Python)."
                    )
                ignored += [key] if shape else []
                continue
            rows = self.rows(key, fits, length, samples)
            limits.check_limit(len(columns) + len(rows), limits.MAX_SIGNALS, "signals", self.path)
            if rows.shape[1] < length:
                rows = np.column_stack([rows, np.full(len(rows), np.nan)])
            if len(rows) == 1:
                columns.append(Column(key, rows[0], {}))
            else:
                columns += [Column(f"{key}[{i}]", row, {}, key) for i, row in enumerate(rows)]
        steps = [k for k, shape in self.shapes.items() if not shape and leaf(k) in ("dt", "ts")]
        dt = self.array(steps[0]).item() if steps else None
        return Table(self.path, columns, lambda i: f"sample {i + 1}{self.run}", dt, tuple(ignored))

    def meant(self, name: str) -> list[str]:
        """Return the variables that a name may stand for, or be a part of."""
        names = (name, re.sub(r"\[\d+\]$", "", name))
        found = [key for key in self.variables if key in names]
        found = found or [key for key in self.variables if leaf(key) in map(leaf, names)]
        for key in found:
            if not is_numeric(self.variables[key]):
                numbers(self.variables, key, self.path)  # This says why it cannot be used.
        return [key for key in found if key in self.shapes]

    def length(
        self, time: str | None, driving: list[str], asked: list[str], samples: str | None
    ) -> int:
        """Count the samples: those of the time, or else those that inputs and states share."""
        shapes = {key: shape for key, shape in self.shapes.items() if 0 < len(shape) <= 2}
        if not shapes:
            locked = [v.reason for v in self.variables.values() if isinstance(v, Unreadable)]
            hint = f" Of these, one cannot be read: {locked[0]}" if locked else ""
            raise FileError(f"{self.path} holds no signals, but {describe(self.variables)}.{hint}")

        def along(key: str) -> int:
            shape = shapes[key]
            return max(shape) if samples is None else shape[0 if samples == "rows" else -1]

        clocks = self.meant(time) if time else [key for key in shapes if is_time(leaf(key))]
        clocks = [key for key in clocks if key in shapes and (time or len(shapes[key]) == 1)]
        if clocks:
            return along(clocks[0])
        if not (leading := [key for key in driving or asked if key in shapes]):
            return Counter(map(along, shapes)).most_common(1)[0][0]
        count = along(leading[0])
        others = [key for key in asked if key not in driving] or shapes.keys() - set(driving)
        sizes = {n for key in others for n in self.shapes[key]}
        if driving and {count, count + 1} <= sizes and samples is None:
            both = [key for key in others if {count, count + 1} == set(self.shapes[key])]
            if both:
                raise self.ambiguous(both[0])
        if samples is not None:
            sizes = {along(key) for key in others if key in shapes}
        return count + 1 if driving and count not in sizes and count + 1 in sizes else count

    def rows(self, key: str, fits: set[int], length: int, samples: str | None) -> Array:
        """Return a variable with one signal a row."""
        array = self.array(key)
        if array.ndim == 1:
            return array[None]
        if samples is None and fits.issuperset(array.shape):
            others = [s for s in self.shapes.values() if len(s) == 2 and s.count(length) == 1]
            axes = {shape.index(length) for shape in others if not fits.issuperset(shape)}
            if len(axes) != 1:
                raise self.ambiguous(key)
            return array.T if axes == {0} else array
        in_rows = array.shape[0] in fits and (samples == "rows" or array.shape[1] not in fits)
        return array.T if in_rows else array

    def array(self, key: str) -> Array:
        value = numbers(self.variables, key, self.path)
        size = int(np.prod(value.shape, dtype=object))
        limits.check_limit(size, limits.MAX_ENTRIES, "entries", f"{key} in {self.path}")
        return dense(value).reshape(self.shapes[key])

    def ambiguous(self, key: str) -> FileError:
        return FileError(
            f"{key}{self.run} in {self.path} has shape {self.shapes[key]}, so its samples may be "
            "its rows or its columns. Say which with --samples (samples= in Python)."
        )


def _is_complex(value: Matrix) -> bool:
    return value.dtype.kind == "c" and bool(abs(value.imag).max())
