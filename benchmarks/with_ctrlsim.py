"""The workloads in ctrlsim: block by block, with default settings, recording every signal."""

import math
import sys

import workloads as w

import ctrlsim as cs
from ctrlsim import blocks


def pid(end: float) -> float:
    d = cs.Diagram()
    d.add("r", blocks.Step())
    d.add("e", blocks.Sum("+-"))
    d.add("pid", blocks.PID(4, 0.1, 1, 0.05))
    d.add("limit", blocks.Saturation(-2, 2))
    d.add("plant", blocks.TransferFunction([1], [1, 1, 1]))
    d.connect("r", "e.u1", "pid", "limit", "plant", "e.u2")
    return cs.simulate(d, end)["plant"][-1]


def vanderpol(end: float) -> float:
    d = cs.Diagram()
    d.add("a", blocks.Function(lambda x, v: 1000 * (1 - x * x) * v - x, inputs=2))
    d.add("v", blocks.Integrator())
    d.add("x", blocks.Integrator(2))
    d.connect("a", "v", "x", "a.u1")
    d.connect("v", "a.u2")
    return cs.simulate(d, end)["x"][-1]


def pendulum(end: float) -> float:
    d = cs.Diagram()
    d.add("alpha", blocks.Function(lambda theta, u: 9.81 * math.sin(theta) + u, inputs=2))
    d.add("omega", blocks.Integrator())
    d.add("theta", blocks.Integrator(0.5))
    d.add("law", blocks.Function(lambda theta, omega: -20 * theta - 0.3 * omega, inputs=2))
    d.add("hold", blocks.Sampler(0.001))
    d.connect("alpha", "omega", "theta", "alpha.u1")
    d.connect("theta", "law.u1", "hold", "alpha.u2")
    d.connect("omega", "law.u2")
    return cs.simulate(d, end)["theta"][-1]


def discrete(end: float) -> float:
    d = cs.Diagram()
    d.add("r", blocks.Sine(omega=7))
    d.add("e", blocks.Sum("+-"))
    d.add("p", blocks.Gain(0.05))
    d.add("v", blocks.Sum("++"))
    d.add("u", blocks.Saturation(-0.8, 0.8))
    d.add("z", blocks.UnitDelay(0.001))
    d.add("b", blocks.Gain(0.1))
    d.add("a", blocks.Gain(0.9))
    d.add("s", blocks.Sum("++"))
    d.add("y", blocks.UnitDelay(0.001))
    d.connect("r", "e.u1", "p", "v.u1", "u", "z", "v.u2")
    d.connect("u", "b", "s.u1", "y", "a", "s.u2")
    d.connect("y", "e.u2")
    return cs.simulate(d, end)["y"][-1]


def lags(end: float) -> float:
    d = cs.Diagram()
    names = [d.add(f"lag{i}", blocks.TransferFunction([1], [0.25, 1])) for i in range(200)]
    d.connect(d.add("r", blocks.Step()), *names)
    return cs.simulate(d, end)[names[-1]][-1]


def heat(end: float) -> float:
    d = cs.Diagram()
    d.add("plant", blocks.StateSpace(w.A, w.B, x0=1))
    d.add("gain", blocks.Gain(-w.K))
    d.add("mean", blocks.Gain([w.c]))
    d.connect("plant", "gain", "plant")
    d.connect("plant", "mean")
    return cs.simulate(d, end)["mean"][-1]


def ball(end: float) -> float:
    d = cs.Diagram()
    d.add("g", blocks.Constant(-9.81))
    d.add("v", blocks.Integrator(reset="falling"))
    d.add("h", blocks.Integrator(10))
    d.add("bounce", blocks.Gain(-0.9))
    d.connect("g", "v.u", "h", "v.reset")
    d.connect("v", "bounce", "v.value")
    return cs.simulate(d, end)["h"][-1]


def forget_machine_code() -> None:
    """Make the next run pay for its own compiling."""
    if backend := sys.modules.get("ctrlsim.engine.backends.llvm"):
        backend._compiled.cache_clear()
