"""A tubular reactor of 3,998 states oscillates, until a switch hands it to the learned gain.

The gain is learned at the steady state. Here it also has to cope with a full limit cycle, and with
limits on the feed and the coolant. The model is a reconstruction of the paper's.
"""

import matplotlib.pyplot as plt
import numpy as np

import ctrlsim as cs
from ctrlsim import blocks, library
from ctrlsim.plot import figure

plant = library.tubular_reactor()
design = cs.stabilize(plant)
print(design)

d = cs.Diagram()
d.add("reactor", blocks.PlantBlock(plant, x0=1.003 * plant.x_ss))
d.add("gain", blocks.FeedbackGain(design, lower=0.9, upper=1.1))
d.add("idle", blocks.Constant(plant.u_ss))
d.add("on", blocks.Step(time=30))
d.add("switch", blocks.Switch(threshold=0.5))
d.connect("reactor.x", "gain", "switch.u1", "reactor.u")
d.connect("idle", "switch.u2")
d.connect("on", "switch.control")
result = cs.simulate(d, 45, t_eval=np.linspace(0, 45, 901), record=["reactor.x", "reactor.u"])

fig, (field, inputs) = figure(2, size=(8, 5), sharex=True, height_ratios=(2, 1))
temperature = result["reactor.x"][plant.n_states // 2 :]
image = field.imshow(temperature, "inferno", origin="lower", aspect="auto", extent=(0, 45, 0, 1))
fig.colorbar(image, label="temperature", pad=0.02)
field.axvline(30, color="white", linestyle="--")
field.set(ylabel="position along the reactor", title="The gain takes over at t = 30")
field.grid(False)
result.plot("reactor.u", ax=inputs)
plt.show()
