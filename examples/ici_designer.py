"""A loop that designs itself: the ICIDesigner excites the plant, learns a gain and wires it in.

This is the loop of Werner and Peherstorfer's paper, on their heat flow of 4,489 states. The
excitation is tiny. When the designer has finished, it puts the plant back to its warm start.
"""

import matplotlib.pyplot as plt

import ctrlsim as cs
from ctrlsim import blocks, library
from ctrlsim.plot import figure

plant = library.heat_flow()

d = cs.Diagram()
d.add("plant", blocks.PlantBlock(plant, x0=0.01))
d.add("sampler", blocks.Sampler(dt=plant.dt))
d.add("gain", blocks.FeedbackGain(x_ss=plant.x_ss, u_ss=plant.u_ss))
d.add("designer", blocks.ICIDesigner(plant="plant", gain="gain", max_queries=14))
d.connect("plant.x", "sampler", "gain")
d.connect("sampler", "designer", "plant.u")

result = cs.simulate(d, 8, record=["plant.y", "plant.u"])
print(*result.rewirings[-3:], sep="\n")
print(cs.verify(plant, result.designs["designer"]))

fig, axes = figure(2, 2, size=(10, 5.5))
result.draw(ax=axes[:, 0])
result.plot("plant.y", "plant.u", ax=axes[:, 1])
plt.show()
