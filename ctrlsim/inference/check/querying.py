"""The options that say how a plant may be queried."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_number, as_vector
from ctrlsim.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Querying:
    """How the plant may be queried. See `ctrlsim.stabilize` for the options."""

    decay_rate: float = 0.0
    max_input: ArrayLike | None = None
    input_limits: ArrayLike | None = None
    max_distance: float | None = None
    perturbation: float | None = None
    driven: bool = False
    adjoint: bool = False
    implicit: bool = False

    def __post_init__(self) -> None:
        as_number(self.decay_rate, "decay_rate", at_least=0)
        for name in ("max_distance", "perturbation"):
            if getattr(self, name) is not None:
                as_number(getattr(self, name), name, above=0)
        if self.max_input is not None and (as_vector(self.max_input, "max_input") <= 0).any():
            raise InputError(f"max_input must be greater than 0, not {self.max_input}.")
        for name in ("driven", "adjoint", "implicit"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r:.60}.")
        if self.driven and (self.adjoint or self.implicit):
            raise InputError("driven cannot be combined with adjoint or implicit: they set states.")

    def require_resolvable(self, dt: float) -> None:
        """Refuse a decay that is too fast to be measured at this sampling time."""
        if self.decay_rate * dt > 30:
            raise InputError(
                f"decay_rate={self.decay_rate:g} asks for a shrinking by more than 1e13 in one "
                f"step of dt={dt:g}, which cannot be measured."
            )

    def room(self, u_ss: Array) -> Array:
        """Return how far the limits are below ``u_ss`` and above it, (2, inputs)."""
        if self.input_limits is None:
            return np.full((2, u_ss.size), np.inf)
        lower, upper = limits_of(self.input_limits, u_ss.size)
        if (outside := np.flatnonzero((u_ss <= lower) | (u_ss >= upper))).size:
            j = outside[0]
            raise InputError(
                f"Input {j} rests at {u_ss[j]:g}, which is not inside its input_limits "
                f"{lower[j]:g} and {upper[j]:g}. Feedback needs room on both sides."
            )
        return np.array([u_ss - lower, upper - u_ss])

    def most_input(self, u_ss: Array) -> Array:
        """Return how far each input of a query may be from ``u_ss``."""
        most = self.room(u_ss).min(axis=0)
        if self.max_input is None:
            return most
        given = as_vector(self.max_input, "max_input")
        return np.minimum(most, as_vector(given, "max_input", 1 if given.size == 1 else u_ss.size))


def limits_of(given: object, inputs: int) -> Array:
    """Return ``input_limits`` as two rows. None and infinity are no limit."""
    form = "input_limits must be (lower, upper), each a number or one for each input"
    try:
        lower, upper = given  # type: ignore[misc]
        sides = [
            np.broadcast_to(np.ravel(np.asarray(far if side is None else side, float)), inputs)
            for side, far in zip((lower, upper), (-np.inf, np.inf), strict=True)  # type: ignore[has-type]
        ]
    except (TypeError, ValueError):
        raise InputError(f"{form} ({inputs}), not {given!r:.60}.") from None
    if not (sides[0] < sides[1]).all():
        raise InputError(f"{form}, with lower below upper, not {given!r:.60}.")
    return np.array(sides)
