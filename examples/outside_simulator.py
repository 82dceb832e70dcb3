"""Stabilise a simulator that Python cannot call, through `ctrlsim ask` and `ctrlsim tell`.

The simulator here is a separate program: it reads a query from a file, advances a heated rod by
one step, and writes the new temperatures to another. A Fortran code, a MATLAB script or a cluster
job takes its place in the same loop. Every answer is in the journal before the next query is
made, so a loop that keeps its folder can be killed and started again.
"""

import json
import subprocess
import sys
import tempfile
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import ctrlsim as cs
from ctrlsim.cli import main
from ctrlsim.plot import figure

CELLS = 30

# It knows nothing of ctrlsim. A query is the temperatures and then the input, a number a line.
SIMULATOR = """
import math, sys
*T, cooler = map(float, open(sys.argv[1]))
for _ in range(50):
    ends = [cooler, *T, T[-1]]
    T = [
        t + 0.002 * (150 * (left - 2 * t + right) + 0.8 * math.expm1(t))
        for left, t, right in zip(ends, T, ends[2:])
    ]
with open(sys.argv[2], "w") as answer:
    print(*T, sep="\\n", file=answer)
"""


def ctrlsim(*words):
    """Do what the shell command `ctrlsim WORDS --json` does, without a new process each time."""
    with redirect_stdout(StringIO()) as printed:
        status = main([*map(str, words), "--json"])
    if status == 2:
        sys.exit(status)
    return json.loads(printed.getvalue())


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    journal, query, answer = folder / "rod.journal", folder / "query.txt", folder / "answer.txt"
    (folder / "rod.py").write_text(SIMULATOR)
    np.savetxt(folder / "x_ss.txt", np.zeros(CELLS))

    def simulate():
        subprocess.run([sys.executable, "-S", folder / "rod.py", query, answer], check=True)

    plant = ["--x-ss", folder / "x_ss.txt", "--u-ss", 0, "--dt", 0.1]
    while not ctrlsim("ask", journal, query, *plant, "--out", folder / "gain.npz")["finished"]:
        simulate()
        ctrlsim("tell", journal, answer)

    design = cs.load_design(folder / "gain.npz")
    print(design)

    # Try the gain on the same program, from a rod that is slightly too warm.
    hottest = {}
    for label, K in (("learned gain", design.K), ("no feedback", 0 * design.K)):
        x, hottest[label] = np.full(CELLS, 0.05), []
        for _ in range(45):
            hottest[label].append(x.max())
            np.savetxt(query, np.r_[x, design.u_ss - K @ (x - design.x_ss)])
            simulate()
            x = np.loadtxt(answer)

fig, ax = figure(size=(8, 3.8))
for label, values in hottest.items():
    ax.plot(0.1 * np.arange(len(values)), values, label=label)
ax.set(xlabel="time", ylabel="hottest cell", title="A rod simulated by another program")
ax.legend()
plt.show()
