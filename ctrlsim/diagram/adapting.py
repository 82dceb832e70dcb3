"""What becomes of a thing that is added to a diagram, and is not a block."""

from __future__ import annotations

from ctrlsim.diagram.block import Block
from ctrlsim.errors import WiringError


def adapted(name: str, thing: object) -> Block:
    """Return a python-control system as a block, and say of anything else how to wrap it."""
    if any(kind.__module__.startswith("control.") for kind in type(thing).__mro__):
        from ctrlsim.diagram.systems import system_block

        return system_block(thing)
    if isinstance(thing, type):
        advice = f"Make an instance of it: {thing.__name__}(...)."
    elif hasattr(thing, "wires"):
        advice = "Wrap it: Subsystem(diagram, inputs, outputs)."
    elif hasattr(thing, "x_ss"):
        advice = "Wrap it: blocks.PlantBlock(plant)."
    elif callable(thing):
        advice = "Wrap it: blocks.Function(f)."
    else:
        advice = "Give a Block or a python-control system."
    shown = text if len(text := repr(thing)) <= 60 else f"this {type(thing).__name__}"
    raise WiringError(f"cannot add {name!r}: {shown} is not a block. {advice}")
