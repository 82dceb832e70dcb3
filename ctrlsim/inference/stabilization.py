"""One call from a plant to a gain."""

from __future__ import annotations

import dataclasses
from typing import Any

from ctrlsim.inference.design import Design
from ctrlsim.inference.driver import drive
from ctrlsim.inference.learner import Learner
from ctrlsim.plant import as_plant


def stabilize(
    plant: Any,
    method: str = "auto",
    max_queries: int | None = None,
    verify: bool = True,
    seed: int = 0,
    **options: Any,
) -> Design:
    """Learn a stabilising state feedback from calls of the plant."""
    plant = as_plant(plant)
    learner = Learner(
        plant.x_ss,
        plant.u_ss,
        plant.dt,
        plant.weights,
        method=method,
        max_queries=max_queries,
        verify=verify,
        seed=seed,
        **options,
    )
    drive(learner, plant)
    return dataclasses.replace(learner.design(), _plant=plant)
