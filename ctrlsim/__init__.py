"""A block-diagram simulator that stabilises large simulators from few calls."""

from importlib import import_module as _import_module
from os import path as _path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ctrlsim import blocks as blocks
    from ctrlsim import library as library
    from ctrlsim.analysis import compare as compare
    from ctrlsim.analysis import linearize as linearize
    from ctrlsim.analysis import lqr as lqr
    from ctrlsim.analysis import poles as poles
    from ctrlsim.analysis import trim as trim
    from ctrlsim.analysis.linear.control_system import to_control as to_control
    from ctrlsim.analysis.linear.frequency import frequency_response as frequency_response
    from ctrlsim.deploy import export as export
    from ctrlsim.diagram import Block as Block
    from ctrlsim.diagram import Change as Change
    from ctrlsim.diagram import Connect as Connect
    from ctrlsim.diagram import Diagram as Diagram
    from ctrlsim.diagram import Disconnect as Disconnect
    from ctrlsim.diagram import Matrices as Matrices
    from ctrlsim.diagram import ResetState as ResetState
    from ctrlsim.diagram import SetParameter as SetParameter
    from ctrlsim.diagram import Subsystem as Subsystem
    from ctrlsim.engine import Result as Result
    from ctrlsim.engine import Simulation as Simulation
    from ctrlsim.engine import simulate as simulate
    from ctrlsim.engine import sweep as sweep
    from ctrlsim.errors import CtrlsimError as CtrlsimError
    from ctrlsim.errors import FileError as FileError
    from ctrlsim.errors import InputError as InputError
    from ctrlsim.errors import PlantError as PlantError
    from ctrlsim.errors import SimulationError as SimulationError
    from ctrlsim.errors import WiringError as WiringError
    from ctrlsim.inference import Check as Check
    from ctrlsim.inference import Design as Design
    from ctrlsim.inference import Learner as Learner
    from ctrlsim.inference import infer as infer
    from ctrlsim.inference import load_design as load_design
    from ctrlsim.inference import stabilize as stabilize
    from ctrlsim.inference import verify as verify
    from ctrlsim.io import load_fmu as load_fmu
    from ctrlsim.io import load_log as load_log
    from ctrlsim.io import load_model as load_model
    from ctrlsim.io import load_result as load_result
    from ctrlsim.plant import DescriptorPlant as DescriptorPlant
    from ctrlsim.plant import Plant as Plant

__version__ = "0.1.0"

# A checkout without symbolic links, as on Windows, has `blocks` and `library` only beside this
# folder.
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
    "inference": ("stabilize", "verify", "infer", "load_design", "Design", "Check", "Learner"),
    "analysis": (
        "trim",
        "linearize",
        "poles",
        "lqr",
        "compare",
        "to_control",
        "frequency_response",
    ),
    "deploy": ("export",),
    "io": ("load_model", "load_log", "load_fmu", "load_result"),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> object:
    if name in ("blocks", "library"):
        return _import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}.{_hint(name)}")
    globals()[name] = getattr(_import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return globals()[name]


def _hint(name: str) -> str:
    if name.startswith("_"):
        return ""
    from difflib import get_close_matches

    for home in ("blocks", "library"):
        if name in _import_module(f"{__name__}.{home}").__all__:
            return f" Did you mean {home}.{name}?"
    return "".join(f" Did you mean {near}?" for near in get_close_matches(name, __all__, 1))


def __dir__() -> list[str]:
    return [*__all__, "blocks", "library"]
