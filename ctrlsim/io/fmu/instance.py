"""One running copy of an FMU, with the differences between FMI 2 and FMI 3 hidden."""

from __future__ import annotations

import ctypes
import logging
import os
import threading
import weakref
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_array
from ctrlsim.errors import FileError, InputError, PlantError
from ctrlsim.io.fmu.description import (
    LOADING,
    Binary,
    FMUFile,
    Interface,
    is_real,
    size_of,
    takes_start_value,
)

if TYPE_CHECKING:
    from fmpy.fmi2 import FMU2Model, fmi2CallbackFunctions
    from fmpy.model_description import ModelVariable

_MAX_EVENT_ITERATIONS = 1000
_DISCARD, _FATAL, _TERMINATED = 2, 4, 3
"""The standard's codes: two statuses, and the question whether a model has ended."""
_ENDED = object()
StartValues = dict[str, Array | str]
_DOUBLES = ctypes.POINTER(ctypes.c_double)
_log = logging.getLogger("ctrlsim.fmu")
_log.addHandler(logging.NullHandler())


class _Complaints(threading.local):
    """The last warnings and errors that FMUs logged on this thread."""

    def __init__(self) -> None:
        self.lines: deque[str] = deque(maxlen=3)


_complaints = _Complaints()


class EventOutcome(NamedTuple):
    """What an FMU reports once an event is over."""

    states_changed: bool
    next_time: float
    terminate: bool


class Group:
    """Variables that are read or written together, as one vector of floats."""

    def __init__(self, variables: Sequence[ModelVariable]) -> None:
        self.variables = list(variables)
        places: dict[str, list[int]] = {}
        references: dict[str, list[int]] = {}
        self.size = 0
        for variable in variables:
            end = self.size + size_of(variable)
            places.setdefault(variable.type, []).extend(range(self.size, end))
            references.setdefault(variable.type, []).append(variable.valueReference)
            self.size = end
        self.by_type = [(kind, references[kind], np.array(places[kind])) for kind in places]

    def labels(self) -> list[str]:
        """Return one name for each entry of the vector."""
        return [
            f"{variable.name}[{index}]" if variable.shape else variable.name
            for variable in self.variables
            for index in range(size_of(variable))
        ]


def start_values(file: FMUFile, parameters: Mapping[str, ArrayLike] | None) -> StartValues:
    """Check the values that a user sets by name, without running the FMU."""
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"parameters must map names to values, not {parameters!r:.80}.")
    checked: StartValues = {}
    for name, value in (parameters or {}).items():
        variable = file.variable(name)
        where = f"{name} of {file.name}"
        if variable.causality == "structuralParameter" or variable.type in ("Binary", "Clock"):
            raise InputError(f"{where} cannot be set here. Export the FMU with the value you need.")
        if not takes_start_value(variable):
            raise InputError(f"{where} cannot be set: the FMU computes it, or holds it constant.")
        if variable.type == "String":
            if not isinstance(value, str):
                raise InputError(f"{where} must be a string, not {value!r:.80}.")
            checked[name] = value
            continue
        checked[name] = values = as_array(value, where).ravel()
        if values.size != size_of(variable):
            raise InputError(f"{where} takes {size_of(variable)} values, not {values.size}.")
        if not is_real(variable) and (values != values.round()).any():
            raise InputError(f"{where} is of type {variable.type}, so it cannot be {value!r:.80}.")
    return checked


