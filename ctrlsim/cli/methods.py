"""The flags that choose a method and its options."""

from __future__ import annotations

import argparse
from typing import Any

from ctrlsim.cli.values import array_from, assignment, flag_of
from ctrlsim.errors import InputError

# Each is the argument of `stabilize` with the same name. A flag that is left out passes nothing.
_FLAGS: dict[str, dict[str, Any]] = {
    "method": {"help": "auto (the default), ici or continf"},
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
_ARRAYS = ("Q", "R", "max_input", "max_distance")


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
    for name, _ in args.option:
        if name in ("plant", "x_ss", "u_ss", "dt", "weights", "journal", "executor", "progress"):
            raise InputError(f"{name} is not an option of a method. See --help for its flag.")
    return dict(args.option) | {name: value for name, value in given.items() if value is not None}
