"""The values that flags take: numbers, lists, arrays in files, and NAME=VALUE."""

from __future__ import annotations

import argparse
import ast
import os
import re
from typing import Any

from ctrlsim.errors import InputError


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


def array_from(text: str | None, flag: str) -> Any:
    """Return the number or array that a flag gives: ``2``, ``1,0.5``, ``FILE`` or ``FILE:NAME``."""
    if text is None:
        return None
    import numpy as np

    from ctrlsim.io.arrays import read_array

    try:
        values = [float(word) for word in re.split(r"[,\s]+", text.strip("[] "))]
    except ValueError:
        pass
    else:
        return values[0] if len(values) == 1 else np.array(values)
    path, colon, name = text.rpartition(":")
    if os.path.exists(text) or not colon:
        path, name = text, ""
    if not os.path.exists(os.path.expanduser(path)):
        raise InputError(f"{flag} takes numbers, as in 1,0.5, or a file, but there is no {path}.")
    return read_array(path, name or None, flag.lstrip("-").replace("-", "_"))
