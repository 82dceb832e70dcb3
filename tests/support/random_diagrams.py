"""Seeded random diagrams of stock blocks and plain functions."""

import numpy as np

import ctrlsim as cs
from ctrlsim import blocks as b


def chart(dt):
    arrows = [
        ("low", "high", "u > 0.2 and time > 0.13"),
        ("high", "low", "u < -0.1 or time > 0.52"),
    ]
    states = {"low": {"y": -0.3}, "high": {"y": 0.6}}
    return b.StateMachine(
        states, arrows, ["u"], entry={"high": "n = n + 1"}, variables={"n": 0}, dt=dt
    )


def enabled(dt):
    inside = cs.Diagram()
    inside.add("lag", b.TransferFunction([0.3], [1, -0.6], dt=dt))
    part, outer = cs.Subsystem(inside, "lag", "lag", enable="reset"), cs.Diagram()
    outer.add("part", part)
    return cs.Subsystem(outer, {"u": ["part.u", "part.enable"]}, "part")


def sampled_blocks(rng):
    dt, k = float(rng.choice([0.01, 0.02, 0.05])), rng.uniform(0.3, 1.2)
    M = rng.normal(size=(2, 2)) / 3
    return [
        lambda: b.Gain(k),
        lambda: b.Saturation(-0.4, k),
        lambda: b.DeadZone(-0.1, 0.15),
        lambda: b.Relay(-0.1, 0.1, low=-k, high=0.3),
        lambda: b.Quantizer(0.0713),
        lambda: b.Compare(">", 0.1234),
        lambda: b.Lookup([-1, -0.2, 0.3, 1], rng.normal(size=4), extrapolate=k > 0.8),
        lambda: b.Function(lambda u: k * np.sin(u) if u > 0.1 else np.tanh(u) ** 2 - u % 0.37),
        lambda: b.Function(lambda u: np.linalg.norm(M @ np.array([u, 1.0]))),
        lambda: b.Sampler(dt, offset=0.01),
        lambda: b.UnitDelay(dt, 0.2, samples=int(rng.choice([1, 7]))),
        lambda: b.Delay(0.035),
        lambda: b.PID(k, 1, 0.01, tf=0.1, dt=dt, lower=-1, upper=1),
        lambda: b.Integrator(dt=dt, lower=-0.5, upper=0.5),
        lambda: b.RateLimit(2, dt=dt),
        lambda: b.LowPass(9, dt=dt),
        lambda: b.MovingAverage(dt, 15),
        lambda: b.Counter(dt=dt, modulo=3, step=0.5),
        lambda: b.DifferenceEquation(
            lambda t, x, u: M @ x + [u, 0], [0, 1], lambda t, x: x[1], dt=dt
        ),
        lambda: chart(dt),
        lambda: enabled(dt),
    ]


def flowing_blocks(rng):
    k = rng.uniform(0.5, 2)
    return [
        lambda: b.TransferFunction([9 * k], [1, 3, 9]),
        lambda: b.Integrator(lower=-0.2, upper=0.3),
        lambda: b.RateLimit(k),
        lambda: b.Backlash(0.1),
        lambda: b.StickSlip(0.3, 0.2, viscous=1),
        lambda: b.PID(k, 2, lower=-0.8, upper=0.8),
        lambda: b.PWM(0.07, -1, 1, "triangle"),
        lambda: b.ODE(lambda t, x, u: k * (u - x - x**3), 0.1),
        lambda: chart(0),
    ]


def random_diagram(seed, flows=False):
    """Return a diagram from the open input ``in`` to ``out``, with a loop through a delay."""
    rng, d = np.random.default_rng([seed, 15]), cs.Diagram()
    d.add("in", b.Sampler(0.01))
    d.add(
        "wave", [b.Square(0.3, 0.9), b.Sine(0.3, 5), b.Triangle(0.3, 0.7), b.Step(0.333)][seed % 4]
    )
    d.connect("wave", d.add("seen", b.Gain(1) if flows else b.Sampler(0.01)))
    d.connect("in", f"{d.add('sum', b.Sum('++-'))}.u1")
    d.connect("seen", "sum.u2")
    last = "sum"
    for i in range(5):
        kinds = flowing_blocks(rng) if flows and i % 2 == 0 else sampled_blocks(rng)
        d.connect(last, name := d.add(f"b{i}", kinds[rng.integers(len(kinds))]()))
        last = f"{name}.y"
    d.connect(
        last, d.add("out", b.Gain(1)), d.add("back", b.UnitDelay(0.02)), d.add("k", b.Gain(0.3))
    )
    d.connect("k", "sum.u3")
    return d


def driven(diagram):
    d = diagram.copy()
    d.connect(d.add("source", b.Sine(0.9, 2.1)), "in")
    return d
