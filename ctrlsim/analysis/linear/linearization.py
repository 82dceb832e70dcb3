"""Linearise a plant or a diagram."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ctrlsim._checks import Array, Matrix, as_vector, dense
from ctrlsim.analysis.entries import Entries, Layout
from ctrlsim.analysis.linear.linear_model import Linearization
from ctrlsim.analysis.point import OperatingPoint
from ctrlsim.errors import InputError
from ctrlsim.numerics import differences
from ctrlsim.plant import DescriptorPlant, Jacobian, Plant, as_plant
from ctrlsim.plant.adapt import PlantLike

if TYPE_CHECKING:
    from ctrlsim.analysis.linear.ports import Names
    from ctrlsim.diagram import Diagram

SystemLike: TypeAlias = "PlantLike | Diagram"
ModelLike: TypeAlias = "SystemLike | Linearization"


def linearize(
    system: SystemLike,
    inputs: Names = None,
    outputs: Names = None,
    *,
    at: OperatingPoint | None = None,
    x: Entries = None,
    u: Entries = None,
    t: float = 0.0,
    opened: Names = None,
    pade: int | None = None,
    dt: float | None = None,
) -> Linearization:
    """Linearise a plant, or a diagram between named ports.

    Jacobians are exact where the plant or a block has them, and otherwise come from differences.

    Parameters
    ----------
    system : Plant, Diagram or python-control system
    inputs, outputs : str or sequence of str
        A diagram's ports. An input drives an open port, and is added to the signal at any other.
    at : OperatingPoint, optional
        The point, from `trim`. By default a plant's steady state, or a diagram's initial state.
    x, u : array_like or mapping, optional
        States and inputs that differ from that point: whole vectors, or values by name or index.
    t : float
        The time at which a diagram's sources are read.
    opened : str or sequence of str, optional
        Input ports whose wires are cut, with their signals held: this gives a loop gain.
    pade : int, optional
        The order of the Padé approximation for dead time, which is otherwise refused.
    dt : float, optional
        For a diagram with mixed clocks, which is otherwise refused: a multiple of their common
        period. The result steps from one period to the next, with the inputs held.

    Returns
    -------
    Linearization
        ``A``, ``B``, ``C``, ``D``, ``E`` and ``dt``, sparse if possible; and ``to_control()``.

    Examples
    --------
    >>> import ctrlsim as cs
    >>> tank = cs.Plant(lambda x, u: u - x**0.5, x_ss=[4], u_ss=[2], dt=0)
    >>> cs.linearize(tank).A.round(6)
    array([[-0.25]])
    """
    points = [(at.x, at.u), (x, u)] if at is not None else [(x, u)]
    if is_diagram(system):
        from ctrlsim.analysis.linear.diagrams import linearize_diagram
        from ctrlsim.analysis.linear.ports import Between

        between = Between(system, inputs, outputs, t if at is None else t or at.t)
        if at is not None:
            # The point's inputs are known by name, and may be other ports than these.
            points[0] = (at.x, at._inputs_for(list(between.inputs.spans)))
        for point in points:
            between.move(*point)
        between.reshape(opened, pade)
        return linearize_diagram(between, dt)

    plant = as_plant(system)
    for_diagrams(inputs=inputs, outputs=outputs, t=t or None, opened=opened, pade=pade, dt=dt)
    state, drive = plant.x_ss, plant.u_ss
    for x, u in points:
        state = Layout.of(plant.state_names, state.size).filled(state, x, "x")
        drive = Layout.of(plant.input_names, drive.size).filled(drive, u, "u")
    A, B, E = dynamics(plant, state, drive)
    C, D = output_slopes(plant, state, drive)
    names = (plant.state_names, plant.input_names, plant.output_names)
    labels = (tuple(given) if given else None for given in names)
    return Linearization(A, B, C, D, E, plant.dt, state, drive, plant.weights, *labels)


def as_model(system: ModelLike) -> Linearization:
    """Return the dynamics of ``system`` at its operating point, with no need of its outputs."""
    if isinstance(system, Linearization):
        return system
    if is_diagram(system):
        return linearize(system)
    plant = as_plant(system)
    x, u = plant.x_ss, plant.u_ss
    A, B, E = dynamics(plant, x, u)
    C, D = np.zeros((0, x.size)), np.zeros((0, u.size))
    return Linearization(A, B, C, D, E, plant.dt, x, u, plant.weights)


def is_diagram(system: object) -> TypeGuard[Diagram]:
    """Tell a diagram without importing its package."""
    package = sys.modules.get("ctrlsim.diagram")
    return package is not None and isinstance(system, package.Diagram)


def for_diagrams(**options: object) -> None:
    """Refuse the options that were given, since the system is a plant."""
    for name, value in options.items():
        if value is not None:
            raise InputError(
                f"The argument {name} is for diagrams. A plant has its own inputs, outputs and "
                "sampling time; give a point as x= and u=."
            )


def dynamics(plant: Plant, x: Array, u: Array) -> Jacobian:
    """Return the plant's own Jacobian, or else one from differences."""
    exact = plant.jacobian(x, u)
    if exact is not None:
        return Jacobian(exact.A, dense(exact.B), exact.E)
    if isinstance(plant, DescriptorPlant) and (g := plant.g) is not None:
        # Differences of the nonlinear term alone keep the sparse descriptor form.
        G = differences.jacobian(lambda x: as_vector(g(x), "g(x)", x.size), x, x.size)
        if not isinstance(G, LinearOperator):
            A, B, E, G, dt = plant.A, dense(plant.B), plant.E, sp.csr_array(G), plant.dt
            return Jacobian(E + dt * G, dt * B, E - dt * A) if dt else Jacobian(A + G, B, E)
    A = differences.jacobian(lambda x: plant(x, u), x, x.size)
    return Jacobian(A, differences.columns(lambda u: plant(x, u), u, x.size))


def output_slopes(plant: Plant, x: Array, u: Array) -> tuple[Matrix, Array]:
    """Return ``C`` and ``D``."""
    if plant.C is not None:
        D = np.zeros((plant.C.shape[0], u.size)) if plant.D is None else dense(plant.D)
        return plant.C, D
    y = plant.output(x, u)
    if y is x:  # no output was given: it is the state itself
        small = x.size <= differences.DENSE_LIMIT
        identity = np.eye(x.size) if small else sp.eye_array(x.size, format="csr")
        return identity, np.zeros((x.size, u.size))
    C = differences.jacobian(lambda x: plant.output(x, u), x, y.size)
    return C, differences.columns(lambda u: plant.output(x, u), u, y.size)
