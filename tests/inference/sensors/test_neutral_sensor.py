"""A spacecraft at the Earth–Moon point L1, whose swing out of the plane no thruster reaches."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ctrlsim as cs

MOON = 0.01215


def orbit(t, x, thrust):
    earth, moon = x[:3] - [-MOON, 0, 0], x[:3] - [1 - MOON, 0, 0]
    pull = (1 - MOON) * earth / (earth @ earth) ** 1.5 + MOON * moon / (moon @ moon) ** 1.5
    return np.r_[x[3:], [x[0] + 2 * x[4], x[1] - 2 * x[3], 0] - pull + thrust]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("axis", "verdict"), [(0, "marginal"), (2, "refuted")])
def test_a_sensor_on_a_neutral_mode_does_no_harm(axis, verdict):
    def step(x, u):
        thrust = u[0] * np.eye(3)[axis]
        return solve_ivp(orbit, (0, 0.05), x, "DOP853", args=(thrust,), first_step=0.05).y[:, -1]

    plant = cs.Plant(step, [0.84, 1e-3, 1e-3, 0, 0, 0], [0], dt=0.05, scale=1)
    design = cs.stabilize(plant, trim=True, sensors=[0, 1, 2])
    assert design.verdict == verdict
    assert abs(design.controller.B).max(initial=0) < 1e4 if axis == 0 else design.K is None
