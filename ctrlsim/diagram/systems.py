"""python-control's systems as blocks, with their signal names and timebase."""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import FunctionType
from typing import TYPE_CHECKING

import numpy as np

from ctrlsim._checks import Array, as_vector
from ctrlsim.diagram.block import Block, Matrices, Signal, unused_parameters
from ctrlsim.errors import InputError

if TYPE_CHECKING:
    from control import InputOutputSystem


def system_block(system: InputOutputSystem) -> Block:
    """Return a ``StateSpace``, ``TransferFunction`` or ``NonlinearIOSystem`` as a block."""
    import control

    if getattr(system, "dt", 0) is True:
        raise InputError(f"{system.name} has no sampling period (dt=True). Give it one, as dt=0.1.")
    if isinstance(system, control.TransferFunction):
        try:
            system = control.ss(system, inputs=system.input_labels, outputs=system.output_labels)
        except ValueError as error:
            raise InputError(
                f"{system.name} has no state-space form: {error}. If it is improper, add a filter."
            ) from None
    if getattr(system, "dt", 0) is None and system.nstates:
        raise InputError(
            f"{system.name} does not say whether it is continuous or sampled (dt=None). "
            "Give it dt=0, or its sampling period."
        )
    if isinstance(system, control.StateSpace):
        return LinearSystem(system)
    if isinstance(system, control.NonlinearIOSystem):
        if None in (system.ninputs, system.noutputs, system.nstates):
            raise InputError(f"{system.name} must say how many inputs, outputs and states it has.")
        return NonlinearSystem(system)
    raise InputError(f"A {type(system).__name__} cannot be simulated. Give a state-space model.")


def _grouped(labels: list[str]) -> dict[str, int]:
    """Return the ports' widths: ``v[0]``, ``v[1]`` make one port ``v``, other labels one each."""
    widths: dict[str, int] = {}
    for label in labels:
        match = re.fullmatch(r"(.+)\[(\d+)\]", label)
        stem, index = (match[1], int(match[2])) if match else (label, -1)
        if index == widths.get(stem, 0) and (index == 0 or next(reversed(widths)) == stem):
            widths[stem] = index + 1
        else:
            widths[label] = 1
    return widths


@dataclass(frozen=True, eq=False)
class _System(Block):
    system: InputOutputSystem
    x0: Signal = None

    @property
    def dt(self) -> float:
        return float(self.system.dt or 0)

    @property
    def input_ports(self) -> tuple[str, ...]:
        return tuple(_grouped(self.system.input_labels))

    @property
    def output_ports(self) -> tuple[str, ...]:
        return tuple(_grouped(self.system.output_labels))

    def port_widths(self) -> Mapping[str, int]:
        return _grouped(self.system.input_labels) | _grouped(self.system.output_labels)

    def initial_state(self) -> Array | None:
        n = self.system.nstates
        return None if not n else np.zeros(n) if self.x0 is None else as_vector(self.x0, "x0", n)


@dataclass(frozen=True, eq=False)
class LinearSystem(_System):
    """A python-control ``StateSpace``. Set its initial state with ``d.set(name, x0=...)``."""

    def matrices(self) -> Matrices:
        return Matrices(self.system.A, self.system.B, self.system.C, self.system.D)


def _stacked(inputs: tuple[Signal, ...]) -> Array:
    return np.array(inputs, float).ravel() if len(inputs) < 2 else np.hstack(inputs)


@dataclass(frozen=True, eq=False)
class NonlinearSystem(_System):
    """A python-control ``NonlinearIOSystem``.

    Such a system does not say which outputs depend on which inputs, so all are taken to, unless
    its output function never mentions them. A loop around it is then solved as an algebraic one.
    """

    def feedthrough(self, port: str) -> tuple[str, ...] | None:
        output = self.system.outfcn
        if self._plain and isinstance(output, FunctionType) and output.__code__.co_argcount > 2:
            return () if output.__code__.co_varnames[2] in unused_parameters(output) else None
        return () if output is None else None

    def derivative(self, t: float, x: Array, *inputs: Signal) -> Array:
        system = self.system
        if self._plain:  # python-control's wrappers take several times as long as a small model
            return np.asarray(system.updfcn(t, x, _stacked(inputs), system.params.copy())).ravel()
        return system.dynamics(t, x, _stacked(inputs))

    update = derivative

    def output(self, t: float, x: Array | None, *inputs: Signal) -> Signal | tuple[Signal, ...]:
        system, state, u = self.system, np.zeros(0) if x is None else x, _stacked(inputs)
        if not self._plain:
            y = system.output(t, state, u)
        elif system.outfcn:
            y = np.asarray(system.outfcn(t, state, u, system.params.copy())).ravel()
        else:
            y = state[: system.noutputs]
        return tuple([y[span] for span in self._spans]) if self._spans[1:] else y

    @cached_property
    def _plain(self) -> bool:
        return is_plain_system(self.system)

    @cached_property
    def _spans(self) -> tuple[slice, ...]:
        cuts = np.cumsum(list(_grouped(self.system.output_labels).values()))[:-1].tolist()
        return tuple(map(slice, [0, *cuts], [*cuts, None]))


def is_plain_system(value: object) -> bool:
    """Tell a nonlinear system that is just its two functions. A subclass may do more."""
    return type(value) is getattr(sys.modules.get("control"), "NonlinearIOSystem", None)
