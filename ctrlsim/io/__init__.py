"""Files in and out: models, logs, FMUs and results."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ctrlsim.io.fmu.fmu_plant import load_fmu
    from ctrlsim.io.logs.log import Log, load_log
    from ctrlsim.io.models import load_model
    from ctrlsim.io.results import load_result

_HOMES = {
    "load_model": "models",
    "load_log": "logs.log",
    "Log": "logs.log",
    "load_fmu": "fmu.fmu_plant",
    "load_result": "results",
}
__all__ = ["Log", "load_fmu", "load_log", "load_model", "load_result"]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
