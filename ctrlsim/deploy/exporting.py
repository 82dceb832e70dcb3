"""Write a diagram as C, or as an FMU."""

from __future__ import annotations

from typing import Literal

from ctrlsim.deploy.c_files import c_files
from ctrlsim.deploy.excerpt import Ports
from ctrlsim.deploy.fmi import fmu_bytes
from ctrlsim.deploy.unit import Unit
from ctrlsim.diagram import Diagram
from ctrlsim.errors import InputError
from ctrlsim.io.archive import suffix_of
from ctrlsim.io.atomic import PathLike, as_path, atomic_write
from ctrlsim.io.c99 import identifier


def export(
    diagram: Diagram,
    path: PathLike,
    inputs: Ports = None,
    outputs: Ports = None,
    *,
    real: Literal["double", "float"] = "double",
    fmi: Literal[2, 3] = 3,
) -> None:
    """Write the part of a diagram that the ``outputs`` depend on, as C99 or as an FMU.

    Parameters
    ----------
    diagram : Diagram
    path : path
        ``law.c`` for a sampled diagram, which also writes ``law.h``; or ``law.fmu``, for
        co-simulation, which may have continuous parts.
    inputs : str, sequence of str, or mapping, optional
        The ports that are driven from outside, in place of any wire into them or out of them. A
        mapping gives each one's width, where the diagram does not show it.
    outputs : str or sequence of str
    real : {"double", "float"}
        The type of the signals in C.
    fmi : {3, 2}
        The FMU's version of the standard.

    Returns
    -------
    None

    Raises
    ------
    InputError
        For a block that cannot be exported, with its name and the reason.

    Examples
    --------
    >>> import ctrlsim as cs
    >>> d = cs.Diagram()
    >>> _ = d.add("pi", cs.blocks.PID(2, 1, dt=0.01))
    >>> cs.export(d, "law.c", inputs="pi", outputs="pi")
    """
    if not isinstance(diagram, Diagram):
        raise InputError(
            f"Only a Diagram is exported, not {type(diagram).__name__}. A design has save()."
        )
    is_fmu, path = suffix_of(path, (".c", ".fmu"), "a diagram") == ".fmu", as_path(path)
    if real not in (("double",) if is_fmu else ("double", "float")) or fmi not in (2, 3):
        raise InputError('real is "double" or, for C, "float"; and fmi is 2 or 3.')
    unit = Unit(diagram, inputs, outputs, flows=is_fmu)
    if is_fmu:
        contents = {path: fmu_bytes(unit, identifier(path.stem), fmi)}
    else:
        header = path.with_suffix(".h")
        contents = dict(
            zip((header, path), map(str.encode, c_files(unit, header.name, real)), strict=True)
        )
    for name, content in contents.items():
        with atomic_write(name) as file:
            file.write(content)
