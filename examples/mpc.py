"""Model predictive control of a cart with a speed limit, beside LQR that is merely clipped."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import ctrlsim as cs
from ctrlsim import blocks
from ctrlsim.plot import figure

DT, Q, R = 0.1, [10, 1], 0.1
cart = ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0).sample(DT)
top = np.array([np.inf, 1.5])
mpc = blocks.MPC(cart, 30, Q, R, input_limits=(-1, 1), state_limits=(-top, top))
lqr = blocks.FeedbackGain(cs.lqr(cart, Q, R), lower=-1, upper=1)

fig, axes = figure(3, size=(8, 5.2), sharex=True)
for label, law, ports in (
    ("MPC", mpc, ("law.state", "law.y")),
    ("LQR, clipped", lqr, ("law", "law")),
):
    d = cs.Diagram()
    d.add("cart", blocks.PlantBlock(cart, x0=[-8, 0]))
    d.add("law", law)
    d.connect("cart.x", ports[0])
    d.connect(ports[1], "cart.u")
    result = cs.simulate(d, 16)
    print(f"{label}: the top speed is {result['cart.x'][1].max():.2f}.")
    for ax, values in zip(axes, [*result["cart.x"], result["cart.u"]], strict=True):
        ax.step(result.t, values, where="post", label=label)

axes[1].axhline(top[1], color="0.4", linestyle=":")
for ax, name in zip(axes, ["position", "speed, and its limit", "force"], strict=True):
    ax.set_ylabel(name)
axes[2].set_xlabel("time")
axes[0].legend()
plt.show()
