"""Newton's method for the steady state of a sparse model."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ctrlsim._checks import Array, Matrix
from ctrlsim.errors import PlantError
from ctrlsim.plant.factor import Factor, SingularError


def newton(
    residual: Callable[[Array], Array],
    jacobian: Callable[[Array], Matrix],
    x: Array,
    *,
    rtol: float = 1e-10,
    name: str = "the plant",
) -> Array:
    """Return a root of ``residual`` near ``x``, once a step is below ``rtol`` times the state.

    Steps are damped until the next correction shrinks, a test that the equations' scaling
    cannot upset. A factorisation is kept for as long as it converges quickly.
    """
    advice = "Start from a better guess, or move a parameter there in small steps."
    factor, start = None, float(np.linalg.norm(x))
    for _ in range(100):
        fresh = factor is None
        if factor is None:
            value = residual(x)
            if not value.any():
                return x
            J = jacobian(x)
            try:
                factor = Factor(J)
            except SingularError:
                raise PlantError(
                    f"No steady state of {name} was found: its Jacobian is singular. {advice}"
                ) from None
            step = factor.solve(value)
            # On a fine grid, rounding in the residual keeps the step above any tolerance.
            if (np.abs(value) <= 20 * np.finfo(float).eps * (abs(J) @ np.abs(x))).all():
                return x - step
        size = np.linalg.norm(step)
        # The start's size keeps the test meaningful where the root is 0.
        if size <= rtol * max(float(np.linalg.norm(x)), 1e-6 * start):
            return x - step
        for damping in 0.5 ** np.arange(20 if fresh else 1):
            trial = x - damping * step
            with np.errstate(all="ignore"):
                following = factor.solve(residual(trial))
                contraction = np.linalg.norm(following) / size
            if contraction <= 1 - damping / 4:
                x, step = trial, following
                break
        else:
            if fresh:
                break
        if not contraction < 0.3:
            factor = None
    raise PlantError(f"No steady state of {name} was found: Newton's method stalls. {advice}")
