"""A reduced model from a design's data: Remark 1 of Werner and Peherstorfer (2025)."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np

from ctrlsim._checks import Array, dense
from ctrlsim.errors import InputError
from ctrlsim.inference.data.informativity import row_scales
from ctrlsim.inference.findings import Subspace
from ctrlsim.inference.paper.excitation import DOUBLE, SINGLE
from ctrlsim.numerics.vectors import input_sizes
from ctrlsim.plant import Plant

if TYPE_CHECKING:
    from control import StateSpace


def identify(data: Subspace | None, plant: Plant) -> StateSpace:
    """Return the plant's linearisation, projected on the design's subspace.

    Data taken under feedback do not tell ``A`` from ``B``. One query an input gives ``B``, and then
    ``A = (Y − B U) X⁺``.

    Returns
    -------
    control.StateSpace
        From the inputs' deviations to the outputs'. Its state is ``Vᵀ W (x − x_ss)``, for the
        subspace's basis ``V`` and the plant's weights ``W``.
    """
    import control

    if data is None or not data.V.size:
        raise InputError(
            "This design holds no data to identify a model from. Learn one with ctrlsim.stabilize "
            "and more queries, or use ctrlsim.linearize."
        )
    B = data.V.T @ (plant.weights[:, None] * _input_matrix(plant))
    sizes = row_scales(np.vstack([data.X, data.Y]).T).T
    A = (data.Y - B @ data.U) / sizes @ np.linalg.pinv(data.X / sizes, rcond=1e-12)
    return control.ss(A, B, *_output_matrices(plant, data.V), plant.dt)


def _input_matrix(plant: Plant) -> Array:
    """Return ``B`` by one query an input."""
    rest = plant.x_ss if plant.dt else 0.0
    sizes = input_sizes(plant.u_ss)
    # Between the steps for single and double precision, since no query is spent on telling which.
    steps = np.sqrt(10 * DOUBLE * SINGLE) * sizes
    columns = [plant(plant.x_ss, plant.u_ss + du) - rest for du in np.diag(steps)]
    return np.column_stack(columns) / steps


def _output_matrices(plant: Plant, V: Array) -> tuple[Array, Array]:
    """Return ``C`` and ``D`` over the subspace, leaving out the algebraic states."""
    algebraic = plant.weights == 0
    inputs = np.eye(plant.n_inputs)
    C = _slopes(plant, V * ~algebraic[:, None], np.zeros((plant.n_inputs, V.shape[1])))
    D = _slopes(plant, np.zeros((plant.n_states, plant.n_inputs)), inputs)
    if _slopes(plant, (algebraic * np.arange(1.0, len(V) + 1))[:, None], 0 * inputs[:, :1]).any():
        warnings.warn(
            f"{plant.name}'s outputs depend on algebraic states, which the model leaves out.",
            stacklevel=4,
        )
    return C, D


def _slopes(plant: Plant, states: Array, inputs: Array) -> Array:
    """Return the outputs' derivatives along pairs of directions. Outputs cost no queries."""
    if plant.C is not None:
        return plant.C @ states + (0 if plant.D is None else dense(plant.D) @ inputs)
    x, u, columns = plant.x_ss, plant.u_ss, []
    for dx, du in zip(states.T, inputs.T, strict=True):
        point, direction = (u, du) if du.any() else (x, dx)
        h = DOUBLE * (np.abs(point).max() or 1.0) / (np.abs(direction).max() or 1.0)
        change = plant.output(x + h * dx, u + h * du) - plant.output(x - h * dx, u - h * du)
        columns.append(change / (2 * h))
    return np.column_stack(columns)
