"""A Monte Carlo sweep: one controller, and 200 plants that differ in their gain and dead time.

Each run has its own sensor noise. The runs are spread over your cores, with the same results on any
number of them.
"""

import matplotlib.pyplot as plt
import numpy as np

import ctrlsim as cs
from ctrlsim import blocks
from ctrlsim.plot import COLOURS, figure

d = cs.Diagram()
d.add("setpoint", blocks.Step(time=1))
d.add("noise", blocks.Noise(dt=0.1, std=0.02, seed=0))
d.add("error", blocks.Sum("++-"))
d.add("pi", blocks.PID(kp=1.2, ki=0.6, dt=0.1))
d.add("valve", blocks.Gain(1.0))
d.add("pipe", blocks.Delay(0.5))
d.add("process", blocks.TransferFunction([1], [2, 1]))
d.connect("setpoint", "error.u1", "pi", "valve", "pipe", "process", "error.u3")
d.connect("noise", "error.u2")

rng = np.random.default_rng(0)
gains, delays = rng.uniform(0.6, 1.5, 200), rng.uniform(0.2, 1.0, 200)
cases = [
    {"valve.k": gain, "pipe.time": delay, "noise.seed": i}
    for i, (gain, delay) in enumerate(zip(gains, delays, strict=True))
]
t = np.linspace(0, 15, 151)

if __name__ == "__main__":
    runs = cs.sweep(d, cases, t_end=15, t_eval=t, measure=lambda result: result["process"])
    responses = np.array(runs.values)
    overshoot = 100 * np.maximum(responses.max(axis=1) - 1, 0)
    print(f"{np.mean(overshoot < 20):.0%} of {len(runs)} runs overshoot by less than 20%.")

    fig, (left, right) = figure(1, 2, size=(9, 3.8))
    left.plot(t, responses.T, color=COLOURS[0], alpha=0.12, linewidth=1)
    left.plot(t, np.median(responses, axis=0), color="black", label="median")
    left.set(xlabel="time", ylabel="process", title="Step responses")
    left.legend(loc="lower right")
    dots = right.scatter(gains, delays, c=overshoot)
    fig.colorbar(dots, label="overshoot (%)")
    right.set(xlabel="valve gain", ylabel="dead time", title="Where the loop rings")
    plt.show()
