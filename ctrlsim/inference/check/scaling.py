"""Find the states' sizes from the plant's answers, where their values say little."""

from __future__ import annotations

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.check import thresholds as limits
from ctrlsim.inference.check.ladder import Ladder
from ctrlsim.inference.check.probe import Probe, rms
from ctrlsim.inference.protocol.session import Asking

_MOST_BALANCINGS, _MOST_LINKS = 6, 3
"""Each at least halves the loudest answer; and how far a push is followed through small states."""


def signs(probe: Probe, count: int) -> Array:
    """Return a random direction in which every entry counts."""
    rng = probe.session.rng
    return rng.choice([-1.0, 1.0], count) * rng.uniform(0.6, 1.0, count)


def size_small_states(probe: Probe) -> Asking[None]:
    """Give a tiny value its own scale, unless the other states or the inputs move it far more."""
    session = probe.session
    x, few = np.abs(session.x_ss[probe.active]), probe.size <= limits.SMALL
    usual = np.maximum(probe.scale, 1.0 if few else np.quantile(probe.scale, 0.9))
    own = x * max(1.0, limits.UNCONFIRMED_STEP / probe.step) if not few else x
    if not few:
        # Beside values far above 1, a state at 0 need not be of their kind.
        own = np.where(x <= limits.DOUBLE * usual, 1.0, own)
    small = (own > 1e-15 * usual) & (own < limits.TINY * usual)
    if session.scale is not None or not small.any():
        return
    probe.adopt(np.where(small, own, probe.scale))
    for _ in range(_MOST_LINKS if few else 1):
        v, u = (
            ~small * signs(probe, probe.size),
            probe.input_scale * signs(probe, session.u_ss.size),
        )
        u *= few or not v.any()
        step = max(probe.step, limits.LONGEST_EXACT_STEP) if few else probe.step
        step *= probe.allowed(step * probe.embed(v), step * u)
        if (change := (yield from probe.change(v, u, step))) is None:
            return
        pushes = np.abs(change / step - v * bool(session.dt))
        pushes /= min(rms(pushes[~small]) or 1.0, 1.0 if session.dt else np.inf)
        driven = small & (pushes >= (limits.LEFTOVER_PUSH if few else limits.DRIVEN))
        lifted = np.minimum(usual, (limits.LOUD if few else limits.LOST_DIGITS) * pushes * own)
        probe.adopt(np.where(driven, np.maximum(lifted, own), probe.scale))
        small &= ~driven
        if not (driven.any() and small.any()):
            return


def quieten_loud_states(probe: Probe, K: Array | None) -> Asking[None]:
    """Raise the sizes of states that answer far more strongly than the rest, while that helps."""
    v, p = signs(probe, probe.size), probe.session.u_ss.size

    def asked() -> Asking[Array]:
        return probe.apply(v, -probe.gain(K)[:p, : probe.size] @ v)

    answer = yield from asked()
    for _ in range(_MOST_BALANCINGS):
        sizes = np.abs(answer)
        usual = float(np.quantile(sizes[sizes > 0], 0.25, method="lower")) if sizes.any() else 0.0
        usual = 1.0 if probe.session.dt else usual
        if rms(answer) <= limits.LOUD * usual:
            return
        before = probe.scale
        probe.rescale(before * np.maximum(1.0, sizes / usual))
        calmer = yield from asked()
        if not rms(calmer) < rms(answer) / 2:
            probe.adopt(before)
            return
        answer = calmer


def narrow_sizes(probe: Probe, ladder: Ladder) -> Array:
    """Return the scales, with less for a state at 0 whose own slope bends within a short step."""
    rungs, floors = ladder.rungs(), ladder.profile().floors
    change = np.abs(rungs.odd - rungs.odd[0]) + np.abs(rungs.even) - floors - floors[0]
    own = np.abs(rungs.odd[0] - rungs.idle) + 1e-300
    bent = change > limits.USABLE * np.maximum(own, np.median(own))
    reach = np.where(bent.any(axis=0), rungs.steps[np.maximum(bent.argmax(axis=0) - 1, 0)], np.inf)
    narrow = (reach < limits.TINY * limits.TOP) & ~bent[:2].any(axis=0) & (ladder.v != 0)
    # A state that others drive is bent by them.
    narrow &= own <= limits.LOUD * max(1.0, float(np.median(own)))
    sizes = np.maximum(probe.scale * reach / limits.TOP, np.abs(probe.session.x_ss[probe.active]))
    return np.where(narrow, np.minimum(sizes, probe.scale), probe.scale)


def coupled_sizes(probe: Probe, A: Array) -> Array:
    """Return by what factor to change the scales of states at 0, to balance the slopes ``A``."""
    n = probe.size
    free = np.abs(probe.session.x_ss[probe.active]) < limits.TINY * probe.scale
    links = np.abs(A) * (1 - np.eye(n))
    factors = np.ones(n)
    for _ in range(n + 30 if probe.session.scale is None else 0):
        before = factors.copy()
        for i in np.flatnonzero(free):
            into, out = np.linalg.norm(links[i] * factors), np.linalg.norm(links[:, i] / factors)
            factors[i] = np.sqrt(into / out) if into and out else factors[i]
        if np.allclose(factors, before, rtol=0.1):
            break
    # With no state of known size, the largest keeps its scale.
    return factors / factors.max() if free.all() else factors
