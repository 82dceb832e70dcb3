"""Linearise a diagram: continuous, sampled, or a mixture over its common period."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ctrlsim._checks import Array, Matrix, as_number, dense
from ctrlsim.analysis.linear.linear_model import Feedback, Linearization
from ctrlsim.analysis.linear.ports import Between
from ctrlsim.engine.model import Model
from ctrlsim.errors import InputError
from ctrlsim.numerics.differences import DENSE_LIMIT
from ctrlsim.numerics.lowrank import LowRank

_MOST_STATES, _MOST_TICKS = 1500, 10_000  # of a diagram with mixed clocks


def linearize_diagram(system: Between, dt: float | None) -> Linearization:
    """Linearise at the system's point. ``dt`` asks for the model from one period to the next."""
    model, v = system.model, system.v
    n, states = model.h.start, system.states.labels()
    if dt is None or (dt == 0 and not timebase(model)):
        dt = timebase(model)
        J, E = model.jacobian(v, careful=True)
        kept = np.delete(np.arange(n), _idle(model, v, J))
        blocks = [J.part(r, c) for r in (kept, model.y) for c in (kept, model.u)]
        (A, B, C, D), x = map(_stored, blocks), v[kept]
        E, states = None if E is None else E[kept][:, kept], tuple(states[i] for i in kept)
        B, D = (M if min(M.shape) > DENSE_LIMIT else dense(M) for M in (B, D))
        if n <= DENSE_LIMIT and E is not None:
            E = E.toarray()
    else:
        dt, E = as_number(dt, "dt", above=0), None
        step, output = _over_a_period(model, v, dt)
        # A held signal is a state only if it is read before it is next sampled.
        read = np.vstack([step, output])[:, : model.h.stop].any(axis=0)
        read = read | (np.arange(model.h.stop) < n)
        kept = np.setdiff1d(np.flatnonzero(read), _idle(model, v, model.jacobian(v)[0]))
        A, B, C, D = (M[:, c] for M in (step[kept], output) for c in (kept, model.u))
        held = (f"{name}[{i}]" for name, s in model.held.items() for i in range(s.stop - s.start))
        names = (*states, *held)
        x, states = v[kept], tuple(names[i] for i in kept)
    weights = np.ones(x.size) if E is None or dt else 1.0 * (abs(E).sum(axis=0) > 0)
    ports = system.inputs.labels(), system.outputs.labels()
    return Linearization(A, B, C, D, E, dt, x, v[model.u], weights, states, *ports)


def timebase(model: Model) -> float:
    """Return the diagram's one sampling time, or 0. Refuse a mixture, with the reason."""
    clocks = _clocks(model)
    if len(clocks) + (model.x.stop > 0) <= 1:
        return float(next((model.clocks[clock][0] for clock in clocks), 0))
    parts = [f"{name} ticks every {float(model.clocks[c][0]):g}" for c, name in clocks.items()]
    if model.x.stop:
        parts.append(f"{next(iter(model.states))} is continuous")
    raise InputError(
        f"The diagram mixes clocks ({'; '.join(parts)}), so it has no single transfer function. "
        f"Linearise it with dt={float(_common_period(model)):g}, its common period, for the exact "
        "model from one period to the next, with the inputs held."
    )


def _idle(model: Model, v: Array, J: LowRank) -> list[int]:
    """Return the continuous states that their block's present mode neither moves nor reads.

    A rate limit that is tracking has one. Kept, it would pass for a pole at 0.
    """

    def outputs(name: str, v: Array) -> Array:
        model.evaluate(v)
        found = model.program.nodes[name].outputs.values()
        return np.hstack([(), *(var.get(model.program.namespace) for var in found)])

    idle: list[int] = []
    for name, span in model.states.items():
        node = model.program.nodes[name]
        if (
            node.dt
            or "mode" not in node.extras
            or J.part(span, slice(None)).tocsr().count_nonzero()
        ):
            continue
        moved = v.copy()
        moved[span] += 1 + np.abs(v[span])
        if np.array_equal(outputs(name, moved), outputs(name, v)):
            idle += range(span.start, span.stop)
    return idle


def _clocks(model: Model) -> dict[int, str]:
    """Return each clock that matters, with one of its blocks. A sampled source is a constant."""
    nodes = model.program.nodes
    for name in model.opaque:
        if nodes[name].inputs:
            raise InputError(
                f"{name}'s state is not made of numbers, so it has no linearisation. Remove the "
                "block; after a run that rewires, use result.diagram."
            )
    return {
        clock: name
        for name, clock in model.clock_of.items()
        if nodes[name].inputs or name in model.states
    }


def _common_period(model: Model) -> Fraction:
    periods = [model.clocks[clock][0] for clock in _clocks(model)]
    numerator = math.lcm(*(period.numerator for period in periods))
    return Fraction(numerator, math.gcd(*(period.denominator for period in periods)))


def _over_a_period(model: Model, v: Array, dt: float) -> tuple[Array, Array]:
    """Return the maps from ``[x, z, h, u]`` to the same after ``dt``, and to the outputs now."""
    clocks = _clocks(model)
    period = Fraction(dt)
    if clocks:
        common = _common_period(model)
        period = common * round(dt / common)
        if not math.isclose(period, dt):
            raise InputError(f"dt must be a multiple of the common period {float(common):g}.")
    ticks = sum(period // model.clocks[clock][0] for clock in clocks)
    if model.size > _MOST_STATES or ticks > _MOST_TICKS:
        raise InputError(
            f"The model over one period is dense, and is limited to {_MOST_STATES:,} states and "
            f"{_MOST_TICKS:,} ticks; this has {model.size:,} and {ticks:,}. Sample the plant "
            "itself, so that the diagram has one clock."
        )
    instants: dict[Fraction, set[int]] = {Fraction(0): set()}
    for clock in clocks:
        step, offset = model.clocks[clock]
        for count in range(period // step):
            instants.setdefault(offset % step + count * step, set()).add(clock)

    slopes: dict[frozenset[int], Array] = {}
    for due in {frozenset(), *map(frozenset, instants.values())}:
        J, E = model.jacobian(v, [clock in due for clock in range(len(model.clocks))], careful=True)
        slopes[due] = J.toarray()
        if E is not None:
            if np.linalg.matrix_rank(E.toarray()) < model.h.start:
                raise InputError(
                    "A DAE cannot be linearised over a period. Sample the plant itself, so that "
                    "the diagram has one clock."
                )
            slopes[due][: model.h.start] = la.solve(E.toarray(), slopes[due][: model.h.start])
    drift = np.zeros((model.size, model.size))
    drift[model.x] = slopes[frozenset()][model.x]
    sampled, times = slice(model.z.start, model.h.stop), sorted(instants)
    total, flows = np.eye(model.size), {}
    for now, then in zip(times, [*times[1:], period], strict=True):
        total[sampled] = slopes[frozenset(instants[now])][sampled] @ total
        if then - now not in flows:
            flows[then - now] = la.expm(drift * float(then - now))
        total = flows[then - now] @ total
    return total, slopes[frozenset(instants[Fraction(0)])][model.y]


def _stored(M: LowRank) -> Matrix:
    """Return a small matrix dense and a large one sparse; but never fill in a dense feedback."""
    if max(M.shape) <= DENSE_LIMIT:
        return M.toarray()
    fill = np.count_nonzero(M.U, axis=0) @ np.count_nonzero(M.V, axis=1)
    if fill > DENSE_LIMIT * max(M.shape):
        return Feedback(sp.csr_array(M.S), M.U, -M.V)
    return M.tocsr()
