"""What can be said of each library plant without building it, and how to show it off."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ctrlsim import library
from ctrlsim._checks import Array
from ctrlsim.library.files import BIPS, WAKE, Published
from ctrlsim.plant import DescriptorPlant, Plant


@dataclass(frozen=True)
class Entry:
    """One plant of the library, with its default arguments.

    Attributes
    ----------
    name, summary : str
        Its function in the library, and one line about it.
    states, inputs : int
        Its size.
    horizon : float
        How long the open loop takes to show its instability after `disturbance`.
    kick : tuple of float
        The disturbance: a small plant's offset of the state, or a large one's pulse at the
        inputs, of length ``pulse``.
    file : Published or None
        The published file that it needs.
    """

    name: str
    summary: str
    states: int
    inputs: int
    horizon: float
    kick: tuple[float, ...]
    pulse: float = 0.0
    file: Published | None = None

    def build(self, dt: float | None = None, **parameters: object) -> Plant:
        """Return the plant, by default with its own sampling time."""
        return getattr(library, self.name)(**parameters, **({} if dt is None else {"dt": dt}))

    def disturbance(self, plant: Plant) -> Array:
        """Return a deviation to start from, as ``plant.x_ss + disturbance``. It is no query.

        Coming through the inputs, a large plant's keeps the constraints and suits any size.
        """
        if not isinstance(plant, DescriptorPlant):
            return np.array(self.kick)
        sampled, x = plant.with_dt(self.pulse / 10), plant.x_ss
        for _ in range(10):
            x = sampled(x, plant.u_ss + self.kick[: plant.n_inputs])
        # A last, short step lets the algebraic states forget the pulse.
        return plant.with_dt(self.pulse / 1000)(x, plant.u_ss) - plant.x_ss


# fmt: off
_ENTRIES = (
    Entry("heat_flow", "A plate that heats itself (COMPleib's HF2D5)",
          4489, 2, 20.0, (-1.0, -1.0), 1.0),
    Entry("power_network", "The Brazilian power network bips98_606, a DAE",
          7135, 4, 1000.0, (0.01, 0.01, 0.01, 0.01), 1.0, BIPS),
    Entry("tubular_reactor", "A reactor that oscillates (a reconstruction)",
          3998, 2, 40.0, (0.01, 0.002), 0.1),
    Entry("crystal_clusters", "Three clusters of a Toda lattice that repel (a reconstruction)",
          4000, 3, 15.0, (0.01, 0.0, -0.01), 0.1),
    Entry("cylinder_wake", "Flow past a cylinder at Re = 90, a DAE",
          6618, 6, 12.0, (0.0, 0.0, 0.0, 20.0, 20.0, 20.0), 0.025, WAKE),
    Entry("cylinder_wake_fem", "Flow past a cylinder at any resolution (generated)",
          5704, 6, 8.0, (0.0, 0.0, 0.0, 1.0, 1.0, 1.0), 0.025),
    Entry("swing_network", "A power network of any size with a growing swing (generated)",
          800, 4, 10.0, (0.005, 0.005, 0.005, 0.005), 0.1),
    Entry("cart_pole", "A pendulum upright on a cart", 4, 1, 5.0, (0.0, 0.05, 0.0, 0.0)),
    Entry("magnetic_levitation", "A ball below an electromagnet", 3, 1, 0.2, (1e-4, 0.0, 0.0)),
    Entry("lorenz", "Lorenz's chaotic convection", 3, 1, 40.0, (1.0, 1.0, 1.0)),
    Entry("stirred_tank", "A stirred tank with an exothermic reaction", 2, 1, 10.0, (0.0, 1.0)),
)
# fmt: on
CATALOGUE = {entry.name: entry for entry in _ENTRIES}
