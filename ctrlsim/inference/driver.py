"""Answer a learner's requests from a plant."""

from __future__ import annotations

import numpy as np

from ctrlsim.inference.learner import Learner
from ctrlsim.inference.session import Request, Sample
from ctrlsim.plant import Plant


def drive(learner: Learner, plant: Plant) -> None:
    """Answer the learner until it has finished."""
    while (request := learner.ask()) is not None:
        sample = answer(plant, request)
        learner.tell(sample.y, calls=sample.calls)


def answer(plant: Plant, request: Request) -> Sample:
    """Put one request to the plant."""
    x, u = request.x, request.u
    if request.kind == "query":
        return Sample(x, u, plant(x, u))
    if request.kind == "adjoint":
        return Sample(x, u, np.concatenate(plant.adjoint(x)))
    from ctrlsim.plant.integrate import integrate

    before = plant.queries
    end = integrate(plant, x, u, request.duration, request.max_calls)
    return Sample(x, u, end, plant.queries - before)
