"""The least stable eigenvalues of an open or a closed loop, at any size."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ctrlsim._checks import Array, as_count, as_matrix, dense
from ctrlsim.analysis.linear.augmented import idle_states, with_states, without
from ctrlsim.analysis.linear.linear_model import Linearization, as_dense
from ctrlsim.analysis.linear.linearization import ModelLike, as_model
from ctrlsim.analysis.linear.standard import standard_form
from ctrlsim.analysis.spectrum.balancing import balanced
from ctrlsim.analysis.spectrum.pencil import Pencil
from ctrlsim.analysis.spectrum.search import polish, search
from ctrlsim.errors import InputError
from ctrlsim.inference.law import LawLike
from ctrlsim.numerics.differences import DENSE_LIMIT
from ctrlsim.numerics.stability import growth
from ctrlsim.plant.adapt import Plant, at_point_of

FALLBACK_LIMIT = 1500
"""The most states for which a dense algorithm takes over when a sparse one does not finish."""


def poles(plant: ModelLike, K: LawLike = None, k: int = 6) -> Array:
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

    Examples
    --------
    >>> import ctrlsim as cs
    >>> plant = cs.Plant(lambda x, u: 1.5 * x + u, x_ss=[0], u_ss=[0], dt=0.1)
    >>> cs.poles(plant).round(6), cs.poles(plant, K=[[1]]).round(6)
    (array([1.5+0.j]), array([0.5+0.j]))
    """
    k = as_count(k, "k", 1)
    model = as_model(at_point_of(K, plant) if isinstance(plant, Plant) else plant)
    ignored = idle_states(model, getattr(K, "ignored", ()))
    model, law = without(model, ignored), getattr(K, "law", None)
    if law is not None and law.sensors is not None:
        model, K = with_states(model, law), law.gain
    gain = None if K is None else as_gain(K, model)
    singles, parts = _parts(Pencil.of(model, gain))
    values = [singles]
    for part in parts:
        small = part.n <= (FALLBACK_LIMIT if isinstance(model.A, np.ndarray) else DENSE_LIMIT)
        values.append(_all(part) if small or 4 * k > part.n else _least_stable(part, k))
    found = np.concatenate(values).astype(complex)
    found = found[np.lexsort((-found.imag, -growth(found, model.dt > 0)))]
    return found[: min(k, model.x.size - len(ignored))]


def as_gain(K: Any, model: Linearization, name: str = "K") -> Array:
    """Return an array, or the gain of a design, as a matrix that fits the model."""
    if hasattr(K, "K"):
        if K.K is None:
            raise InputError(f"{name} is a design that found no gain. {K.reason}".strip())
        K = K.K
    states, inputs = model.B.shape
    return dense(as_matrix(K, name, inputs, states))


def _parts(pencil: Pencil) -> tuple[Array, list[Pencil]]:
    """Split a loop into the parts that feed back on themselves: single states, and the rest.

    Return the single states' eigenvalues and the other parts. A long cascade is so far from normal
    that no iteration on the whole of it could find its eigenvalues.
    """
    if pencil.matrix_free or pencil.n == 0:
        return np.zeros(0), [pencil] if pencil.n else []
    A, B, K, E = pencil.A, pencil.B, pencil.K, pencil.E
    links = sp.block_array([[abs(A) + abs(E), sp.csr_array(B)], [sp.csr_array(K), None]])
    labels = connected_components(links != 0, connection="strong")[1][: pencil.n]
    sizes = np.bincount(labels)
    single = (sizes[labels] == 1) & (E.diagonal() != 0)
    values = (A.diagonal() - np.sum(B * K.T, axis=1))[single] / E.diagonal()[single]
    groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes)[:-1])
    return values, [
        Pencil(A[i][:, i], B[i], K[:, i], E[i][:, i], pencil.discrete)
        for i in groups
        if i.size > 1 or (i.size == 1 and not single[i[0]] and not A[i[0], i[0]])
    ]


def _all(pencil: Pencil) -> Array:
    A = as_dense(pencil.A) - pencil.B @ pencil.K
    return la.eigvals(standard_form(A, A[:, :0], dense(pencil.E)).A)


def _least_stable(pencil: Pencil, k: int) -> Array:
    pencil = balanced(pencil)[0]
    found = search(pencil, k)
    values: list[complex] = []
    unconfirmed: list[complex] = []
    decided = found.decided
    for value, gap in zip(found.values, found.gaps, strict=True):
        if len(values) >= k:
            break
        if any(abs(value - other) < 1e-9 * abs(value) + 1e-5 * gap for other in values):
            continue  # rounding let the search see a second copy, which is already counted
        copies = np.array([value])
        if not pencil.matrix_free:
            polished = polish(pencil, value, 1e-4 * gap, k - len(values))[0]
            # Only a defective eigenvalue, split by rounding, has reason to fail this second test.
            if not (polished.size or gap < 1e-4 * abs(value - pencil.centre)):
                decided = False
                unconfirmed += [value, value.conjugate()] if value.imag else [value]
                continue
            copies = polished if polished.size else copies
        values += [*copies, *(copies.conj() if value.imag else ())]
    if not (found.complete and decided):
        if pencil.n <= FALLBACK_LIMIT:
            return _all(pencil)
        doubt = (
            "none that is unstable is missing, but the stable ones may not be the least stable"
            if decided
            else "they are estimates, and a less stable one may be missing"
        )
        advice = ", or give the plant a sparse jacobian" if pencil.matrix_free else ""
        warnings.warn(
            f"The eigenvalues are too crowded or too sensitive to be told apart: {doubt}. "
            f"Ask for fewer{advice}.",
            RuntimeWarning,
            stacklevel=3,
        )
    return np.array(values + unconfirmed[: max(0, k - len(values))], complex)
