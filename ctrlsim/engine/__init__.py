"""The engine: it compiles a diagram into a flat program, and runs that."""

from ctrlsim.engine.result import Backend, Event, Result, Rewiring
from ctrlsim.engine.simulation import Simulation, simulate
from ctrlsim.engine.sweeps import Run, Sweep, sweep

__all__ = [
    "Backend",
    "Event",
    "Result",
    "Rewiring",
    "Run",
    "Simulation",
    "Sweep",
    "simulate",
    "sweep",
]
