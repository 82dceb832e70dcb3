"""The errors that ctrlsim raises."""

from typing import Any


class CtrlsimError(Exception):
    """The base of every error that ctrlsim raises on purpose."""


class InputError(CtrlsimError, ValueError):
    """An argument cannot be used, or poses a problem that has no answer."""


class WiringError(InputError):
    """A diagram's blocks, ports or wires do not fit together."""


class PlantError(InputError):
    """A plant failed, gave an unusable answer, or is not at rest at its steady state.

    Attributes
    ----------
    design : Design or None
        From `stabilize`: the best design until the failure, unchecked.
    point : OperatingPoint or None
        From `trim`: the point that came closest to rest.
    """

    design: Any = None
    point: Any = None


class FileError(InputError):
    """A file is missing, damaged, ambiguous or too large, or cannot be written."""


class SimulationError(CtrlsimError):
    """A run failed. ``result`` holds what was recorded up to the failure."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
