"""The flags that choose a method and its options."""

from __future__ import annotations

import argparse
import os
import re
from typing import Any

from ctrlsim.cli.values import array_from, assignment, file_and_variable, flag_of
from ctrlsim.errors import InputError

# Each is the argument of `stabilize` with the same name. A flag that is left out passes nothing.
_FLAGS: dict[str, dict[str, Any]] = {
    "method": {"help": "auto (the default), ici or continf"},
    "sensors": {
        "metavar": "WHICH",
        "help": "feed back sensors, not the state: a count to choose (4), 'outputs', a list of "
        "states by index or name (0,5 or 5,), or a file with the matrix C",
    },
    "ignore": {"metavar": "STATES", "help": "states that may go where they like, as in 0,5"},
    "trim": {
        "action": "store_const",
        "const": True,
        "help": "x_ss is only a guess: find the steady state first",
    },
    "scale": {"metavar": "VALUES", "help": "each state's typical size"},
    "input_limits": {
        "metavar": "RANGE",
        "help": "what the actuators can give, as -5,5, or for each as 0:1,-5:5; it shapes the "
        "gain and bounds the queries",
    },
    "max_queries": {"type": int, "metavar": "N", "help": "the most queries to learn from"},
    "max_check_queries": {"type": int, "metavar": "N", "help": "the most queries for the check"},
    "failure_probability": {
        "type": float,
        "metavar": "P",
        "help": "how probable it may be that an unstable loop is verified (default 0.001)",
    },
    "seed": {"type": int, "metavar": "N", "help": "the seed of every random choice (default 0)"},
    "decay_rate": {"type": float, "metavar": "RATE", "help": "the least decay per unit of time"},
    "Q": {"metavar": "VALUES", "help": "the state weight: a number, a diagonal, or a file"},
    "R": {"metavar": "VALUES", "help": "the input weight, likewise"},
    "max_input": {"metavar": "VALUES", "help": "how far a query's input may be from u_ss"},
    "max_distance": {"metavar": "VALUE", "help": "how far a query's state may be from x_ss"},
    "driven": {
        "action": "store_const",
        "const": True,
        "help": "the state cannot be set: every query continues one trajectory",
    },
    "adjoint": {"action": "store_const", "const": True, "help": "use the plant's adjoint too"},
    "trajectories": {"type": int, "metavar": "N", "help": "for continf: how many to run"},
}
_ARRAYS = ("Q", "R", "max_input", "max_distance", "scale")


def add_method_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `stabilize` as flags."""
    group = parser.add_argument_group("the method")
    for name, details in _FLAGS.items():
        group.add_argument(flag_of(name), **details)
    group.add_argument(
        "--no-verify", dest="verify", action="store_const", const=False, help="skip the check"
    )
    group.add_argument(
        "--option",
        type=assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other option of the method, as in --option route=lmi",
    )


def settings_from(args: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `stabilize` that the flags give."""
    given = {name: getattr(args, name) for name in (*_FLAGS, "verify")}
    given |= {name: array_from(args, name) for name in _ARRAYS}
    given |= {"sensors": _sensors(args), "ignore": _states(args.ignore)}
    given["input_limits"] = _limits(args)
    for name, _ in args.option:
        if name in ("plant", "x_ss", "u_ss", "dt", "weights", "journal", "executor", "progress"):
            raise InputError(f"{name} is not an option of a method. See --help for its flag.")
    return dict(args.option) | {name: value for name, value in given.items() if value is not None}


def _states(text: str | None) -> list[int | str] | None:
    """Return the indices or names in a list with commas."""
    if text is None:
        return None
    words = [word.strip() for word in text.split(",") if word.strip()]
    if words and re.fullmatch(r"\[.*\]", text):
        return _states(text[1:-1])
    return [int(word) if re.fullmatch(r"-?\d+", word) else word for word in words]


def _sensors(args: argparse.Namespace) -> object:
    text = args.sensors
    if text is None or text == "outputs":
        return text
    if re.fullmatch(r"-?\d+", text):
        return int(text)
    if os.path.isfile(os.path.expanduser(file_and_variable(text)[0])):
        import numpy as np

        from ctrlsim._checks import dense

        return np.atleast_2d(dense(array_from(args, "sensors")))
    if re.search(r"\.(mat|npy|npz|txt|csv)(:|$)", text):
        raise InputError(
            f"--sensors names the file {file_and_variable(text)[0]}, but there is none."
        )
    return _states(text)


def _limits(args: argparse.Namespace) -> tuple[object, ...] | None:
    """Read ``LOWER,UPPER``, a range ``LOWER:UPPER`` for each input, or a file of two rows."""
    if (text := args.input_limits) is None:
        return None
    try:
        rows = [tuple(map(float, part.split(":"))) for part in text.split(",")]
    except ValueError:
        rows = []
    if rows and all(len(row) == 2 for row in rows):
        return rows[0] if len(rows) == 1 else tuple(map(list, zip(*rows, strict=True)))
    limits = array_from(args, "input_limits")
    if isinstance(limits, float) or len(limits) != 2:
        raise InputError(
            "--input-limits takes LOWER,UPPER for all inputs, as in -5,5, or a range for each, as "
            "in 0:1,-5:5."
        )
    return tuple(limits)
