"""The least stable eigenvalues of an open or a closed loop, at any size."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import scipy.linalg as la

from ctrlsim._checks import Array, as_count, as_matrix, dense
from ctrlsim.analysis.differences import DENSE_LIMIT
from ctrlsim.analysis.linear import Linearization, as_dense
from ctrlsim.analysis.linearization import as_model
from ctrlsim.analysis.pencil import Pencil
from ctrlsim.analysis.search import polish, search
from ctrlsim.analysis.standard import standard_form
from ctrlsim.errors import InputError

FALLBACK_LIMIT = 1500
"""The most states for which a dense algorithm takes over when a sparse one does not finish."""


def poles(plant: Any, K: Any = None, k: int = 6) -> Array:
    """Return the least stable eigenvalues of the linearised loop, worst first.

    Parameters
    ----------
    plant : Plant, Linearization, Diagram or python-control system
    K : array_like or Design, optional
        The gain of ``u = u_ss − K (x − x_ss)``, (inputs, states). By default the loop is open.
    k : int
        How many eigenvalues to return, if there are that many. Infinite ones are left out.

    Returns
    -------
    ndarray of complex
        By falling modulus in discrete time, and by falling real part in continuous time.

    Warns
    -----
    RuntimeWarning
        If the search in a large model could not rule out a less stable eigenvalue.
    """
    k = as_count(k, "k", 1)
    model = as_model(plant)
    gain = None if K is None else as_gain(K, model)
    n = model.A.shape[0]
    if n <= DENSE_LIMIT or (isinstance(model.A, np.ndarray) and n <= FALLBACK_LIMIT) or 4 * k > n:
        return _dense_poles(model, gain)[:k]
    pencil = Pencil.of(model, gain)
    found = search(pencil, k)
    if not found.complete:
        if n <= FALLBACK_LIMIT:
            return _dense_poles(model, gain)[:k]
        doubt = (
            "none that is unstable is missing, but the stable ones may not be the least stable"
            if found.decided
            else "they are estimates, and a less stable one may be missing"
        )
        warnings.warn(
            f"The eigenvalues are too crowded to be told apart: {doubt}. Ask for fewer"
            + (", or give the plant a sparse jacobian." if pencil.matrix_free else "."),
            RuntimeWarning,
            stacklevel=2,
        )
    values: list[complex] = []
    done: list[complex] = []
    for value, gap in zip(found.values, found.gaps, strict=True):
        if len(values) >= k:
            break
        if any(abs(value - other) < 1e-5 * gap for other in done):
            continue
        done.append(value)
        copies = np.array([value])
        if not pencil.matrix_free:
            polished = polish(pencil, value, gap, k - len(values))[0]
            copies = polished if polished.size else copies
        values += [*copies, *(copies.conj() if value.imag else ())]
    return _worst_first(np.array(values, complex), model.dt)[:k]


def as_gain(K: Any, model: Linearization, name: str = "K") -> Array:
    """Return an array, or the gain of a design, as a matrix that fits the model."""
    if hasattr(K, "K"):
        if K.K is None:
            raise InputError(f"{name} is a design that found no gain. {K.reason}".strip())
        K = K.K
    states, inputs = model.B.shape
    return dense(as_matrix(K, name, inputs, states))


def _dense_poles(model: Linearization, K: Array | None) -> Array:
    A = as_dense(model.A) if K is None else as_dense(model.A) - dense(model.B) @ K
    E = None if model.E is None else dense(model.E)
    return _worst_first(la.eigvals(standard_form(A, A[:, :0], E).A), model.dt)


def _worst_first(values: Array, dt: float) -> Array:
    return values[np.lexsort((-values.imag, -(np.abs(values) if dt else values.real)))]
