"""A MuJoCo robot learns to stand, from its step function and a rough guess of its pose.

The model is the hopper that gymnasium ships. This needs `pip install mujoco gymnasium`.
"""

from importlib.resources import files

import matplotlib.pyplot as plt
import mujoco
import numpy as np

import ctrlsim as cs
from ctrlsim.plot import COLOURS, figure

model = mujoco.MjModel.from_xml_path(str(files("gymnasium") / "envs/mujoco/assets/hopper.xml"))
data, DT = mujoco.MjData(model), 0.008


def step(x, u):
    mujoco.mj_resetData(model, data)  # so that no answer depends on an earlier one
    data.qpos, data.qvel, data.ctrl = x[:6], x[6:], u
    mujoco.mj_step(model, data, 4)
    return np.r_[data.qpos, data.qvel]


crouch = np.r_[0, 1.06, 0, -0.25, -0.5, 0.73, np.zeros(6)]
plant = cs.Plant(step, crouch, [0, -0.03, -0.18], dt=DT)
design = cs.stabilize(plant, trim=True, ignore=[0])  # it may stand anywhere on the ground
print(design)


def draw_pose(ax, x, **style):
    data.qpos = x[:6]
    mujoco.mj_kinematics(model, data)
    for i in range(1, model.ngeom):
        half = model.geom_size[i, 1] * data.geom_xmat[i].reshape(3, 3)[:, 2]
        ends = data.geom_xpos[i] + np.outer([-1, 1], half)
        ax.plot(ends[:, 0], ends[:, 2], lw=6, solid_capstyle="round", **style)


fig, (poses, tilt) = figure(1, 2, size=(9, 3.8))
runs = {"learned gain": design.K, "no feedback": 0 * design.K}
for (label, K), colour in zip(runs.items(), COLOURS, strict=False):
    states = [design.x_ss + 0.05 * np.eye(12)[8]]  # a push on the torso
    for _ in range(500):
        states.append(step(states[-1], design.u_ss - K @ (states[-1] - design.x_ss)))
    tilt.plot(DT * np.arange(501), np.degrees(np.array(states)[:, 2]), label=label, color=colour)
    draw_pose(poses, states[-1], color=colour)
poses.axhline(0, color="0.4")
poses.set(aspect="equal", title="4 s after a push", xlabel="m", ylabel="m", xticks=[-2, -1, 0])
tilt.set(xlabel="time, s", ylabel="the torso's tilt, degrees")
tilt.legend()
plt.show()
