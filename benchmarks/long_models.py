"""Six long workloads: each as a diagram, and as a loop written by hand.

A loop is plain Python that numba can compile. It gives ``y`` at 1,001 times.
"""

from collections.abc import Callable
from math import cos, pi, sin, sqrt

import numpy as np

import ctrlsim as cs
from ctrlsim import blocks as b

ROWS = 1000


def wired(parts: dict[str, cs.Block], *chains: str) -> cs.Diagram:
    d = cs.Diagram()
    for name, block in parts.items():
        d.add(name, block)
    for chain in chains:
        d.connect(*chain.split())
    return d


def pendulum() -> cs.Diagram:
    parts = {
        "pull": b.Function(lambda y, u: 9.81 * np.sin(y) + u, 2),
        "law": b.Function(lambda y, v, t: -20 * y - 0.3 * v + np.sin(t), 3),
        **{"v": b.Integrator(), "y": b.Integrator(0.5), "t": b.Clock(), "hold": b.Sampler(1e-3)},
    }
    return wired(parts, "pull v y pull.u1", "y law.u1 hold pull.u2", "v law.u2", "t law.u3")


def pendulum_loop(length: float) -> np.ndarray:
    h, out, y, v = 1e-3, np.empty(ROWS + 1), 0.5, 0.0
    each = round(length / h / ROWS)
    for k in range(each * ROWS + 1):
        if k % each == 0:
            out[k // each] = y
        u = -20 * y - 0.3 * v + sin(k * h)
        a1 = 9.81 * sin(y) + u
        a2 = 9.81 * sin(y + h / 2 * v) + u
        a3 = 9.81 * sin(y + h / 2 * (v + h / 2 * a1)) + u
        a4 = 9.81 * sin(y + h * (v + h / 2 * a2)) + u
        y, v = y + h * v + h * h / 6 * (a1 + a2 + a3), v + h / 6 * (a1 + 2 * a2 + 2 * a3 + a4)
    return out


def buck() -> cs.Diagram:
    parts = {
        **{"r": b.Sine(2, 100, bias=12), "e": b.Sum("+-"), "pwm": b.PWM(5e-5, 0, 24)},
        "pi": b.PID(0.005, 20, dt=5e-5, lower=0.02, upper=0.98, anti_windup="conditional"),
        "y": b.StateSpace([[0, -1e3], [1e4, -2e3]], [[1e3], [0]], [[0, 1]]),
    }
    return wired(parts, "r e.u1 pi pwm y e.u2")


def buck_loop(length: float) -> np.ndarray:
    period, out, i, v, integral = 5e-5, np.empty(ROWS + 1), 0.0, 0.0, 0.0
    each = round(length / period / ROWS)
    for k in range(each * ROWS + 1):
        if k % each == 0:
            out[k // each] = v
        e = 12 + 2 * sin(100 * k * period) - v
        demand = 0.005 * e + integral
        if not (demand >= 0.98 if e > 0 else demand <= 0.02):
            integral += period * 20 * e
        duty = min(max(demand, 0.02), 0.98)
        for part in range(8):
            u, h = (24.0, duty * period / 4) if part < 4 else (0.0, (1 - duty) * period / 4)
            a1, b1 = 1e3 * (u - v), 1e4 * i - 2e3 * v
            a2, b2 = a1 - h / 2 * 1e3 * b1, b1 + h / 2 * (1e4 * a1 - 2e3 * b1)
            a3, b3 = a1 - h / 2 * 1e3 * b2, b1 + h / 2 * (1e4 * a2 - 2e3 * b2)
            a4, b4 = a1 - h * 1e3 * b3, b1 + h * (1e4 * a3 - 2e3 * b3)
            i, v = i + h / 6 * (a1 + 2 * a2 + 2 * a3 + a4), v + h / 6 * (b1 + 2 * b2 + 2 * b3 + b4)
    return out


def smith() -> cs.Diagram:
    parts = {
        **{"r": b.Sine(), "e": b.Sum("+--+"), "pi": b.PID(3, 3, dt=1e-3), "pipe": b.Delay(0.5)},
        **{"y": b.TransferFunction([1.1], [1.2, 1]), "model": b.TransferFunction([1], [1, 1])},
        "late": b.Delay(0.5),
    }
    return wired(parts, "r e.u1 pi pipe y e.u2", "pi model e.u3", "model late e.u4")


def smith_loop(length: float) -> np.ndarray:
    h, out, y, model, integral = 1e-3, np.empty(ROWS + 1), 0.0, 0.0, 0.0
    each, inputs, models = round(length / h / ROWS), np.zeros(500), np.zeros(500)
    for k in range(each * ROWS + 1):
        if k % each == 0:
            out[k // each] = y
        e = sin(k * h) - y - model + models[k % 500]
        u, late = 3 * e + integral, inputs[k % 500]
        inputs[k % 500], models[k % 500], integral = u, model, integral + h * 3 * e
        for part in range(2):
            x, goal, rate = (y, 1.1 * late, 1 / 1.2) if part else (model, u, 1.0)
            k1 = rate * (goal - x)
            k2 = rate * (goal - x - h / 2 * k1)
            k3 = rate * (goal - x - h / 2 * k2)
            x += h / 6 * (k1 + 2 * k2 + 2 * k3 + rate * (goal - x - h * k3))
            y, model = (x, model) if part else (y, x)
    return out


def limited() -> cs.Diagram:
    parts = {"r": b.Sine(), "e": b.Sum("+-"), "pi": b.PID(2, 1, dt=1e-3), "rate": b.RateLimit(1.5)}
    return wired(parts | {"y": b.TransferFunction([1], [1, 2, 1])}, "r e.u1 pi rate y e.u2")


def limited_loop(length: float) -> np.ndarray:
    period, out, y, v, integral, w = 1e-3, np.empty(ROWS + 1), 0.0, 0.0, 0.0, 0.0
    each = round(length / period / ROWS)
    for k in range(each * ROWS + 1):
        if k % each == 0:
            out[k // each] = y
        e = sin(k * period) - y
        u, integral = 2 * e + integral, integral + period * e
        slewing = min(abs(u - w) / 1.5, period)
        for part in range(2):
            h, rate = (period - slewing, 0.0) if part else (slewing, 1.5 if u > w else -1.5)
            a1 = w - y - 2 * v
            a2 = a1 + h / 2 * (rate - v - 2 * a1)
            a3 = a1 + h / 2 * (rate - v - h / 2 * a1 - 2 * a2)
            a4 = a1 + h * (rate - v - h / 2 * a2 - 2 * a3)
            y, v = y + h * v + h * h / 6 * (a1 + a2 + a3), v + h / 6 * (a1 + 2 * a2 + 2 * a3 + a4)
            w += h * rate
    return out


def attitude() -> cs.Diagram:
    inertia = np.array([1, 2, 2.5])

    def body(t: float, x: np.ndarray, torque: np.ndarray) -> np.ndarray:
        q, (p, r, s) = x[:4], x[4:]
        turn = np.array([[0, -p, -r, -s], [p, 0, s, -r], [r, -s, 0, p], [s, r, -p, 0]])
        return np.concatenate([turn @ q / 2, (torque - np.cross(x[4:], inertia * x[4:])) / inertia])

    parts = {
        "body": b.ODE(body, [1, 0, 0, 0, 0, 0, 0]),
        "law": b.Function(lambda x, r: r - 4 * x[1:4] - 3 * x[4:], 2),
        **{"r": b.Sine(1, [1, 2, 3]), "hold": b.Sampler(0.01), "clip": b.Saturation(-0.8, 0.8)},
    }
    return wired(parts | {"y": b.Select(1)}, "body law.u1 hold clip body y", "r law.u2")


def attitude_loop(length: float) -> np.ndarray:
    h, out, x, z, K, u = (
        0.01,
        np.empty(ROWS + 1),
        np.zeros(7),
        np.zeros(7),
        np.zeros((4, 7)),
        np.zeros(3),
    )
    each, x[0] = round(length / h / ROWS), 1
    for k in range(each * ROWS + 1):
        if k % each == 0:
            out[k // each] = x[1]
        for i in range(3):
            u[i] = min(max(sin((i + 1) * k * h) - 4 * x[1 + i] - 3 * x[4 + i], -0.8), 0.8)
        for j in range(4):
            for i in range(7):
                z[i] = x[i] + (h if j == 3 else h / 2) * K[j - 1, i] if j else x[i]
            q0, q1, q2, q3, p, r, s = z[0], z[1], z[2], z[3], z[4], z[5], z[6]
            K[j, 0], K[j, 1] = (-p * q1 - r * q2 - s * q3) / 2, (p * q0 + s * q2 - r * q3) / 2
            K[j, 2], K[j, 3] = (r * q0 - s * q1 + p * q3) / 2, (s * q0 + r * q1 - p * q2) / 2
            K[j, 4], K[j, 5] = u[0] - 0.5 * r * s, (u[1] + 1.5 * p * s) / 2
            K[j, 6] = (u[2] - p * r) / 2.5
        for i in range(7):
            x[i] += h / 6 * (K[0, i] + 2 * K[1, i] + 2 * K[2, i] + K[3, i])
    return out


# A motor of 0.5 Ω, 2 mH, 0.05 Vs and 4 pole pairs, with 1e-3 kg m², on 100 V.


def drive() -> cs.Diagram:
    phases = 2 * pi / 3 * np.arange(3)

    def motor(t: float, x: np.ndarray, legs: np.ndarray) -> list[float]:
        d, q, speed, angle = x
        vd, vq = 2 / 3 * legs @ np.cos(angle - phases), -2 / 3 * legs @ np.sin(angle - phases)
        w = 4 * speed
        currents = (vd - 0.5 * d) / 2e-3 + w * q, (vq - 0.5 * q - 0.05 * w) / 2e-3 - w * d
        return [*currents, (0.3 * q - 2e-3 * speed) / 1e-3, w]

    def duties(v: np.ndarray, x: np.ndarray) -> np.ndarray:
        return 0.5 + (v[0] * np.cos(x[3] - phases) - v[1] * np.sin(x[3] - phases)) / 100

    parts = {
        **{"motor": b.ODE(motor, np.zeros(4)), "y": b.Select(2), "r": b.Sine(80, 5)},
        **{"e": b.Sum("+-"), "speed": b.PID(0.2, 2, dt=5e-4), "currents": b.PID(4, 1000, dt=5e-5)},
        "errors": b.Function(lambda wanted, x: np.array([0, wanted]) - x[:2], 2),
        **{"duties": b.Function(duties, 2), "legs": b.PWM(5e-5, 0, 100, "triangle")},
    }
    chains = "r e.u1 speed errors.u1 currents duties.u1 legs motor y e.u2"
    return wired(parts, chains, "motor errors.u2", "motor duties.u2")


def drive_loop(length: float) -> np.ndarray:
    period, out, x, z, K = 5e-5, np.empty(ROWS + 1), np.zeros(4), np.zeros(4), np.zeros((4, 4))
    each, duty, times = round(length / period / ROWS), np.zeros(3), np.zeros(8)
    outer = wanted = inner_d = inner_q = 0.0
    for k in range(each * ROWS + 1):
        if k % each == 0:
            out[k // each] = x[2]
        if k % 10 == 0:
            e = 80 * sin(5 * k * period) - x[2]
            wanted, outer = 0.2 * e + outer, outer + 10 * period * 2 * e
        vd, vq = -4 * x[0] + inner_d, 4 * (wanted - x[1]) + inner_q
        inner_d, inner_q = inner_d - period * 1000 * x[0], inner_q + period * 1000 * (wanted - x[1])
        times[0], times[7] = 0, 1
        for i in range(3):
            turn = x[3] - 2 * pi / 3 * i
            duty[i] = min(max(0.5 + (vd * cos(turn) - vq * sin(turn)) / 100, 0), 1)
            times[1 + i], times[4 + i] = (1 - duty[i]) / 2, (1 + duty[i]) / 2
        times.sort()
        for part in range(7):
            h, off = (
                (times[part + 1] - times[part]) * period,
                abs(times[part] + times[part + 1] - 1),
            )
            a, c, e = 100.0 * (off < duty[0]), 100.0 * (off < duty[1]), 100.0 * (off < duty[2])
            alpha, beta = (2 * a - c - e) / 3, (c - e) / sqrt(3)
            for j in range(4):
                for i in range(4):
                    z[i] = x[i] + (h if j == 3 else h / 2) * K[j - 1, i] if j else x[i]
                w, co, si = 4 * z[2], cos(z[3]), sin(z[3])
                K[j, 0] = (alpha * co + beta * si - 0.5 * z[0]) / 2e-3 + w * z[1]
                K[j, 1] = (beta * co - alpha * si - 0.5 * z[1] - 0.05 * w) / 2e-3 - w * z[0]
                K[j, 2], K[j, 3] = (0.3 * z[1] - 2e-3 * z[2]) / 1e-3, w
            for i in range(4):
                x[i] += h / 6 * (K[0, i] + 2 * K[1, i] + 2 * K[2, i] + K[3, i])
    return out


WORKLOADS: dict[str, tuple[Callable[[], cs.Diagram], Callable[[float], np.ndarray], float]] = {
    "pendulum": (pendulum, pendulum_loop, 2000),
    "buck": (buck, buck_loop, 20),
    "smith": (smith, smith_loop, 3000),
    "limited": (limited, limited_loop, 2000),
    "attitude": (attitude, attitude_loop, 10_000),
    "drive": (drive, drive_loop, 3),
}
