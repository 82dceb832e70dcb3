"""From a projection of the plant to a gain, and to the direction most worth a query."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.auto import tuning
from ctrlsim.inference.auto.reduced import Projection
from ctrlsim.inference.auto.surrogate import Cost, Problem
from ctrlsim.inference.check.probe import Probe
from ctrlsim.numerics.stability import Region


@dataclass(frozen=True)
class Plan:
    """A gain, and what it leaves unknown.

    Attributes
    ----------
    K : ndarray or None
        In the probe's coordinates. None if the projection cannot be stabilised.
    directions : ndarray
        Columns along which the closed loop leaves the subspace, the strongest first.
    leak : float
        How much of the closed loop's motion is on the frontier, beside that within the subspace.
    rate : float
        The rate of the slow modes, which are the ones to learn.
    """

    K: Array | None
    directions: Array
    leak: float
    rate: float
    problem: Problem | None = None


def plan(model: Projection, region: Region, probe: Probe, cost: Cost | None, wary: bool) -> Plan:
    """Design by LQR on the subspace and its frontier, where the unknown dynamics are a dear lag."""
    k, f = model.H.shape[0], model.F.shape[1]
    fast, slow = _rates(model, region)
    lag = bool(region.dt) - tuning.FRONTIER_DECAY * fast
    lag = lag * region.edge if region.dt else lag + region.edge
    A = np.block([[model.H, np.zeros((k, f))], [model.leak, lag * np.eye(f)]])
    B, basis = np.vstack([model.G, model.spill]), np.hstack([model.V, model.F])
    Q = np.diag(np.r_[np.ones(k), np.full(f, tuning.FRONTIER_COST)])
    R = _input_prices(model, probe) / slow**2 * (tuning.WARINESS if wary else 1)
    if cost is not None:
        known = cost.projected(probe, basis)
        R = model.inputs.T @ cost.R @ model.inputs
        size = np.linalg.norm(known, 2) or tuning.TRACE_WEIGHT * np.linalg.norm(R, 2) * slow**2
        weights = np.r_[np.full(k, tuning.TRACE_WEIGHT), np.full(f, tuning.FRONTIER_COST)]
        Q = known + size * np.diag(weights)
    problem = Problem(A, B, Q, R, region, fast, basis, model.inputs, k)
    try:
        return aimed(Plan(problem.gain(), model.F, 0.0, slow, problem), model, problem.gramian())
    except (np.linalg.LinAlgError, ValueError):
        outside = np.hstack([model.leak / fast, model.spill])
        widest = np.linalg.svd(outside, full_matrices=False)[0] if outside.size else np.eye(f)
        return Plan(None, model.F @ widest, math.inf, slow)


def aimed(step: Plan, model: Projection, gramian: Array) -> Plan:
    """Return a plan that queries where a loop with this Gramian moves most on the frontier."""
    k = len(model.H)
    if not (np.isfinite(gramian).all() and np.trace(gramian[:k, :k]) > 0):
        raise np.linalg.LinAlgError
    strengths, turns = np.linalg.eigh(gramian[k:, k:])
    strong = np.flatnonzero(strengths >= tuning.STRONG * strengths.max(initial=0.0))[::-1]
    leak = math.sqrt(abs(strengths.sum()) / np.trace(gramian[:k, :k]))
    return Plan(step.K, model.F @ turns[:, strong], leak, step.rate, step.problem)


def modal_gain(A: Array, B: Array, region: Region, rate: float) -> Array | None:
    """Return a gain for a small exact model that acts at about ``rate``; None if there is none."""
    states, inputs = np.eye(len(A)), np.eye(B.shape[1])
    R = inputs * (np.linalg.norm(B, 2) / rate) ** 2
    try:
        return Problem(A, B, states, R, region, rate, states, inputs, len(A)).gain()
    except (np.linalg.LinAlgError, ValueError):
        return None


def _input_prices(model: Projection, probe: Probe) -> Array:
    """Price each actuator by its own effect, or by its room, so that none fights another."""
    sizes = probe.room.min(axis=0)
    if not np.isfinite(sizes).all():
        free = 1 / np.where(model.effects > 0, model.effects, 1.0)
        sizes = np.where(np.isfinite(sizes), np.minimum(sizes, free), free)
    # The strongest actuator, used alone, costs what it does to the state.
    used = model.inputs / sizes[:, None] * float((sizes * model.effects).max())
    prices, turns = np.linalg.eigh(used.T @ used)
    return turns * np.maximum(prices / tuning.OVERLAP, 1.0) @ turns.T


def _rates(model: Projection, region: Region) -> tuple[float, float]:
    """Return the fastest rate seen, and the one at which the gain should act; a step is 1 long."""
    change = np.vstack([model.H - np.eye(len(model.H)) * bool(region.dt), model.leak])
    shift = 1 - region.edge if region.dt else region.decay_rate
    fast = max(float(np.linalg.norm(change, 2)), shift)
    if region.dt:
        fast = min(fast, 1.0) if fast > tuning.NO_MOTION else tuning.INTEGRATOR_RATE
        return fast, fast
    eigenvalues = np.linalg.eigvals(model.H)
    inside = region.excess(eigenvalues) < -tuning.TRACE_WEIGHT * fast
    relevant = max(
        np.abs(eigenvalues[~inside]).max(initial=shift),
        np.abs(eigenvalues[inside]).min(initial=fast),
    )
    return fast or 1.0, min(fast, tuning.BANDWIDTH * relevant) or 1.0
