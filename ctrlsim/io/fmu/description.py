"""An FMU's archive: what it says of itself, and where its binary is unpacked."""

from __future__ import annotations

import math
import os
import shutil
import tempfile
import threading
import weakref
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeAlias

from ctrlsim._checks import optional_import, suggest
from ctrlsim.errors import FileError, InputError

if TYPE_CHECKING:
    from fmpy.model_description import InterfaceType, ModelVariable

Interface: TypeAlias = Literal["model-exchange", "co-simulation"]

LOADING = threading.RLock()
"""Held while fmpy loads a library, for which it leaves the working folder for a moment."""
MAX_UNPACKED_BYTES = 8 * 2**30
MAX_DESCRIPTION_BYTES = 2**29
_REAL_TYPES = ("Real", "Float32", "Float64")
_OTHER_THAN_NUMBERS = ("String", "Binary", "Clock")


class FMUFile:
    """An FMI 2 or FMI 3 archive. Reading it runs none of its code."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        fmpy = optional_import("fmpy", "fmu", "Reading an FMU")
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"path must name an .fmu file, not {path!r:.80}.")
        with LOADING:
            self.path = Path(path).expanduser().absolute()
        self.name = self.path.name
        self._check_archive()
        try:
            # Exporters break the schema in harmless ways, so validation would refuse good FMUs.
            self.description = fmpy.read_model_description(str(self.path), validate=False)
        except Exception as error:
            raise FileError(
                f"{self.name}: its modelDescription.xml cannot be read ({error}). Export it again."
            ) from error
        self.version = int(self.description.fmiVersion[0])
        if self.version == 1:
            raise FileError(f"{self.name} is FMI 1.0. Export it again as FMI 2 or FMI 3.")
        self._by_name = {variable.name: variable for variable in self.description.modelVariables}
        self._shared: Binary | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.path,)

    def _check_archive(self) -> None:
        if not self.path.is_file():
            raise FileError(f"There is no file {self.path}.")
        try:
            with zipfile.ZipFile(self.path) as archive:
                sizes = {member.filename: member.file_size for member in archive.infolist()}
        except (zipfile.BadZipFile, OSError) as error:
            raise FileError(f"{self.name} is not an FMU, which is a ZIP file: {error}.") from error
        if "modelDescription.xml" not in sizes:
            raise FileError(
                f"{self.name} is not an FMU: it has no modelDescription.xml at its top."
            )
        for what, size, limit in [
            ("its modelDescription.xml", sizes["modelDescription.xml"], MAX_DESCRIPTION_BYTES),
            ("it", sum(sizes.values()), MAX_UNPACKED_BYTES),
        ]:
            if size > limit:
                raise FileError(
                    f"{self.name} is too large: {what} unpacks to {size:,} bytes, "
                    f"and the limit is {limit:,}."
                )
        self._members = list(sizes)

    def interface(self, wanted: str | None) -> Interface:
        """Return the interface to use: the one asked for, or else model exchange if it is there."""
        offered: list[Interface] = []
        if self.description.modelExchange is not None:
            offered.append("model-exchange")
        if self.description.coSimulation is not None:
            offered.append("co-simulation")
        if not offered:
            raise FileError(
                f"{self.name} offers neither model exchange nor co-simulation. Export it with one."
            )
        for interface in offered:
            if wanted in (None, interface):
                return interface
        raise InputError(
            f"{self.name} has no interface {wanted!r}. {suggest(str(wanted), offered)}"
        )

    def capabilities(self, interface: Interface) -> InterfaceType:
        """Return fmpy's record of what the FMU can do through one interface."""
        if interface == "model-exchange":
            return self.description.modelExchange
        return self.description.coSimulation

    def step_size(self) -> float | None:
        """Return the step that the FMU proposes for co-simulation, if it does."""
        step = getattr(self.description.defaultExperiment, "stepSize", None)
        step = step or getattr(self.description.coSimulation, "fixedInternalStepSize", None)
        return float(step) if step else None

    def variable(self, name: str) -> ModelVariable:
        """Return the variable of this name."""
        if not isinstance(name, str) or name not in self._by_name:
            raise InputError(
                f"{self.name} has no variable {name!r}. {suggest(name, self._by_name)}"
            )
        return self._by_name[name]

    def signals(self, causality: str, names: Iterable[str] | None = None) -> list[ModelVariable]:
        """Return the numeric inputs or outputs, or the named ones. Any variable can be read."""
        declared = [
            variable
            for variable in self.description.modelVariables
            if variable.causality == causality
            and variable.type not in _OTHER_THAN_NUMBERS
            and getattr(variable, "alias", None) is None
        ]
        if names is None:
            return declared
        chosen = [self.variable(name) for name in ([names] if isinstance(names, str) else names)]
        for variable in chosen:
            if variable.type in _OTHER_THAN_NUMBERS:
                raise InputError(f"{variable.name} of {self.name} is a {variable.type}: no signal.")
            if causality == "input" and variable.causality != "input":
                choices = suggest(variable.name, (each.name for each in declared))
                raise InputError(f"{variable.name} is not an input of {self.name}. {choices}")
            if chosen.count(variable) > 1:
                raise InputError(f"{variable.name} is named twice among the {causality}s.")
        return chosen

    def states(self) -> list[ModelVariable]:
        """Return the continuous states that the FMU declares, in its own order."""
        return [unknown.variable.derivative for unknown in self.description.derivatives]

    def binary(self, interface: Interface) -> Binary:
        """Return a copy of the FMU that one more instance may use.

        Some FMUs keep their state in globals, so each instance needs a library of its own.
        """
        if self.capabilities(interface).canBeInstantiatedOnlyOncePerProcess:
            return self._unpacked()
        with LOADING:
            if self._shared is None or self._shared.fatal:
                self._shared = self._unpacked()
            return self._shared

    def require_binary(self) -> None:
        """Refuse an FMU that this computer cannot run."""
        import fmpy

        here = f"binaries/{fmpy.platform if self.version == 2 else fmpy.platform_tuple}/"
        if not any(name.startswith(here) and name != here for name in self._members):
            parts = [name.split("/") for name in self._members]
            built = sorted({p[1] for p in parts if p[0] == "binaries" and len(p) > 2})
            raise FileError(
                f"{self.name} has no binary for this computer ({here[9:-1]}); it has: "
                f"{', '.join(built) or 'none'}. Export it for this platform or, if it holds "
                "its sources, build it with `fmpy compile`."
            )

    def _unpacked(self) -> Binary:
        import fmpy

        self.require_binary()
        binary = Binary()
        try:
            fmpy.extract(self.path, binary.folder)
        except Exception as error:
            raise FileError(f"{self.name} cannot be unpacked: {error}") from error
        return binary


class Binary:
    """A folder for an unpacked FMU, which lasts as long as this object.

    After a ``fatal`` error, the standard allows no further call on any of its instances.
    """

    def __init__(self) -> None:
        self.folder, self.fatal = tempfile.mkdtemp(prefix="ctrlsim-fmu-"), False
        weakref.finalize(self, _remove, self.folder, os.getpid())


def _remove(folder: str, owner: int) -> None:
    # A forked worker inherits the object, but its parent still needs the folder.
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


def size_of(variable: ModelVariable) -> int:
    """Return the number of values in a variable: FMI 3 has arrays."""
    return math.prod(variable.shape or ())


def is_real(variable: ModelVariable) -> bool:
    """Tell a floating-point variable from an integer or a truth value."""
    return variable.type in _REAL_TYPES


def takes_start_value(variable: ModelVariable) -> bool:
    """Tell whether the standard lets a variable be set before initialisation."""
    given = variable.initial in ("exact", "approx") and variable.variability != "constant"
    return given or variable.causality == "input"
