"""Inference: gains from a plant's answers, and the check that they stabilise."""

from importlib import import_module

from ctrlsim.inference.design import Design
from ctrlsim.inference.learner import Learner
from ctrlsim.inference.stabilization import stabilize, verify

__all__ = ["Design", "Learner", "stabilize", "verify"]


def __getattr__(name):
    homes = {"infer": "recorded", "load_design": "storage"}
    if name not in homes:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{homes[name]}"), name)
