"""The files by which another program receives a query and returns its answer."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

from ctrlsim._checks import Array, Matrix, dense
from ctrlsim.errors import FileError
from ctrlsim.io.archive import ARCHIVES, suffix_of, write_archive
from ctrlsim.io.arrays import read_array
from ctrlsim.io.atomic import PathLike, atomic_write
from ctrlsim.io.named_arrays import binary_format, numbers, read_variables
from ctrlsim.io.opening import Variables, existing, reading
from ctrlsim.io.text import read_text

FORMAT = 1
QUERY_SUFFIXES = (".txt", ".json", *ARCHIVES)


def write_query(
    path: PathLike, number: int, kind: str, x: Array, u: Array, duration: float | None
) -> None:
    """Write a query. ``duration`` is None for a discrete plant, and 0 asks for a derivative."""
    suffix = suffix_of(path, QUERY_SUFFIXES, "a query")
    fields: dict[str, float | str] = {"id": number, "kind": kind, "duration": duration or 0.0}
    if suffix in ARCHIVES:
        write_archive(path, "query", FORMAT, {**fields, "x": x, "u": u})
        return
    if suffix == ".json":
        title = {"content": "ctrlsim query", "format": FORMAT}
        text = json.dumps({**title, **fields, "x": x.tolist(), "u": u.tolist()})
    elif kind not in ("query", "run"):
        raise FileError(f"{path} cannot hold a request of kind {kind!r}. Use .json, .mat or .npz.")
    else:
        last = [] if duration is None else [float(duration)]
        text = "\n".join(map(repr, [*x.tolist(), *u.tolist(), *last]))
    with atomic_write(path) as file:
        file.write(f"{text}\n".encode())


def read_answer(path: PathLike) -> tuple[Matrix, dict[str, int]]:
    """Return an answer ``y``, and its ``id`` and ``calls`` where the file gives them."""
    path = existing(path)
    found: Variables = {}
    if path.suffix.lower() == ".json":
        with reading(path, "JSON file"):
            contents = json.loads(read_text(path))
        found = contents if isinstance(contents, dict) else {"y": contents}
    elif binary_format(path):
        variables = read_variables(path)
        found = {key: numbers(variables, key, path) for key in ("id", "calls") if key in variables}
        if "x" in variables and "u" in variables and "y" not in variables:
            raise FileError(f"{path} holds a query, but no answer y.")
        found["y"] = read_array(path, "y" if found else None, "y")
    else:
        found["y"] = read_array(path, None, "y")
    if "y" not in found:
        raise FileError(f'{path} has no answer "y".')
    return found["y"], {
        key: _whole(found[key], key, path) for key in ("id", "calls") if key in found
    }


def _whole(value: Matrix, name: str, path: Path) -> int:
    array = dense(value)
    if (
        array.size != 1
        or array.dtype.kind not in "iuf"
        or array.item() % 1
        or not np.all(array > 0)
    ):
        raise FileError(f"{name} in {path} must be a whole number from 1, not {value!r:.40}.")
    return int(array.item())
