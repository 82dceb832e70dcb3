"""The values that flags take: numbers, lists, arrays in files, and NAME=VALUE."""

from __future__ import annotations

import argparse
import ast
import os
import re
from collections.abc import Iterable
from typing import Any

from ctrlsim.errors import InputError


def flag_of(name: str) -> str:
    """Return the flag for an argument: ``--x-ss`` for ``x_ss``."""
    return "--" + name.replace("_", "-")


def flags_of(names: Iterable[str]) -> str:
    """List the flags for several arguments."""
    return ", ".join(map(flag_of, names))


def assignment(text: str) -> tuple[str, Any]:
    """Parse ``NAME=VALUE``. The value is a Python literal, or else text; nothing is executed."""
    name, equals, value = text.partition("=")
    name = name.strip().replace("-", "_")
    if not equals or not name.isidentifier():
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    words = {"true": True, "false": False, "none": None}
    try:
        return name, words[value.lower()] if value.lower() in words else ast.literal_eval(value)
    except (ValueError, SyntaxError, TypeError):
        return name, value


def array_from(args: argparse.Namespace, name: str) -> Any:
    """Return the number or array that a flag gives: ``2``, ``1,0.5``, ``FILE`` or ``FILE:NAME``."""
    if (text := getattr(args, name)) is None:
        return None
    import numpy as np

    from ctrlsim.io.arrays import read_array

    try:
        values = [float(word) for word in re.split(r"[,\s]+", text.strip("[] "))]
    except ValueError:
        pass
    else:
        return values[0] if len(values) == 1 else np.array(values)
    path, variable = file_and_variable(text)
    if not os.path.exists(os.path.expanduser(path)):
        raise InputError(
            f"{flag_of(name)} takes numbers, as in 1,0.5, or a file, but there is no {path}."
        )
    return read_array(path, variable or None, name)


def file_and_variable(text: str) -> tuple[str, str]:
    """Split ``FILE:NAME``. The name is empty if there is none."""
    path, colon, variable = text.rpartition(":")
    return (path, variable) if colon and not os.path.exists(text) else (text, "")
