"""The diagram that the command's figures simulate."""

from __future__ import annotations

from ctrlsim import blocks
from ctrlsim._checks import Array
from ctrlsim.diagram import Diagram
from ctrlsim.inference.law import Law
from ctrlsim.plant import Plant


def closed_loop(plant: Plant, K: Array | Law | None, start: Array) -> Diagram:
    """Return the blocks "plant" and "gain" in a loop. Without ``K`` the input stays at u_ss."""
    loop = Diagram()
    loop.add("plant", blocks.PlantBlock(plant, x0=start))
    loop.add("gain", blocks.Controller(K, x_ss=plant.x_ss, u_ss=plant.u_ss, from_state=True))
    loop.connect("plant.x", "gain", "plant.u")
    return loop
