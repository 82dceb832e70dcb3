"""How large a disturbance the nonlinear closed loop recovers from, by trying."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_count, as_matrix, as_number, dense
from ctrlsim.errors import InputError, PlantError
from ctrlsim.inference.law import Law
from ctrlsim.numerics.scales import input_scales, state_scales, typical_norm
from ctrlsim.numerics.vectors import weighted_norm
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
    plant: Plant,
    law: Law,
    rate: float,
    directions: ArrayLike | None,
    horizon: float | None,
    seed: int,
    neutral: bool,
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
    size = typical_norm(plant.x_ss, plant.scale)
    good, bad = _RANGE * size, math.inf
    for i, direction in enumerate(np.vstack([directions.T, -directions.T])):
        unit = direction / np.linalg.norm(direction)
        # The first search climbs from a small disturbance, since the plant may not bear a huge one.
        low, high, trial = 0.0, math.inf, good if i else 1e-2 * size
        while low < good and high > max(1.1 * low, 1e-9 * size):
            if _recovers(plant, law, trial * unit, horizon, neutral):
                low = trial
            else:
                high = trial
            trial = min(4 * low, good) if high == math.inf else math.sqrt(low * high) or high / 4
        good, bad = low, min(bad, high)
    return Recovery(good, bad, plant.queries - before)


def _usual_directions(plant: Plant, seed: int) -> Array:
    """Return the direction in which each input pushes the state, and two random ones."""
    rest = plant(plant.x_ss, plant.u_ss)
    steps = 1e-4 * np.diag(input_scales(plant.u_ss))
    pushes = [plant(plant.x_ss, plant.u_ss + du) - rest for du in steps]
    randoms = np.random.default_rng(seed).standard_normal((2, plant.n_states))
    randoms *= 1.0 if plant.scale is None else state_scales(plant.x_ss, plant.scale)
    directions = np.vstack([pushes, randoms]).T * (plant.weights > 0)[:, None]
    return directions[:, directions.any(axis=0)]


def _recovers(plant: Plant, law: Law, disturbance: Array, horizon: float, neutral: bool) -> bool:
    n, still = plant.n_states, np.zeros(law.order)

    def closed(both: Array, _: Array) -> Array:
        u, z = law.act(plant, both[:n], both[n:])
        return np.r_[plant(both[:n], u), z]

    def size(deviation: Array) -> float:
        return weighted_norm(plant.weights, deviation[:n])

    rest = np.r_[plant.x_ss, still]
    loop = Plant(
        closed, rest, plant.u_ss, plant.dt, np.r_[plant.weights, 1 + still], name=plant.name
    )
    x, start, calm = rest + np.r_[disturbance, still], size(disturbance), 0
    pieces = math.ceil(horizon / plant.dt) if plant.dt else 30
    try:
        with np.errstate(all="ignore"):
            for _ in range(pieces):
                # A run that needs this many calls is tumbling, not settling.
                last = x
                end = (
                    loop(x, plant.u_ss)
                    if plant.dt
                    else integrate(loop, x, plant.u_ss, horizon / 30, 20_000)
                )
                if end is None or not size(end - rest) < 1e6 * start:
                    return False
                x = end
                # A controller's own states may still hold a push, so calm must last.
                calm = calm + 1 if size(x - rest) < 1e-3 * start else 0
                if calm > min(law.order, 3):
                    return True
    except PlantError:
        return False
    # Beside a neutral mode, the loop comes to rest elsewhere.
    return neutral and size(x - last) * pieces < 1e-3 * start and size(x - rest) < 10 * start
