"""A buck converter that switches at 20 kHz, under a digital PI loop, for 100,000 periods.

A run as long as this moves to machine code by itself.
"""

import matplotlib.pyplot as plt
import numpy as np

import ctrlsim as cs
from ctrlsim import blocks
from ctrlsim.plot import figure

PERIOD, L, C = 50e-6, 1e-3, 100e-6


def circuit(t, x, switched, ohms):
    current, voltage = x
    return [(switched - voltage) / L, (current - voltage / ohms) / C]


d = cs.Diagram()
d.add("setpoint", blocks.Constant(12))
d.add("error", blocks.Sum("+-"))
d.add("pi", blocks.PID(0.005, 20, lower=0.02, upper=0.98, dt=PERIOD))
d.add("pwm", blocks.PWM(PERIOD, high=24))
d.add("load", blocks.Square(1, period=0.04, bias=4))
d.add("circuit", blocks.ODE(circuit, [0, 0], inputs=2, names=["current", "voltage"]))
d.add("sensor", blocks.Select("voltage"))
d.connect("setpoint", "error.u1", "pi", "pwm", "circuit.u1", "sensor", "error.u2")
d.connect("load", "circuit.u2")

result = cs.simulate(d, 5, t_eval=np.linspace(4.95, 5, 50_001))
print(f"The run was {result.backend.name}. The mean voltage is {result['sensor'].mean():.2f} V.")

fig, (slow, fast) = figure(1, 2, size=(9, 3.6), width_ratios=(1.6, 1))
slow.plot(result.t, result["circuit.voltage"])
slow.set(title="The load steps between 3 and 5 Ω", xlabel="time, s", ylabel="voltage, V")
micro = 1e6 * (result.t[-201:] - result.t[-201])
fast.plot(micro, result["circuit.current"][-201:])
fast.fill_between(
    micro, result["pwm"][-201:] > 0, step="post", color="0.9", transform=fast.get_xaxis_transform()
)
fast.set(title="Shaded: the switch is on", xlabel="time, µs", ylabel="current, A")
plt.show()
