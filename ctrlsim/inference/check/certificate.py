"""The stability certificate's linear algebra. docs/verified.md gives the argument.

Given a relation ``M V = V H + F R``, with a probe ``x₀ = β V e₁`` and ``H`` upper Hessenberg,
``c(z) = (z − H)⁻¹ β e₁`` gives ``x₀ = (z − M) V c(z) + F R c(z)``. A unit left eigenvector ``w``
of ``M`` with the eigenvalue ``z`` therefore has ``|wᴴ x₀| ≤ ‖R c(z)‖``. If ``H`` is stable, the
right side is largest on the region's boundary.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ctrlsim._checks import Array
from ctrlsim.numerics.stability import GRID_SLACK, Region
from ctrlsim.numerics.vectors import irregular

DENSITY = 0.81
"""``P(|wᴴ x₀| ≤ t) ≤ DENSITY t`` for a normal ``x₀``, any unit ``w`` and ``t ≤ LARGEST``."""
LARGEST = 0.16
_HUGE = 1e60


@dataclass(frozen=True)
class Bound:
    """How large the probe's part along an eigenvector outside the region can be.

    With answers that are each wrong by ``η``, it is at most ``residual + η amplification``.
    ``peak`` is the boundary point with the largest residual, and ``coefficients`` is ``c`` there.
    """

    residual: float
    amplification: float
    peak: complex
    coefficients: Array


@dataclass(frozen=True)
class Mode:
    """An eigenvalue of ``H``, with its unit vector, its residual and its condition number."""

    value: complex
    vector: Array
    residual: float
    condition: float


def bound(H: Array, R: Array, beta: float, points: Array) -> Bound:
    """Return the bound of a stable ``H``, on a grid that fits its eigenvalues."""
    c = _responses(H, points)
    if not np.isfinite(c).all():
        return Bound(math.inf, math.inf, points[0], np.ones(len(H)))
    c *= beta
    residuals = np.linalg.norm(R @ c, axis=0)
    worst = int(np.argmax(residuals))
    amplification = float(np.linalg.norm(c, axis=0).max())
    return Bound(
        GRID_SLACK * residuals[worst], GRID_SLACK * amplification, points[worst], c[:, worst]
    )


def sharpened(H: Array, leak: float, points: Array) -> tuple[Array, Array, float] | None:
    """Rewrite an Arnoldi relation so that its residual is as small as the data allow.

    The basis vectors are ``p_j(M) x₀ / β``, and `bound` on the relation as it comes gives
    ``β / |p_k(z)|``. Any unit combination ``q = Σ α_j p_j`` serves as well, and corresponds to
    another last column of ``H``. The ``α`` that keeps ``|q|`` largest, without turning its phase
    round, solves a least-distance problem. Nothing here needs to be exact: the caller checks the
    new ``H`` and bounds it afresh.

    Returns
    -------
    H, R, estimate
        The new relation, and its residual on ``points`` for ``β = 1``.
    """
    from scipy.optimize import nnls

    P = _polynomials(H, leak, points)
    sizes = np.linalg.norm(P, axis=0)
    P = P[:, sizes < 1e3 * sizes.min()]
    C = (P * np.exp(-1j * np.angle(P[-1]))).real / sizes.min()
    try:
        shares, _ = nnls(np.vstack([C, np.ones(C.shape[1])]), np.r_[np.zeros(len(C)), 1.0])
    except (RuntimeError, ValueError):
        return None
    alpha = C @ shares
    if not abs(alpha[-1]) > 1e-6 * np.linalg.norm(alpha):
        return None
    alpha /= np.linalg.norm(alpha)
    H, R = H.copy(), np.zeros((1, len(H)))
    H[:, -1] -= leak * alpha[:-1] / alpha[-1]
    R[0, -1] = leak / alpha[-1]
    return H, R, 1 / float(np.abs(alpha @ P).min())


def worst_mode(H: Array, R: Array, eigenvalues: Array, region: Region) -> Mode:
    """Among the few eigenvalues furthest out, return the one that is most surely outside."""
    upper = eigenvalues[eigenvalues.imag >= 0]
    excess = region.excess(upper)
    order = np.argsort(-excess)[:3]
    modes = [mode(H, R, upper[i]) for i in order if excess[i] >= 0 or i == order[0]]
    doubts = [
        m.residual * m.condition / (abs(e) + 1e-300)
        for m, e in zip(modes, excess[order], strict=False)
    ]
    worst = modes[int(np.argmin(doubts))]
    if len(R) == 1:
        return worst
    # In a stiff plant, another vector of the space can have a far smaller residual than H's own.
    _, strengths, right = np.linalg.svd(np.vstack([H - worst.value * np.eye(len(H)), R]), False)
    return Mode(worst.value, right[-1].conj(), float(strengths[-1]), worst.condition)


def mode(H: Array, R: Array, value: complex) -> Mode:
    """Return the eigenvector of ``H`` for one of its eigenvalues, by inverse iteration."""
    nudge = 1e-14 * (np.abs(H).max() or 1.0)
    shifted = H - ((value if value.imag else value.real) + nudge) * np.eye(len(H))
    (factor,) = scipy.linalg.get_lapack_funcs(("getrf",), (shifted,))
    lu, pivots, _ = factor(shifted)
    tiny = np.flatnonzero(np.abs(lu.diagonal()) < 1e-3 * nudge)
    lu[tiny, tiny] = 1e-3 * nudge
    right = left = irregular(len(H))
    for _ in range(2):
        right = _unit(scipy.linalg.lu_solve((lu, pivots), right, check_finite=False))
        left = _unit(scipy.linalg.lu_solve((lu, pivots), left, trans=2, check_finite=False))
    overlap = max(float(abs(np.vdot(left, right))), 1e-16)
    return Mode(complex(value), right, float(np.linalg.norm(R @ right)), 1 / overlap)


def _unit(vector: Array) -> Array:
    vector = (
        np.clip(np.nan_to_num(vector), -1e300, 1e300)
        if np.isrealobj(vector)
        else np.nan_to_num(vector)
    )
    vector = vector / np.abs(vector).max()
    return vector / np.linalg.norm(vector)


def _responses(H: Array, points: Array) -> Array:
    """Return ``(z − H)⁻¹ e₁`` for each point, by Hyman's recurrence from the last row up."""
    k = len(H)
    c = np.zeros((k, len(points)), complex)
    c[-1] = 1.0
    floor = 1e-30 * (np.abs(H).max() or 1.0)
    for j in range(k - 1, 0, -1):
        pivot = H[j, j - 1] if abs(H[j, j - 1]) > floor else floor
        c[j - 1] = (points * c[j] - _times(H[j, j:], c[j:])) / pivot
        if (large := np.abs(c[j - 1]) > _HUGE).any():
            c[j - 1 :, large] /= np.abs(c[j - 1, large])
    with np.errstate(all="ignore"):
        return c / (points * c[0] - _times(H[0], c))


def _polynomials(H: Array, leak: float, points: Array) -> Array:
    """Return Arnoldi's polynomials ``p_0 … p_k`` at each point; huge values are not kept true."""
    k = len(H)
    P = np.zeros((k + 1, len(points)), complex)
    P[0] = 1.0
    for j, pivot in enumerate(np.r_[H.diagonal(-1), leak]):
        P[j + 1] = (points * P[j] - _times(H[: j + 1, j], P[: j + 1])) / pivot
        if (large := np.abs(P[j + 1]) > _HUGE).any():
            P[: j + 2, large] *= 1e30 / np.abs(P[j + 1, large])
    return P


def _times(row: Array, block: Array) -> Array:
    """Multiply a real row by a complex block without making the row complex."""
    return (row @ block.view(float)).view(complex)
