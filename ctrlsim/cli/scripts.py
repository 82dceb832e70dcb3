"""Take a plant from the user's own Python file. This is the one place that executes such a file."""

from __future__ import annotations

import importlib.machinery
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from ctrlsim._checks import suggest
from ctrlsim.cli.builders import POINT, build, is_builder
from ctrlsim.cli.values import flags_of
from ctrlsim.diagram import Diagram
from ctrlsim.errors import InputError, PlantError
from ctrlsim.io.opening import existing
from ctrlsim.plant import Plant, as_plant

scripts: list[ModuleType] = []
"""The files that have been run. A cluster's workers cannot import them."""


def plant_in_script(
    file: str, name: str | None, point: dict[str, Any], arguments: dict[str, object]
) -> Plant:
    """Return the plant called ``name`` in a Python file.

    That may be a `Plant`, a python-control system, a function ``f(x, u)``, an object that can be
    called so or has a method ``step(x, u)``, or a function or class that builds any of these.
    ``point`` is what the flags give of the operating point, and ``arguments`` are the builder's.
    """
    path, name = existing(file), name or "plant"
    with _blaming(path, source := path.resolve()):
        module = _execute(source)
        found = _member(module, name, path)
        if is_builder(found):
            taken = {key: point[key] for key in point if key in inspect.signature(found).parameters}
            found = build(found, {**taken, **arguments}, name)
            if _is_system(found):
                point = {key: value for key, value in point.items() if key not in taken}
        elif arguments:
            raise InputError(f"--set does not apply: {name} in {path} does not build a plant.")
    if not _is_system(found):
        return _from_function(found, module, point, f"{path.name}:{name}")
    plant = as_plant(found)
    if point.get("dt", plant.dt) != plant.dt or point.keys() - {"dt"}:
        raise InputError(
            f"{name} in {path} has its own operating point, with dt={plant.dt:g}. "
            "Change it there, and leave out --dt, --x-ss, --u-ss and --weights."
        )
    return plant


def diagram_in_script(file: str, name: str, arguments: dict[str, object]) -> Diagram:
    """Return the diagram called ``name`` in a Python file, or what that function builds."""
    path = existing(file)
    with _blaming(path, source := path.resolve()):
        found = _member(_execute(source), name, path)
        return build(found, arguments, name) if callable(found) else found


def _execute(path: Path) -> ModuleType:
    """Import a file with its folder on the path, as ``python FILE`` has it."""
    name = path.stem
    if not name.isidentifier() or name in sys.modules or name in sys.stdlib_module_names:
        name = f"_ctrlsim_script_{len(scripts)}"
    loader = importlib.machinery.SourceFileLoader(name, str(path))
    module = importlib.util.module_from_spec(importlib.machinery.ModuleSpec(name, loader))
    module.__file__ = str(path)
    sys.modules[name] = module
    scripts.append(module)
    # Last, so that a file called control.py or signal.py hides no package.
    sys.path.append(str(path.parent))
    words, sys.argv = sys.argv, [str(path)]
    try:
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    finally:
        sys.argv = words
    return module


@contextmanager
def _blaming(path: Path, source: Path) -> Iterator[None]:
    """Report a failure of the user's code by its line in their file."""
    try:
        yield
    except (Exception, SystemExit) as error:
        line = _line(error, str(source))
        if line is None and isinstance(error, InputError):
            raise
        where = path if line is None else f"{path}, line {line}"
        guard = ' Put what runs the file as a script under `if __name__ == "__main__":`.'
        hint = guard if isinstance(error, SystemExit) else ""
        raise PlantError(f"{where}: {type(error).__name__}: {error}{hint}") from error


def note_line(error: PlantError) -> None:
    """Add the line of the user's file at which a query failed, if it failed in one."""
    for script in scripts:
        file = str(script.__file__)
        line = _line(error.__cause__, file)
        if line is not None and (where := f"{Path(file).name}, line {line}") not in str(error):
            error.add_note(f"That was in {where}. --traceback shows more.")
            return


def _line(error: BaseException | None, file: str) -> int | None:
    """Return the last line of ``file`` that an error passed through."""
    frames = traceback.extract_tb(error.__traceback__ if error else None)
    return next((frame.lineno for frame in reversed(frames) if frame.filename == file), None)


def _member(module: ModuleType, name: str, path: Path) -> Any:
    found: object = module
    for part in name.split("."):
        if not hasattr(found, part):
            public = [key for key in dir(found) if not key.startswith("_")]
            names = [key for key in public if not inspect.ismodule(getattr(found, key, None))]
            raise InputError(
                f"{path} has no {name!r}. Name a plant or a function f(x, u) in it, as "
                f"{path}:NAME. {suggest(part, names)}"
            )
        found = getattr(found, part)
    return found


def _is_system(value: object) -> bool:
    control = sys.modules.get("control")
    return isinstance(value, Plant) or bool(
        control and isinstance(value, control.InputOutputSystem)
    )


def _from_function(found: object, module: ModuleType, point: dict[str, Any], name: str) -> Plant:
    f = found if callable(found) else getattr(found, "step", None)
    if not callable(f):
        raise InputError(
            f"{name} is of type {type(found).__name__}. It must be a ctrlsim.Plant, a "
            "python-control system, a function f(x, u), or a function that returns one of these."
        )
    for owner in (found, getattr(found, "__self__", None), module):
        point = {key: getattr(owner, key) for key in (*POINT, "dt") if hasattr(owner, key)} | point
    if missing := [key for key in ("x_ss", "u_ss", "dt") if key not in point]:
        them = "it" if len(missing) == 1 else "them"
        meaning = " dt is the time that one call advances, or 0 if it returns the derivative."
        raise InputError(
            f"{name} needs {', '.join(missing)}. Set {them} in the file, or give "
            f"{flags_of(missing)}.{meaning if 'dt' in missing else ''}"
        )
    return Plant(f, **point, adjoint=getattr(found, "adjoint", None), name=name)
