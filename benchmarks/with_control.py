"""The workloads in python-control, which has no events and no sampled-continuous loops.

Where its block-by-block form is hopeless, linear parts are merged first, as its users would.
"""

import control as ct
import numpy as np
import workloads as w

TOLERANCES = {"rtol": w.RTOL, "atol": w.ATOL}


def static(function, inputs, outputs, dt=0):
    return ct.nlsys(None, lambda t, x, u, p: function(u), inputs=inputs, outputs=outputs, dt=dt)


def run(system, end, u, x0, method, **options):
    response = ct.input_output_response(
        system,
        np.linspace(0, end, 201),
        u,
        x0,
        solve_ivp_method=method,
        solve_ivp_kwargs=TOLERANCES | options,
    )
    return float(np.ravel(response.outputs)[-1])


def pid(end: float) -> float:
    parts = [
        ct.summing_junction(["r", "-y"], "e"),
        ct.tf2ss([24, 80.1, 2], [1, 20, 0], inputs="e", outputs="v"),
        static(lambda v: np.clip(v, -2, 2), "v", "u"),
        ct.tf2ss([1], [1, 1, 1], inputs="u", outputs="y"),
    ]
    return run(ct.interconnect(parts, inputs="r", outputs="y"), end, 1, 0, "LSODA")


def vanderpol(end: float) -> float:
    parts = [
        static(lambda u: 1000 * (1 - u[0] * u[0]) * u[1] - u[0], ["x", "v"], "a"),
        ct.ss(0, 1, 1, 0, inputs="a", outputs="v"),
        ct.ss(0, 1, 1, 0, inputs="v", outputs="x"),
    ]
    return run(ct.interconnect(parts, inplist=[], outlist="x"), end, 0, [0, 2], "LSODA")


def discrete(end: float) -> float:
    # The states are z and y, the inputs r and u, and the outputs v and y.
    linear = ct.ss(
        [[0, 0], [0, 0.9]],
        [[0, 1], [0, 0.1]],
        [[1, -0.05], [0, 1]],
        [[0.05, 0], [0, 0]],
        0.001,
        inputs=["r", "u"],
        outputs=["v", "y"],
    )
    limit = static(lambda v: np.clip(v, -0.8, 0.8), "v", "u", 0.001)
    loop = ct.interconnect([linear, limit], inputs="r", outputs="y")
    t = np.arange(round(end / 0.001) + 1) * 0.001
    return float(ct.input_output_response(loop, t, np.sin(7 * t)).outputs[-1])


def lags(end: float) -> float:
    series = ct.series(*(ct.ss(-4, 4, 1, 0) for _ in range(200)))
    return float(ct.forced_response(series, np.linspace(0, end, 201), 1).outputs[-1])


def heat(end: float) -> float:
    C = np.vstack([w.K, w.c])
    plant = ct.nlsys(
        lambda t, x, u, p: w.A @ x + w.B @ u,
        lambda t, x, u, p: C @ x,
        states=w.c.size,
        inputs=["u1", "u2"],
        outputs=["k1", "k2", "y"],
    )
    gain = static(lambda k: -k, ["k1", "k2"], ["u1", "u2"])
    loop = ct.interconnect([plant, gain], inplist=[], outlist="y")
    return run(loop, end, 0, np.ones(w.c.size), "BDF", jac=w.A)
