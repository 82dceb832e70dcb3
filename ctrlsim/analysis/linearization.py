"""Linearise a plant."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, Matrix, as_vector, dense
from ctrlsim.analysis import differences
from ctrlsim.analysis.linear import Linearization
from ctrlsim.plant import Jacobian, Plant, as_plant


def linearize(
    system: Any, *, x: ArrayLike | None = None, u: ArrayLike | None = None
) -> Linearization:
    """Linearise a plant, by default at its steady state."""
    plant = as_plant(system)
    x = as_vector(plant.x_ss if x is None else x, "x", plant.n_states)
    u = as_vector(plant.u_ss if u is None else u, "u", plant.n_inputs)
    A, B, E = _dynamics(plant, x, u)
    C, D = _outputs(plant, x, u)
    names = (plant.state_names, plant.input_names, plant.output_names)
    states, inputs, outputs = (tuple(given) if given else None for given in names)
    return Linearization(A, B, C, D, E, plant.dt, x, u, plant.weights, states, inputs, outputs)


def as_model(system: Any) -> Linearization:
    """Return the dynamics of ``system`` at its operating point, with no outputs."""
    if isinstance(system, Linearization):
        return system
    plant = as_plant(system)
    x, u = plant.x_ss, plant.u_ss
    A, B, E = _dynamics(plant, x, u)
    C, D = np.zeros((0, x.size)), np.zeros((0, u.size))
    return Linearization(A, B, C, D, E, plant.dt, x, u, plant.weights)


def _dynamics(plant: Plant, x: Array, u: Array) -> Jacobian:
    exact = plant.jacobian(x, u)
    if exact is not None:
        return Jacobian(exact.A, dense(exact.B), exact.E)
    A = differences.jacobian(lambda x: plant(x, u), x, x.size)
    return Jacobian(A, differences.columns(lambda u: plant(x, u), u, x.size))


def _outputs(plant: Plant, x: Array, u: Array) -> tuple[Matrix, Array]:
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
