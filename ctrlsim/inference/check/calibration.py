"""Choose the probe's scales and step from the plant's own answers."""

from __future__ import annotations

import math

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.errors import PlantError
from ctrlsim.inference.check.ladder import Ladder
from ctrlsim.inference.check.probe import SINGLE, Probe, rms
from ctrlsim.inference.protocol.session import Asking

_STEP = 7e-8
"""About the square root of the rounding in a solver that loses a digit or two."""


def confirm_steady(probe: Probe) -> Asking[None]:
    """Query the steady state, refuse one that is not steady, and note the plant's noise."""
    session, driven = probe.session, probe.options.driven
    session.baseline = (yield from session.query(session.x_ss, session.u_ss)).y
    probe.notice(probe.baseline)
    if np.abs(probe.drift).max() > 1e-10 and not driven:
        again = (yield from session.query(session.x_ss, session.u_ss)).y
        scatter = (again - probe.baseline)[probe.active]
        probe.noise = rms(scatter / probe.scale) * probe.scale if scatter.any() else 0.0
    if not (yield from _is_steady(probe)):
        # What a root finder left in place of a 0 says nothing of that state's size.
        before = probe.magnitudes
        probe.activate(session.weights > 0, 1e3 * np.abs(probe.drift * probe.scale).max())
        if np.array_equal(before, probe.magnitudes) or not (yield from _is_steady(probe)):
            raise _not_steady(probe)
    if probe.options.perturbation is None:
        # What is left of a derivative at rest shows the rounding in its large terms.
        rounding = max(probe.rounding, 0.0 if session.dt else min(rms(probe.drift), 1e-10))
        shortest = math.sqrt(SINGLE) if probe.precision == SINGLE else _STEP
        probe.step = min(0.1, max(shortest, math.sqrt(rounding)))
    if not driven:
        yield from _spare_small_states(probe)


def calibrate(probe: Probe, K: Array | None) -> Asking[None]:
    """Fit the probe to the closed loop: which states count, their sizes, and the step."""
    if K is not None and np.delete(K, probe.active, axis=1).any():
        probe.activate(np.ones(K.shape[1], bool))
    ladder = yield from _balance(probe, K)
    yield from ladder.choose(thorough=False)
    # With a very short dt, even a state far from rest moves little in one step.
    motion = rms(ladder.answers.get(0, np.inf) - ladder.v * bool(probe.session.dt))
    if rms(probe.drift) > 0.1 * (motion + probe.error) + 1e-11 + 100 * probe.rounding:
        raise _not_steady(probe)
    if not (yield from _algebraic_states_are_idle(probe)):
        probe.activate(np.ones(probe.session.x_ss.size, bool))
        yield from calibrate(probe, K)


def _is_steady(probe: Probe) -> Asking[bool]:
    session, worst = probe.session, np.abs(probe.drift).max()
    tolerance = max(1e-6, 100 * probe.precision, 1e-3 * probe.options.driven)
    if worst <= tolerance + 100 * rms(probe.noise / probe.scale):
        return True
    if session.dt or probe.options.driven or np.abs(probe.drift * probe.scale).max() < 1e-6:
        return False
    # A derivative is small or large only beside the plant's own rates.
    signs = session.rng.choice([-1.0, 1.0], probe.size)
    return worst <= 1e-2 * tolerance * rms((yield from probe.apply(signs, 0 * session.u_ss)))


def _spare_small_states(probe: Probe) -> Asking[None]:
    """Shrink the step of states that it would swamp, unless the others drive them that far."""
    session, usual = probe.session, probe.scale
    own = probe.magnitudes * max(1.0, 1e-5 / probe.step)
    small = (own > 1e-15 * usual) & (own < 1e-3 * usual)
    if not small.any():
        return
    probe.scale = np.where(small, own, usual)
    others = ~small * session.rng.standard_normal(probe.size)
    pushes = np.abs((yield from probe.apply(others, 0 * session.u_ss))) if others.any() else others
    pushes /= 1.0 if session.dt else rms(pushes[~small]) or 1.0
    driven_to = np.where(pushes < 0.3, own, np.minimum(usual, 1e3 * pushes * own))
    probe.scale = np.where(small, driven_to, usual)


def _not_steady(probe: Probe) -> PlantError:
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
        f"Correct them; ctrlsim.trim finds a steady state.{hint}"
    )


def _balance(probe: Probe, K: Array | None) -> Asking[Ladder]:
    """Raise the sizes of states that answer far more strongly than the rest, while that helps."""
    ladder = Ladder(probe, K)
    answer = yield from ladder.response(0)
    if ladder.origin != probe.step:
        # That answer was the first to show single precision.
        return (yield from _balance(probe, K))
    for _ in range(12):
        sizes = np.abs(answer)
        usual = float(np.quantile(sizes[sizes > 0], 0.25, method="lower")) if sizes.any() else 0.0
        usual = 1.0 if probe.session.dt else usual
        if rms(answer) <= 10 * usual:
            break
        before = probe.scale
        probe.rescale(before * np.maximum(1.0, sizes / usual))
        trial = Ladder(probe, K)
        calmer = yield from trial.response(0)
        if not rms(calmer) < rms(answer) / 2:
            probe.scale = before
            break
        ladder, answer = trial, calmer
    return ladder


def _algebraic_states_are_idle(probe: Probe) -> Asking[bool]:
    """Test what a weight of 0 claims. A state that the check left out could be unstable."""
    session = probe.session
    direction = session.rng.standard_normal(session.x_ss.size)
    direction[probe.active] = 0.0
    if probe.algebraic_confirmed or not direction.any():
        return True
    size = max(rms(session.x_ss[direction != 0]), float(np.median(probe.scale)))
    dx = direction * size * max(probe.step, 1e-3)
    dx *= probe.allowed(dx, np.zeros_like(session.u_ss))
    change = (yield from session.query(session.x_ss + dx, session.u_ss)).y - probe.baseline
    rate = 0.0 if session.dt else float(change @ dx / (dx @ dx))
    rest = change - rate * dx
    # A continuous plant may pull its algebraic states back, all at one rate.
    probe.algebraic_confirmed = bool(
        (session.dt or rate < -probe.options.decay_rate)
        and rms(rest[direction != 0]) <= 1e-6 * (abs(rate) or 1.0) * rms(dx) + 10 * rms(probe.noise)
        and rms(change[probe.active] / probe.scale) <= 10 * probe.error * probe.step
    )
    return probe.algebraic_confirmed
