"""Blocks and diagrams: structure only. Running them is the engine's job."""

from ctrlsim.diagram.block import Block, Matrices, Signal
from ctrlsim.diagram.diagram import Diagram, Port, Subsystem
from ctrlsim.diagram.edits import Change, Connect, Disconnect, Edit, ResetState, SetParameter

__all__ = [
    "Block",
    "Change",
    "Connect",
    "Diagram",
    "Disconnect",
    "Edit",
    "Matrices",
    "Port",
    "ResetState",
    "SetParameter",
    "Signal",
    "Subsystem",
]
