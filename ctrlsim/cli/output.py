"""What the command puts out: text for people, one JSON object for programs, and figures."""

from __future__ import annotations

import argparse
import dataclasses
import json
import math
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def emit(args: argparse.Namespace, data: Mapping[str, object], text: str) -> None:
    """Print ``data`` under ``--json``, and else ``text``."""
    print(json.dumps(_plain(data), indent=2, allow_nan=False) if args.json else text)


def save_figure(draw: Callable[[], Figure], path: str | os.PathLike[str]) -> None:
    """Write the figure that ``draw`` makes, without opening a display."""
    import matplotlib

    from ctrlsim.io.atomic import as_path, atomic_write

    matplotlib.use("Agg")
    from matplotlib import pyplot

    figure = draw()
    with atomic_write(path) as file:
        figure.savefig(file, format=as_path(path).suffix[1:].lower(), dpi=110)
    pyplot.close(figure)


@contextmanager
def aside(args: argparse.Namespace) -> Iterator[None]:
    """Under ``--json``, send what a user's simulator prints to standard error."""
    if not args.json:
        yield
        return
    sys.stdout.flush()
    # Compiled code and child processes write to the descriptor, past `sys.stdout`.
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _flush_c_streams()
        os.dup2(saved, 1)
        os.close(saved)


def _flush_c_streams() -> None:
    if os.name == "posix":
        import ctypes

        ctypes.CDLL(None).fflush(None)


def _plain(value: object) -> object:
    """Return ``value`` in JSON's types. JSON has no NaN or infinity: they become null."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, complex):
        value = {"real": value.real, "imag": value.imag}
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
