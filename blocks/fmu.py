"""An FMU as a block."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ctrlsim._checks import Array, as_number
from ctrlsim.blocks._parameters import as_signal, label, store
from ctrlsim.diagram import Block, Change, Signal
from ctrlsim.errors import InputError
from ctrlsim.io.fmu_file import FMUFile, Interface, is_real, size_of
from ctrlsim.io.fmu_instance import EventOutcome, Group, Instance, start_values


@dataclass(frozen=True, eq=False)
class FMU(Block):
    """An FMI 2 or FMI 3 model, with a port for each input and output. This runs its binary.

    By model exchange, ``x' = f(t, x, u)`` is integrated with the rest of the diagram, and the
    FMU's events are located. By co-simulation, the FMU steps itself from tick to tick with the
    inputs held; its outputs at a tick are those at the end of the step before.

    Parameters
    ----------
    path : path
        The ``.fmu`` file.
    dt : float, optional
        The step of co-simulation; 0 means model exchange. By default model exchange if the FMU
        has it, and otherwise the step that the FMU proposes.
    parameters : mapping, optional
        Values by name, for parameters, start values and inputs that are to stay fixed.
    inputs, outputs : sequence of str, optional
        The variables that get ports. Any numeric variable can be an output.
    """

    path: str | os.PathLike[str]
    dt: Any = None
    _: KW_ONLY
    parameters: Mapping[str, Any] | None = None
    inputs: Sequence[str] | None = None
    outputs: Sequence[str] | None = None
    _model: _Model = field(init=False, repr=False)

    def __post_init__(self) -> None:
        file = FMUFile(self.path)
        dt = None if self.dt is None else as_number(self.dt, label(self, "dt"), at_least=0)
        wanted = None if dt is None else "co-simulation" if dt else "model-exchange"
        interface = file.interface(wanted)
        if dt is None and interface == "co-simulation" and not (dt := file.step_size()):
            raise InputError(f"{file.name} runs by co-simulation, and proposes no step: give dt.")
        fixed = start_values(file, self.parameters)
        inputs = file.signals("input", self.inputs)
        if self.inputs is None:
            inputs = [variable for variable in inputs if variable.name not in fixed]
        file.folder()
        model = _Model(file, interface, fixed, inputs, file.signals("output", self.outputs))
        store(self, path=file.path, dt=dt or 0.0, _model=model)
        unused = ("derivative", "crossings", "settle") if dt else ("update",)
        store(self, **dict.fromkeys(unused))
        if not dt and not file.description.numberOfContinuousStates:
            store(self, derivative=None)

    @property
    def input_ports(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self._model.inputs.variables)

    @property
    def output_ports(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self._model.outputs.variables)

    def port_widths(self) -> Mapping[str, int]:
        variables = self._model.inputs.variables + self._model.outputs.variables
        return {variable.name: size_of(variable) for variable in variables}

    def feedthrough(self, port: str) -> tuple[str, ...] | None:
        if self.dt:
            return ()
        for unknown in self._model.file.description.outputs:
            if unknown.variable.name == port and unknown.dependencies is not None:
                needed = {variable.name for variable in unknown.dependencies}
                return tuple(name for name in self.input_ports if name in needed)
        return None

    def initial_state(self) -> Any:
        if self.dt:
            return _Stepper(self._model)
        return self._model.start_states if self._model.start_states.size else None

    @property
    def output(self) -> Any:
        if not self.output_ports:
            return None
        if self.dt:
            return self._last_outputs
        return self._outputs if self.method("derivative") else self._outputs_without_state

    # Co-simulation: the state is the running FMU itself.

    def _last_outputs(self, x: _Stepper) -> Any:
        return self._model.split(x.outputs)

    def update(self, t: float, x: _Stepper, *inputs: Signal) -> Any:
        finished = x.step(t, self.dt, np.hstack([(), *inputs]))
        return Change(x=x, stop=True) if finished else x

    # Model exchange: the mode is the running FMU, as it stands after some number of its events.

    @property
    def mode0(self) -> Any:
        return 0 if self.dt else _Phase(_Exchange(self._model), 0)

    def _outputs(self, t: float, x: Array | None, mode: _Phase, *inputs: Signal) -> Any:
        return self._model.split(mode.at(t, x, inputs).get(self._model.outputs))

    def _outputs_without_state(self, t: float, mode: _Phase, *inputs: Signal) -> Any:
        return self._outputs(t, None, mode, *inputs)

    def derivative(self, t: float, x: Array, mode: _Phase, *inputs: Signal) -> Array:
        return mode.at(t, x, inputs).derivatives()

    def crossings(self, t: float, x: Array | None, mode: _Phase, *inputs: Signal) -> Array:
        indicators = mode.at(t, x, inputs).indicators()
        return np.append(indicators, max(t - mode.next_time, -1.0))

    def settle(self, t: float, x: Array | None, mode: _Phase, *inputs: Signal) -> Change | None:
        return mode.settle(t, x, np.hstack([(), *inputs]))


class _Model:
    """What all the runs of one block share."""

    def __init__(
        self,
        file: FMUFile,
        interface: Interface,
        parameters: Mapping[str, Any],
        inputs: list[Any],
        outputs: list[Any],
    ) -> None:
        self.file, self.interface, self.parameters = file, interface, parameters
        self.inputs, self.outputs = Group(inputs), Group(outputs)
        # Model exchange lets the other inputs change only at an event.
        smooth = [is_real(v) and v.variability == "continuous" for v in inputs]
        self.is_smooth = np.repeat(np.array(smooth, bool), [size_of(v) for v in inputs] or 0)
        self.smooth_inputs = Group([v for v, keep in zip(inputs, smooth, strict=True) if keep])
        self._cuts = np.cumsum([size_of(variable) for variable in outputs])[:-1]

    def __deepcopy__(self, memo: Any) -> _Model:
        return self  # It never changes, and a copy would unpack the archive again.

    def instance(self) -> Instance:
        return Instance(self.file, self.interface, self.parameters)

    @cached_property
    def start_states(self) -> Array:
        fmu = self.instance()
        fmu.start(0.0)
        return fmu.states()

    def split(self, values: Array) -> Any:
        parts = tuple(as_signal(part) for part in np.split(values, self._cuts))
        return parts if len(parts) > 1 else parts[0]


class _Stepper:
    """One run of a co-simulation FMU."""

    def __init__(self, model: _Model) -> None:
        self.model, self.fmu = model, model.instance()
        self.fmu.start(0.0)
        self.outputs = self.fmu.get(model.outputs)

    def step(self, t: float, dt: float, u: Array) -> bool:
        self.fmu.set(self.model.inputs, u)
        finished = self.fmu.step(t, dt)
        self.outputs = self.fmu.get(self.model.outputs)
        return finished


class _Event(NamedTuple):
    t: float
    x: Array | None
    u: Array


class _Exchange:
    """One run of a model-exchange FMU. Replaying its events brings back any earlier phase."""

    def __init__(self, model: _Model) -> None:
        self.model = model
        self.events: list[_Event] = []
        self._passed = -1

    @cached_property
    def fmu(self) -> Instance:
        return self.model.instance()

    def after(self, count: int) -> Instance:
        """Return the FMU as it was after this many events, of which the first is the start."""
        if count != self._passed:
            if not 0 <= self._passed < count:
                self.fmu.start(0.0)
                self._passed = 0
            while self._passed < count:
                self._pass(self.events[self._passed])
        return self.fmu

    def add(self, count: int, event: _Event) -> EventOutcome:
        """Pass a new event, after the first ``count``."""
        self.after(count)
        self.events[count:] = [event]
        return self._pass(event)

    def _pass(self, event: _Event) -> EventOutcome:
        inputs = (self.model.inputs, event.u)
        self._passed += 1
        if self._passed == 1:
            return self.fmu.start(event.t, inputs)
        self.fmu.move(event.t, event.x)
        self.fmu.set(self.model.smooth_inputs, event.u[self.model.is_smooth])
        return self.fmu.event(inputs)


@dataclass(frozen=True, eq=False)
class _Phase:
    """The stretch of a run between two events of a model-exchange FMU."""

    run: _Exchange
    count: int
    signs: bytes = b""
    next_time: float = np.inf

    def at(self, t: float, x: Array | None, inputs: Sequence[Signal]) -> Instance:
        fmu, model = self.run.after(self.count), self.run.model
        fmu.move(t, x)
        fmu.set(model.smooth_inputs, np.hstack([(), *inputs])[model.is_smooth])
        return fmu

    def settle(self, t: float, x: Array | None, u: Array) -> Change | None:
        run, stepped = self.run, ~self.run.model.is_smooth
        if (
            self.count
            and t < self.next_time
            and np.array_equal(u[stepped], run.events[self.count - 1].u[stepped])
            and _signs(self.at(t, x, [u])) == self.signs
        ):
            return None
        outcome = run.add(self.count, _Event(t, None if x is None else np.array(x), u))
        states = run.fmu.states()
        # The inputs at the start may change the initial state that the FMU works out.
        jumped = outcome.states_changed if self.count else (states != run.model.start_states).any()
        phase = _Phase(run, self.count + 1, _signs(run.fmu), outcome.next_time)
        return Change(x=states if jumped else None, mode=phase, stop=outcome.terminate)


def _signs(fmu: Instance) -> bytes:
    return (fmu.indicators() > 0).tobytes()