class Instance:
    """An FMU's binary, loaded and instantiated. Every failure of it is a `PlantError`."""

    def __init__(self, file: FMUFile, interface: Interface, parameters: StartValues) -> None:
        self.file, self.interface, self.parameters = file, interface, parameters
        self.exchange = interface == "model-exchange"
        self.n_states = file.description.numberOfContinuousStates
        self.n_indicators = file.description.numberOfEventIndicators
        self._fmi2, self._asked_to_end = file.version == 2, False
        can = file.capabilities(interface)
        self.needs_steps = self.exchange and (
            not can.completedIntegratorStepNotNeeded
            if self._fmi2 and hasattr(can, "completedIntegratorStepNotNeeded")
            else can.needsCompletedIntegratorStep
        )
        """Whether it must be told of each step of the solver, as for a delay of its own."""
        self._open()

    def _open(self) -> None:
        from fmpy import fmi2, fmi3

        if self._fmi2:
            kind = fmi2.FMU2Model if self.exchange else fmi2.FMU2Slave
        else:
            kind = fmi3.FMU3Model if self.exchange else fmi3.FMU3Slave
        binary = self.file.binary(self.interface)
        _complaints.lines.clear()
        with LOADING:
            here = os.getcwd()
            try:
                self._fmu = kind(
                    guid=self.file.description.guid,
                    modelIdentifier=self.file.capabilities(self.interface).modelIdentifier,
                    unzipDirectory=binary.folder,
                )
                if self._fmi2:
                    self._fmu.instantiate(callbacks=_fmi2_callbacks())
                else:
                    self._fmu.instantiate(logMessage=_record)
            except Exception as error:
                raise FileError(f"{self.file.name} cannot be started: {error}{_said()}") from error
            finally:
                os.chdir(here)  # fmpy stays in the binary's folder when loading fails.
        self._life = _Life(self._fmu, binary)
        self.close = weakref.finalize(self, self._life.end)
        self._used = False

    def _call(self, function: str, *arguments: object, **options: object) -> Any:
        life = self._life
        if life.binary.fatal or not self.close.alive:
            why = "had a fatal error" if life.binary.fatal else "has been freed, as its run is over"
            raise PlantError(f"{self.file.name} {why}.")
        try:
            return getattr(self._fmu, function)(*arguments, **options)
        except Exception as error:
            status = getattr(error, "status", 0)
            if function == "doStep" and status == _DISCARD and self._has_ended_itself():
                return _ENDED
            life.failed, life.binary.fatal = True, life.binary.fatal or status == _FATAL
            raise PlantError(f"{self.file.name}: {error}{_said()}") from error

    def _has_ended_itself(self) -> bool:
        """Tell why an FMI 2 model has discarded a step."""
        return self._fmi2 and bool(self._call("getBooleanStatus", _TERMINATED))

    def start(self, time: float, *settings: tuple[Group, Array]) -> EventOutcome:
        """Go back to the FMU's own start, set parameters and then ``settings``, and initialise."""
        if self._used:
            self._reset()
        self._used, self._asked_to_end = True, False
        for name, value in self.parameters.items():
            variable = self.file.variable(name)
            if isinstance(value, str):
                self._call("setString", [variable.valueReference], [value])
            else:
                self.set(Group([variable]), value)
        for group, values in settings:
            self.set(group, values)
        if self._fmi2:
            self._call("setupExperiment", startTime=time)
            self._call("enterInitializationMode")
        else:
            self._call("enterInitializationMode", startTime=time)
        self._call("exitInitializationMode")
        self._life.running = True
        return self._settle() if self.exchange else EventOutcome(False, np.inf, False)

    def _reset(self) -> None:
        life = self._life
        try:
            if not (life.failed or life.binary.fatal):
                self._call("reset")
                life.running = False
        except PlantError:
            pass  # Many exporters leave reset out; a new instance does as well.
        if life.failed or life.binary.fatal:
            self.close()
            self._open()

    def get(self, group: Group) -> Array:
        """Read a group of variables."""
        values = np.empty(group.size)
        for kind, references, places in group.by_type:
            count = () if self._fmi2 else (places.size,)
            values[places] = self._call("get" + self._type(kind), references, *count)
        return values

    def set(self, group: Group, values: Array) -> None:
        """Write a group of variables. Integers are rounded; all but 0 is true."""
        for kind, references, places in group.by_type:
            part = values[places]
            if kind == "Boolean":
                part = part != 0
            elif kind != "Real" and not kind.startswith("Float"):
                part = part.round().astype(np.int64)
            self._call("set" + self._type(kind), references, part.tolist())

    def _type(self, kind: str) -> str:
        return kind if kind != "Enumeration" else "Integer" if self._fmi2 else "Int64"

    def step(self, time: float, dt: float) -> bool:
        """Take one step of co-simulation. Return whether the FMU asks to end the run."""
        answer = self._call("doStep", time, dt)
        return answer is _ENDED or (not self._fmi2 and bool(answer[1]))

    def move(self, time: float, x: Array | None) -> None:
        """Set the time and the continuous states of a model-exchange FMU."""
        self._call("setTime", time)
        if self.n_states:
            x = np.ascontiguousarray(x, dtype=float)
            self._call("setContinuousStates", x.ctypes.data_as(_DOUBLES), self.n_states)

    def states(self) -> Array:
        """Return the continuous states."""
        return self._vector("getContinuousStates", self.n_states)

    def derivatives(self) -> Array:
        """Return the derivatives of the continuous states."""
        name = "getDerivatives" if self._fmi2 else "getContinuousStateDerivatives"
        return self._vector(name, self.n_states)

    def indicators(self) -> Array:
        """Return the functions whose changes of sign are the FMU's events."""
        return self._vector("getEventIndicators", self.n_indicators)

    def _vector(self, function: str, size: int) -> Array:
        values = np.empty(size)
        if size:
            self._call(function, values.ctypes.data_as(_DOUBLES), size)
        return values

    def complete_step(self) -> bool:
        """Say that a solver's step has ended here. Return whether it asks for an event."""
        answer = self._call("completedIntegratorStep", False)
        self._asked_to_end |= bool(answer[1])
        return any(answer)

    def event(self, *settings: tuple[Group, Array]) -> EventOutcome:
        """Let the FMU handle an event at the point that it was last moved to."""
        self.complete_step()
        self._call("enterEventMode")
        for group, values in settings:
            self.set(group, values)
        return self._settle()

    def _settle(self) -> EventOutcome:
        changed = False
        for _ in range(_MAX_EVENT_ITERATIONS):
            again, terminate, _, jumped, timed, time = self._call(
                "newDiscreteStates" if self._fmi2 else "updateDiscreteStates"
            )
            changed, terminate = changed | jumped, terminate or self._asked_to_end
            if terminate or not again:
                self._call("enterContinuousTimeMode")
                return EventOutcome(changed, time if timed else np.inf, terminate)
        raise PlantError(
            f"{self.file.name}: an event did not settle in {_MAX_EVENT_ITERATIONS} iterations."
        )


