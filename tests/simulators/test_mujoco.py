"""MuJoCo's hopper, as gymnasium ships it, at its stock settings."""

from importlib.resources import files

import numpy as np
import pytest

import ctrlsim as cs

mujoco = pytest.importorskip("mujoco")
pytest.importorskip("gymnasium")

CROUCH = np.r_[0, 1.06, 0, -0.25, -0.5, 0.73, np.zeros(6)], [0, -0.03, -0.18]


def load():
    return mujoco.MjModel.from_xml_path(str(files("gymnasium") / "envs/mujoco/assets/hopper.xml"))


def stepper(model):
    data = mujoco.MjData(model)

    def step(x, u):
        mujoco.mj_resetData(model, data)
        data.qpos, data.qvel, data.ctrl = x[:6], x[6:], u
        mujoco.mj_step(model, data, 4)
        return np.r_[data.qpos, data.qvel]

    return step


def true_slopes(x, u):
    """Central differences of another copy, whose contact solver runs to rounding."""
    model = load()
    model.opt.tolerance = 0
    step, z = stepper(model), np.r_[x, u]
    columns = [
        step(*np.split(z + h, [12])) - step(*np.split(z - h, [12])) for h in 1e-7 * np.eye(15)
    ]
    return np.hsplit(np.transpose(columns) / 2e-7, [12])


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("ignore", [None, [0]])
def test_the_hopper_stands(ignore, seed):
    step = stepper(load())
    plant = cs.Plant(step, *CROUCH, dt=0.008)
    design = cs.stabilize(plant, trim=True, seed=seed, **{"ignore": ignore} if ignore else {})

    assert design.queries + design.check_queries == plant.queries
    np.testing.assert_allclose(step(design.x_ss, design.u_ss), design.x_ss, atol=1e-6)
    A, B = true_slopes(design.x_ss, design.u_ss)
    assert max(abs(np.linalg.eigvals(A))) > 1.01
    *others, ground = np.sort(abs(np.linalg.eigvals(A - B @ design.K)))
    assert max(others) < 0.999  # a time constant of at most 8 s
    assert ground < 1 + 1e-6
    assert design.verdict == ("verified" if ignore else "marginal")

    x = design.x_ss + 0.05 * np.eye(12)[8]  # a push on the torso, in rad/s
    for _ in range(2500):
        x = step(x, design.u_ss - design.K @ (x - design.x_ss))
    np.testing.assert_allclose(x[1:], design.x_ss[1:], atol=1e-3)


def test_the_hopper_stands_straight_with_two_joints_on_their_stops():
    step = stepper(load())
    plant = cs.Plant(step, np.r_[0, 1.21, np.zeros(10)], np.zeros(3), dt=0.008)
    design = cs.stabilize(plant, trim=True)
    assert design.verdict in ("marginal", "inconclusive")  # the stops are kinks

    def run(K):
        x = design.x_ss + 0.05 * np.eye(12)[8]
        for _ in range(2500):
            x = step(x, design.u_ss - K @ (x - design.x_ss))
        return max(abs(x - design.x_ss)[1:])

    assert run(0 * design.K) > 1
    assert run(design.K) < 0.05  # it chatters on its stops, by less than the push
