"""States as users hold them, of any shape or complex, and as ctrlsim does: flat and real."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_array, as_vector, suggest
from ctrlsim.errors import InputError


@dataclass(frozen=True)
class Form:
    """The shape in which ``f`` takes a state. A complex one is its real parts, then the others."""

    shape: tuple[int, ...]
    is_complex: bool

    @classmethod
    def of(cls, x_ss: ArrayLike) -> Form | None:
        """Return the form of a steady state; None for a real vector, a row or a column."""
        try:
            raw = np.asarray(x_ss)
        except ValueError:
            return None
        is_vector = raw.ndim < 2 or (raw.ndim == 2 and 1 in raw.shape)
        if is_vector and raw.dtype.kind != "c":
            return None
        return cls((raw.size,) if is_vector else raw.shape, raw.dtype.kind == "c")

    def flatten(self, x: ArrayLike) -> ArrayLike:
        """Return a state as a real vector. What is no such state is left for a check to refuse."""
        try:
            raw = np.asarray(x)
        except ValueError:
            return x
        if raw.size != np.prod(self.shape) or (raw.ndim > 1 and raw.shape != self.shape):
            return x
        return np.r_[raw.real.ravel(), raw.imag.ravel()] if self.is_complex else raw.ravel()

    def restore(self, x: Array) -> Array:
        """Return a real vector as the state that it stands for."""
        if self.is_complex:
            x = x[: x.size // 2] + 1j * x[x.size // 2 :]
        return x.reshape(self.shape)

    def spread(self, values: ArrayLike | None, name: str) -> ArrayLike | None:
        """Return a number for each entry of a state as one for each entry of the real vector."""
        if values is None:
            return None
        array = as_array(values, name)
        try:
            flat = np.broadcast_to(array, self.shape).ravel()
        except ValueError:
            flat = array.ravel()
        return np.tile(flat, 2) if self.is_complex and flat.size == np.prod(self.shape) else flat


def checked_scale(scale: ArrayLike | None, states: int) -> Array | None:
    """Return each state's typical size, from one number or from one for each."""
    if scale is None:
        return None
    sizes = as_vector(scale, "scale")
    sizes = np.full(states, sizes[0]) if sizes.size == 1 else as_vector(sizes, "scale", states)
    if (sizes <= 0).any():
        raise InputError(f"scale must be positive, but entry {sizes.argmin()} is {sizes.min():g}.")
    return sizes


def state_indices(
    given: object, states: int, names: Sequence[str] | None, argument: str
) -> list[int]:
    """Return the states that an argument lists, by index or by name."""
    found = set()
    for entry in [] if given is None else np.ravel(np.asarray(given, object)):
        if isinstance(entry, str):
            if entry not in (names or ()):
                raise InputError(
                    f"{argument} names {entry!r}, no state. {suggest(entry, names or ())}"
                )
            found.add(list(names or ()).index(entry))
            continue
        is_number = isinstance(entry, numbers.Real) and not isinstance(entry, bool)
        if not (is_number and entry % 1 == 0 and -states <= entry < states):
            raise InputError(
                f"{argument} lists states by index, from 0 to {states - 1}, not {entry!r:.40}."
            )
        found.add(int(entry) % states)
    return sorted(found)
