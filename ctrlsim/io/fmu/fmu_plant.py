"""An FMU as a plant, where it lets its state be set."""

from __future__ import annotations

import os
import threading
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_number, as_vector
from ctrlsim.errors import InputError, PlantError
from ctrlsim.io.fmu.description import FMUFile, Interface, is_real, size_of, takes_start_value
from ctrlsim.io.fmu.instance import Group, Instance, StartValues, start_values
from ctrlsim.plant import Plant

if TYPE_CHECKING:
    from fmpy.model_description import ModelVariable

_MAX_EVENTS_A_STEP = 10_000
# Inference takes differences of nearby answers, so a sampled step is integrated near to rounding.
_RTOL, _ATOL = 1e-11, 1e-15
_USE_AS_BLOCK = "Export it for model exchange, or simulate it as a block, with blocks.FMU."


def load_fmu(
    path: str | os.PathLike[str],
    dt: float | None = None,
    *,
    x_ss: ArrayLike | None = None,
    u_ss: ArrayLike | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    states: Sequence[str] | Mapping[str, str] | None = None,
    interface: Interface | None = None,
) -> Plant:
    """Return an FMI 2 or FMI 3 model as a `Plant`. This runs the FMU's own binary.

    Every query starts at time 0 from the state that it names, so it does not depend on the
    queries before it.

    Parameters
    ----------
    path : path
        The ``.fmu`` file.
    dt : float, optional
        The sampling time: a query holds the input for ``dt``. By default, model exchange gives a
        continuous plant, and co-simulation takes the step that the FMU proposes.
    x_ss, u_ss : array_like, optional
        The steady state. By default, the FMU's initial state and the start values of its inputs.
    parameters : mapping, optional
        Values by name, for parameters, start values and inputs that are to stay fixed.
    inputs, outputs : sequence of str, optional
        The variables in ``u`` and ``y``. By default, all real inputs and all numeric outputs.
    states : sequence or mapping of str, optional
        For co-simulation only: the variables that make up the whole state, if the FMU does not
        declare them. A mapping gives, for each, the parameter that sets its initial value.
    interface : {"model-exchange", "co-simulation"}, optional
        Which to use if the FMU has both. By default, model exchange.

    Returns
    -------
    Plant
        Its ``weights`` are the inverse squares of the states' nominal values.

    Raises
    ------
    FileError
        If the file is not an FMU that this computer can run.
    PlantError
        If the FMU does not let its state be set.

    Examples
    --------
    >>> import ctrlsim as cs
    >>> plant = cs.load_fmu("pendulum.fmu", dt=0.05, parameters={"length": 0.4})  # doctest: +SKIP
    """
    file = FMUFile(path)
    interface = file.interface(interface)
    driven = file.signals("input", inputs)
    if inputs is not None and (wrong := [v.name for v in driven if not is_real(v)]):
        raise InputError(f"A plant's inputs are real; set {wrong[0]} with parameters= instead.")
    fixed = start_values(file, parameters)
    read, written = _state_variables(file, interface, states)
    model = _Model(
        file,
        interface,
        fixed,
        _sampling_time(file, interface, dt),
        Group([v for v in driven if is_real(v) and (inputs is not None or v.name not in fixed)]),
        Group(file.signals("output", outputs)),
        read,
        written,
    )
    x_start, u_start = model.initial_point()
    return Plant(
        model,
        x_start if x_ss is None else as_vector(x_ss, "x_ss", x_start.size),
        u_start if u_ss is None else as_vector(u_ss, "u_ss", u_start.size),
        model.dt,
        model.nominal**-2.0,
        output=model.output if model.outputs.size else None,
        name=file.name,
    )


def _sampling_time(file: FMUFile, interface: Interface, dt: float | None) -> float:
    if dt is None:
        dt = 0.0 if interface == "model-exchange" else file.step_size() or 0.0
    dt = as_number(dt, "dt", at_least=0)
    if not dt and interface == "co-simulation":
        raise InputError(f"{file.name} runs by co-simulation, in steps: give a dt greater than 0.")
    return dt


def _state_variables(
    file: FMUFile, interface: Interface, names: Sequence[str] | Mapping[str, str] | None
) -> tuple[Group, Group]:
    """Return the variables that the state is read from, and those that set it at the start."""
    if names is None:
        read = written = file.states()
    elif interface == "model-exchange":
        raise InputError(f"{file.name} declares its states for model exchange: leave out states=.")
    else:
        read = written = file.signals("state", names)
        if isinstance(names, Mapping):
            written = [file.variable(name) for name in names.values()]
    if not read or None in read:
        advice = "" if interface == "model-exchange" else " Name them: states=, or --states."
        raise PlantError(
            f"{file.name} declares no states, so it cannot be a plant.{advice} "
            "It can still be simulated, with blocks.FMU."
        )
    if interface == "co-simulation":
        for state, setter in zip(read, written, strict=True):
            if not takes_start_value(setter) or size_of(setter) != size_of(state):
                raise PlantError(
                    f"{file.name} does not let its state {state.name} be set through "
                    f"{setter.name}. If a parameter gives its initial value, name it with "
                    f"states={{{state.name!r}: 'that parameter', ...}}. {_USE_AS_BLOCK}"
                )
    return Group(read), Group(written)


