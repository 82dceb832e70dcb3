"""Steady states of plants and diagrams, with some states, inputs or outputs held."""

from __future__ import annotations

import dataclasses
import math
import re
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ctrlsim._checks import Array, Matrix, as_count, as_number
from ctrlsim.analysis import roots
from ctrlsim.analysis.entries import Entries, Layout
from ctrlsim.analysis.linear.linearization import (
    SystemLike,
    dynamics,
    for_diagrams,
    is_diagram,
    output_slopes,
)
from ctrlsim.analysis.point import OperatingPoint
from ctrlsim.errors import PlantError
from ctrlsim.numerics.rest import NEARLY
from ctrlsim.numerics.scales import input_scales, state_scales
from ctrlsim.plant import DescriptorPlant, Plant, as_plant

if TYPE_CHECKING:
    from ctrlsim.analysis.linear.ports import Between, Names

_MOST_SETTLINGS = 5
_WORTH_A_WORD = 1e-6
"""A residual that single precision does not explain: noise, a drift, or no steady state."""
_TOLERANCE = 1e-6  # loose enough for a simulator in single precision; Newton goes as far as it can


class _Equations(NamedTuple):
    """Functions of ``w = [states, helpers, inputs]``; both give ``[zero at rest, outputs]``."""

    values: Callable[[Array], Array]
    slopes: Callable[[Array], Matrix]
    w: Array
    states: Layout
    inputs: Layout
    outputs: Layout
    black_box: Plant | None = None


