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
