"""``ctrlsim list``: the plants of the library."""

from __future__ import annotations

import argparse
import inspect

from ctrlsim.cli.output import emit
from ctrlsim.cli.parsing import Commands


def add_parser(subparsers: Commands) -> None:
    """Register the subcommand."""
    summary = "list the plants of the library"
    parser = subparsers.add_parser("list", help=summary, description=f"{summary.capitalize()}.")
    parser.add_argument("--long", action="store_true", help="show what --set can change")


def run(args: argparse.Namespace) -> int:
    """Print each plant. None is built, so nothing is downloaded."""
    from ctrlsim import library
    from ctrlsim.library.catalogue import CATALOGUE

    plants = []
    lines = [f"{'name':20}{'states':>7}{'inputs':>8}{'dt':>8}"]
    for name, entry in CATALOGUE.items():
        parameters = inspect.signature(getattr(library, name)).parameters
        arguments = {key: parameter.default for key, parameter in parameters.items()}
        dt, file = arguments.pop("dt"), entry.file and entry.file.name
        sizes = {"states": entry.states, "inputs": entry.inputs, "dt": dt}
        plants.append(
            {"name": name, "summary": entry.summary, **sizes, "file": file, "arguments": arguments}
        )
        step = "auto" if dt is None else f"{dt:g}"
        summary = entry.summary + (" *" if file else "")
        lines.append(f"{name:20}{entry.states:7,}{entry.inputs:8}{step:>8}  {summary}")
        if args.long and arguments:
            lines.append("    " + " ".join(f"{key}={value!r}" for key, value in arguments.items()))
    lines += [
        "",
        "* needs a published file, which is downloaded on first use.",
        "Run one with: ctrlsim stabilize NAME [--dt DT] [--set ARGUMENT=VALUE]",
    ]
    emit(args, {"plants": plants}, "\n".join(lines))
    return 0
