"""A block-diagram simulator that stabilises large simulators from a few dozen calls."""

from importlib import import_module as _import_module
from os import path as _path
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

# In a checkout, `blocks` and `library` lie beside this folder; a wheel has them inside it.
_checkout = _path.dirname(__path__[0])
if not _path.isdir(_path.join(__path__[0], "blocks")):
    __path__.append(_checkout)

# Each name is imported on first use, so that a script pays only for what it needs.
_HOMES = {
    "errors": (
        "CtrlsimError",
        "InputError",
        "WiringError",
        "PlantError",
        "SimulationError",
        "FileError",
    ),
    "plant": ("Plant", "DescriptorPlant"),
    "diagram": (
        "Block",
        "Matrices",
        "Diagram",
        "Subsystem",
        "Change",
        "Connect",
        "Disconnect",
        "SetParameter",
        "ResetState",
    ),
    "engine": ("simulate", "Simulation", "Result", "sweep"),
    "inference": ("stabilize", "verify", "infer", "load_design", "Design", "Learner"),
    "analysis": ("trim", "linearize", "poles", "lqr", "compare"),
    "io": ("load_model", "load_log", "load_fmu", "load_result"),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> object:
    if name in ("blocks", "library"):
        return _import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "blocks", "library"]
