"""The dense Riccati equation through python-control, and the reason when it has no solution."""

from __future__ import annotations

import warnings

import numpy as np
import scipy.linalg as la

from ctrlsim._checks import Array
from ctrlsim.errors import InputError


def optimal_gain(
    A: Array, B: Array, Q: Array, R: Array, N: Array, discrete: bool
) -> tuple[Array, float]:
    """Return the LQR gain, and the Riccati equation's residual relative to its largest term."""
    import control

    if not len(A):
        return np.zeros(B.T.shape), 0.0
    solve = control.dlqr if discrete else control.lqr
    Q, R = (Q + Q.T) / 2, (R + R.T) / 2
    best: tuple[Array | None, float] = (None, 1e-4)
    # SciPy balances the equation, and so solves badly scaled ones that SLICOT does not.
    for method in ("slycot", "scipy"):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                K, X, _ = solve(A, B, Q, R, N, method=method)
                values = la.eigvals(A - B @ K)
        except (ArithmeticError, ValueError, Warning):  # python-control raises SLICOT's warnings
            continue
        if discrete:
            terms = [A.T @ X @ A - X, Q, -(A.T @ X @ B + N) @ K]
        else:
            terms = [A.T @ X + X @ A, Q, -(X @ B + N) @ K]
        size = max(la.norm(term) for term in terms)
        residual = float(la.norm(sum(terms)) / size) if size else 0.0
        if residual < best[1] and (growth(values, discrete) < -_rounding(values, discrete)).all():
            best = (np.asarray(K), residual)
        if best[1] < 1e-10:
            break
    if best[0] is None:
        raise _diagnosis(A, B, Q, R, N, discrete)
    return best[0], best[1]


def growth(values: Array, discrete: bool) -> Array:
    """Return how unstable each eigenvalue is: positive outside the stable region."""
    return np.abs(values) - 1 if discrete else np.real(values)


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


def _rounding(values: Array, discrete: bool) -> float:
    return 1e-14 * (1.0 if discrete else float(np.abs(values).max()))


def _shown(mode: complex) -> str:
    real = f"{round(mode.real, 12) + 0.0:+.6g}"
    return f"{real} ± {abs(mode.imag):.6g}i" if abs(mode.imag) > 1e-7 * abs(mode) else real
