"""The model-based side: steady states, linearisations, eigenvalues, LQR and comparisons."""

from importlib import import_module

from ctrlsim.analysis.comparison.comparing import compare
from ctrlsim.analysis.comparison.summary import Comparison, Row
from ctrlsim.analysis.linear.linear_model import Linearization
from ctrlsim.analysis.linear.linearization import linearize
from ctrlsim.analysis.lq.problem import Regulator
from ctrlsim.analysis.lq.regulator import lqr
from ctrlsim.analysis.point import OperatingPoint
from ctrlsim.analysis.spectrum.eigenvalues import poles
from ctrlsim.analysis.trimming import trim

__all__ = [
    "Comparison",
    "Linearization",
    "OperatingPoint",
    "Regulator",
    "Row",
    "compare",
    "frequency_response",
    "linearize",
    "lqr",
    "poles",
    "to_control",
    "trim",
]


def __getattr__(name: str) -> object:
    # Only diagrams need the engine, so the poles of a plant do not wait for its import.
    homes = {"to_control": "control_system", "frequency_response": "frequency"}
    if name not in homes:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.linear.{homes[name]}"), name)
