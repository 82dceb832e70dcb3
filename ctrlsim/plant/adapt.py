"""Accept python-control's systems wherever a plant is expected."""

from __future__ import annotations

from typing import Any

from ctrlsim.errors import InputError
from ctrlsim.plant.base import Plant


def as_plant(system: Any) -> Plant:
    """Return ``system`` as a `Plant`."""
    if isinstance(system, Plant):
        return system
    raise InputError(f"Expected a Plant, not {type(system).__name__}.")
