"""Your own block: a ball that bounces on a moving table.

A block is a dataclass whose methods are its equations. The solver finds each impact exactly.
"""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np

import ctrlsim as cs
from ctrlsim import blocks


@dataclass(frozen=True)
class Ball(cs.Block):
    """The state is the height and the velocity. The inputs are those of the table."""

    restitution: float
    x0: tuple = (1.0, 0.0)

    crossing_direction = -1

    def derivative(self, x):
        return np.array([x[1], -9.81])

    def output(self, x):
        return x[0]

    def crossings(self, x, height):
        return x[0] - height

    def on_crossing(self, x, velocity):
        return cs.Change(x=[x[0], velocity - self.restitution * (x[1] - velocity)])


d = cs.Diagram()
d.add("speed", blocks.Sine(amplitude=1.0, omega=9.0))
d.add("table", blocks.Integrator(x0=-1 / 9))
d.add("ball", Ball(restitution=0.8))
d.connect("speed", "table", "ball.height")
d.connect("speed", "ball.velocity")

result = cs.simulate(d, 10)
print(f"{len(result.events)} impacts, the first at t = {result.events[0].t:.6f}")
result.plot(["ball", "table"])
plt.show()