class _Model:
    """The function ``f(x, u)`` of an FMU. It can be shared by threads and sent to a process."""

    def __init__(
        self,
        file: FMUFile,
        interface: Interface,
        parameters: StartValues,
        dt: float,
        inputs: Group,
        outputs: Group,
        states: Group,
        setters: Group,
    ) -> None:
        self.file, self.interface, self.parameters, self.dt = file, interface, parameters, dt
        self.inputs, self.outputs, self.states, self.setters = inputs, outputs, states, setters
        self.nominal = np.concatenate([_nominal(variable) for variable in states.variables])
        self._instance: Instance | None = None
        self._lock = threading.Lock()
        self._clean = False
        self._next_event = np.inf

    def __reduce__(self) -> tuple[object, ...]:
        groups = self.inputs, self.outputs, self.states, self.setters
        return type(self), (self.file, self.interface, self.parameters, self.dt, *groups)

    @property
    def instance(self) -> Instance:
        if self._instance is None:
            self._instance = Instance(self.file, self.interface, self.parameters)
        return self._instance

    def initial_point(self) -> tuple[Array, Array]:
        fmu = self.instance
        fmu.start(0.0)
        return fmu.states() if fmu.exchange else fmu.get(self.states), fmu.get(self.inputs)

    def __call__(self, x: Array, u: Array) -> Array:
        with self._lock:
            fmu = self._place(x, u)
            if not fmu.exchange:
                if fmu.step(0.0, self.dt):
                    raise PlantError(f"{self.file.name} ended the simulation within the step.")
                return fmu.get(self.states)
            answer = self._integrate(fmu, x) if self.dt else fmu.derivatives()
            self._clean = not fmu.n_indicators and self._next_event == np.inf and not self.dt
            return answer

    def output(self, x: Array, u: Array) -> Array:
        with self._lock:
            clean = self._clean
            y = self._place(x, u).get(self.outputs)
            self._clean = clean
            return y

    def _place(self, x: Array, u: Array) -> Instance:
        """Bring the FMU to ``(x, u)`` at time 0, with no trace of earlier queries."""
        fmu, clean, self._clean = self.instance, self._clean, False
        if not fmu.exchange:
            fmu.start(0.0, (self.setters, x), (self.inputs, u))
            self._check_taken(x, fmu.get(self.states))
            return fmu
        if clean:
            fmu.move(0.0, x)
            fmu.set(self.inputs, u)
            return fmu
        self._next_event = fmu.start(0.0, (self.inputs, u)).next_time
        fmu.move(0.0, x)
        if fmu.n_indicators:  # Its switches must be put where this state has them.
            self._next_event = fmu.event().next_time
            if not self.dt and not np.array_equal(fmu.states(), x):
                raise PlantError(
                    f"{self.file.name} jumps from this state, so it has no derivative there. "
                    "Load it with a dt greater than 0."
                )
        return fmu

    def _check_taken(self, wanted: Array, found: Array) -> None:
        single = any(v.type == "Float32" for v in self.states.variables + self.setters.variables)
        missed = ~np.isclose(found, wanted, rtol=2e-7 if single else 1e-12, atol=1e-37)
        if missed.any():
            index = int(missed.argmax())
            raise PlantError(
                f"{self.file.name} does not let its state be set: {self.states.labels()[index]} "
                f"was set to {wanted[index]:.15g}, but is {found[index]:.15g} after "
                f"initialisation. {_USE_AS_BLOCK}"
            )

    def _integrate(self, fmu: Instance, x: Array) -> Array:
        """Advance a model-exchange FMU by ``dt``, through its events."""
        t, x = 0.0, fmu.states()
        for _ in range(_MAX_EVENTS_A_STEP):
            t, x, crossed = self._until_crossing(fmu, t, min(self.dt, self._next_event), x)
            if crossed or t >= self._next_event:
                fmu.move(t, x)
                outcome = fmu.event()
                if outcome.terminate:
                    raise PlantError(f"{self.file.name} ended the simulation at t={t:g}.")
                x, self._next_event = fmu.states(), outcome.next_time
            if t >= self.dt:
                return x
        raise PlantError(f"{self.file.name} had over {_MAX_EVENTS_A_STEP:,} events in one step.")

    def _until_crossing(
        self, fmu: Instance, t: float, end: float, x: Array
    ) -> tuple[float, Array, bool]:
        """Integrate to ``end``, or to just past the first change of sign of an indicator."""
        from scipy.integrate import LSODA

        def derivative(t: float, x: Array) -> Array:
            fmu.move(t, x)
            return fmu.derivatives()

        def signs(t: float, x: Array) -> bytes:
            fmu.move(t, x)
            return (fmu.indicators() > 0).tobytes()

        if end - t <= 1e-14 * self.dt:
            return max(t, end), x, False
        before = signs(t, x)
        solver = LSODA(derivative, t, x, end, rtol=_RTOL, atol=_ATOL * self.nominal)
        while solver.status == "running":
            low = solver.t
            failure = solver.step()
            if failure or not np.isfinite(solver.y).all():
                raise PlantError(f"{self.file.name} cannot be integrated past t={low:g}.")
            if fmu.n_indicators and signs(solver.t, solver.y) != before:
                path, high = solver.dense_output(), solver.t
                while high - low > 4e-16 * self.dt:
                    middle = (low + high) / 2
                    same = signs(middle, path(middle)) == before
                    low, high = (middle, high) if same else (low, middle)
                return high, path(high), True
            if fmu.needs_steps:
                fmu.move(solver.t, solver.y)
                if fmu.complete_step():
                    return solver.t, solver.y, True
        return end, solver.y, False


def _nominal(variable: ModelVariable) -> Array:
    value = variable.nominal or getattr(variable.declaredType, "nominal", None) or 1.0
    return np.full(size_of(variable), abs(float(value)) or 1.0)