def trim(
    system: SystemLike,
    inputs: Names = None,
    outputs: Names = None,
    *,
    x: Entries = None,
    u: Entries = None,
    hold_x: Entries = None,
    hold_u: Entries = None,
    hold_y: Entries = None,
    t: float = 0.0,
    tolerance: float | None = None,
    max_queries: int | None = None,
    progress: bool | None = None,
) -> OperatingPoint:
    """Find a steady state of a plant or a diagram.

    The inputs stay at ``u``, unless a state or an output is held: then all but those in
    ``hold_u`` are free. Where many steady states fit, the result is one near the guess.

    Parameters
    ----------
    system : Plant, Diagram or python-control system
    inputs, outputs : str or sequence of str
        A diagram's ports, as in `linearize`. Those in ``hold_y`` need not be listed.
    x, u : array_like or mapping, optional
        The first guess; by default a plant's ``x_ss`` and ``u_ss``, or a diagram's initial state.
    hold_x, hold_u, hold_y : array_like or mapping, optional
        The values to keep: a whole vector, or a mapping from an index, a name or ``"name[i]"``.
        In a diagram, states go by their block's name, and inputs and outputs by their port's.
    t : float
        The time at which a diagram's sources are read.
    tolerance : float, optional
        The largest error of an equation, relative to the size of its terms, that counts as rest.
        By default the search goes as far as the plant's noise allows, and accepts 1e-6, or 1e-4
        from a plant without a Jacobian.
    max_queries : int, optional
        The most calls of such a plant. No Jacobian of a large one is formed.
    progress : bool, optional
        Whether to show a progress bar; by default only on a terminal.

    Returns
    -------
    OperatingPoint

    Raises
    ------
    PlantError
        If none is found. The message names the equation that is furthest from holding, and its
        ``point`` is the best one reached.

    Examples
    --------
    >>> import ctrlsim as cs
    >>> tank = cs.Plant(lambda x, u: u - x**0.5, x_ss=[1], u_ss=[2], dt=0)
    >>> cs.trim(tank).x.round(6), cs.trim(tank, hold_x=[9]).u.round(6)
    (array([4.]), array([3.]))
    """
    if is_diagram(system):
        from ctrlsim.analysis.linear.ports import Between, listed

        ports = listed(outputs)
        if not ports and isinstance(hold_y, Mapping):
            ports = list({re.sub(r"\[\d+\]$", "", name): None for name in listed(hold_y)})
        between = Between(system, inputs, ports, t, resting=True)
        equations = _of_diagram(between)
    else:
        between = None
        for_diagrams(inputs=inputs, outputs=outputs, t=t or None)
        equations = _of_plant(as_plant(system), outputs_held=hold_y is not None)
    values, slopes, w, states, drives, results, black_box = equations
    tolerance = None if tolerance is None else as_number(tolerance, "tolerance", above=0)
    budget = math.inf if max_queries is None else as_count(max_queries, "max_queries", 1)
    if black_box is not None and not (x is None or isinstance(x, Mapping)):
        x = black_box.flatten(x)
    n, first_input = states.size, w.size - drives.size
    w[:n] = states.filled(states.filled(w[:n], x, "x"), hold_x, "hold_x")
    w[first_input:] = drives.filled(drives.filled(w[first_input:], u, "u"), hold_u, "hold_u")
    held_states = states.entries(hold_x, "hold_x")[0]
    held_outputs, targets = results.entries(hold_y, "hold_y")
    held_inputs = np.arange(drives.size)
    if held_states.size or held_outputs.size:
        held_inputs = drives.entries(hold_u, "hold_u")[0]
    free = np.setdiff1d(np.arange(w.size), np.r_[held_states, first_input + held_inputs])
    rows = np.r_[np.arange(first_input), first_input + held_outputs]
    goal = np.r_[np.zeros(first_input), targets]

    def residual(w: Array) -> Array:
        return values(w)[rows] - goal

    if black_box is None:
        w, errors = roots.solve(residual, lambda w: _rows(slopes(w), rows), w, free)
        for _ in range(_MOST_SETTLINGS):
            # On the way a block may have changed its mode, and with it its state.
            if between is None or between.jumped_to is None:
                break
            w[free[free < n]] = between.jumped_to[free[free < n]]
            between.jumped_to = None
            w, errors = roots.solve(residual, lambda w: _rows(slopes(w), rows), w, free)
        if between is not None:
            between.jumped_to = None
        misses, y, spent = residual(w), values(w)[first_input:], False
        if between is not None and between.jumped_to is not None:
            misses[:n] = (between.jumped_to - w)[:n]
            errors[:n] = np.maximum(errors[:n], np.abs(misses[:n]) / state_scales(w[:n]))
    else:
        scales = np.r_[state_scales(w[:n], black_box.scale), input_scales(w[n:])]
        sizes = np.r_[scales[:n], state_scales(targets)]
        if free.size == n:
            # A Krylov space pairs each unknown with its equation, so a freed input takes a held
            # state's place.
            free, order = np.arange(n), free
            free[held_states] = order[order >= n]
        moves = bool(black_box.dt) and free.size == n and not held_states.size
        w, misses, errors, spent = roots.search(
            residual, w, free, scales, sizes, moves, tolerance, budget, progress
        )
        y = black_box.output(w[:n], w[n:])
    vectors = w[:n], w[first_input:], y
    named = [
        {
            name: v[span] if span.size > 1 else float(v[span[0]])
            for name, span in layout.spans.items()
        }
        for v, layout in zip(vectors, (states, drives, results), strict=True)
    ]
    point = OperatingPoint(*vectors, named[0], named[1], named[2], t, float(errors.max(initial=0)))
    if between is not None:
        held, delayed = between.signals(w)
        point = dataclasses.replace(point, held=held, delayed=delayed)
    worst = int(errors.argmax()) if errors.size else 0
    if point.residual <= (tolerance or (_TOLERANCE if black_box is None or spent else NEARLY)):
        if tolerance is None and point.residual > _WORTH_A_WORD:
            warnings.warn(
                f"The point is only nearly steady: {_described(equations, rows[worst])} is off by "
                f"{misses[worst]:.3g}, and no step made that less. Set tolerance= to accept or "
                "refuse this.",
                RuntimeWarning,
                stacklevel=2,
            )
        return point
    advice = "If there is one, give a better guess (x=, u=), away from limits and dead zones."
    if spent:
        advice = f"The {max_queries} queries ran out. Go on from this error's point."
    elif free.size < rows.size:
        advice = f"More is held than the free inputs can meet. {advice}"
    elif drives.size and held_inputs.size == drives.size:
        advice = (
            f"If this input cannot hold the plant, free it by holding a state (hold_x=). {advice}"
        )
    error = PlantError(
        f"No steady state was found: {_described(equations, rows[worst])} is off by "
        f"{misses[worst]:.3g}. {advice}"
    )
    error.point = point
    raise error


