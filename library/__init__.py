"""Ready-made plants: five large benchmarks, two generated ones and a few classics."""

from ctrlsim.library.crystal import crystal_clusters
from ctrlsim.library.heat import heat_flow
from ctrlsim.library.power import power_network
from ctrlsim.library.reactor import tubular_reactor
from ctrlsim.library.wake import cylinder_wake

__all__ = ["crystal_clusters", "cylinder_wake", "heat_flow", "power_network", "tubular_reactor"]
