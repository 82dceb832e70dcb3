"""Newton's method for the steady state of a sparse model."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ctrlsim._checks import Array, Matrix
from ctrlsim.errors import PlantError
from ctrlsim.numerics.lu import LU, SingularError, Solve
from ctrlsim.numerics.newton import newton


def steady_state(
    residual: Callable[[Array], Array],
    jacobian: Callable[[Array], Matrix],
    x: Array,
    *,
    rtol: float = 1e-10,
    name: str = "the plant",
) -> Array:
    """Return a root of ``residual`` near ``x``, once a step is below ``rtol`` times the state."""
    advice = "Start from a better guess, or move a parameter there in small steps."
    start = float(np.linalg.norm(x))
    J: Matrix = None

    def linearise(x: Array) -> Solve:
        nonlocal J
        J = jacobian(x)
        return LU(J).solve

    def settled(x: Array, value: Array, step: Array) -> bool:
        # The start's size keeps the test meaningful where the root is 0.
        short = np.linalg.norm(step) <= rtol * max(float(np.linalg.norm(x)), 1e-6 * start)
        # On a fine grid, rounding in the residual keeps the step above any tolerance.
        rounding = 20 * np.finfo(float).eps * (abs(J) @ np.abs(x))
        return bool(short or (np.abs(value) <= rounding).all())

    if not residual(x).any():
        return x
    try:
        root, reason = newton(residual, linearise, x, settled), "Newton's method stalls"
        if root.converged:
            return root.x
    except SingularError:
        reason = "its Jacobian is singular"
    raise PlantError(f"No steady state of {name} was found: {reason}. {advice}")
