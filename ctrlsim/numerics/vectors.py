"""Measures and test vectors that plants, inference and analysis share."""

import math

import numpy as np

from ctrlsim._checks import Array


def weighted_norm(weights: Array, vector: Array) -> float:
    """Return a vector's size in the inner product whose diagonal is ``weights``."""
    return math.sqrt(weights @ vector**2)


def input_sizes(u_ss: Array) -> Array:
    """Return the size that a step in each input is measured by: its steady value, or 1 for 0."""
    return np.where(u_ss != 0, np.abs(u_ss), 1.0)


def irregular(size: int) -> Array:
    """Return a fixed vector with no pattern, for where a random one would need a seed."""
    return np.cos(np.arange(size, dtype=float) ** 2)


def orthogonalise(vector: Array, basis: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """Split a vector into a rest and its coefficients in the orthonormal rows of ``basis``.

    This is Gram–Schmidt, repeated while a pass removes more than half of what is left.
    ``weights`` is the diagonal of the inner product.
    """
    coefficients = np.zeros(len(basis))
    weighted = vector if weights is None else weights * vector
    # The newest rows hold most of a Krylov vector. With that removed, one full pass often does.
    for first in (max(0, len(basis) - 8), 0, 0, 0):
        before, part = vector.dot(weighted), basis[first:] @ weighted
        vector = vector - part @ basis[first:]
        weighted = vector if weights is None else weights * vector
        coefficients[first:] += part
        if not first and vector.dot(weighted) > 0.25 * before:
            break
    return vector, coefficients
