"""A first loop: a PID controller holds a tank's level, through a valve that saturates.

The setpoint steps at t = 1, and a leak opens at t = 15.
"""

import matplotlib.pyplot as plt

import ctrlsim as cs
from ctrlsim import blocks
from ctrlsim.plot import figure

d = cs.Diagram()
d.add("setpoint", blocks.Step(time=1))
d.add("error", blocks.Sum("+-"))
d.add("pid", blocks.PID(kp=4, ki=2.5, kd=1, tf=0.1, lower=0, upper=2))
d.add("leak", blocks.Step(time=15, after=0.5))
d.add("flow", blocks.Sum("+-"))
d.add("tank", blocks.TransferFunction([1], [2, 3, 1]))
d.connect("setpoint", "error.u1", "pid", "flow.u1", "tank", "error.u2")
d.connect("leak", "flow.u2")

result = cs.simulate(d, 30)
print(f"The level peaks at {result['tank'].max():.3f} and ends at {result['tank'][-1]:.3f}.")

fig, axes = figure(3, size=(8, 6), height_ratios=(1.2, 1.2, 1))
d.draw(axes[0])
result.plot(["setpoint", "tank"], ["pid", "leak"], ax=axes[1:])
plt.show()
