"""Modes on the edge of stability that no input reaches, such as a conserved total."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.numerics.riccati import ACCURATE, Solution, solve_riccati
from ctrlsim.numerics.stability import growth

NEUTRAL = 1e-9
"""The relative error of a Jacobian from extrapolated differences, with room to spare."""
_DIFFERENCED = 1e-11
"""What differences leave in a slope of 1."""
_LONGEST_CHAIN = 3
"""An error ε splits a chain of k integrators by ε^(1/k). Free fall with a clock has k = 3."""


class Neutral(NamedTuple):
    """The neutral modes that no input reaches.

    The quantities ``leftᵀ x`` have the eigenvalues ``values`` under every gain. The columns of
    ``rest`` span the states for which they are 0. Together the two are an orthogonal matrix.
    """

    values: Array
    left: Array
    rest: Array


def neutral_modes(A: Array, B: Array, *, discrete: bool, tolerance: float = NEUTRAL) -> Neutral:
    """Find the modes that errors of relative size ``tolerance`` could make neutral and unreachable.

    Each is a left null vector of ``[A − z I, B]`` for a ``z`` on the edge of stability. They are
    removed a few at a time, which also finds the later links of a chain.
    """
    import scipy.linalg as la

    n = len(A)
    # In balanced units, an entry is small only if it is small whatever the states' units are.
    units = _units(A, discrete)
    A, B = A * units / units[:, None], B / units[:, None]
    B = B / np.where(B.any(axis=0), la.norm(B, axis=0), 1.0)
    drift = A - discrete * np.eye(n)
    # A fast mode must not make the slow ones look neutral, so each equation has its own error.
    errors = (
        tolerance * la.norm(drift, axis=1)
        + _DIFFERENCED * discrete
        + 1e-14 * np.abs(drift).max(initial=0)
    )
    left, rest = np.zeros((n, 0)), np.eye(n)
    while rest.size and (found := _conserved(A, B, rest, errors, tolerance, discrete)).size:
        left, rest = np.hstack([left, found]), rest @ la.null_space(found.T @ rest)
    k = left.shape[1]
    basis = la.qr(left / units[:, None])[0] if k else np.eye(n)
    return Neutral(la.eigvals(left.T @ A @ left) if k else np.zeros(0), basis[:, :k], basis[:, k:])


def solve_riccati_beside(
    neutral: Neutral,
    A: Array,
    B: Array,
    Q: Array,
    R: Array,
    N: Array | None = None,
    *,
    discrete: bool,
    goal: float = ACCURATE,
) -> Solution:
    """Return the LQR gain of a system with neutral modes that no input reaches.

    It is optimal where the neutral quantities are 0, and ``P`` is the cost there. Elsewhere no
    gain has a finite cost, and this one has the least cost per unit of time.
    """
    import scipy.linalg as la

    W, V = neutral.left, neutral.rest
    if not W.size:
        return solve_riccati(A, B, Q, R, N, discrete=discrete, goal=goal)
    N = np.zeros(B.shape) if N is None else N
    A11, A12, A22, B1 = V.T @ A @ V, V.T @ A @ W, W.T @ A @ W, V.T @ B
    K, P, residual = solve_riccati(A11, B1, V.T @ Q @ V, R, V.T @ N, discrete=discrete, goal=goal)
    # The block P12 of the Riccati equation is linear, once the rest is known.
    closed, cross, N2 = (A11 - B1 @ K).T, V.T @ Q @ W - K.T @ N.T @ W, N.T @ W
    if not V.size:
        forward = la.solve(R, N2)
    elif discrete:
        inverse = la.inv(A22)
        P12 = la.solve_sylvester(closed, -inverse, -(closed @ P @ A12 + cross) @ inverse)
        forward = la.solve(R + B1.T @ P @ B1, B1.T @ (P @ A12 + P12 @ A22) + N2)
    else:
        forward = la.solve(R, B1.T @ la.solve_sylvester(closed, A22, -P @ A12 - cross) + N2)
    return Solution(K @ V.T + forward @ W.T, V @ P @ V.T, residual)


def _units(A: Array, discrete: bool) -> Array:
    from scipy.linalg import matrix_balance

    drift = np.abs(A - discrete * np.eye(len(A)))
    # Without the floor, a state that nothing reads would be scaled without bound.
    floor = 1e-8 * drift.max(initial=0)
    return matrix_balance(drift + floor, permute=False, separate=True)[1][0]


def _conserved(
    A: Array, B: Array, rest: Array, errors: Array, tolerance: float, discrete: bool
) -> Array:
    """Return orthonormal quantities in the span of ``rest`` that are neutral and unreached."""
    import scipy.linalg as la

    A, B = rest.T @ A @ rest, rest.T @ B
    identity = np.eye(len(A))
    size = la.norm(A - discrete * identity, 1) or 1.0
    values = la.eigvals(A)
    near = np.abs(growth(values, discrete)) <= size * tolerance ** (1 / _LONGEST_CHAIN)
    for z in _edge_points(values[near & (values.imag >= 0)], discrete):
        drift = A - z * identity
        w = la.svd(np.hstack([drift / size, B]), full_matrices=False)[0][:, -1].conj()
        allowed = np.abs(rest @ w) @ errors + 100 * np.finfo(float).eps * size
        if la.norm(w @ drift) <= allowed and la.norm(w @ B) <= tolerance:
            return rest @ la.orth(np.c_[w.real, w.imag], 1e-6)
    return rest[:, :0]


def _edge_points(values: Array, discrete: bool) -> list[complex]:
    """Return the points of the edge beside these eigenvalues, with that of a constant first."""
    swinging = values[values.imag > 0]
    points = [1.0, *swinging / np.abs(swinging)] if discrete else [0.0, *1j * swinging.imag]
    if discrete and (values.real < 0).any():
        points.append(-1.0)
    return points if values.size else []
