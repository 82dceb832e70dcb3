"""A gain from a noisy log, with no model and no simulator.

An operator keeps an unstable process roughly in hand, and the readings go to a CSV file. Given a
bound on the noise, `infer` finds one gain for all the systems that could have written that file.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import ctrlsim as cs
from ctrlsim.plot import figure

A, B = np.array([[1.05, 0.2], [-0.1, 1.0]]), np.array([[0.0], [0.2]])
NOISE, DT = 0.01, 0.5
rng = np.random.default_rng(0)


def run(policy, x, steps):
    """Return rows of time, the two states and the input, from the true process."""
    rows = []
    for k in range(steps):
        u = policy(x)
        rows.append([k * DT, *x, *u])
        x = A @ x + B @ u + rng.uniform(-NOISE, NOISE, 2)
    return np.array(rows)


recorded = run(lambda x: [rng.choice([-1, 1]) - 0.7 * x[1]], np.zeros(2), 60)
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "log.csv"
    np.savetxt(path, recorded, "%.5f", ",", header="time,level,flow,valve", comments="")
    log = cs.load_log(path, inputs="valve")

answer = cs.infer(log, noise=NOISE)
print(answer)
print(f"These data would bear noise up to {answer.largest_noise():.3f}.")

fig, (left, right) = figure(1, 2, size=(9, 3.8))
left.plot(recorded[:, 0], recorded[:, 1:3], ".-", label=["level", "flow"])
left.step(recorded[:, 0], recorded[:, 3], where="post", color="0.8", zorder=1, label="valve")
left.set(title="The log", xlabel="time", ylim=(-2, 2.4))
left.legend(ncols=3)
for label, K in (("inferred gain", answer.K), ("no feedback", 0 * answer.K)):
    rows = run(lambda x, K=K: -K @ x, np.array([1.0, 0.0]), 60)
    right.plot(rows[:, 0], rows[:, 1], label=label)
right.set(title="The true process", xlabel="time", ylabel="level")
right.legend()
plt.show()
