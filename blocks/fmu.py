"""An FMU as a block."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_number
from ctrlsim.blocks._parameters import as_signal, label, store
from ctrlsim.diagram import Block, Change, Signal
from ctrlsim.diagram.block import Resource, method_of
from ctrlsim.errors import InputError
from ctrlsim.io.fmu.description import FMUFile, Interface, is_real, size_of
from ctrlsim.io.fmu.instance import EventOutcome, Group, Instance, StartValues, start_values

if TYPE_CHECKING:
    from fmpy.model_description import ModelVariable


_HAIR = 1e-14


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
    parameters: Mapping[str, ArrayLike] | None = None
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
        file.require_binary()
        model = _Model(file, interface, fixed, inputs, file.signals("output", self.outputs))
        store(self, path=file.path, dt=dt or 0.0, _model=model)
        unused = ("derivative", "crossings", "settle") if dt else ("update",)
        store(self, **dict.fromkeys(unused))
        if not dt and not file.description.numberOfContinuousStates:
            store(self, derivative=None)

    @property
    def input_ports(self) -> tuple[str, ...]:
        return tuple(map(_port, self._model.inputs.variables))

    @property
    def output_ports(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self._model.outputs.variables)

    def port_widths(self) -> Mapping[str, int]:
        variables = self._model.inputs.variables + self._model.outputs.variables
        return {_port(variable): size_of(variable) for variable in variables}

    def feedthrough(self, port: str) -> tuple[str, ...] | None:
        if self.dt:
            return ()
        for unknown in self._model.file.description.outputs:
            if unknown.variable.name == port and unknown.dependencies is not None:
                needed = set(map(_port, unknown.dependencies))
                return tuple(name for name in self.input_ports if name in needed)
        return None

    def initial_state(self) -> _Stepper | Array | None:
        if self.dt:
            return _Stepper(self._model)
        return self._model.start_states if self._model.start_states.size else None

    @property
    def output(self) -> Any:
        if not self.output_ports:
            return None
        if self.dt:
            return self._last_outputs
        return self._outputs if method_of(self, "derivative") else self._outputs_without_state

    # Co-simulation: the state is the running FMU itself.

    def _last_outputs(self, x: _Stepper) -> Signal | tuple[Signal, ...]:
        return self._model.split(x.outputs)

    def update(self, t: float, x: _Stepper, *inputs: Signal) -> _Stepper | Change:
        # The run ends a tick after the FMU's last step, so that its last outputs are recorded.
        if x.finished:
            return Change(x=x, stop=True)
        x.step(t, self.dt, _stacked(inputs))
        return x

    # Model exchange: the mode is the running FMU, as it stands after some number of its events.

    @property
    def mode0(self) -> Any:
        return 0 if self.dt else _Phase(_Exchange(self._model), 0)

    def _outputs(
        self, t: float, x: Array | None, mode: _Phase, *inputs: Signal
    ) -> Signal | tuple[Signal, ...]:
        return self._model.split(mode.at(t, x, _stacked(inputs)).get(self._model.outputs))

    def _outputs_without_state(
        self, t: float, mode: _Phase, *inputs: Signal
    ) -> Signal | tuple[Signal, ...]:
        return self._outputs(t, None, mode, *inputs)

    def derivative(self, t: float, x: Array, mode: _Phase, *inputs: Signal) -> Array:
        return mode.at(t, x, _stacked(inputs)).derivatives()

    def crossings(self, t: float, x: Array | None, mode: _Phase, *inputs: Signal) -> Array:
        fmu = mode.at(t, x, _stacked(inputs))
        indicators = fmu.indicators()
        if not mode.opening:
            mode.run.reach(t)
        return np.append(indicators, max(t - mode.due, -1.0))

    def settle(self, t: float, x: Array | None, mode: _Phase, *inputs: Signal) -> Change | None:
        return mode.settle(t, x, _stacked(inputs))


def _port(variable: ModelVariable) -> str:
    # An input named `mode` would be taken for the engine's argument of that name.
    return "mode_" if (variable.name, variable.causality) == ("mode", "input") else variable.name


class _Model:
    """What all the runs of one block share."""

    def __init__(
        self,
        file: FMUFile,
        interface: Interface,
        parameters: StartValues,
        inputs: list[ModelVariable],
        outputs: list[ModelVariable],
    ) -> None:
        self.file, self.interface, self.parameters = file, interface, parameters
        self.inputs, self.outputs = Group(inputs), Group(outputs)
        # Model exchange lets the other inputs change only at an event.
        smooth = [is_real(v) and v.variability == "continuous" for v in inputs]
        self.is_smooth = np.repeat(np.array(smooth, bool), [size_of(v) for v in inputs] or 0)
        self.smooth_inputs = Group([v for v, keep in zip(inputs, smooth, strict=True) if keep])
        self._spans = list(pairwise(accumulate(map(size_of, outputs), initial=0)))

    def __deepcopy__(self, memo: object) -> _Model:
        return self  # It never changes, and a copy would unpack the archive again.

    def instance(self) -> Instance:
        return Instance(self.file, self.interface, self.parameters)

    @cached_property
    def start_states(self) -> Array:
        fmu = self.instance()
        with closing(fmu):
            fmu.start(0.0)
            return fmu.states()

    def split(self, values: Array) -> Signal | tuple[Signal, ...]:
        parts = tuple(as_signal(values[start:end]) for start, end in self._spans)
        return parts if len(parts) > 1 else parts[0]


class _Stepper(Resource):
    """One run of a co-simulation FMU."""

    def __init__(self, model: _Model) -> None:
        self.model, self.fmu = model, model.instance()
        self.fmu.start(0.0)
        self.outputs, self.finished = self.fmu.get(model.outputs), False

    def step(self, t: float, dt: float, u: Array) -> None:
        self.fmu.set(self.model.inputs, u)
        self.finished = self.fmu.step(t, dt)
        self.outputs = self.fmu.get(self.model.outputs)

    def release(self) -> None:
        self.fmu.close()


class _Event(NamedTuple):
    t: float
    x: Array | None
    u: Array


class _Exchange:
    """One run of a model-exchange FMU. Replaying its events brings back any earlier phase.

    Attributes
    ----------
    outcome, jump
        What the last event passed has reported, and the state after it if that is a new one.
    reached, wanted : float
        The end of the last solver's step that the FMU was told of, and when it asked for an event.
    """

    def __init__(self, model: _Model) -> None:
        self.model = model
        self.events: list[_Event] = []
        self.outcome = EventOutcome(False, np.inf, False)
        self.jump: Array | None = None
        self._passed = -1
        self.reached, self.wanted = 0.0, np.inf

    @cached_property
    def fmu(self) -> Instance:
        return self.model.instance()

    def after(self, count: int) -> Instance:
        """Return the FMU as it was after this many events, of which the first is the start."""
        if not 0 <= self._passed <= count:
            self.fmu.start(0.0)
            self._passed = 0
        while self._passed < count:
            self._pass(self.events[self._passed])
            self._passed += 1
        return self.fmu

    def reach(self, t: float) -> None:
        """Tell the FMU that the solver has come this far. Guards are read on accepted steps."""
        if self.fmu.needs_steps and t > self.reached and self.wanted == np.inf:
            self.reached = t
            if self.fmu.complete_step():
                self.wanted = t

    def plan(self, count: int, event: _Event) -> None:
        """Note a new event after the first ``count``, to be passed when its phase is first used."""
        self.after(count)
        self.events[count:] = [event]

    def _pass(self, event: _Event) -> None:
        fmu, inputs = self.fmu, (self.model.inputs, event.u)
        if self._passed:
            fmu.move(event.t, event.x)
            fmu.set(self.model.smooth_inputs, event.u[self.model.is_smooth])
            self.outcome = fmu.event(inputs)
            jumped = self.outcome.states_changed
        else:  # The inputs at the start may change the initial state that the FMU works out.
            self.outcome = fmu.start(event.t, inputs)
            jumped = not np.array_equal(fmu.states(), self.model.start_states)
        self.jump = fmu.states() if jumped else None
        self.reached, self.wanted = event.t, np.inf


@dataclass(frozen=True, eq=False)
class _Phase(Resource):
    """The stretch of a run between two events of a model-exchange FMU.

    An event takes two rounds of ``settle``: one opens the next phase, and the other reads what
    happened. So the FMU is not moved on while the engine may still ask about the old phase.
    """

    run: _Exchange
    count: int
    opening: bool = False
    signs: bytes = b""
    next_time: float = np.inf

    @property
    def due(self) -> float:
        """A hair before the next event that has a time, so that one at the very end is seen."""
        return min(self.next_time, self.run.wanted) * (1 - _HAIR)

    def release(self) -> None:
        if "fmu" in vars(self.run):
            self.run.fmu.close()

    def at(self, t: float, x: Array | None, u: Array) -> Instance:
        run = self.run
        fmu = run.after(self.count)
        fmu.move(t, run.jump if self.opening and run.jump is not None else x)
        fmu.set(run.model.smooth_inputs, u[run.model.is_smooth])
        return fmu

    def settle(self, t: float, x: Array | None, u: Array) -> Change | None:
        run, stepped = self.run, ~self.run.model.is_smooth
        if self.opening:
            signs = _signs(self.at(t, x, run.events[self.count - 1].u))
            phase = _Phase(run, self.count, False, signs, run.outcome.next_time)
            return Change(x=run.jump, mode=phase, stop=run.outcome.terminate)
        if (
            self.count
            and t < self.due
            and np.array_equal(u[stepped], run.events[self.count - 1].u[stepped])
            and _signs(self.at(t, x, u)) == self.signs
        ):
            return None
        t = self.next_time if self.next_time * (1 - _HAIR) <= t < self.next_time else t
        run.plan(self.count, _Event(t, None if x is None else np.array(x), u))
        return Change(mode=_Phase(run, self.count + 1, opening=True))


def _stacked(inputs: Sequence[Signal]) -> Array:
    if all(isinstance(value, float) for value in inputs):
        return np.array(inputs, dtype=float)
    return np.hstack(inputs)


def _signs(fmu: Instance) -> bytes:
    return (fmu.indicators() > 0).tobytes()
