"""A verdict's reason in the reader's words: one cause, the states concerned, and the remedy."""

from __future__ import annotations

import numpy as np

from ctrlsim._checks import Array, counted
from ctrlsim.inference.check import thresholds as limits
from ctrlsim.inference.check.probe import Probe
from ctrlsim.numerics.stability import Region

_CAUSES = {
    "noise": (
        "The answers carry noise, most in {0}",
        "Average the simulator's runs or fix its seed, or allow longer steps with scale=.",
    ),
    "rounding": (
        "The simulator's rounding hides small changes of {0}",
        "Pass more digits in and out, or allow longer steps with scale=.",
    ),
    "roughness": (
        "The answers are rough at short steps, most in {0}, as an inner solver's tolerance or "
        "rounding leaves them",
        "Tighten that tolerance, or give each state's typical size as scale=.",
    ),
    "tolerance": (
        "The slope of {0} changes with the size of the deviation, as a solver's tolerance makes it",
        "Tighten the simulator's tolerances (for solve_ivp: rtol=1e-9, atol=1e-12), or give it "
        "fixed steps.",
    ),
    "kink": (
        "The plant has a kink at the steady state, in {0}: the slopes on its two sides differ",
        "Choose a steady state away from it, or leave that state out.",
    ),
    "memory": (
        "The plant has memory: the answer for {0} depends on earlier queries",
        "Put every state that f keeps (a lag, a filter, a solver's history) into x, or reset it "
        "in each call.",
    ),
    "drift": (
        "The steady state drifts, most in {0}, so the loop would settle where its slopes differ",
        "Pass trim=True.",
    ),
}
_ENDS = {
    "curvature": "the plant is plainly nonlinear",
    "limit": "the plant meets a limit",
    "failure": "the simulator fails",
}


def named(probe: Probe, shares: Array, most: int = 3, least: float = 0.25) -> str:
    """Name the states, or the states and inputs, with the largest shares."""
    order = np.argsort(-shares, kind="stable")
    main = order[shares[order] >= least * shares.max()]
    names = [
        probe.session.state_name(int(probe.active[i])) if i < probe.size else f"u[{i - probe.size}]"
        for i in sorted(main[:most])
    ]
    if len(main) > most:
        names.append(f"{len(main) - most:,} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def flaw(probe: Probe, cause: str, shares: Array) -> str:
    """Say what is wrong with the plant's answers, and what to do."""
    finding, remedy = _CAUSES[cause]
    return f"{finding.format(named(probe, shares))}. {remedy}"


def borne(probe: Probe, cause: str, shares: Array) -> str:
    """Name a flaw that the verdict bears."""
    return f"{_CAUSES[cause][0].format(named(probe, shares))}. The verdict allows for that."


def neutral(probe: Probe, region: Region, count: int, shares: Array, growth: float) -> str:
    """Describe the neutral modes that no input reaches."""
    dt = probe.session.dt
    return (
        f"The linearised loop {region.goal} but for {counted(count, 'neutral mode')} that no input "
        f"reaches, made up of {named(probe, shares, 6, limits.ROUGH)}. A growth rate of up to "
        f"{growth / (dt or 1.0):.0e} could hide there."
    )


def remarks(probe: Probe, tested: tuple[float, float], end: str, drift: Array) -> str:
    """Say what a user should know of the steady state and the range, whatever the verdict."""
    session, notes = probe.session, []
    if np.abs(drift).max() > limits.STEADY / 2 * (
        1.0 if session.dt else probe.motion / limits.LOUD
    ):
        worst = int(np.argmax(np.abs(drift)))
        unit = "a step" if session.dt else "in a unit of time"
        notes.append(
            f"The steady state is not exact: {named(probe, np.abs(drift), 1)} drifts by "
            f"{abs(probe.drift[worst]) * probe.scale[worst]:.2g} {unit}."
        )
    if end in _ENDS and tested[1] < limits.FULL_RANGE * limits.TOP:
        notes.append(f"Beyond {tested[1]:.1g} of the states' scales, {_ENDS[end]}.")
    if session.ignored[probe.active].any():
        kept = named(probe, session.ignored[probe.active].astype(float))
        notes.append(f"The loop depends on {kept}, which therefore could not be ignored.")
    return " ".join(notes)
