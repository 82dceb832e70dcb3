"""The optimal gain of a small model, or the reason why it has none."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy.linalg as la

from ctrlsim._checks import Array
from ctrlsim.errors import InputError
from ctrlsim.numerics.neutral import Neutral, neutral_modes, solve_riccati_beside
from ctrlsim.numerics.stability import growth


def optimal_gain(
    A: Array, B: Array, Q: Array, R: Array, N: Array, discrete: bool, neutral: Neutral | None = None
) -> tuple[Array, float]:
    """Return the LQR gain, and the Riccati equation's residual relative to its largest term."""
    neutral = neutral or neutral_modes(A, B, discrete=discrete)
    with suppress(np.linalg.LinAlgError):
        K, _, residual = solve_riccati_beside(neutral, A, B, Q, R, N, discrete=discrete)
        if residual < 1e-4:
            return K, residual
    V = neutral.rest
    raise _diagnosis(V.T @ A @ V, V.T @ B, V.T @ Q @ V, R, V.T @ N, discrete)


def require_stabilisable(A: Array, B: Array, discrete: bool, tolerance: float) -> None:
    """Raise an error that names a mode which is not stable and which ``B`` does not reach."""
    values = la.eigvals(A)
    mode = _hidden(A, B, values[growth(values, discrete) > -1e-7], tolerance)
    if mode is not None:
        raise InputError(
            f"The mode at {_shown(mode)} is not stabilisable: the inputs do not reach it, so no "
            "gain can move it. Add an input that acts on this mode."
        )


def _diagnosis(A: Array, B: Array, Q: Array, R: Array, N: Array, discrete: bool) -> InputError:
    require_stabilisable(A, B / _sizes(B), discrete, 1e-7)
    cross = np.linalg.solve(R, N.T)
    A, Q = A - B @ cross, Q - N @ cross
    values = la.eigvals(A)
    mode = _hidden(A.T, Q / _sizes(Q), values[abs(growth(values, discrete)) < 1e-6], 1e-7)
    if mode is not None:
        return InputError(
            f"The mode at {_shown(mode)} is on the edge of stability and has no weight in Q, so "
            "the cheapest gain leaves it there. Give its states a positive weight."
        )
    return InputError(
        "The Riccati equation is too ill-conditioned to solve: the plant is barely stabilisable, "
        "or badly scaled. Rescale the states and inputs, or bring Q and R closer in size."
    )


def _hidden(A: Array, B: Array, values: Array, tolerance: float) -> complex | None:
    """Return the one of ``values`` that fails the Popov–Belevitch–Hautus test worst, if any."""
    size = la.norm(A, 1) or 1.0
    distances = [la.svdvals(np.hstack([(A - z * np.eye(len(A))) / size, B]))[-1] for z in values]
    if not distances or min(distances) > tolerance:
        return None
    return complex(values[np.argmin(distances)])


def _sizes(columns: Array) -> Array:
    sizes = la.norm(columns, axis=0)
    return np.where(sizes > 0, sizes, 1)


def _shown(mode: complex) -> str:
    real = f"{round(mode.real, 12) + 0.0:+.6g}"
    return f"{real} ± {abs(mode.imag):.6g}i" if abs(mode.imag) > 1e-7 * abs(mode) else real
