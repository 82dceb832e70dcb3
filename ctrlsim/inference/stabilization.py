"""One call from a plant to a gain, and one from a gain to a verdict."""

from __future__ import annotations

import os
from concurrent.futures import Executor
from typing import Any

from ctrlsim.errors import InputError
from ctrlsim.inference.design import Design, with_plant
from ctrlsim.inference.findings import Check
from ctrlsim.inference.law import LawLike, as_law
from ctrlsim.inference.protocol.driver import drive
from ctrlsim.inference.protocol.learner import Learner
from ctrlsim.inference.sensors.choice import resolved
from ctrlsim.plant.adapt import PlantLike, as_plant, at_point_of
from ctrlsim.plant.base import Plant

_FEW_STATES = 200
"""Up to this size, stiffness cannot make a check long: one query a state ends it."""


def stabilize(
    plant: PlantLike,
    method: str = "auto",
    max_queries: int | None = None,
    verify: bool = True,
    seed: int = 0,
    *,
    max_check_queries: int | None = None,
    failure_probability: float = 1e-3,
    journal: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> Design:
    """Learn a stabilising state feedback ``u = u_ss − K (x − x_ss)`` from calls of the plant.

    Parameters
    ----------
    plant : Plant, or a python-control StateSpace or NonlinearIOSystem
    method : {"auto", "ici", "continf"}
        ``"auto"`` learns, checks and repairs until a gain is verified. ``"ici"`` is Werner and
        Peherstorfer's iterative controller inference, and ``"continf"`` their baseline.
    max_queries : int, optional
        The most calls of the plant to learn from.
    verify : bool
        Whether to check the gain. If not, the plant is called at most ``max_queries`` times in all.
    seed : int
        The seed of every random choice.
    max_check_queries : int, optional
        The most calls of the plant for checking, over all rounds.
    failure_probability : float
        The most probable it may be that a loop that is not stable is verified.
    journal : path, optional
        A file that keeps each answer as it comes. The same call resumes from it.
    executor : concurrent.futures.Executor, optional
        Computes queries that do not depend on each other.
    **options
        The method's own; an unknown name is an error. Those of ``"auto"`` follow.

    Other Parameters
    ----------------
    sensors : int, list of states, matrix or "outputs"
        Feed back these readings alone, through a controller of low order. A count has that many
        single states chosen.
    trim : bool
        ``x_ss`` is only a guess. The steady state under ``u_ss`` is found first. Its calls count.
    ignore : list of states
        States that may go where they like, such as a place on the ground. If the others depend on
        one, it is kept, and the reason says so.
    scale : float or array_like
        Each state's typical size, in place of the plant's ``scale``.
    input_limits : (lower, upper)
        What the actuators can give. It prices them in the design, and bounds the queries.
    decay_rate : float
        Ask for a loop that decays faster than ``exp(−decay_rate t)``. The verdict is about that.
    Q, R : float, vector or matrix
        The weights of an LQR cost, as in `lqr`. Learning goes on until the gain has converged.
    max_input : float or vector
        No query's input differs from ``u_ss`` by more, in any entry.
    max_distance : float
        No query's state is further from ``x_ss``, in the Euclidean norm.
    perturbation : float
        The size of a query's step, relative to the state's size. By default the plant's answers
        decide.
    driven : bool
        The state cannot be set: each query starts where the last one ended.
    adjoint : bool
        Use the plant's adjoint, whose calls are counted in ``adjoint_calls``.
    implicit : bool
        Let a continuous plant take implicit steps, at one query each, which finds the slow modes
        of a stiff one. By default, if it has a Jacobian to step with and over 200 states.

    Returns
    -------
    Design

    Raises
    ------
    PlantError
        If the plant is not at rest, or fails where no shorter step helps. Its ``design`` is the
        best one until then.

    Examples
    --------
    >>> import ctrlsim as cs
    >>> plant = cs.Plant(lambda x, u: 1.5 * x + u, x_ss=[0], u_ss=[0], dt=0.1)
    >>> cs.stabilize(plant).verdict
    'verified'
    """
    plant = as_plant(plant)
    learner = learner_for(
        plant,
        method=method,
        max_queries=max_queries,
        verify=verify,
        seed=seed,
        max_check_queries=max_check_queries,
        failure_probability=failure_probability,
        **options,
    )
    drive(learner, plant, journal=journal, executor=executor)
    design = learner.design()
    return with_plant(design, at_point_of(design, plant))


def verify(
    plant: PlantLike,
    K: LawLike,
    *,
    max_queries: int | None = None,
    failure_probability: float = 1e-3,
    seed: int = 0,
    **options: Any,
) -> Check:
    """Check whether ``u = u_ss − K (x − x_ss)`` stabilises the plant's linearisation.

    Parameters
    ----------
    plant : Plant, or a python-control StateSpace or NonlinearIOSystem
    K : array_like or Design
        The gain, (inputs, states), or a design, which may be a controller on sensors. 0 or None
        checks the plant without feedback.
    max_queries : int, optional
        The most calls of the plant.
    failure_probability, seed
        As in `stabilize`. The probability holds if the gain was not chosen with the check's own
        random numbers in view.
    **options
        ``decay_rate``, ``ignore``, ``scale``, ``input_limits``, ``max_input``, ``max_distance``,
        ``perturbation``, ``driven``, ``adjoint``, ``implicit``, ``journal`` and ``executor``, as in
        `stabilize`.

    Returns
    -------
    Check

    Examples
    --------
    >>> import ctrlsim as cs
    >>> plant = cs.Plant(lambda x, u: 1.5 * x + u, x_ss=[0], u_ss=[0], dt=0.1)
    >>> cs.verify(plant, 1.0).verdict, cs.verify(plant, 0.2).verdict
    ('verified', 'refuted')
    """
    plant = at_point_of(K, as_plant(plant))
    gain = as_law(K, plant).gain
    options.setdefault("ignore", getattr(K, "ignored", None))
    design = stabilize(
        plant,
        "given",
        seed=seed,
        max_check_queries=max_queries,
        failure_probability=failure_probability,
        K=gain,
        **options,
    )
    ran_out = f"The check's {max_queries} queries ran out."
    return design.check or Check("inconclusive", ran_out, design.check_queries, failure_probability)


def learner_for(plant: Plant, *, method: str = "auto", **settings: Any) -> Learner:
    """Return a learner for a plant, with the arguments of `stabilize`."""
    if method in ("auto", "given"):
        settings = with_offers(plant, settings)
    if settings.get("sensors") is not None:
        settings["sensors"] = resolved(settings["sensors"], plant)
    scale = settings.get("scale")
    settings["scale"] = plant.scale if scale is None else plant.per_entry(scale, "scale")
    settings["state_names"] = plant.state_names
    return Learner(plant.x_ss, plant.u_ss, plant.dt, plant.weights, method=method, **settings)


def with_offers(plant: Plant, options: dict[str, Any]) -> dict[str, Any]:
    """Tell the method which other requests than queries this plant can answer."""
    if options.get("adjoint") and not plant.has_adjoint:
        raise InputError(f"{plant.name} has no adjoint. Give one with Plant(..., adjoint=).")
    if options.get("implicit") and (plant.dt or plant.jacobian() is None):
        raise InputError(f"implicit needs a continuous plant with a Jacobian, unlike {plant.name}.")
    large = not plant.dt and plant.n_states > _FEW_STATES and not options.get("driven")
    if large and "implicit" not in options and plant.jacobian() is not None:
        return options | {"implicit": True}
    return options
