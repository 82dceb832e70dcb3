"""Functions that build a plant from the command's flags."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import TypeVar

from ctrlsim.errors import InputError

Built = TypeVar("Built")
POINT = ("x_ss", "u_ss", "weights")


def build(function: Callable[..., Built], arguments: Mapping[str, object], name: str) -> Built:
    """Call a function that builds a plant, after checking the names of its arguments."""
    from ctrlsim._checks import suggest

    parameters = inspect.signature(function).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for argument in arguments.keys() - parameters.keys():
            raise InputError(
                f"{name} has no argument {argument!r}. {suggest(argument, parameters)}"
            )
    return function(**arguments)


def is_builder(value: object) -> bool:
    """Tell ``build(n=10)`` from ``f(x, u)``, which needs two arguments."""
    if inspect.isclass(value):
        return True
    if not (inspect.isfunction(value) or inspect.ismethod(value)):
        return False
    parameters = inspect.signature(value).parameters.values()
    if [parameter.name for parameter in parameters][:2] == ["x", "u"]:
        return False
    places = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    variadic = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    return not variadic and sum(p.default is p.empty for p in places) < 2
