"""Three clusters of a lattice of 2,000 particles push each other apart; three forces hold them.

The model is a reconstruction of the paper's. The figure shows the particles around the first
link that gives way; note the two colour scales.
"""

import matplotlib.pyplot as plt

import ctrlsim as cs
from ctrlsim import blocks, library
from ctrlsim.plot import figure

plant = library.crystal_clusters()
design = cs.stabilize(plant)
print(design)

d = cs.Diagram()
d.add("knock", blocks.Pulse(duration=0.1, amplitude=[0.01, 0, -0.01]))
d.add("force", blocks.Sum("++"))
d.add("crystal", blocks.PlantBlock(plant))
d.add("gain", blocks.FeedbackGain(design))
d.connect("knock", "force.u1", "crystal")
d.connect("crystal.x", "gain", "force.u2")

fig, axes = figure(1, 2, size=(9, 3.8))
titles = ("No feedback", f"With a gain from {design.queries} queries")
for ax, K, title in zip(axes, (0 * design.K, design.K), titles, strict=True):
    d.set("gain", K=K)
    result = cs.simulate(d, 15, record="crystal.x")
    near_the_link = result["crystal.x"][580:620]
    limit = abs(near_the_link).max()
    image = ax.pcolormesh(
        result.t, range(581, 621), near_the_link, cmap="RdBu_r", clim=(-limit, limit)
    )
    fig.colorbar(image, label="displacement")
    ax.set(title=title, xlabel="time", ylabel="particle")
plt.show()
