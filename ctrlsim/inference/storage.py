"""A design in a file, or in C.

A file has one entry for each field of `Design`, but its plant. A record within it, such as the
check, is stored field by field (``check.radius``), and the history column by column. A field
that a file lacks takes its default, so a new field needs no new format.
"""

from __future__ import annotations

import dataclasses
import types
import typing
from functools import cache
from typing import Any, TypeVar

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.law import Law
from ctrlsim.io import c99
from ctrlsim.io.archive import ARCHIVES, read_archive, suffix_of, write_archive
from ctrlsim.io.atomic import PathLike, as_path, atomic_write, check_writable

FORMAT = 2
"""Format 2 may hold ``controller.*`` and ``y_ss`` in place of ``K``, and the verdict "marginal"."""
T = TypeVar("T")


def suffix(path: PathLike) -> str:
    """Return the ending of a design's file, if it is one that can be written."""
    return suffix_of(path, (*ARCHIVES, ".c"), "a design")


def check_destination(path: PathLike) -> None:
    """Raise now what `Design.save` would raise about ``path``."""
    suffix(path)
    check_writable(path)


def write(design: object, path: PathLike, extra: dict[str, object]) -> None:
    """Write a design to ``.npz`` or ``.mat``. Where there is no gain, ``K`` is empty."""
    entries: dict[str, Any] = {"K": np.empty((0, 0)), **_entries(design, ""), **extra}
    write_archive(path, "design", FORMAT, entries)


def write_c(
    law: Law, x_ss: Array, u_ss: Array, path: PathLike, dt: float | None, notes: list[str]
) -> None:
    """Write a law as C99. A continuous one with states is sampled every ``dt``."""
    path, timing = as_path(path), "It is for continuous time: call it much faster than the loop."
    if law.order and not law.dt:
        law = law.sampled(dt)
        notes = [*notes, "The verdict is about the continuous controller, which is sampled here."]
    if law.dt:
        timing = f"Call it every {law.dt!r} units of time, and hold u in between."
    if law.sensors is None:
        texts = {path: c99.feedback_source(path.stem, law.gain, x_ss, u_ss, [*notes, timing])}
    else:
        notes = [*notes, timing, f"The sensors, in order: {law.describe_sensors()}."]
        header = path.with_suffix(".h")
        matrices, y_ss = (law.A, law.B, law.C, law.D), law.readings(x_ss, u_ss)
        sources = c99.controller_source(header.name, matrices, y_ss, u_ss, law.dt, notes)
        texts = dict(zip((header, path), sources, strict=True))
    for file_path, text in texts.items():
        with atomic_write(file_path) as file:
            file.write(text.encode("ascii"))


def read(path: PathLike) -> dict[str, Array]:
    """Return the entries of a design's file, for `record`."""
    entries = read_archive(path, "design", FORMAT)
    return {name: value for name, value in entries.items() if name != "K" or value.size}


def _fields(kind: type) -> list[tuple[dataclasses.Field[object], str]]:
    """Pair each stored field with its name in a file."""
    return [(f, f.name.lstrip("_")) for f in dataclasses.fields(kind) if f.name != "_plant"]


def _entries(record: object, prefix: str) -> dict[str, object]:
    entries: dict[str, object] = {}
    for field, name in _fields(type(record)):
        value = getattr(record, field.name)
        if dataclasses.is_dataclass(value):
            entries |= _entries(value, f"{prefix}{name}.")
        elif isinstance(value, tuple) and value and dataclasses.is_dataclass(value[0]):
            rows = [_entries(row, f"{prefix}{name}.") for row in value]
            entries |= {key: [row[key] for row in rows] for key in rows[0]}
        elif isinstance(value, int) and abs(value) >= 2**63:
            entries[prefix + name] = str(value)  # A seed may have any number of digits.
        elif value is not None and not (isinstance(value, tuple) and not value):
            entries[prefix + name] = value
    return entries


def record(kind: type[T], entries: dict[str, Array], prefix: str = "") -> T:
    """Build a dataclass from a file's entries."""
    hints = _hints(kind)  # type: ignore[arg-type]
    values: dict[str, object] = {}
    for field, name in _fields(kind):
        key, hint = prefix + name, hints[field.name]
        union = typing.get_origin(hint) in (typing.Union, types.UnionType)
        options = typing.get_args(hint) if union else (hint,)
        if key in entries or any(entry.startswith(f"{key}.") for entry in entries):
            values[field.name] = _value(options[0], entries, key)
        elif field.default is dataclasses.MISSING and type(None) in options:
            values[field.name] = None
        elif field.default is field.default_factory is dataclasses.MISSING:
            raise KeyError(key)
    return kind(**values)


def _value(hint: type, entries: dict[str, Array], key: str) -> object:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if dataclasses.is_dataclass(hint):
        return record(typing.cast(type, hint), entries, f"{key}.")
    if origin is tuple and dataclasses.is_dataclass(arguments[0]):
        kind = typing.cast(type, arguments[0])
        columns = {name: column for name, column in entries.items() if name.startswith(f"{key}.")}
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        return tuple(record(kind, row, f"{key}.") for row in rows)
    value = entries[key]
    if origin is tuple:
        return tuple(value.tolist())
    if origin is typing.Literal:
        if value.item() not in arguments:
            raise ValueError(f"{key} is {value.item()!r:.40}, not one of {arguments}.")
        return value.item()
    return hint(value.item()) if hint in (bool, int, float, complex, str) else value


@cache
def _hints(kind: type) -> dict[str, type]:
    return typing.get_type_hints(kind)