@dataclass
class _Life:
    """What the end of an instance needs to know. It keeps the binary's folder until then."""

    fmu: FMU2Model
    binary: Binary
    running: bool = False
    failed: bool = False

    def end(self) -> None:
        if self.running and not (self.failed or self.binary.fatal):
            with suppress(Exception):  # The results are in, whatever it answers.
                self.fmu.terminate()
        if not self.binary.fatal:
            self.fmu.freeInstance()


def _record(*arguments: Any) -> None:
    status, _, message = arguments[-3:]
    text = (message or b"").decode(errors="replace").strip()
    _log.log(logging.WARNING if status else logging.INFO, "%s", text)
    if status:
        _complaints.lines.append(text)


def _said() -> str:
    lines = " ".join(_complaints.lines)
    _complaints.lines.clear()
    return f" The FMU says: {lines}" if lines else ""


@cache
def _fmi2_callbacks() -> fmi2CallbackFunctions:
    """Return the one set of callbacks: fmpy's formatting proxy keeps a pointer to its logger."""
    from fmpy import calloc, fmi2, free

    callbacks = fmi2.fmi2CallbackFunctions()
    callbacks.logger = callbacks.kept = fmi2.fmi2CallbackLoggerTYPE(_record)
    callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(calloc)
    callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(free)
    try:
        from fmpy.logging import addLoggerProxy
    except OSError:
        return callbacks  # No proxy for this platform: messages keep their % signs.
    addLoggerProxy(ctypes.byref(callbacks))
    return callbacks
