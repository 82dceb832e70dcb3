"""Inference: gains from a plant's answers, and the check that they stabilise."""

from ctrlsim.inference.design import Check, Design, Step
from ctrlsim.inference.learner import Learner
from ctrlsim.inference.recorded import Inference, infer
from ctrlsim.inference.recovery import Recovery
from ctrlsim.inference.session import Request
from ctrlsim.inference.stabilization import stabilize, verify
from ctrlsim.inference.storage import load_design

__all__ = [
    "Check",
    "Design",
    "Inference",
    "Learner",
    "Recovery",
    "Request",
    "Step",
    "infer",
    "load_design",
    "stabilize",
    "verify",
]
