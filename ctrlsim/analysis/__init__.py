"""The model-based side: steady states, linearisations, eigenvalues, LQR and comparisons."""

from ctrlsim.analysis.comparison import compare
from ctrlsim.analysis.eigenvalues import poles
from ctrlsim.analysis.linear import Linearization
from ctrlsim.analysis.linearization import linearize
from ctrlsim.analysis.problem import Regulator
from ctrlsim.analysis.regulator import lqr
from ctrlsim.analysis.table import Comparison, Row

__all__ = [
    "Comparison",
    "Linearization",
    "Regulator",
    "Row",
    "compare",
    "linearize",
    "lqr",
    "poles",
]
