"""A run's signals in a file or a pandas frame, and back from a file."""

from __future__ import annotations

import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from ctrlsim._checks import Array, counted, optional_import, suggest
from ctrlsim.errors import FileError, InputError
from ctrlsim.io.archive import ARCHIVES, read_archive, suffix_of, write_archive
from ctrlsim.io.atomic import PathLike, atomic_write
from ctrlsim.io.named_arrays import binary_format, existing, reading
from ctrlsim.io.text import read_text

if TYPE_CHECKING:
    from pandas import DataFrame

    from ctrlsim.plot.views import Recorded

FORMAT = 1
_RECORDS: dict[str, dict[str, type]] = {
    "event": {"t": float, "block": str, "index": int, "rising": bool},
    "rewiring": {"t": float, "by": str, "edit": str},
}
_RESERVED = (
    *("t", "names", "variables", "content", "format", "scalars", "vectors"),
    *(f"{kind}_{field}" for kind, fields in _RECORDS.items() for field in fields),
)
_CHUNK = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class SavedResult:
    """A run as a file keeps it. ``saved[name]`` is a signal, as in a `Result`.

    Attributes
    ----------
    t : ndarray
    names : tuple of str
    events : list of (t, block, index, rising)
    rewirings : list of (t, by, edit)
        Each edit is its description. CSV keeps neither events nor rewirings.
    """

    t: Array
    _signals: dict[str, Array]
    events: list[tuple[float, str, int, bool]]
    rewirings: list[tuple[float, str, str]]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._signals)

    def __getitem__(self, name: str) -> Array:
        own = [name] if name in self._signals else [n for n in self if n.partition(".")[0] == name]
        if len(own) != 1:
            raise InputError(f"{name!r} is not one saved signal. {suggest(name, own or self)}")
        return self._signals[own[0]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._signals)

    def save(self, path: PathLike) -> None:
        """Write the signals again, to a ``.csv``, ``.npz`` or ``.mat`` file."""
        save_result(self, path)

    def to_pandas(self) -> DataFrame:
        """Return the signals as a pandas ``DataFrame``."""
        return to_pandas(self)

    def __repr__(self) -> str:
        signals, times = counted(len(self._signals), "signal"), counted(self.t.size, "time")
        return f"<SavedResult: {signals} at {times}>"


def save_result(result: Recorded | SavedResult, path: PathLike) -> None:
    """Write a result's time and signals, in the format that the name's ending says."""
    suffix = suffix_of(path, (".csv", *ARCHIVES), "a result")
    if suffix == ".csv":
        with atomic_write(path) as file:
            _write_csv(file, *_flat(result))
        return
    names = list(result.names)
    variables = _identifiers(names) if suffix == ".mat" else names
    arrays = {"t": result.t, "names": np.array(names, str), "variables": np.array(variables, str)}
    arrays |= {variable: result[name] for variable, name in zip(variables, names, strict=True)}
    for kind, fields in _RECORDS.items():
        rows = getattr(result, f"{kind}s")
        for i, (field, cast) in enumerate(fields.items()):
            arrays[f"{kind}_{field}"] = np.array([cast(row[i]) for row in rows], cast)
    write_archive(path, "result", FORMAT, arrays)


def to_pandas(result: Recorded | SavedResult) -> DataFrame:
    """Return a frame with the time as its index, and a column for each entry of each signal."""
    pandas = optional_import("pandas", "pandas", "A data frame")
    labels, table = _flat(result)
    return pandas.DataFrame(table[:, 1:], pandas.Index(table[:, 0], name="t"), labels[1:])


def load_result(path: PathLike) -> SavedResult:
    """Read the signals that `Result.save` wrote. The diagram is not in the file.

    Parameters
    ----------
    path : str or Path
        A ``.csv``, ``.npz`` or ``.mat`` file.

    Returns
    -------
    SavedResult

    Examples
    --------
    >>> import ctrlsim as cs
    >>> d = cs.Diagram()
    >>> _ = d.add("ramp", cs.blocks.Ramp(2))
    >>> cs.simulate(d, 3).save("run.npz")
    >>> print(cs.load_result("run.npz")["ramp"][-1])
    6.0
    """
    path = existing(path)
    with reading(path, "result"):
        if not binary_format(path):
            return _read_csv(path)
        arrays = read_archive(path, "result", FORMAT)
        pairs = zip(arrays["names"].tolist(), arrays["variables"].tolist(), strict=True)
        events, rewirings = (
            list(
                zip(*(map(cast, arrays[f"{kind}_{f}"]) for f, cast in fields.items()), strict=True)
            )
            for kind, fields in _RECORDS.items()
        )
        return SavedResult(arrays["t"], {name: arrays[v] for name, v in pairs}, events, rewirings)


def _flat(result: Recorded | SavedResult) -> tuple[list[str], Array]:
    """Return one sample a row, with time first. A wide signal's columns are ``name[0]``, …"""
    labels, rows = ["t"], [result.t]
    for name in result.names:
        signal = result[name]
        named = () if isinstance(result, SavedResult) else result.channels(name)
        numbered = [f"{name}[{i}]" for i in range(len(signal) * (signal.ndim > 1))]
        labels += [name] if signal.ndim == 1 else named or numbered
        rows.append(signal)
    return labels, np.vstack(rows).T


def _identifiers(names: list[str]) -> list[str]:
    """Return a distinct MATLAB variable for each name: ``plant.y`` becomes ``plant_y``."""
    taken = dict.fromkeys(_RESERVED)
    for name in names:
        plain = re.sub(r"\W", "_", name, flags=re.ASCII)
        variable = stem = (plain if plain[:1].isalpha() else f"x{plain}")[:55]
        count = 1
        while variable in taken:
            count += 1
            variable = f"{stem}_{count}"
        taken[variable] = None
    return list(taken)[len(_RESERVED) :]


def _write_csv(file: BinaryIO, labels: list[str], table: Array) -> None:
    header = io.StringIO()
    # An apostrophe keeps a spreadsheet from taking a name for a formula.
    csv.writer(header).writerow(re.sub(r"^(?=[=+\-@'\s])", "'", label) for label in labels)
    file.write(header.getvalue().removesuffix("\r\n").encode() + b"\n")
    step = max(_CHUNK // len(labels), 1)
    for start in range(0, len(table), step):
        rows = table[start : start + step].tolist()
        file.write("".join(",".join(map(repr, row)) + "\n" for row in rows).encode())


def _read_csv(path: Path) -> SavedResult:
    text = io.StringIO(read_text(path))
    labels = [label.removeprefix("'") for label in next(csv.reader(text), [])]
    if labels[:1] != ["t"]:
        raise FileError(f"{path} is not a result as ctrlsim saves it. Read it with load_log.")
    lines = [line for line in text if line.strip()]
    table = np.loadtxt(lines, delimiter=",", ndmin=2) if lines else np.empty((0, len(labels)))
    groups = defaultdict(list)
    for label, column in zip(labels, table.T, strict=True):
        groups[re.sub(r"\[\d+\]$", "", label)].append(column)
    signals = {name: rows[0] if len(rows) == 1 else np.array(rows) for name, rows in groups.items()}
    return SavedResult(signals.pop("t"), signals, [], [])
