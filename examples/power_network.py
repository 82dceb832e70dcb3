"""A power network: a differential-algebraic model of 7,135 states, with one unstable mode.

The model is a published file, which is downloaded on first use. Without it, a generated network
of 100 machines stands in.
"""

import matplotlib.pyplot as plt
import numpy as np

import ctrlsim as cs
from ctrlsim import blocks, library
from ctrlsim.plot import figure

try:
    plant, duration = library.power_network(), 400
except cs.FileError:
    print("The published network's file is not here, so this is the generated swing_network.")
    plant, duration = library.swing_network(), 10

design = cs.stabilize(plant)
print(design)
print("Least stable pole:", cs.poles(plant, k=1), "becomes", cs.poles(plant, design, k=1))

d = cs.Diagram()
d.add("fault", blocks.Pulse(duration=10 * plant.dt, amplitude=0.005))
d.add("input", blocks.Sum("++"))
d.add("grid", blocks.PlantBlock(plant))
d.add("gain", blocks.FeedbackGain(design))
d.connect("fault", "input.u1", "grid")
d.connect("grid.x", "gain", "input.u2")

t = np.linspace(0, duration, 1001)[1:]
fig, ax = figure(size=(8, 3.8))
for label, K in ((f"gain from {design.queries} queries", design.K), ("no feedback", 0 * design.K)):
    d.set("gain", K=K)
    result = cs.simulate(d, duration, t_eval=t, record="grid.x")
    deviation = result["grid.x"] - plant.x_ss[:, None]
    ax.semilogy(t, np.sqrt(plant.weights @ deviation**2), label=label)
ax.set(xlabel="time (s)", ylabel="distance from the steady state")
ax.set_title(f"After a fault in {plant.name}, of {plant.n_states:,} states")
ax.legend()
plt.show()
