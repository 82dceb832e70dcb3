"""Inference: gains from a plant's answers, and the check that they stabilise."""

from ctrlsim.inference.data.recorded import Inference, infer
from ctrlsim.inference.design import Design, load_design
from ctrlsim.inference.findings import Check, Step
from ctrlsim.inference.protocol.learner import Learner
from ctrlsim.inference.protocol.session import Request
from ctrlsim.inference.recovery import Recovery
from ctrlsim.inference.stabilization import stabilize, verify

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
