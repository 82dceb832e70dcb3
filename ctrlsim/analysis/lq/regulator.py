"""The linear-quadratic regulator, at any size."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ctrlsim.analysis.linear.augmented import without
from ctrlsim.analysis.linear.linear_model import Feedback, Linearization
from ctrlsim.analysis.linear.linearization import ModelLike, as_model
from ctrlsim.analysis.lq.cost import Cost, Weight
from ctrlsim.analysis.lq.kleinman import SparseProblem
from ctrlsim.analysis.lq.problem import DenseProblem, Regulator
from ctrlsim.analysis.lq.projection import ProjectedProblem
from ctrlsim.analysis.spectrum.eigenvalues import FALLBACK_LIMIT
from ctrlsim.errors import InputError
from ctrlsim.numerics.differences import DENSE_LIMIT
from ctrlsim.plant import Plant

Problem: TypeAlias = DenseProblem | SparseProblem | ProjectedProblem


def lqr(
    plant: ModelLike,
    Q: Weight = None,
    R: Weight = None,
    N: Weight = None,
    *,
    C: Weight = None,
    ignore: Sequence[int | str] | None = None,
) -> Regulator:
    """Return the gain that minimises the sum, or the integral, of ``xᵀQx + uᵀRu + 2 xᵀNu``.

    Here ``x`` and ``u`` are deviations from the steady state, and the plant is linearised there.

    Parameters
    ----------
    plant : Plant, Linearization or python-control system
    Q : float, vector or matrix, optional
        The states' weight: a multiple of the identity, a diagonal, or a dense or sparse matrix.
        The default is 1. A number leaves out the algebraic states.
    R : float, vector or matrix, optional
        The inputs' weight. The default is 1.
    N : matrix, optional
        The cross weight, (states, inputs).
    C : matrix, optional
        Weigh the outputs ``C x`` in place of the states, so that the default weight is ``CᵀC``.
        ``Q`` and ``N`` then have a row for each output.
    ignore : list of states, optional
        States that may go where they like. No other may depend on them.

    Returns
    -------
    Regulator
        ``K`` for ``u = u_ss − K (x − x_ss)``, with its ``cost``, ``method`` and ``residual``.

    Raises
    ------
    InputError
        If a mode cannot be stabilised, or a weight is not definite. The message names it.

    Examples
    --------
    >>> import ctrlsim as cs
    >>> plant = cs.Plant(lambda x, u: x + u, x_ss=[0], u_ss=[0], dt=0)
    >>> cs.lqr(plant, Q=3).K.round(6)
    array([[3.]])
    """
    model = without(as_model(plant), ignore)
    regulator = pose(model, Cost.of(model, Q, R, N, C)).optimum()
    if isinstance(plant, Plant):
        return dataclasses.replace(regulator, x_ss=plant.x_ss, u_ss=plant.u_ss)
    return regulator


def pose(model: Linearization, cost: Cost) -> Problem:
    """Choose the algorithm that suits the model's size and form."""
    if isinstance(model.A, Feedback):
        raise InputError("This large loop is closed already. Design for its plant, or open it.")
    if isinstance(model.A, LinearOperator):
        return ProjectedProblem(model, cost)
    if model.A.shape[0] <= (FALLBACK_LIMIT if isinstance(model.A, np.ndarray) else DENSE_LIMIT):
        return DenseProblem.of(model, cost)
    return SparseProblem(model, cost)
