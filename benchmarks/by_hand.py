"""The workloads as a careful engineer would write them without a simulator."""

import math

import numpy as np
import workloads as w
from scipy.integrate import solve_ivp

TOLERANCES = {"rtol": w.RTOL, "atol": w.ATOL}


def pid(end: float) -> float:
    def f(t, x):
        integral, filtered, y, rate = x.tolist()
        e = 1 - y
        slope = 20 * (e - filtered)
        u = min(max(4 * e + integral + slope, -2), 2)
        return 0.1 * e, slope, rate, u - rate - y

    return solve_ivp(f, (0, end), np.zeros(4), "LSODA", **TOLERANCES).y[2, -1]


def vanderpol(end: float) -> float:
    def f(t, state):
        x, v = state.tolist()
        return v, 1000 * (1 - x * x) * v - x

    return solve_ivp(f, (0, end), [2.0, 0.0], "LSODA", **TOLERANCES).y[0, -1]


def pendulum(end: float) -> float:
    h, theta, omega, sin = 0.001, 0.5, 0.0, math.sin
    log = [theta]
    for _ in range(round(end / h)):
        u = -20 * theta - 0.3 * omega
        a1 = 9.81 * sin(theta) + u
        a2 = 9.81 * sin(theta + h / 2 * omega) + u
        a3 = 9.81 * sin(theta + h / 2 * (omega + h / 2 * a1)) + u
        a4 = 9.81 * sin(theta + h * (omega + h / 2 * a2)) + u
        theta += h * (omega + h / 6 * (a1 + a2 + a3))
        omega += h / 6 * (a1 + 2 * a2 + 2 * a3 + a4)
        log.append(theta)
    return log[-1]


def discrete(end: float) -> float:
    y = z = 0.0
    log, sin = [y], math.sin
    for k in range(round(end / 0.001)):
        v = 0.05 * (sin(0.007 * k) - y) + z
        z = -0.8 if v < -0.8 else 0.8 if v > 0.8 else v
        y = 0.1 * z + 0.9 * y
        log.append(y)
    return log[-1]


def lags(end: float) -> float:
    def f(t, x):
        return 4 * (np.concatenate(([1.0], x[:-1])) - x)

    return solve_ivp(f, (0, end), np.zeros(200), "DOP853", **TOLERANCES).y[-1, -1]


def heat(end: float) -> float:
    def f(t, x):
        return w.A @ x - w.B @ (w.K @ x)

    solution = solve_ivp(f, (0, end), np.ones(w.c.size), "BDF", jac=w.A, **TOLERANCES)
    return (w.c @ solution.y)[-1]


def ball(end: float) -> float:
    def floor(t, x):
        return x[0]

    floor.terminal, floor.direction = True, -1
    t, x = 0.0, [10.0, 0.0]
    while True:
        run = solve_ivp(
            lambda t, x: (x[1], -9.81), (t, end), x, "LSODA", events=floor, **TOLERANCES
        )
        if run.status == 0:
            return run.y[0, -1]
        t, x = run.t[-1], [0.0, -0.9 * run.y[1, -1]]
