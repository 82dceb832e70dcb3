"""The workloads in bdsim, with its checks off and a solver that suits each."""

import contextlib
import io
import math
from itertools import pairwise

import bdsim
import numpy as np
import workloads as w

with contextlib.redirect_stdout(io.StringIO()):
    SIM = bdsim.BDSim(banner=False, toolboxes=False, sysargs=False, graphics=False, quiet=True)


def run(bd, end, watched, solver="LSODA", **options):
    with contextlib.redirect_stdout(io.StringIO()):
        bd.compile(verbose=False)
    options |= {"rtol": w.RTOL, "atol": w.ATOL}
    return SIM.run(
        bd, end, max_step=end, solver=solver, solver_args=options, check=False, watch=[watched]
    )


def last(out):
    return float(np.ravel(out.y)[-1])


def chain(bd, *ports):
    for source, target in pairwise(ports):
        bd.connect(source, target)


def pid(end: float) -> float:
    bd = SIM.blockdiagram()
    e, plant = bd.SUM("+-"), bd.LTI_SISO([1], [1, 1, 1])
    bd.connect(bd.CONSTANT(1.0), e[0])
    control = bd.LTI_SISO([24, 80.1, 2], [1, 20, 0])
    chain(bd, e, control, bd.CLIP(-2, 2), plant, e[1])
    return last(run(bd, end, plant))


def vanderpol(end: float) -> float:
    bd = SIM.blockdiagram()
    a = bd.FUNCTION(lambda x, v: 1000 * (1 - x * x) * v - x, nin=2)
    v, x = bd.INTEGRATOR(x0=0.0), bd.INTEGRATOR(x0=2.0)
    chain(bd, a, v, x, a[0])
    bd.connect(v, a[1])
    return last(run(bd, end, x))


def pendulum(end: float) -> float:
    bd = SIM.blockdiagram()
    alpha = bd.FUNCTION(lambda theta, u: 9.81 * np.sin(theta) + u, nin=2)
    law = bd.FUNCTION(lambda theta, omega: -20 * theta - 0.3 * omega, nin=2)
    omega, theta = bd.INTEGRATOR(x0=0.0), bd.INTEGRATOR(x0=0.5)
    chain(bd, alpha, omega, theta, alpha[0])
    chain(bd, law, bd.ZOH(bd.clock(0.001), x0=-10.0), alpha[1])
    bd.connect(theta, law[0])
    bd.connect(omega, law[1])
    return last(run(bd, end, theta, "RK23"))


def discrete(end: float) -> float:
    bd = SIM.blockdiagram()
    clock = bd.clock(0.001)
    # A hold takes its input at the end of a period, so the sine is that of the period's start.
    r = bd.FUNCTION(lambda t: math.sin(7 * (t - 0.001)))
    e, v, s, u = bd.SUM("+-"), bd.SUM("++"), bd.SUM("++"), bd.CLIP(-0.8, 0.8)
    z, y = bd.ZOH(clock), bd.ZOH(clock)
    chain(bd, bd.TIME(), r, e[0])
    chain(bd, e, bd.GAIN(0.05), v[0])
    chain(bd, v, u, z, v[1])
    chain(bd, u, bd.GAIN(0.1), s[0])
    chain(bd, s, y, bd.GAIN(0.9), s[1])
    bd.connect(y, e[1])
    states = run(bd, end, y)[clock.name.replace(".", "")].X
    return float(states[round(end / 0.001) - 1, 1])


def lags(end: float) -> float:
    bd = SIM.blockdiagram()
    stages = [bd.LTI_SISO([1], [0.25, 1]) for _ in range(200)]
    chain(bd, bd.CONSTANT(1.0), *stages)
    return last(run(bd, end, stages[-1], "RK45"))


def heat(end: float) -> float:
    bd = SIM.blockdiagram()
    # Its state-space block takes dense matrices only.
    x = bd.INTEGRATOR(x0=np.ones(w.c.size))
    slope = bd.FUNCTION(lambda x, u: w.A @ x + w.B @ u, nin=2)
    gain, mean = bd.FUNCTION(lambda x: -w.K @ x), bd.FUNCTION(lambda x: w.c @ x)
    chain(bd, slope, x, gain, slope[1])
    bd.connect(x, slope[0], mean)
    return last(run(bd, end, mean, "BDF", jac=w.A))


def ball(end: float) -> float:
    bd = SIM.blockdiagram()
    v, h = bd.INTEGRATOR(x0=0.0), bd.INTEGRATOR(x0=10.0)

    def bounce(block, states):
        states[v][:] *= -0.9
        states[h][:] = 0.0

    chain(bd, bd.CONSTANT(-9.81), v, h, bd.EVENT("v", bounce))
    return last(run(bd, end, h))
