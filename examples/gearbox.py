"""An automatic gearbox's shift logic, as a state machine that draws its own chart."""

import matplotlib.pyplot as plt

import ctrlsim as cs
from ctrlsim import blocks
from ctrlsim.plot import figure

logic = blocks.StateMachine(
    {"first": {"ratio": 3.0}, "second": {"ratio": 1.8}, "third": {"ratio": 1.0}},
    [
        ("first", "second", "speed > 5 + 8 * pedal"),
        ("second", "third", "speed > 12 + 14 * pedal and time > 2"),
        ("third", "second", "speed < 8 + 14 * pedal and time > 2"),
        ("second", "first", "speed < 3 + 5 * pedal"),
    ],
    inputs=["speed", "pedal"],
    dt=0.04,
)


def motion(t, speed, pedal, ratio):
    return 1.4 * pedal * ratio - 0.15 - 0.0012 * speed**2


d = cs.Diagram()
d.add("pedal", blocks.Samples([0, 30, 40, 55], [0.5, 0.4, 1, 0.02], interpolation="hold"))
d.add("logic", logic)
d.add("speed", blocks.ODE(motion, 0.0, inputs=2))
d.connect("pedal", "logic.pedal")
d.connect("pedal", "speed.u1", "logic.speed")
d.connect("logic.ratio", "speed.u2")

result = cs.simulate(d, 130)
print(f"The top speed is {result['speed'].max():.1f} m/s.")

fig, axes = figure(3, 2, size=(10, 4.8))
for ax in axes[:, 0]:
    ax.remove()
logic.draw(fig.add_subplot(axes[0, 0].get_gridspec()[:, 0]))
result.plot("pedal", "speed", "logic.state", ax=axes[:, 1])
plt.show()
