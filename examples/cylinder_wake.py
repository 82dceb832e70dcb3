"""The flow past a cylinder, as a film: vortices shed, the controller comes on, the flow calms.

The model is a published file, which is downloaded on first use. Without it, a generated model of
the same flow stands in, which needs scikit-fem. This is the one example that takes about a minute.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation

import ctrlsim as cs
from ctrlsim import blocks, library
from ctrlsim.plot import COLOURS, figure

try:
    plant = library.cylinder_wake()
except cs.FileError:
    print("The published wake's file is not here, so this is the generated cylinder_wake_fem.")
    plant = library.cylinder_wake_fem()

# The cost is the kinetic energy of the disturbance, and a little for the forces.
design = cs.stabilize(plant, Q=plant.weights, R=1e-6, max_queries=60)
print(design)

START, ON, END = 5.0, 7.5, 12.5
d = cs.Diagram()
d.add("wake", blocks.PlantBlock(plant))
d.add("gain", blocks.FeedbackGain(design))
d.add("stir", blocks.Pulse(duration=0.25, amplitude=[0, 0, 0, 8, 8, 8]))
d.add("on", blocks.Step(time=ON))
d.add("switch", blocks.Switch(threshold=0.5))
d.connect("wake.x", "gain", "switch.u1", "wake.u")
d.connect("stir", "switch.u2")
d.connect("on", "switch.control")

t = np.linspace(START, END, 101)
states = cs.simulate(d, END, t_eval=t, record="wake.x")["wake.x"]
energy = plant.weights @ (states - plant.x_ss[:, None]) ** 2
print(f"The disturbance ends with {energy[-1] / energy.max():.1e} of its greatest energy.")

fig, (flow, trace) = figure(2, size=(9, 3.9), height_ratios=(1.7, 1))
trace.plot(t, energy / energy.max(), color="0.85")
trace.axvspan(ON, END, color=COLOURS[0], alpha=0.07, linewidth=0)
trace.set(xlabel="time", ylabel="disturbance\nenergy", xlim=(START, END))
(so_far,) = trace.plot(t[0], 0, "o-", color=COLOURS[0], markevery=[-1], clip_on=False)
control = (
    f"Feedback on: a gain for {plant.n_states:,} states, learned from {design.queries} queries"
)


def show(k):
    flow.clear()
    plant.plot_state(states[:, k], flow)
    flow.collections[0].set_clim(0, 1.5)
    flow.set(xticks=[], yticks=[], xlabel="", ylabel="")
    flow.set_title("No feedback: the cylinder sheds vortices" if t[k] < ON else control)
    so_far.set_data(t[: k + 1], energy[: k + 1] / energy.max())


show(0)
fig.draw_without_rendering()
fig.set_layout_engine("none")  # keep this layout for every frame
film = FuncAnimation(fig, show, frames=len(t), interval=80)
plt.show()
