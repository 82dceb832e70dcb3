"""The heat flow: a plate of 4,489 cells that heats itself, stabilised from two of its edges.

The gain is learned from calls of the simulator alone, and then put in a diagram.
"""

import matplotlib.pyplot as plt
import numpy as np

import ctrlsim as cs
from ctrlsim import blocks, library
from ctrlsim.plot import figure

plant = library.heat_flow()
design = cs.stabilize(plant)
print(design)

d = cs.Diagram()
d.add("plate", blocks.PlantBlock(plant, x0=1.0))
d.add("gain", blocks.FeedbackGain(design))
d.connect("plate.x", "gain", "plate.u")
closed = cs.simulate(d, 15)
d.set("gain", K=0 * design.K)
opened = cs.simulate(d, 15)

fig, (left, right) = figure(1, 2, size=(9, 3.8), width_ratios=(1.4, 1))
for label, result in (("learned gain", closed), ("no feedback", opened)):
    left.semilogy(result.t, np.abs(result["plate.x"]).max(axis=0), label=label)
left.set(xlabel="time", ylabel="largest temperature", title=f"{design.queries} queries to learn")
left.legend()
plant.plot_state(closed["plate.x"][:, 10], right)
right.set_title("The edges cool the plate, t = 1")
plt.show()
