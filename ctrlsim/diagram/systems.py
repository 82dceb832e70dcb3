"""python-control's systems as blocks, with their signal names and timebase."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ctrlsim._checks import Array, as_vector
from ctrlsim.diagram.block import Block, Matrices, Signal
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
    it has no output function. A feedback loop around it is then solved as an algebraic loop.
    """

    def feedthrough(self, port: str) -> tuple[str, ...] | None:
        return () if self.system.outfcn is None else None

    def derivative(self, t: float, x: Array, *inputs: Signal) -> Array:
        return self.system.dynamics(t, x, _stacked(inputs))

    update = derivative

    def output(self, t: float, x: Array | None, *inputs: Signal) -> Signal | tuple[Signal, ...]:
        y = self.system.output(t, np.zeros(0) if x is None else x, _stacked(inputs))
        return tuple(np.split(y, self._cuts)) if self._cuts else y

    @cached_property
    def _cuts(self) -> list[int]:
        return np.cumsum(list(_grouped(self.system.output_labels).values()))[:-1].tolist()
