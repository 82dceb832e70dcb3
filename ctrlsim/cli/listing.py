"""``ctrlsim list``: the plants of the library."""

from __future__ import annotations

import argparse
import inspect
from typing import Any

from ctrlsim.cli.output import emit
from ctrlsim.cli.targets import library_plants


def add_parser(subparsers: Any) -> None:
    """Register the subcommand."""
    summary = "list the plants of the library"
    subparsers.add_parser("list", help=summary, description=f"{summary.capitalize()}.")


def run(args: argparse.Namespace) -> int:
    """Print each plant with its arguments. None is built, so nothing is downloaded."""
    plants: list[dict[str, Any]] = []
    for name, function in library_plants().items():
        summary = (inspect.getdoc(function) or "").partition("\n")[0].replace("``", "")
        summary = summary.removeprefix("Return ").removeprefix("Build ")
        parameters = inspect.signature(function).parameters.values()
        plants.append(
            {
                "name": name,
                "summary": summary[:1].upper() + summary[1:],
                "arguments": {p.name: p.default for p in parameters if p.default is not p.empty},
            }
        )
    width = max(len(plant["name"]) for plant in plants) + 2
    lines = []
    for plant in plants:
        arguments = " ".join(f"{name}={value}" for name, value in plant["arguments"].items())
        lines += [f"{plant['name']:{width}}{plant['summary']}", f"{'':{width}}{arguments}"]
    hint = "\nRun one with `ctrlsim stabilize NAME`; change an argument with --set NAME=VALUE."
    emit(args, {"plants": plants}, "\n".join([*lines, hint]))
    return 0
