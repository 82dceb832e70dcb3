"""Dense Riccati and Lyapunov equations, in continuous and discrete time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ctrlsim._checks import Array
from ctrlsim._quiet import quiet
from ctrlsim.numerics.stability import growth

MOST_DOUBLINGS = 60
"""After 2⁶⁰ steps, every mode that rounding can tell from a neutral one has died out."""
DOUBLING_FIRST = 40
"""Beyond this many states, doubling is several times faster than the Schur method."""
ACCURATE = 1e-10
"""A relative residual that no other method would much improve."""


class RiccatiError(np.linalg.LinAlgError):
    """No stabilising solution was found."""


class Solution(NamedTuple):
    """The gain, the cost ``xᵀ P x``, and the residual relative to the equation's largest term."""

    K: Array
    P: Array
    residual: float


def solve_riccati(
    A: Array,
    B: Array,
    Q: Array,
    R: Array,
    N: Array | None = None,
    *,
    discrete: bool,
    goal: float = ACCURATE,
) -> Solution:
    """Return the stabilising ``u = −K x`` that minimises the sum of ``xᵀQx + uᵀRu + 2 xᵀNu``.

    Methods are tried until the residual is below ``goal``; failing that, the best is returned.
    ``R`` may be indefinite, as in a game. Raises `RiccatiError` if no gain stabilises.
    """
    N = np.zeros(B.shape) if N is None else N
    if not len(A):
        return Solution(np.zeros(B.T.shape), np.zeros(A.shape), 0.0)
    Q, R, best = (Q + Q.T) / 2, (R + R.T) / 2, None
    with quiet(), np.errstate(all="ignore"):
        for P in _candidates(A, B, Q, R, N, discrete):
            with suppress(np.linalg.LinAlgError):
                found = _judged(P, A, B, Q, R, N, discrete)
                best = found if best is None or found.residual < best.residual else best
            if best is not None and best.residual <= goal:
                break
    if best is None:
        raise RiccatiError("the Riccati equation has no stabilising solution")
    return best


def solve_lyapunov(A: Array, W: Array, *, discrete: bool) -> Array:
    """Return the ``X`` of ``X = A X Aᵀ + W``, or of ``A X + X Aᵀ + W = 0``, for a stable ``A``."""
    import scipy.linalg as la

    with quiet():
        return la.solve_discrete_lyapunov(A, W) if discrete else la.solve_continuous_lyapunov(A, -W)


def _candidates(
    A: Array, B: Array, Q: Array, R: Array, N: Array, discrete: bool
) -> Iterator[Array]:
    import scipy.linalg as la

    by_schur = la.solve_discrete_are if discrete else la.solve_continuous_are
    cross = N if N.any() else None
    methods = [
        lambda: by_schur(A, B, Q, R, s=cross),
        lambda: _by_doubling(A, B, Q, R, N, discrete),
    ]
    if len(A) > DOUBLING_FIRST:
        methods.reverse()
    for method in (*methods, lambda: by_schur(A, B, Q, R, s=cross, balanced=False)):
        with suppress(ValueError):
            yield method()


def _judged(P: Array, A: Array, B: Array, Q: Array, R: Array, N: Array, discrete: bool) -> Solution:
    """Return the gain and the residual of ``P``, or raise if the gain does not stabilise."""
    reach = B.T @ P @ A + N.T if discrete else B.T @ P + N.T
    K = np.linalg.solve(R + B.T @ P @ B if discrete else R, reach)
    poles = np.linalg.eigvals(A - B @ K)
    rounding = 1e-14 * (1.0 if discrete else np.abs(poles).max())
    if not growth(poles, discrete).max() < -rounding:
        raise RiccatiError
    terms = [A.T @ P @ A - P if discrete else A.T @ P + P @ A, Q, -reach.T @ K]
    size = max(np.linalg.norm(term) for term in terms)
    return Solution(K, P, float(np.linalg.norm(sum(terms)) / size) if size else 0.0)


def _by_doubling(A: Array, B: Array, Q: Array, R: Array, N: Array, discrete: bool) -> Array:
    """Double the horizon until the cost stops growing (Chu, Fan and Lin's algorithm)."""
    cross, identity = np.linalg.solve(R, N.T), np.eye(len(A))
    A, G, H = A - B @ cross, B @ np.linalg.solve(R, B.T), Q - N @ cross
    if not discrete:
        # The Cayley transform's pole lies among the closed loop's rates.
        gamma = 1.0137 * math.sqrt(np.sum(A**2) + abs(np.sum(G * H))) / math.sqrt(len(A)) or 1.0
        inverse = np.linalg.inv(A - gamma * identity)
        W = 2 * gamma * np.linalg.inv(A - gamma * identity + G @ inverse.T @ H)
        A, G, H = identity + W, W @ G @ inverse.T, W.T @ H @ inverse
    for _ in range(MOST_DOUBLINGS):
        WA, WG = np.hsplit(np.linalg.solve(identity + G @ H, np.hstack([A, G])), 2)
        gained = A.T @ H @ WA
        A, G, H = A @ WA, G + A @ WG @ A.T, H + (gained + gained.T) / 2
        if not (np.abs(np.diag(gained)) > 1e-16 * np.abs(np.diag(H))).any():
            break
    return (H + H.T) / 2
