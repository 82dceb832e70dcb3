"""Accept python-control's systems wherever a plant is expected."""

from __future__ import annotations

import os
import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_array, as_number, as_vector
from ctrlsim.errors import InputError
from ctrlsim.plant.base import Plant

if TYPE_CHECKING:
    import control

# Whatever `as_plant` takes. A StateSpace is a NonlinearIOSystem.
PlantLike: TypeAlias = "Plant | control.NonlinearIOSystem | control.TransferFunction"


def as_plant(
    system: PlantLike,
    *,
    x_ss: ArrayLike | None = None,
    u_ss: ArrayLike | None = None,
    dt: float | None = None,
) -> Plant:
    """Return ``system`` as a `Plant`, with its outputs and its signals' names.

    Parameters
    ----------
    system : Plant, StateSpace, TransferFunction or NonlinearIOSystem
        A `Plant` is returned as it is. A transfer function gets the states of ``control.ss``.
        A nonlinear system is taken to be time-invariant, and is evaluated at ``t = 0``.
    x_ss, u_ss : array_like, optional
        The steady state of a python-control system and the input that holds it; by default 0.
    dt : float, optional
        The timebase of a system that leaves it open (``dt=None`` or ``dt=True`` in
        python-control). It does not sample a continuous system.

    Returns
    -------
    Plant

    Examples
    --------
    >>> import control as ct
    >>> from ctrlsim.plant import as_plant
    >>> as_plant(ct.ss(1.2, 1, 1, 0, dt=0.1, name="tank"))
    <Plant 'tank': 1 state, 1 input, dt=0.1>
    """
    if isinstance(system, Plant):
        if x_ss is not None or u_ss is not None or dt is not None:
            raise InputError(
                f"{system.name} is a Plant and has its own x_ss, u_ss and dt. Leave them out."
            )
        return system
    # Whoever holds one of python-control's systems has imported it.
    ct: Any = sys.modules.get("control")
    if ct is None or not isinstance(system, ct.NonlinearIOSystem | ct.TransferFunction):
        raise InputError(
            "Expected a Plant, or python-control's StateSpace or NonlinearIOSystem, "
            f"not {type(system).__name__}.{_hint(system)}"
        )
    name = system.name
    if isinstance(system, ct.TransferFunction):
        try:
            system = ct.ss(system)
        except ValueError as error:
            raise InputError(f"{name} has no state-space form: {error}") from error
    n = _size(system.nstates, x_ss, name, "states", "x_ss")
    p = _size(system.ninputs, u_ss, name, "inputs", "u_ss")
    if n == 0:
        raise InputError(f"{name} has no states, and a plant needs one. Use a Gain block for it.")
    x = np.zeros(n) if x_ss is None else as_vector(x_ss, "x_ss", n)
    u = np.zeros(p) if u_ss is None else as_vector(u_ss, "u_ss", p)
    period = _timebase(system.dt, dt, name)

    if isinstance(system, ct.StateSpace):
        A, B, C, D = (as_array(getattr(system, key), f"{name}'s {key}") for key in "ABCD")
        f = _Linear(A, B)
        plant = Plant(f, x, u, period, output=C, jacobian=f.jacobian, adjoint=f.adjoint, name=name)
        plant.D = D if D.any() else None
    else:
        wrapped = _Nonlinear(system)
        is_state = system.outfcn is None
        plant = Plant(wrapped, x, u, period, output=None if is_state else wrapped.output, name=name)
    plant.state_names = list(system.state_labels) or None
    plant.input_names = list(system.input_labels) or None
    plant.output_names = list(system.output_labels) or None
    return plant


def _hint(system: object) -> str:
    """Say how to make a plant of what was given in place of one."""
    if isinstance(system, str | os.PathLike):
        return " Read a model file with load_model, or call a plant of the library: library.NAME()."
    if callable(system):
        if str(getattr(system, "__module__", "")).startswith("ctrlsim.library"):
            return f" Call it first: library.{getattr(system, '__name__', 'NAME')}()."
        return " Wrap a function as Plant(f, x_ss, u_ss, dt)."
    if isinstance(system, list) or hasattr(system, "shape"):
        return " For matrices, use DescriptorPlant(A, B) or control.ss(A, B, C, D)."
    return ""


def _size(declared: int | None, steady: ArrayLike | None, name: str, what: str, key: str) -> int:
    if declared is not None:
        return declared
    if steady is None:
        raise InputError(
            f"{name} does not say how many {what} it has. "
            f"Build it with {what}=, or use as_plant(system, {key}=...)."
        )
    return as_vector(steady, key).size


def _timebase(own: float | bool | None, given: float | None, name: str) -> float:
    if given is None:
        if own is None:
            raise InputError(
                f"{name} does not say whether it is continuous or discrete (dt=None). Build it "
                "with dt=0 or its sampling time, or use as_plant(system, dt=...)."
            )
        if own is True:
            raise InputError(
                f"{name} is discrete but has no sampling time (dt=True). Build it with one "
                "(dt=1 counts in steps), or use as_plant(system, dt=...)."
            )
        return float(own)
    period = as_number(given, "dt", at_least=0)
    if own is True and period == 0:
        raise InputError(f"{name} is discrete (dt=True), so dt must be greater than 0.")
    if own is not None and own is not True and not np.isclose(own, period, rtol=1e-12, atol=0):
        raise InputError(
            f"{name} has dt={own:g}, not {period:g}. "
            "Leave dt out, or sample a continuous system with control.c2d first."
        )
    return period


@dataclass(frozen=True)
class _Linear:
    A: Array
    B: Array

    def __call__(self, x: Array, u: Array) -> Array:
        return self.A @ x + self.B @ u

    def jacobian(self, x: Array, u: Array) -> tuple[Array, Array]:
        return self.A, self.B

    def adjoint(self, w: Array) -> tuple[Array, Array]:
        return self.A.T @ w, self.B.T @ w


@dataclass(frozen=True)
class _Nonlinear:
    system: control.NonlinearIOSystem

    def __call__(self, x: Array, u: Array) -> Array:
        return self.system.dynamics(0.0, x, u)

    def output(self, x: Array, u: Array) -> Array:
        return self.system.output(0.0, x, u)


def at_point_of(design: object, plant: Plant) -> Plant:
    """Return the plant at the steady state that a design found for it, if it found one."""
    x_ss = getattr(design, "x_ss", plant.x_ss)
    moved = getattr(design, "trimmed", False) and x_ss.shape == plant.x_ss.shape
    return plant.at(x_ss) if moved and not np.array_equal(x_ss, plant.x_ss) else plant
