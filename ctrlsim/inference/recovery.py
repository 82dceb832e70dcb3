"""How large a disturbance the nonlinear closed loop recovers from, by trying."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlsim._checks import Array, as_count, as_matrix, as_number, dense
from ctrlsim.errors import InputError, PlantError
from ctrlsim.numerics.vectors import input_sizes, weighted_norm
from ctrlsim.plant import Plant
from ctrlsim.plant.integrate import integrate

_RANGE = 1e3
"""Disturbances are tried up to this many times the steady state's norm, or 1."""


@dataclass(frozen=True)
class Recovery:
    """An estimate from a few directions, not a guarantee.

    Attributes
    ----------
    radius : float
        The Euclidean size of the largest disturbance that died out in every direction tried.
    failed : float
        The smallest one that did not; infinite if none failed.
    queries : int
        The calls of the plant that the runs took.
    """

    radius: float
    failed: float
    queries: int


def recovery(
    plant: Plant, K: Array, rate: float, directions: Any, horizon: float | None, seed: int
) -> Recovery:
    """Search each direction, both ways, below the smallest failure so far."""
    if horizon is None:
        if not rate > 0:
            raise InputError(
                "This design has no known decay rate, so say how long to run: horizon=."
            )
        horizon = max(15 / rate, 30 * plant.dt)
    horizon, before = as_number(horizon, "horizon", above=0), plant.queries
    if directions is None:
        directions = _usual_directions(plant, as_count(seed, "seed"))
    directions = dense(as_matrix(directions, "directions", plant.n_states))
    if not directions.any(axis=0).all():
        raise InputError("One of the directions is zero.")
    size = float(np.linalg.norm(plant.x_ss)) or 1.0
    good, bad = _RANGE * size, math.inf
    for i, direction in enumerate(np.vstack([directions.T, -directions.T])):
        unit = direction / np.linalg.norm(direction)
        # The first search climbs from a small disturbance, since the plant may not bear a huge one.
        low, high, trial = 0.0, math.inf, good if i else 1e-2 * size
        while low < good and high > max(1.1 * low, 1e-9 * size):
            if _recovers(plant, K, trial * unit, horizon):
                low = trial
            else:
                high = trial
            trial = min(4 * low, good) if high == math.inf else math.sqrt(low * high) or high / 4
        good, bad = low, min(bad, high)
    return Recovery(good, bad, plant.queries - before)


def _usual_directions(plant: Plant, seed: int) -> Array:
    """Return the direction in which each input pushes the state, and two random ones."""
    rest = plant(plant.x_ss, plant.u_ss)
    steps = 1e-4 * np.diag(input_sizes(plant.u_ss))
    pushes = [plant(plant.x_ss, plant.u_ss + du) - rest for du in steps]
    randoms = np.random.default_rng(seed).standard_normal((2, plant.n_states))
    directions = np.vstack([pushes, randoms]).T * (plant.weights > 0)[:, None]
    return directions[:, directions.any(axis=0)]


def _recovers(plant: Plant, K: Array, disturbance: Array, horizon: float) -> bool:
    def closed(x: Array, _: Array) -> Array:
        return plant(x, plant.u_ss - K @ (x - plant.x_ss))

    def size(deviation: Array) -> float:
        return weighted_norm(plant.weights, deviation)

    loop = Plant(closed, plant.x_ss, plant.u_ss, plant.dt, plant.weights, name=plant.name)
    x: Any = plant.x_ss + disturbance
    start = size(disturbance)
    try:
        with np.errstate(all="ignore"):
            for _ in range(math.ceil(horizon / plant.dt) if plant.dt else 30):
                # A run that needs this many calls is tumbling, not settling.
                x = (
                    loop(x, plant.u_ss)
                    if plant.dt
                    else integrate(loop, x, plant.u_ss, horizon / 30, 20_000)
                )
                if x is None or not size(x - plant.x_ss) < 1e6 * start:
                    return False
                if size(x - plant.x_ss) < 1e-3 * start:
                    return True
    except PlantError:
        return False
    return False
