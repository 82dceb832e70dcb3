"""A design in a file, in C, or as a python-control system.

A file has one entry for each field of `Design`, but its plant. A record within it, such as the
check, is stored field by field (``check.radius``), and the history column by column. A field
that a file lacks takes its default, so a new field needs no new format.
"""

from __future__ import annotations

import dataclasses
import types
import typing
from functools import cache, partial
from typing import Any

import numpy as np

from ctrlsim import __version__
from ctrlsim._checks import Array, as_matrix, as_vector
from ctrlsim.errors import FileError, InputError
from ctrlsim.inference.design import Design
from ctrlsim.io.archive import ARCHIVES, read_archive, suffix_of, write_archive
from ctrlsim.io.atomic import PathLike, as_path, atomic_write, check_writable
from ctrlsim.io.c99 import feedback_source

FORMAT = 1
_SUFFIXES = (*ARCHIVES, ".c")


def check_destination(path: PathLike) -> None:
    """Raise now what `save_design` would raise about ``path``."""
    suffix_of(path, _SUFFIXES, "a design")
    check_writable(path)


def save_design(design: Design, path: PathLike) -> None:
    """Write a design to ``.npz`` or ``.mat``, or its controller to a C99 file ``.c``."""
    if suffix_of(path, _SUFFIXES, "a design") != ".c":
        write_archive(path, "design", FORMAT, {"K": np.empty((0, 0)), **_entries(design, "")})
        return
    timing = f"Call it every {design.dt!r} units of time, and hold u in between."
    notes = [
        f"Verdict: {design.verdict}. {design.reason}",
        f"Method {design.method}, seed {design.seed}, ctrlsim {__version__}.",
        timing if design.dt else "It is for continuous time: call it much faster than the loop.",
    ]
    source = feedback_source(as_path(path).stem, _gain(design), design.x_ss, design.u_ss, notes)
    with atomic_write(path) as file:
        file.write(source.encode("ascii"))


def load_design(path: PathLike) -> Design:
    """Read a design that `Design.save` wrote to ``.npz`` or ``.mat``.

    The file holds everything but the plant. Nothing in it is executed.
    """
    entries = read_archive(path, "design", FORMAT)
    try:
        if not entries["K"].size:
            del entries["K"]
        design = _record(Design, entries, "")
        n, p = as_vector(design.x_ss, "x_ss").size, as_vector(design.u_ss, "u_ss").size
        as_vector(design.weights, "weights", n)
        if design.K is not None:
            as_matrix(design.K, "K", p, n)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        problem = f"it has no {error}" if isinstance(error, KeyError) else error
        raise FileError(f"The design in {path} is damaged: {problem}") from error
    return design


def to_control(design: Design) -> Any:
    """Return ``u = u_ss − K (x − x_ss)`` as a static python-control system from ``x`` to ``u``.

    It is a ``StateSpace`` where the law has no constant term, else a ``NonlinearIOSystem``.
    """
    import control

    K = _gain(design)
    p, n = K.shape
    signals = {
        "inputs": [f"x[{i}]" for i in range(n)],
        "outputs": [f"u[{i}]" for i in range(p)],
        "dt": design.dt,
    }
    if np.any(design.u_ss + K @ design.x_ss):
        return control.nlsys(None, partial(_law, K, design.x_ss, design.u_ss), **signals)
    return control.ss(np.zeros((0, 0)), np.zeros((0, n)), np.zeros((p, 0)), -K, **signals)


def _law(K: Array, x_ss: Array, u_ss: Array, t: float, _: Array, x: Array, params: Any) -> Array:
    return u_ss - K @ (np.asarray(x) - x_ss)


def _gain(design: Design) -> Array:
    if design.K is None:
        raise InputError(f"This design has no gain to export. {design.reason}".strip())
    return design.K


def _fields(kind: Any) -> list[tuple[dataclasses.Field[Any], str]]:
    """Pair each stored field with its name in a file."""
    return [(f, f.name.lstrip("_")) for f in dataclasses.fields(kind) if f.name != "_plant"]


def _entries(record: Any, prefix: str) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for field, name in _fields(record):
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


def _record(kind: Any, entries: dict[str, Array], prefix: str) -> Any:
    hints = _hints(kind)
    values = {}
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


def _value(hint: Any, entries: dict[str, Array], key: str) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if dataclasses.is_dataclass(hint):
        return _record(hint, entries, f"{key}.")
    if origin is tuple and dataclasses.is_dataclass(arguments[0]):
        columns = {name: column for name, column in entries.items() if name.startswith(f"{key}.")}
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        return tuple(_record(arguments[0], row, f"{key}.") for row in rows)
    value = entries[key]
    if origin is tuple:
        return tuple(value.tolist())
    if origin is typing.Literal:
        if value.item() not in arguments:
            raise ValueError(f"{key} is {value.item()!r:.40}, not one of {arguments}.")
        return value.item()
    return hint(value.item()) if hint in (bool, int, float, complex, str) else value


@cache
def _hints(kind: Any) -> dict[str, Any]:
    return typing.get_type_hints(kind, localns={"Plant": object})
