"""``ctrlsim export``: write a diagram from a Python file as C or as an FMU."""

from __future__ import annotations

import argparse
from pathlib import Path

from ctrlsim.cli.output import aside, emit
from ctrlsim.cli.parsing import Commands
from ctrlsim.cli.values import assignment


def add_parser(subparsers: Commands) -> None:
    """Register the subcommand."""
    summary = "write a diagram as C99 or as an FMU"
    parser = subparsers.add_parser("export", help=summary, description=f"W{summary[1:]}.")
    parser.add_argument(
        "diagram",
        metavar="FILE.py:NAME",
        help="a Diagram, or a function that builds one; by default `diagram`. This runs the file",
    )
    parser.add_argument("out", metavar="OUT", help="a .c file, which gets its .h, or an .fmu")
    parser.add_argument("--inputs", metavar="PORTS", default="", help="with commas between")
    parser.add_argument("--outputs", metavar="PORTS", required=True, help="likewise")
    parser.add_argument("--real", choices=("double", "float"), default="double", help="for C")
    parser.add_argument("--fmi", type=int, choices=(2, 3), default=3, help="for an FMU")
    parser.add_argument(
        "--set",
        type=assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an argument of the function that builds the diagram",
    )


def run(args: argparse.Namespace) -> int:
    """Build the diagram, and write it."""
    from ctrlsim.cli.scripts import diagram_in_script
    from ctrlsim.deploy import export

    file, colon, name = args.diagram.partition(".py:")
    out = Path(args.out).expanduser().absolute()  # The file may change the current folder.
    ports = [
        [p.strip() for p in text.split(",") if p.strip()] for text in (args.inputs, args.outputs)
    ]
    with aside(args):
        diagram = diagram_in_script(file + colon[:3], name or "diagram", dict(args.set))
        export(diagram, out, *ports, real=args.real, fmi=args.fmi)
    header = " and its header" * (out.suffix.lower() == ".c")
    emit(args, {"out": args.out}, f"Written to {args.out}{header}.")
    return 0
