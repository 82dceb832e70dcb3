"""From a small descriptor system to an ordinary state-space system."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ctrlsim._checks import Array
from ctrlsim.errors import InputError

SINGULAR = (
    "The equations do not determine every state: the pencil (A, E) is singular. "
    "Look for a redundant equation, or a state that appears in none."
)


class Standard(NamedTuple):
    """The system ``z' = A z + B u`` (or ``z⁺``), whose original states are ``x = T z + F u``."""

    A: Array
    B: Array
    T: Array
    F: Array


def standard_form(A: Array, B: Array, E: Array | None) -> Standard:
    """Eliminate the mass matrix, and with it the algebraic states and the constraints."""
    n, p = B.shape
    if E is None or n == 0:
        return Standard(A, B, np.eye(n), np.zeros((n, p)))
    rows = np.abs(E).max(axis=1)
    rows = np.where(rows > 0, rows, np.abs(A).max(axis=1))
    if not rows.all():
        raise InputError(SINGULAR)
    A, B, E = A / rows[:, None], B / rows[:, None], E / rows[:, None]
    left, right, r = _compress(E)
    if r == n:
        return Standard(la.solve(E, A), la.solve(E, B), np.eye(n), np.zeros((n, p)))

    # Order the unknowns as: r differential, s solvable algebraic, and c multipliers, which
    # enforce as many constraints on the differential states.
    inner_left, inner_right, s = _compress(left[r:] @ A @ right[:, r:])
    left[r:], right[:, r:] = inner_left @ left[r:], right[:, r:] @ inner_right
    A, B, E = left @ A @ right, left @ B, (left @ E @ right)[:r, :r]
    d, a, c = slice(r), slice(r, r + s), slice(r + s, n)
    solved = -np.linalg.solve(A[a, a], np.hstack([A[a, d], B[a]]))
    drift = np.hstack([A[d, d], B[d]]) + A[d, a] @ solved
    states = right[:, d] @ np.eye(r, r + p) + right[:, a] @ solved
    if r + s == n:
        drift = np.linalg.solve(E, drift)
        return Standard(drift[:, :r], drift[:, r:], states[:, :r], states[:, r:])

    if np.abs(B[c]).max(initial=0) > 1e-12 * np.abs(B).max(initial=0):
        raise InputError(
            "An input enters a constraint, so the state follows the input's derivative and the "
            "system has no state-space form. Put a fast lag before that input."
        )
    free, unforced = la.null_space(A[c, d]), la.null_space(A[d, c].T).T
    if free.shape[1] != r - (n - r - s) or unforced.shape[0] != free.shape[1]:
        raise InputError(SINGULAR)
    inner = standard_form(
        unforced @ drift[:, :r] @ free, unforced @ drift[:, r:], unforced @ E @ free
    )
    q = inner.A.shape[0]
    lift = np.block([[free @ inner.T, free @ inner.F], [np.zeros((p, q)), np.eye(p)]])
    rate = E @ free @ inner.T @ np.hstack([inner.A, inner.B])
    states = states @ lift + right[:, c] @ la.pinv(A[d, c]) @ (rate - drift @ lift)
    return Standard(inner.A, inner.B, states[:, :q], states[:, q:])


def _compress(M: Array) -> tuple[Array, Array, int]:
    """Return ``left``, ``right`` and ``r``: ``left @ M @ right`` is an invertible r×r corner.

    Zero rows and columns are only moved to the end, so that states keep their meaning.
    """
    n = M.shape[0]
    rows, columns = M.any(axis=1), M.any(axis=0)
    left = np.eye(n)[np.argsort(~rows, kind="stable")]
    right = np.eye(n)[:, np.argsort(~columns, kind="stable")]
    core = M[np.ix_(rows, columns)]
    if core.size == 0:
        return left, right, 0
    # A rank must not depend on the units of the states or of the equations.
    row_scale = np.abs(core).max(axis=1)
    core = core / row_scale[:, None]
    column_scale = np.abs(core).max(axis=0)
    U, values, Vt = la.svd(core / column_scale)
    r = int((values > n * np.finfo(float).eps * values[0]).sum())
    if core.shape != (r, r):
        left[: len(U)] = U.T / row_scale @ left[: len(U)]
        right[:, : len(Vt)] = right[:, : len(Vt)] / column_scale @ Vt.T
    return left, right, r
