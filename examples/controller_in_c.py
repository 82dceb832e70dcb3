"""Learn a controller on one sensor, export it, and close the loop with the compiled C.

This needs a C compiler, as `cc`.
"""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import ctrlsim as cs
from ctrlsim import blocks, library
from ctrlsim.plot import figure

plant = library.heat_flow()
design = cs.stabilize(plant, sensors=1)
print(design)

d = cs.Diagram()
d.add("plant", blocks.PlantBlock(plant, x0=plant.x_ss + 1))
d.add("sensor", blocks.Gain(design.sensors))
d.add("law", blocks.Controller(design))
d.connect("plant.x", "sensor", "law", "plant.u")
result = cs.simulate(d, 20, record="sensor")

with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
    cs.export(d, Path(folder) / "law.c", inputs="law", outputs="law")
    header = (Path(folder) / "law.h").read_text()
    subprocess.run(["cc", "-shared", "-fPIC", "law.c", "-o", "law.so"], cwd=folder, check=True)
    law = ctypes.CDLL(str(Path(folder) / "law.so"))
print(header)

state = ctypes.create_string_buffer(4096)  # ample room for a law_state
law.law_init(state)
x, u, readings = plant.x_ss + 1, np.empty(plant.n_inputs), []
for _ in result.t:
    readings.append(design.sensors @ x)
    law.law_step(state, readings[-1].ctypes, u.ctypes)
    x = plant(x, u)
print(f"The two loops differ by {abs(np.ravel(readings) - result['sensor']).max():.0e}.")

fig, ax = figure(size=(8, 3.4))
ax.plot(result.t, result["sensor"], label="the diagram")
ax.plot(result.t[::4], readings[::4], ".", label="the compiled C")
ax.set(title=f"{plant.n_states:,} temperatures, one sensor", xlabel="time", ylabel="its reading")
ax.legend()
plt.show()
