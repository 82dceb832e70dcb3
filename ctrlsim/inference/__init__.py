"""Inference: gains from a plant's answers, and the check that they stabilise."""

from ctrlsim.inference.design import Check, Design
from ctrlsim.inference.learner import Learner
from ctrlsim.inference.recorded import infer
from ctrlsim.inference.stabilization import stabilize, verify
from ctrlsim.inference.storage import load_design

__all__ = ["Check", "Design", "Learner", "infer", "load_design", "stabilize", "verify"]
