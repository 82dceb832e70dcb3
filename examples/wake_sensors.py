"""The wake behind a cylinder, calmed by a small controller that reads four velocities.

As in cylinder_wake.py, a generated model stands in where the published file cannot be had.
"""

import matplotlib.pyplot as plt
import numpy as np

import ctrlsim as cs
from ctrlsim import blocks, library
from ctrlsim.plot import figure

try:
    plant = library.cylinder_wake()
except cs.FileError:
    print("The published wake's file is not here, so this is the generated cylinder_wake_fem.")
    plant = library.cylinder_wake_fem()

design = cs.stabilize(plant, sensors=4)
print(design)

d = cs.Diagram()
d.add("wake", blocks.PlantBlock(plant))
d.add("sensors", blocks.Gain(design.sensors))
d.add("controller", blocks.Controller(design))
d.add("stir", blocks.Pulse(duration=0.25, amplitude=[0, 0, 0, 0.05, 0.05, 0.05]))
d.add("forces", blocks.Sum())
d.connect("wake.x", "sensors", "controller", "forces.u1", "wake.u")
d.connect("stir", "forces.u2")
free = d.copy()
free.disconnect("forces.u1")
free.connect(free.add("steady", blocks.Constant(plant.u_ss)), "forces.u1")

fig, (flow, trace) = figure(2, size=(9, 4.8), height_ratios=(1.3, 1))
design.plot_sensors(ax=flow)
t = np.linspace(0, 8, 161)[1:]
for label, diagram in ((f"a controller of order {design.controller.nstates}", d), ("none", free)):
    states = cs.simulate(diagram, t[-1], t_eval=t, record="wake.x")["wake.x"]
    trace.semilogy(t, plant.weights @ (states - plant.x_ss[:, None]) ** 2, label=label)
trace.set(xlabel="time", ylabel="disturbance\nenergy")
trace.legend()
plt.show()
