"""Newton's method with damped steps, for equations whose Jacobian can be factorised."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.numerics.lu import Solve

MOST_STEPS = 100
"""Enough for a double root, at which each step only halves the error."""
MOST_HALVINGS = 30
"""A step that must be a billion times shorter leads nowhere."""


class Root(NamedTuple):
    """The last point, whether it is a root, and the inverse Jacobian if that can serve again."""

    x: Array
    converged: bool
    inverse: Solve | None


def newton(
    residual: Callable[[Array], Array],
    linearise: Callable[[Array], Solve],
    x: Array,
    settled: Callable[[Array, Array, Array], bool],
    *,
    inverse: Solve | None = None,
    reuse: float = 0.3,
) -> Root:
    """Move ``x`` towards a root of ``residual``, until ``settled(x, residual, step)``.

    A step is halved until the next one would be shorter, a test that the equations' units cannot
    upset (Deuflhard's). So is a step that leaves the equations' domain.

    Parameters
    ----------
    linearise : callable
        Returns the inverse of the Jacobian at a point, as a map from a residual to a step.
    inverse : callable, optional
        Such a map from an earlier solution, to try first.
    reuse : float
        An inverse is kept while each step is shorter than this share of the one before.
    """
    r, step = residual(x), None
    for _ in range(MOST_STEPS):
        fresh = inverse is None
        if inverse is None:
            inverse, step = linearise(x), None
        step = inverse(r) if step is None else step
        if settled(x, r, step):
            return Root(x - step, True, inverse)
        size, damping = math.sqrt(step.dot(step)), 1.0
        for _ in range(MOST_HALVINGS if fresh else 1):
            trial = x - damping * step
            try:
                with np.errstate(all="ignore"):
                    answer = residual(trial)
                    following = inverse(answer) if np.isfinite(answer).all() else answer
                    contraction = math.sqrt(following.dot(following)) / size
            except (ArithmeticError, ValueError):
                contraction = math.inf
            if contraction <= 1 - damping / 4:
                x, r, step = trial, answer, following
                break
            damping /= 2
        else:
            if fresh:
                break
        if not contraction < reuse:
            inverse = None
    return Root(x, False, None)
