"""The workloads in pathsim, each with a solver that suits it."""

import math
from itertools import pairwise

import numpy as np
import workloads as w
from pathsim import Connection, Simulation, solvers
from pathsim import blocks as b
from pathsim.events import ZeroCrossingDown

TOLERANCES = {"tolerance_lte_rel": w.RTOL, "tolerance_lte_abs": w.ATOL}


def run(end, wires, watched, **options):
    scope = b.Scope()
    wires = [*wires, (watched, scope)]
    ends = (getattr(port, "block", port) for wire in wires for port in wire)
    parts = list({id(block): block for block in ends}.values())
    simulation = Simulation(parts, [Connection(*wire) for wire in wires], log=False, **options)
    simulation.run(end)
    t, (y,) = scope.read()
    return float(np.interp(end, t, y))


def pid(end: float) -> float:
    r, e, limit = b.Constant(1.0), b.Adder("+-"), b.Clip(-2, 2)
    control, plant = b.PID(4, 0.1, 1, 20), b.TransferFunctionNumDen([1], [1, 1, 1])
    wires = [(r, e[0]), (e, control), (control, limit), (limit, plant), (plant, e[1])]
    return run(end, wires, plant, Solver=solvers.RKCK54, **TOLERANCES)


def vanderpol(end: float) -> float:
    a = b.Function(lambda x, v: 1000 * (1 - x * x) * v - x)
    v, x = b.Integrator(0.0), b.Integrator(2.0)
    wires = [(a, v), (v, x), (x, a[0]), (v, a[1])]
    return run(end, wires, x, Solver=solvers.GEAR52A, **TOLERANCES)


def pendulum(end: float) -> float:
    alpha = b.Function(lambda theta, u: 9.81 * math.sin(theta) + u)
    law = b.Function(lambda theta, omega: -20 * theta - 0.3 * omega)
    omega, theta, hold = b.Integrator(0.0), b.Integrator(0.5), b.SampleHold(0.001)
    wires = [(alpha, omega), (omega, theta), (theta, alpha[0]), (theta, law[0]), (omega, law[1])]
    wires += [(law, hold), (hold, alpha[1])]
    return run(end, wires, theta, Solver=solvers.SSPRK33, dt=0.001)


def discrete(end: float) -> float:
    r, e, p = b.Source(lambda t: math.sin(7 * t)), b.Adder("+-"), b.Amplifier(0.05)
    v, u, z = b.Adder("++"), b.Clip(-0.8, 0.8), b.Delay(0.001)
    gain_b, gain_a, s, y = b.Amplifier(0.1), b.Amplifier(0.9), b.Adder("++"), b.Delay(0.001)
    wires = [(r, e[0]), (e, p), (p, v[0]), (v, u), (u, z), (z, v[1]), (u, gain_b)]
    wires += [(gain_b, s[0]), (s, y), (y, gain_a), (gain_a, s[1]), (y, e[1])]
    return run(end, wires, y, dt=0.001)


def lags(end: float) -> float:
    chain = [b.Constant(1.0), *(b.TransferFunctionNumDen([1], [0.25, 1]) for _ in range(200))]
    return run(end, list(pairwise(chain)), chain[-1], Solver=solvers.RKCK54, **TOLERANCES)


def heat(end: float) -> float:
    # Its ports are scalars, so the products with K and c are the plant's three outputs.
    C = np.vstack([w.K, w.c])
    plant = b.DynamicalSystem(
        lambda x, u, t: w.A @ x + w.B @ u, lambda x, u, t: C @ x, np.ones(w.c.size)
    )
    gain = b.Amplifier(-1.0)
    wires = [(plant[0, 1], gain[0, 1]), (gain[0, 1], plant[0, 1])]
    plant.inputs[1] = 0.0
    return run(end, wires, plant[2], Solver=solvers.RKBS32, **TOLERANCES)


def ball(end: float) -> float:
    g, v, h = b.Constant(-9.81), b.Integrator(0.0), b.Integrator(10.0)

    def bounce(t):
        h.engine.set(abs(h.engine.get()))
        v.engine.set(-0.9 * v.engine.get())

    floor = ZeroCrossingDown(lambda t: h.engine.get()[0], bounce, tolerance=1e-8)
    return run(end, [(g, v), (v, h)], h, events=[floor], Solver=solvers.RKBS32, **TOLERANCES)
