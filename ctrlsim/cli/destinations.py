"""Try the files that a command will write, before any query is spent."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence

from ctrlsim.cli.values import file_and_variable
from ctrlsim.errors import FileError

FIGURES = (".png", ".svg", ".pdf", ".jpg")
# Every argument, of any subcommand, that can name a file which must survive.
_INPUTS = (
    *("plant", "logs", "journal", "query", "gain"),
    *("x_ss", "u_ss", "weights", "x0", "noise", "Q", "R", "max_input", "max_distance"),
)


def check_gain_file(args: argparse.Namespace) -> None:
    """Refuse an ``--out`` that cannot take a design."""
    from ctrlsim.inference.storage import check_destination

    if args.out is not None:
        check_destination(args.out)
        _spare_inputs(args, "out")


def check_file(args: argparse.Namespace, name: str, suffixes: Sequence[str], kind: str) -> None:
    """Refuse the argument ``name`` if it has a wrong ending, cannot be written, or is an input."""
    from ctrlsim.io.archive import suffix_of
    from ctrlsim.io.atomic import check_writable

    if (path := getattr(args, name)) is not None:
        suffix_of(path, suffixes, kind)
        _spare_inputs(args, name)
        check_writable(path.replace("{id}", "1") if name == "query" else path)


def _spare_inputs(args: argparse.Namespace, name: str) -> None:
    out = getattr(args, name)
    for other in _INPUTS:
        value = None if other == name else getattr(args, other, None)
        for text in [value] if isinstance(value, str) else value or []:
            if _real(out) in (_real(text), _real(file_and_variable(text)[0])):
                raise FileError(f"Writing {out} would overwrite an input. Choose another name.")


def _real(path: str) -> str:
    return os.path.realpath(os.path.expanduser(path))
