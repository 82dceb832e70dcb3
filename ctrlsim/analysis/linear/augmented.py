"""A model with a controller's states beside its own, or without some of its own."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ctrlsim._checks import Array, Matrix, dense
from ctrlsim.analysis.linear.linear_model import Linearization
from ctrlsim.errors import InputError
from ctrlsim.inference.law import Law
from ctrlsim.plant.states import state_indices


def with_states(model: Linearization, law: Law) -> Linearization:
    """Return ``diag(A, 0)`` and ``diag(B, I)``, which `Law.gain` closes."""
    (n, p), r = model.B.shape, law.order
    if law.gain.shape != (p + r, n + r):
        raise InputError(
            f"The controller is for {law.gain.shape[1] - r} states and {len(law.C)} inputs, "
            f"but the plant has {n} and {p}."
        )
    if r and not np.isclose(law.dt, model.dt, rtol=1e-9, atol=0):
        raise InputError(f"The controller has dt={law.dt:g}, but the plant has {model.dt:g}.")
    return joined(model, np.zeros((r, r)), np.eye(r), np.eye(r))


def joined(model: Linearization, A: Matrix, B: Array, E: Matrix) -> Linearization:
    """Return a model beside another system, which has inputs of its own."""
    (n, p), (r, q) = model.B.shape, B.shape
    return dataclasses.replace(
        model,
        A=_beside(model.A, A),
        B=scipy.linalg.block_diag(dense(model.B), B) if r else model.B,
        C=np.zeros((0, n + r)),
        D=np.zeros((0, p + q)),
        E=None if model.E is None else _beside(model.E, E),
        x=np.r_[model.x, np.zeros(r)],
        u=np.r_[model.u, np.zeros(q)],
        weights=np.r_[model.weights, np.ones(r)],
        states=None,
        inputs=None,
        outputs=None,
    )


def idle_states(model: Linearization, states: Sequence[int]) -> list[int]:
    """Return those of the states on which no others depend."""
    idle = list(states)
    moves = {i: np.abs(model.A @ np.eye(1, model.x.size, i)[0]) for i in idle}
    for _ in states:
        idle = [
            i for i in idle if np.delete(moves[i], idle).max(initial=0) <= 1e-7 * moves[i].max()
        ]
    return idle


def without(model: Linearization, ignore: Sequence[int | str] | None) -> Linearization:
    """Return the model with these states cut off, and faster to die out than any other."""
    states = state_indices(ignore, model.x.size, model.states, "ignore")
    if not states:
        return model
    if needed := sorted(set(states) - set(idle_states(model, states))):
        raise InputError(f"State {needed[0]} cannot be ignored: other states depend on it.")
    keep = ~np.isin(np.arange(model.x.size), states)
    mask, cut = sp.diags_array(1.0 * keep), sp.diags_array(1.0 * ~keep)
    rate = 0.0 if model.dt else 10 * np.abs(model.A @ (1.0 * keep)).max() + 1
    if isinstance(model.A, LinearOperator):
        A = aslinearoperator(mask) @ model.A @ aslinearoperator(mask) - aslinearoperator(rate * cut)
    else:
        rate = 0.0 if model.dt else 2 * abs(model.A).sum(axis=1).max() + 1
        A = mask @ model.A @ mask - rate * (dense(cut) if isinstance(model.A, np.ndarray) else cut)
    E = None if model.E is None else mask @ model.E @ mask + cut
    return dataclasses.replace(model, A=A, B=mask @ model.B, E=E, weights=model.weights * keep)


def _beside(M: Matrix, N: Matrix) -> Matrix:
    if isinstance(M, LinearOperator):
        n, size = M.shape[0], M.shape[0] + N.shape[0]
        return LinearOperator((size, size), lambda v: np.r_[M @ v[:n], N @ v[n:]], dtype=float)
    both = sp.block_diag([sp.csr_array(M), sp.csr_array(N)], format="csr") if N.shape[0] else M
    return dense(both) if isinstance(M, np.ndarray) else both
