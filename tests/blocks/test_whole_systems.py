"""Systems of stock blocks and plain functions, against loops that are written by hand."""

import numpy as np
import pytest
import scipy.linalg

import ctrlsim as cs
from ctrlsim import blocks as b


def rk4(f, x, u, h):
    k1 = f(x, u)
    k2 = f(x + h / 2 * k1, u)
    k3 = f(x + h / 2 * k2, u)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3, u))


@pytest.mark.parametrize("backend", ["python", "native"])
def test_a_gearbox_shifts_as_its_chart_says(backend):
    dt, ratios = 1 / 32, [3.0, 1.8, 1.0]

    def motion(speed, push):
        return 1.4 * push - 0.15 - 0.0012 * speed**2

    logic = b.StateMachine(
        {f"gear{i}": {"ratio": ratio} for i, ratio in enumerate(ratios)},
        [
            ("gear0", "gear1", "speed > 5 + 8 * pedal"),
            ("gear1", "gear2", "speed > 12 + 14 * pedal and time > 20.01"),
            ("gear2", "gear1", "speed < 8 + 14 * pedal"),
            ("gear1", "gear0", "speed < 3 + 5 * pedal"),
        ],
        inputs=["speed", "pedal"],
        dt=dt,
    )
    d = cs.Diagram()
    d.add("pedal", b.Samples([0, 30, 40, 55], [0.5, 0.3, 1, 0.02], interpolation="hold"))
    d.add("logic", logic)
    d.add("push", b.Product())
    d.add("speed", b.ODE(lambda t, x, u: motion(x, u), 0.0))
    d.connect("pedal", "logic.pedal")
    d.connect("pedal", "push.u1", "speed", "logic.speed")
    d.connect("logic.ratio", "push.u2")
    times = dt * np.arange(160 / dt)
    result = cs.simulate(d, times[-1], times, backend=backend)

    speed, gear, entered, rows = 0.0, 0, 0.0, []
    for t in times:
        pedal = 0.5 if t < 30 else 0.3 if t < 40 else 1 if t < 55 else 0.02
        up = [speed > 5 + 8 * pedal, speed > 12 + 14 * pedal and t - entered > 20.01, False][gear]
        down = [False, speed < 3 + 5 * pedal, speed < 8 + 14 * pedal][gear]
        if up or down:
            gear, entered = gear + (1 if up else -1), t
        rows.append((speed, gear))
        speed = rk4(motion, speed, pedal * ratios[gear], dt)
    speeds, gears = np.transpose(rows)
    assert np.count_nonzero(np.diff(gears)) >= 4
    np.testing.assert_array_equal(result["logic.state"], gears)
    np.testing.assert_allclose(result["speed"], speeds, atol=1e-7)


def quadrotor(x, u):
    """Position, Euler angles, and their rates; the inputs are the thrust and three torques."""
    (roll, pitch, yaw), (p, q, r), inertia = x[3:6], x[9:], np.array([0.02, 0.025, 0.04])
    s, c = np.sin, np.cos
    turning = q * s(roll) + r * c(roll)
    angles = [p + turning * np.tan(pitch), q * c(roll) - r * s(roll), turning / c(pitch)]
    up = [
        c(roll) * s(pitch) * c(yaw) + s(roll) * s(yaw),
        c(roll) * s(pitch) * s(yaw) - s(roll) * c(yaw),
        c(roll) * c(pitch),
    ]
    spin = (u[1:] - np.cross(x[9:], inertia * x[9:])) / inertia
    return np.concatenate([x[6:9], angles, u[0] * np.array(up) - [0, 0, 9.81], spin])


def test_a_quadrotor_flies_on_the_estimate_of_an_extended_kalman_filter():
    dt, hover, C = 0.02, np.array([9.81, 0, 0, 0]), np.eye(12)[[0, 1, 2, 5, 9, 10, 11]]
    plant = cs.Plant(quadrotor, np.zeros(12), hover, dt=0, output=C)
    K, x0 = cs.lqr(plant, Q=1, R=[1, 30, 30, 30]).K, np.r_[1, -1, 0.5, 0.3, -0.2, 0.6, np.zeros(6)]
    d = cs.Diagram()
    d.add("body", b.PlantBlock(plant, x0))
    d.add("noise", b.Noise(dt, np.full(7, 0.01), seed=1))
    d.add("reading", b.Sum())
    d.add("filter", b.ExtendedKalmanFilter(plant, 1e-5, 1e-4, P0=1, dt=dt, substeps=1))
    d.add("law", b.FeedbackGain(K, u_ss=hover))
    d.connect("body.y", "reading.u1", "filter.measurement", "law", "body.u")
    d.connect("noise", "reading.u2")
    d.connect("law", "filter.u")
    times = dt * np.arange(251)
    result = cs.simulate(d, times[-1], times, rtol=1e-9)

    x, guess, P, rows = x0, np.zeros(12), np.eye(12), []
    for noise in result["noise"].T:
        L = scipy.linalg.solve(C @ P @ C.T + 1e-4 * np.eye(7), C @ P).T
        guess = guess + L @ (C @ (x - guess) + noise)
        u = hover - K @ guess
        rows.append((x, guess))
        F = (
            np.transpose([rk4(quadrotor, guess + 1e-30j * e, u, dt).imag for e in np.eye(12)])
            * 1e30
        )
        guess, P = rk4(quadrotor, guess, u, dt), F @ (P - L @ C @ P) @ F.T + 1e-5 * np.eye(12)
        for _ in range(4):
            x = rk4(quadrotor, x, u, dt / 4)
    states, guesses = np.transpose(rows, (1, 2, 0))
    assert abs(states[:, -1]).max() < 0.1
    np.testing.assert_allclose(result["body.x"], states, atol=1e-6)
    np.testing.assert_allclose(result["filter"], guesses, atol=1e-6)
