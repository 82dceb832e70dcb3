"""Your own simulator: any function that takes a state and an input, and returns the next state.

This one is a spectral code for a flame front (the Kuramoto–Sivashinsky equation), which is chaotic.
It has no matrices and no Jacobian. Twelve local actuators learn to flatten the front.
"""

import matplotlib.pyplot as plt
import numpy as np

import ctrlsim as cs
from ctrlsim.plot import figure

POINTS, LENGTH, DT = 256, 32.0, 0.1
position = np.linspace(0, LENGTH, POINTS, endpoint=False)
wavenumber = 2 * np.pi * np.fft.rfftfreq(POINTS, LENGTH / POINTS)
growth = np.exp(DT * (wavenumber**2 - wavenumber**4))
places = np.linspace(0, LENGTH, 12, endpoint=False)
actuators = np.exp(40 * (np.cos(2 * np.pi * (position[:, None] - places) / LENGTH) - 1))


def step(x, u):
    spectrum = np.fft.rfft(x + DT * actuators @ u) - 0.5j * DT * wavenumber * np.fft.rfft(x**2)
    return np.fft.irfft(growth * spectrum)


plant = cs.Plant(step, x_ss=np.zeros(POINTS), u_ss=np.zeros(len(places)), dt=DT)
design = cs.stabilize(plant, Q=1, R=100)
print(design)

# The gain is a plain matrix, so your own loop can use it.
states = [0.5 * np.random.default_rng(0).standard_normal(POINTS)]
for k in range(1500):
    u = -design.K @ states[-1] if k >= 1100 else design.u_ss
    states.append(step(states[-1], u))

fig, ax = figure(size=(8, 3.8))
extent = (0, 1500 * DT, 0, LENGTH)
image = ax.imshow(
    np.transpose(states), "RdBu_r", clim=(-3, 3), origin="lower", aspect="auto", extent=extent
)
fig.colorbar(image, label="slope of the front", pad=0.02)
ax.axvline(1100 * DT, color="black", linestyle="--")
ax.set(
    xlabel="time", ylabel="position", title=f"Chaos, and then a gain from {design.queries} queries"
)
ax.grid(False)
plt.show()
