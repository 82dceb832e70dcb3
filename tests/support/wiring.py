"""Short ways to build and run the small diagrams that tests need."""

import numpy as np

import ctrlsim as cs
from ctrlsim import blocks as b

TIGHT = {"rtol": 1e-9, "atol": 1e-11}


def wire(*chains, **parts):
    """Return a diagram of ``parts``, wired by chains such as ``"step > sum.u1 > plant"``."""
    diagram = cs.Diagram()
    for name, block in parts.items():
        diagram.add(name, block)
    for chain in chains:
        diagram.connect(*(port.strip() for port in chain.split(">")))
    return diagram


def series(*parts):
    """Return the blocks in series; the last is named ``out``."""
    names = [*(f"b{n}" for n in range(len(parts) - 1)), "out"]
    chains = [" > ".join(names)] if len(parts) > 1 else []
    return wire(*chains, **dict(zip(names, parts, strict=True)))


def at(diagram, times, name="out", **options):
    """Return one signal at the given times."""
    times = np.atleast_1d(np.asarray(times, dtype=float))
    result = cs.simulate(diagram, times[-1] or 1e-3, t_eval=times, **options)
    np.testing.assert_array_equal(result.t, times)
    return result[name]


def response(times, *parts, **options):
    """Return the output of the blocks in series, at the given times."""
    return at(series(*parts), times, **options)


def delayed_loop(delay):
    """Return ``x' = u(t − delay)``, ``u = 1 − x``."""
    return wire(
        "r > e.u1 > delay > out > e.u2",
        r=b.Step(),
        e=b.Sum("+-"),
        delay=b.Delay(delay),
        out=b.Integrator(),
    )
