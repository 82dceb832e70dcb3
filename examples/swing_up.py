"""A supervisor of your own: swing a pendulum up, then rewire the loop to balance it.

Any block may edit the diagram as it runs. This one waits for the pendulum to come near the top.
"""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np

import ctrlsim as cs
from ctrlsim import blocks
from ctrlsim.plot import figure

TORQUE = 2.0  # a fifth of what it takes to lift the pendulum


def pendulum(x, u):
    angle, rate = x  # the angle is 0 when it hangs down
    return [rate, -9.81 * np.sin(angle) + u[0]]


def pump(x):
    """Push along with the swing until it has the energy to reach the top."""
    missing = 9.81 * (1 + np.cos(x[0])) - x[1] ** 2 / 2
    return np.clip(missing * x[1], -TORQUE, TORQUE)


@dataclass(frozen=True)
class Supervisor(cs.Block):
    crossing_direction = 1

    def crossings(self, u):
        return abs(u[0]) - (np.pi - 0.2)

    def on_crossing(self, u):
        top = [np.copysign(np.pi, u[0]), 0]
        edits = [cs.SetParameter("balance", "x_ss", top), cs.Connect("balance", "pendulum.u")]
        return cs.Change(edits=edits)


plant = cs.Plant(pendulum, x_ss=[np.pi, 0], u_ss=[0], dt=0)
plant.state_names = ["angle", "rate"]

d = cs.Diagram()
d.add("pendulum", blocks.PlantBlock(plant, x0=[0.1, 0]))
d.add("supervisor", Supervisor())
d.add("balance", blocks.FeedbackGain(cs.lqr(plant), lower=-TORQUE, upper=TORQUE))
d.add("pump", blocks.Function(pump, width=1))
for name in ("supervisor", "balance", "pump"):
    d.connect("pendulum.x", name)
d.connect("pump", "pendulum.u")

result = cs.simulate(d, 10)
print(*result.rewirings, sep="\n")

fig, axes = figure(2, 2, size=(10, 5.5), width_ratios=(1, 1.5))
result.draw(ax=axes[:, 0])
result.plot("pendulum.x", "pendulum.u", ax=axes[:, 1])
plt.show()
