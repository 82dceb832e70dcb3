"""What the plant does at its steady state: drift, noise, memory, and states that play no part."""

from __future__ import annotations

import math

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.errors import PlantError
from ctrlsim.inference.check import thresholds as limits
from ctrlsim.inference.check.probe import Probe, rms
from ctrlsim.inference.protocol.session import Asking

_PUSHES = (1, 0, 0, 1, -1, 0, 1, 0)
"""An order of queries in which no short lag or delay can hide."""
_FEW_IGNORED = 12
"""Up to this many ignored states are tested one by one."""


def confirm_steady(probe: Probe) -> Asking[None]:
    """Query the steady state, note the plant's noise, and refuse a point that plainly moves."""
    session, driven = probe.session, probe.options.driven
    session.baseline = (yield from session.query(session.x_ss, session.u_ss)).y
    probe.notice(probe.baseline)
    if np.abs(probe.drift).max() > limits.LOST_DIGITS * limits.DOUBLE and not driven:
        probe.hear((yield from session.query(session.x_ss, session.u_ss)).y - probe.baseline)
    floor = 1.0 if session.scale is None else 0.0
    drift = probe.drift * probe.scale / np.maximum(probe.scale, floor)
    # A derivative is small or large only beside the plant's own rates, which are not known yet.
    if session.dt or driven:
        most = limits.TINY if driven else limits.FAR_FROM_REST
        if np.abs(drift).max() > most + limits.MEMORY * rms(probe.noise):
            raise not_steady(probe)
    elif np.abs(drift).max() > limits.FAR_FROM_REST and not probe.noise.any():
        v = session.rng.choice([-1.0, 1.0], probe.size)
        if rms(drift) > limits.USABLE * rms((yield from probe.apply(v, probe.input_scale))):
            raise not_steady(probe)
    if probe.options.perturbation is None:
        shortest = limits.USUAL_STEP
        if probe.precision == limits.SINGLE:
            shortest = math.sqrt(limits.SINGLE)
        probe.fit(min(limits.TOP, max(shortest, math.sqrt(probe.rounding))), math.nan)


def not_steady(probe: Probe) -> PlantError:
    """Return the error for a point that is far from rest."""
    state = int(probe.active[np.argmax(np.abs(probe.drift))])
    session, answer = probe.session, probe.baseline[state]
    if session.dt:
        found = f"moves state {state} from {session.x_ss[state]:.9g} to {answer:.9g}"
        hint = " If f returns a derivative, pass dt=0."
    else:
        found = f"gives state {state} the derivative {answer:.6g}, not 0"
        hint = " If f returns the next state, pass its sampling time as dt."
    return PlantError(
        f"x_ss and u_ss are not a steady state: query 1, f(x_ss, u_ss), {found}. "
        f"Correct them, or pass trim=True to have a steady state found from them.{hint}"
    )


def find_memory(
    probe: Probe, v: Array, u: Array, step: float, suspect: bool
) -> Asking[Array | None]:
    """Return each state's dependence on earlier queries, as a slope; None if there is none.

    What a hidden state does grows with the queries' steps. Noise and a warm-started solver's
    leftovers do not, and are noted as noise.
    """
    # The last query was a long one, unless something was amiss. A delay needs several.
    for length in (step, -step, step) if suspect else ():
        yield from probe.change(v, u, length)
    echo = yield from probe.change(v, u, 0.0)
    quiet = limits.LOST_DIGITS * probe.precision * (rms(probe.baseline[probe.active] / probe.scale))
    if echo is None or rms(echo) <= quiet + limits.SCATTER * rms(probe.noise):
        return None
    spreads = []
    for length in (step / limits.MEMORY, step):
        answers: dict[int, list[Array]] = {}
        for push in _PUSHES:
            answer = yield from probe.change(v, u, push * length)
            answers.setdefault(push, []).append(0 * v if answer is None else answer)
        spreads.append(np.max([np.ptp(same, axis=0) for same in answers.values()], axis=0))
    # After a long step, a slow hidden state is still fading during the short ones.
    if rms(spreads[1]) > min(3 * rms(spreads[0]), 1e-4 * probe.motion * step):
        return spreads[1] / step
    probe.hear(probe.embed(np.maximum(*spreads)))
    return None


def activate_telling_states(probe: Probe, gain: Array | None) -> Asking[bool]:
    """Take in the ignored and algebraic states that the others, or the gain, depend on.

    A state that the check left out could be unstable. Return whether any was taken in.
    """
    session, n = probe.session, probe.session.x_ss.size
    active = np.isin(np.arange(n), probe.active)
    wanted = active | (False if gain is None else gain[:, :n].any(axis=0))
    algebraic = ~wanted & ~session.ignored
    if algebraic.any() and (wanted != active).any():
        wanted |= algebraic
    if gain is None and algebraic.any() and not (yield from _are_idle(probe, algebraic)):
        wanted |= algebraic
    ignored = np.flatnonzero(session.ignored & ~wanted)
    if ignored.size and (gain is None or (wanted != active).any()):
        groups = np.array_split(ignored, min(ignored.size, _FEW_IGNORED))
        effects = []
        for group in groups:
            effects.append((yield from _effect(probe, group, limits.TOP))[1])
        floor = limits.SCATTER * np.abs(probe.embed(probe.roundings)) * limits.MEMORY
        for _ in groups:
            for group, effect in zip(groups, effects, strict=True):
                # Moving a robot along the ground changes the rounding in all its forces.
                least = floor + 1e-11 * np.abs(probe.embed(np.ones(probe.size)))
                wanted[group] |= (np.abs(effect) > least)[wanted].any()
    if (wanted == active).all():
        return False
    probe.activate(wanted)
    return True


def _effect(probe: Probe, states: Array, step: float) -> Asking[tuple[Array, Array]]:
    """Move states that are not active. Return their deviation, and the answer's change."""
    session = probe.session
    dx = np.zeros(session.x_ss.size)
    size = max(rms(session.x_ss[states]), float(np.median(probe.scale)))
    sizes = size if session.scale is None else session.scale[states]
    dx[states] = step * sizes * session.rng.uniform(0.5, 1.0, dx[states].size)
    dx[states] *= session.rng.choice([-1.0, 1.0], dx[states].size)
    dx *= probe.allowed(dx, np.zeros_like(session.u_ss))
    return dx, (yield from session.query(session.x_ss + dx, session.u_ss)).y - probe.baseline


def _are_idle(probe: Probe, states: Array) -> Asking[bool]:
    """Test what a weight of 0 claims."""
    step = max(probe.step, limits.TINY)
    dx, change = yield from _effect(probe, states, step)
    rate = 0.0 if probe.session.dt else float(change @ dx / (dx @ dx))
    rest, noise = change - rate * dx, limits.SCATTER * rms(probe.noise)
    # A continuous plant may pull its algebraic states back, all at one rate.
    return bool(
        (probe.session.dt or rate < -probe.options.decay_rate)
        and rms(rest[states]) <= 1e-6 * (abs(rate) or 1.0) * rms(dx) + noise * rms(probe.scale)
        and rms(probe.read(change)) <= limits.LOST_DIGITS * probe.rounding + noise + 1e-12 * step
    )