def _of_diagram(system: Between) -> _Equations:
    model = system.model
    sampled = np.r_[np.zeros(model.x.stop), np.ones(model.h.stop - model.x.stop)]
    shift = sp.diags_array(sampled, shape=(model.h.stop,) * 2) @ sp.eye_array(
        model.h.stop, model.size
    )
    E = model.jacobian(system.v)[1]
    # A sampled descriptor block's Jacobian is that of E z⁺, so its equation is E (z⁺ − z) = 0.
    mass = sp.eye_array(model.h.stop, format="csr")
    if E is not None:
        parts = [mass[model.x, model.x], E[model.z, model.z], mass[model.h, model.h]]
        mass = sp.block_diag(parts, format="csr")
    resting = sp.vstack([mass @ shift, sp.csr_array((system.outputs.size, model.size))])

    def values(w: Array) -> Array:
        if not np.array_equal((settled := model.settle(w))[: model.h.start], w[: model.h.start]):
            system.jumped_to = settled
        result = model.evaluate(w)
        result[: model.h.stop] = mass @ (result[: model.h.stop] - shift @ w)
        return result

    def slopes(w: Array) -> Matrix:
        model.settle(w)
        return sp.csr_array(model.jacobian(w)[0].tocsr() - resting)

    return _Equations(values, slopes, system.v.copy(), system.states, system.inputs, system.outputs)


def _of_plant(plant: Plant, outputs_held: bool) -> _Equations:
    n, w = plant.n_states, np.r_[plant.x_ss, plant.u_ss]
    q = plant.output(plant.x_ss, plant.u_ss).size
    model = plant.with_dt(0) if isinstance(plant, DescriptorPlant) else plant
    f = model.rhs if isinstance(model, DescriptorPlant) else model
    # A Jacobian with a mass matrix is that of E f, so the equations are multiplied by E too.
    exact = None if isinstance(model, DescriptorPlant) else model.jacobian()
    mass = sp.eye_array(n) if exact is None or exact.E is None else sp.csr_array(exact.E)
    shift = mass * bool(model.dt)

    def values(w: Array) -> Array:
        x, u = w[:n], w[n:]
        return np.r_[mass @ (f(x, u) - x * bool(model.dt)), plant.output(x, u)]

    def slopes(w: Array) -> Matrix:
        A, B, _ = dynamics(model, w[:n], w[n:])
        C, D = sp.csr_array((q, n)), sp.csr_array((q, w.size - n))
        if outputs_held:
            C, D = output_slopes(plant, w[:n], w[n:])
        if isinstance(A, LinearOperator) or isinstance(C, LinearOperator):
            return LinearOperator(
                (n + q, w.size),
                lambda v: np.r_[A @ v[:n] - shift @ v[:n] + B @ v[n:], C @ v[:n] + D @ v[n:]],
                dtype=float,
            )
        return sp.block_array([[sp.csr_array(A) - shift, B], [C, D]], format="csr")

    names = (plant.state_names, plant.input_names, plant.output_names)
    states, inputs, outputs = map(Layout.of, names, (n, w.size - n, q))
    hidden = exact is None and not isinstance(model, DescriptorPlant)
    return _Equations(values, slopes, w, states, inputs, outputs, plant if hidden else None)


def _rows(J: Matrix, rows: Array) -> Matrix:
    if isinstance(J, LinearOperator):
        return LinearOperator((rows.size, J.shape[1]), lambda v: (J @ v)[rows], dtype=float)
    return J[rows]


def _described(equations: _Equations, row: int) -> str:
    first_output = equations.w.size - equations.inputs.size
    if equations.states.size <= row < first_output:
        return "a sampled signal"
    is_state = row < first_output
    labels = (equations.states if is_state else equations.outputs).labels()
    index = row if is_state else row - first_output
    name = labels[index] if labels else index
    return f"the change of state {name}" if is_state else f"output {name}"
