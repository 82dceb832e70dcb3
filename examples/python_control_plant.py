"""To and from python-control: its model goes in as a block, and the loop comes back for margins.

A motor turns a load through a flexible shaft. A notch filter keeps the resonance out of the loop.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import ctrlsim as cs
from ctrlsim import blocks
from ctrlsim.plot import figure

s = ct.tf("s")
motor = ct.tf(400 / (s * (s + 1) * (s**2 + 0.6 * s + 400)), inputs="torque", outputs="angle")

d = cs.Diagram()
d.add("target", blocks.Step(time=0.5))
d.add("error", blocks.Sum("+-"))
d.add("lead", blocks.LeadLag(lead=0.7, lag=0.05, gain=5))
d.add("notch", blocks.Notch(omega=20))
d.add("motor", motor)
d.connect("target", "error.u1", "lead", "notch", "motor.torque")
d.connect("motor.angle", "error.u2")

bare = d.copy()
bare.set("notch", depth=1)  # a notch that lets everything through

fig, (bode, step) = figure(1, 2, size=(9, 4))
omega = np.geomspace(0.3, 100, 600)
for label, diagram in (("with the notch", d), ("without", bare)):
    loop = cs.linearize(diagram, "lead.u", "motor.angle", opened="lead.u").to_control()
    gain_margin, phase_margin, *_ = ct.margin(loop)
    print(f"{label}: gain margin {gain_margin:.2f}, phase margin {phase_margin:.0f}°")
    bode.loglog(omega, ct.frequency_response(loop, omega).magnitude, label=label)
    result = cs.simulate(diagram, 3)
    step.plot(result.t, result["motor.angle"])
bode.axhline(1, color="grey", linewidth=1)
bode.set(title="Loop gain, by python-control", xlabel="frequency (rad/s)", ylabel="magnitude")
step.set(title="Step response, by ctrlsim", xlabel="time (s)", ylabel="angle", ylim=(-0.2, 2))
bode.legend()
plt.show()
