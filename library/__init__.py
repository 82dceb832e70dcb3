"""Ready-made plants: five large benchmarks, two generated ones and four small classics."""

from ctrlsim.library.classics import cart_pole, lorenz, magnetic_levitation, stirred_tank
from ctrlsim.library.crystal import crystal_clusters
from ctrlsim.library.heat import heat_flow
from ctrlsim.library.power import power_network
from ctrlsim.library.reactor import tubular_reactor
from ctrlsim.library.swing import swing_network
from ctrlsim.library.wake import cylinder_wake
from ctrlsim.library.wake_fem import cylinder_wake_fem

__all__ = [
    "cart_pole",
    "crystal_clusters",
    "cylinder_wake",
    "cylinder_wake_fem",
    "heat_flow",
    "lorenz",
    "magnetic_levitation",
    "power_network",
    "stirred_tank",
    "swing_network",
    "tubular_reactor",
]
