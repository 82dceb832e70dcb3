"""Plants: systems that are known by their answers to counted queries."""

from ctrlsim.plant.adapt import as_plant
from ctrlsim.plant.base import Jacobian, Plant
from ctrlsim.plant.descriptor import DescriptorPlant

__all__ = ["DescriptorPlant", "Jacobian", "Plant", "as_plant"]
