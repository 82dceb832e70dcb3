"""A plant as a block."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import numpy as np

from ctrlsim._checks import Array, Matrix, as_array, as_vector
from ctrlsim.blocks._parameters import channel_list, label, store
from ctrlsim.diagram import Block, Matrices, Signal
from ctrlsim.diagram.block import Channels
from ctrlsim.plant import DescriptorPlant, as_plant


@dataclass(frozen=True, eq=False)
class PlantBlock(Block):
    """A plant: ``x⁺ = f(x, u)`` at its own sampling time, or ``x' = f(x, u)`` if that is 0.

    The input is ``u``. The outputs are the state ``x`` and the plant's outputs ``y``. A sampled
    plant is queried exactly once a tick. A continuous `DescriptorPlant` is integrated from its
    sparse equations, with their mass matrix and constraints, and makes no queries.

    Parameters
    ----------
    plant : Plant, or python-control's StateSpace or NonlinearIOSystem
        The attribute of this name is always a `Plant`.
    x0 : array_like, optional
        The initial state, by default the steady state. One number stands for every entry.
    names : sequence of str, optional
        A name for each state, such as the plant's ``state_names``.
    """

    plant: Any
    x0: Signal = None
    _: KW_ONLY
    names: Sequence[str] | None = None
    _given: Any = field(init=False, repr=False)
    _is_system: bool = field(init=False, repr=False)
    _is_descriptor: bool = field(init=False, repr=False)
    _is_linear: bool = field(init=False, repr=False)
    _computes_output: bool = field(init=False, repr=False)

    output_ports = ("x", "y")

    def __post_init__(self) -> None:
        given, plant = self.plant, as_plant(self.plant)
        if self.x0 is not None:
            x0, n = as_array(self.x0, label(self, "x0")), plant.n_states
            store(self, x0=as_vector(x0 if x0.ndim else np.full(n, x0), label(self, "x0"), n))
        channel_list(self, plant.n_states)
        is_descriptor = isinstance(plant, DescriptorPlant) and not plant.dt
        is_state_space = given is not plant and plant.C is not None
        store(
            self,
            plant=plant,
            _given=given,
            _is_system=given is not plant and not is_state_space,
            _is_descriptor=is_descriptor,
            _is_linear=not plant.dt and (is_state_space or (is_descriptor and given.g is None)),
            _computes_output=plant._output is not None,
        )
        if self._is_linear:
            store(self, derivative=None, jacobian=None, output_jacobian=None)
            store(self, output_x=None, output_y=None)
        else:
            store(self, matrices=None)
        if self._is_linear or not is_descriptor:
            store(self, mass_matrix=None)
        store(self, **{"derivative" if plant.dt else "update": None})

    def replace(self, **parameters: object) -> Self:
        return super().replace(**{"plant": self._given, **parameters})

    @property
    def dt(self) -> float:
        return self.plant.dt

    @property
    def input_ports(self) -> tuple[str, ...]:
        return ("u",) if self.plant.n_inputs else ()

    def port_widths(self) -> Mapping[str, int]:
        plant = self.plant
        widths = {"x": plant.n_states, "y": plant.output(self.initial_state(), plant.u_ss).size}
        return widths | dict.fromkeys(self.input_ports, plant.n_inputs)

    def feedthrough(self, port: str) -> tuple[str, ...]:
        # An output function does not say whether it reads the input, so it is taken to.
        direct = port == "y" and (self._computes_output or self.plant.D is not None)
        return self.input_ports if direct else ()

    @property
    def state_names(self) -> Sequence[str] | None:
        return self.names

    def channels(self, inputs: Channels) -> Channels:
        return {"x": tuple(self.names)} if self.names else {}

    def initial_state(self) -> Array:
        return self.plant.x_ss if self.x0 is None else self.x0

    def derivative(self, t: float, x: Array, *inputs: Signal) -> Array:
        if self._is_descriptor:
            return self.plant.rhs(x, _vector(inputs))
        if self._is_system:  # Unlike a Plant, python-control's systems may depend on the time.
            return self._given.dynamics(t, x, _vector(inputs))
        return self.plant(x, _vector(inputs))

    update = derivative

    def mass_matrix(self) -> Matrix:
        return self.plant.E

    def output_x(self, x: Array) -> Array:
        return x

    def output_y(self, t: float, x: Array, *inputs: Signal) -> Array:
        if self._is_system:
            return self._given.output(t, x, _vector(inputs))
        if self._computes_output or self.plant.D is not None:
            return self.plant.output(x, _vector(inputs))
        return x if self.plant.C is None else self.plant.C @ x

    def jacobian(self, x: Array, *inputs: Signal) -> tuple[Matrix, ...] | None:
        found = self.plant.jacobian(x, _vector(inputs))
        if found is None:
            return None
        return found if self.dt and found.E is not None else found[:2]

    def output_jacobian(self) -> tuple[Matrix, Matrix] | None:
        if self._computes_output:
            return None
        import scipy.sparse as sp

        plant = self.plant
        identity = sp.eye_array(plant.n_states, format="csr")
        C = sp.vstack([identity, identity if plant.C is None else sp.csr_array(plant.C)], "csr")
        D = np.zeros((C.shape[0], plant.n_inputs))
        if plant.D is not None:
            D[plant.n_states :] = plant.D
        return C, D

    def matrices(self) -> Matrices:
        A, B, E = self.plant.jacobian()
        C, D = PlantBlock.output_jacobian(self) or (None, None)
        return Matrices(A, B, C, None if self.plant.D is None else D, E)


def _vector(inputs: tuple[Signal, ...]) -> Array:
    return np.atleast_1d(inputs[0]) if inputs else np.zeros(0)
