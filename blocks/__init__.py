"""The block set. Each family is imported on first use."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ctrlsim._checks import suggest as _suggest

if _TYPE_CHECKING:
    from ctrlsim.blocks.arithmetic import Function, Gain, Product, Sum
    from ctrlsim.blocks.delays import Delay, Sampler, UnitDelay, VariableDelay
    from ctrlsim.blocks.designer import ICIDesigner
    from ctrlsim.blocks.equations import ODE, DifferenceEquation
    from ctrlsim.blocks.estimators import KalmanFilter, Observer
    from ctrlsim.blocks.extended import ExtendedKalmanFilter
    from ctrlsim.blocks.feedback import Controller, FeedbackGain
    from ctrlsim.blocks.filters import Derivative, LeadLag, LowPass, MovingAverage, Notch
    from ctrlsim.blocks.fmu import FMU
    from ctrlsim.blocks.integrator import Integrator
    from ctrlsim.blocks.linear import StateSpace, TransferFunction, ZeroPoleGain
    from ctrlsim.blocks.logic import Compare, Counter, Logic
    from ctrlsim.blocks.machine import StateMachine
    from ctrlsim.blocks.mechanical import Backlash, CoulombFriction, StickSlip
    from ctrlsim.blocks.monitors import Crossing, Stop
    from ctrlsim.blocks.mpc import MPC
    from ctrlsim.blocks.noise import PRBS, Noise
    from ctrlsim.blocks.nonlinear import DeadZone, Quantizer, RateLimit, Relay, Saturation
    from ctrlsim.blocks.pid import PID
    from ctrlsim.blocks.plant import PlantBlock
    from ctrlsim.blocks.pwm import PWM
    from ctrlsim.blocks.routing import Demux, Mux, Select, Switch
    from ctrlsim.blocks.sources import Chirp, Clock, Constant, Ramp, Samples, Sine, Step
    from ctrlsim.blocks.tables import GainSchedule, Lookup, Lookup2D
    from ctrlsim.blocks.waves import Pulse, Sawtooth, Square, Triangle

_FAMILIES = {
    "arithmetic": ("Function", "Gain", "Product", "Sum"),
    "delays": ("Delay", "Sampler", "UnitDelay", "VariableDelay"),
    "designer": ("ICIDesigner",),
    "equations": ("ODE", "DifferenceEquation"),
    "estimators": ("KalmanFilter", "Observer"),
    "extended": ("ExtendedKalmanFilter",),
    "feedback": ("Controller", "FeedbackGain"),
    "filters": ("Derivative", "LeadLag", "LowPass", "MovingAverage", "Notch"),
    "fmu": ("FMU",),
    "integrator": ("Integrator",),
    "linear": ("StateSpace", "TransferFunction", "ZeroPoleGain"),
    "logic": ("Compare", "Counter", "Logic"),
    "machine": ("StateMachine",),
    "mechanical": ("Backlash", "CoulombFriction", "StickSlip"),
    "monitors": ("Crossing", "Stop"),
    "mpc": ("MPC",),
    "noise": ("PRBS", "Noise"),
    "nonlinear": ("DeadZone", "Quantizer", "RateLimit", "Relay", "Saturation"),
    "pid": ("PID",),
    "plant": ("PlantBlock",),
    "pwm": ("PWM",),
    "routing": ("Demux", "Mux", "Select", "Switch"),
    "sources": ("Chirp", "Clock", "Constant", "Ramp", "Samples", "Sine", "Step"),
    "tables": ("GainSchedule", "Lookup", "Lookup2D"),
    "waves": ("Pulse", "Sawtooth", "Square", "Triangle"),
}
_FAMILY_OF = {name: family for family, names in _FAMILIES.items() for name in names}
__all__ = [
    "FMU",
    "MPC",
    "ODE",
    "PID",
    "PRBS",
    "PWM",
    "Backlash",
    "Chirp",
    "Clock",
    "Compare",
    "Constant",
    "Controller",
    "CoulombFriction",
    "Counter",
    "Crossing",
    "DeadZone",
    "Delay",
    "Demux",
    "Derivative",
    "DifferenceEquation",
    "ExtendedKalmanFilter",
    "FeedbackGain",
    "Function",
    "Gain",
    "GainSchedule",
    "ICIDesigner",
    "Integrator",
    "KalmanFilter",
    "LeadLag",
    "Logic",
    "Lookup",
    "Lookup2D",
    "LowPass",
    "MovingAverage",
    "Mux",
    "Noise",
    "Notch",
    "Observer",
    "PlantBlock",
    "Product",
    "Pulse",
    "Quantizer",
    "Ramp",
    "RateLimit",
    "Relay",
    "Sampler",
    "Samples",
    "Saturation",
    "Sawtooth",
    "Select",
    "Sine",
    "Square",
    "StateMachine",
    "StateSpace",
    "Step",
    "StickSlip",
    "Stop",
    "Sum",
    "Switch",
    "TransferFunction",
    "Triangle",
    "UnitDelay",
    "VariableDelay",
    "ZeroPoleGain",
]


def __getattr__(name: str) -> object:
    if name not in _FAMILY_OF:
        advice = "Every signal is recorded: see result.plot()." if name == "Scope" else None
        raise AttributeError(f"There is no block {name!r}. {advice or _suggest(name, __all__)}")
    globals()[name] = getattr(_import_module(f"{__name__}.{_FAMILY_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
