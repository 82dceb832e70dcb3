"""The model-based side: steady states, linearisations, eigenvalues, LQR and comparisons."""

from ctrlsim.analysis.eigenvalues import poles
from ctrlsim.analysis.linear import Linearization
from ctrlsim.analysis.linearization import linearize

__all__ = ["Linearization", "linearize", "poles"]
