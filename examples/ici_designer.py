"""A loop that designs itself: the ICIDesigner excites the plant, learns a gain and wires it in.

This is the loop of Werner and Peherstorfer's paper, on their heat flow of 4,489 states. The
designer experiments near the steady state. When it has finished, it puts the plant back to its warm
start, from which the learned gain recovers.
"""

import matplotlib.pyplot as plt
import numpy as np

import ctrlsim as cs
from ctrlsim import blocks, library
from ctrlsim.plot import COLOURS, figure

plant = library.heat_flow()

d = cs.Diagram()
d.add("plant", blocks.PlantBlock(plant, x0=0.01))
d.add("sampler", blocks.Sampler(dt=plant.dt))
d.add("gain", blocks.FeedbackGain(x_ss=plant.x_ss, u_ss=plant.u_ss))
d.add("designer", blocks.ICIDesigner(plant="plant", gain="gain", max_queries=14))
d.connect("plant.x", "sampler", "gain")
d.connect("sampler", "designer", "plant.u")

result = cs.simulate(d, 10, record=["plant.x", "plant.u"])
print(*result.rewirings[-3:], sep="\n")
print(cs.verify(plant, result.designs["designer"]))

fig, axes = figure(3, 2, size=(11, 7.8), height_ratios=(1.1, 1, 1))
result.draw(ax=axes[0])
end = result.rewirings[-1].t
t, warmth = result.t, np.abs(result["plant.x"]).max(axis=0)
# The experiment is far smaller than the recovery, so each has its own scale.
for (state, effort), when in zip(axes[1:].T, (t < end, t >= end), strict=True):
    shown, span = np.r_[t[when], t[when][-1] + plant.dt], (t[when][0], t[when][-1] + plant.dt)
    state.stairs(warmth[when], shown, baseline=None, color="black", linewidth=1.5)
    for i, u in enumerate(result["plant.u"]):
        effort.stairs(u[when], shown, baseline=None, linewidth=1.5, label=f"heater {i + 1}")
    state.set(xlim=span, ylabel="largest |temperature|")
    effort.set(xlim=span, ylabel="input", xlabel="time")
axes[1, 0].set_title("Learning: one query a tick", pad=24)
axes[1, 1].set_title("Recovery: the plant is reset to its warm start", pad=24)
for ax in axes[1:, 0]:
    ax.yaxis.set_major_formatter("{x:g}")
axes[2, 1].legend(frameon=False)

wiring = [(0, "designer")]
wiring += [(r.t, r.edit.source) for r in result.rewirings if isinstance(r.edit, cs.Connect)]
for (start, source), (stop, _) in zip(wiring, [*wiring[1:], (end, "")], strict=True):
    label = "random inputs" if source == "designer" else "rewired: the gain drives the plant"
    top = axes[1, 0].get_xaxis_transform()
    axes[1, 0].text((start + stop) / 2, 1.03, label, ha="center", size=9, transform=top)
    for ax in axes[1:, 0]:
        ax.axvspan(start, stop, color=COLOURS[4 if source == "designer" else 5], alpha=0.15, lw=0)
gains = [r.t for r in result.rewirings if isinstance(r.edit, cs.SetParameter)]
axes[1, 0].plot(gains, np.zeros(len(gains)), "^", color=COLOURS[2], label="a new gain")
axes[1, 0].legend(frameon=False, loc="center right")
plt.show()
