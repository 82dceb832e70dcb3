"""A digital controller with dead time: PI alone, and with a Smith predictor.

The process is continuous, and its dead time is not a multiple of the sampling period. The predictor
is a subsystem: it holds a model of the process, and tells the controller what is still in the pipe.
"""

import matplotlib.pyplot as plt

import ctrlsim as cs
from ctrlsim import blocks
from ctrlsim.plot import figure

plain = cs.Diagram()
plain.add("setpoint", blocks.Step(time=1))
plain.add("error", blocks.Sum("+-"))
plain.add("pi", blocks.PID(kp=1.5, ki=0.4, dt=0.5))
plain.add("pipe", blocks.Delay(3.2))
plain.add("process", blocks.TransferFunction([1], [4, 1]))
plain.connect("setpoint", "error.u1", "pi", "pipe", "process", "error.u2")

inside = cs.Diagram()
inside.add("model", blocks.TransferFunction([1], [4, 1]))
inside.add("delay", blocks.Delay(3.0))  # the model is never quite right
inside.add("ahead", blocks.Sum("+-"))
inside.connect("model", "ahead.u1")
inside.connect("model", "delay", "ahead.u2")

smith = plain.copy()
smith.add("predictor", cs.Subsystem(inside, inputs="model", outputs="ahead"))
smith.add("forecast", blocks.Sum("++"))
smith.disconnect("error.u2")
smith.connect("process", "forecast.u1", "error.u2")
smith.connect("pi", "predictor", "forecast.u2")

fig, (top, output, command) = figure(3, size=(8, 6), height_ratios=(1, 1.2, 1))
smith.draw(top)
for label, diagram in (("PI alone", plain), ("with the predictor", smith)):
    result = cs.simulate(diagram, 50)
    print(f"{label}: overshoot {result['process'].max() - 1:.0%}")
    output.plot(result.t, result["process"], label=label)
    command.step(result.t, result["pi"], where="post")
output.set(ylabel="process", xlim=(0, 50))
command.set(ylabel="controller", xlabel="time", xlim=(0, 50))
output.legend()
plt.show()
