"""The ``ctrlsim`` command. Each subcommand is a module with ``add_parser`` and ``run``."""

from __future__ import annotations

import argparse
import importlib
import json
import os
import sys
import traceback
import warnings
from collections.abc import Sequence

from ctrlsim import __version__
from ctrlsim.cli.parsing import Commands, Parser
from ctrlsim.errors import CtrlsimError, PlantError, SimulationError

_COMMANDS = {
    "stabilize": "stabilize",
    "infer": "infer",
    "compare": "compare",
    "ask": "ask",
    "tell": "tell",
    "export": "export",
    "reproduce": "reproduce.command",
    "list": "listing",
}
_EPILOG = """\
Start with:  ctrlsim stabilize heat_flow
Every command has its own --help.
Exit status: 0 success; 1 no trustworthy gain; 2 bad input or usage."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command.

    Parameters
    ----------
    argv : sequence of str, optional
        The words after ``ctrlsim``; by default the program's own.

    Returns
    -------
    int
        The exit status: 0 for success, 1 for no trustworthy gain, 2 for bad input.

    Examples
    --------
    >>> from ctrlsim import cli
    >>> status = cli.main(["stabilize", "cart_pole"])  # doctest: +ELLIPSIS
    Plant...verified...
    """
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        # Reports use signs such as ×, which not every terminal's encoding has.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _warn
            status = _run(words)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt as error:
        return _fail(words, error, "Interrupted.", 130)
    except CtrlsimError as error:
        return _fail(words, error, str(error), 1 if isinstance(error, SimulationError) else 2)
    except MemoryError as error:
        return _fail(words, error, f"There is not enough memory. {error}", 2)
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _run(words: list[str]) -> int:
    parser = Parser(
        prog="ctrlsim",
        description="Find a stabilising state feedback from a few calls of a simulator.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("-V", "--version", action="version", version=f"ctrlsim {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    if words and not words[0].startswith("-") and words[0] not in _COMMANDS:
        from ctrlsim._checks import suggest

        parser.error(f"There is no command {words[0]!r}. {suggest(words[0], _COMMANDS)}")
    if words[:1] not in (["-V"], ["--version"]):
        # Only the chosen subcommand is imported.
        for name in words[:1] if words and words[0] in _COMMANDS else _COMMANDS:
            _register(subparsers, name)
    if not words:
        parser.print_help(sys.stderr)
        return 2
    args = parser.parse_args(words)
    try:
        return args.run(args)
    except KeyboardInterrupt as error:
        if args.command == "reproduce" or getattr(args, "journal", None):
            error.add_note("What was finished is kept: the same command resumes from there.")
        elif args.command == "stabilize":
            error.add_note("With --journal FILE, an interrupted run can be resumed.")
        raise
    except PlantError as error:
        from ctrlsim.cli.scripts import note_line

        note_line(error)
        raise
    except SystemExit as error:
        # Its status, which may well be 0, must not pass for the command's.
        raise PlantError(f"The simulator ended the program, by exit({error.code!r}).") from error


def _register(subparsers: Commands, name: str) -> None:
    module = importlib.import_module(f"{__name__}.{_COMMANDS[name]}")
    module.add_parser(subparsers)
    parser = subparsers.choices[name]
    parser.allow_abbrev = False  # A new flag must not change what an old script means.
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--traceback", action="store_true", help="show where an error arose")
    parser.set_defaults(run=module.run)


def _warn(message: Warning | str, *where: object, **more: object) -> None:
    print(f"ctrlsim: warning: {message}", file=sys.stderr)


def _fail(words: list[str], error: BaseException, message: str, status: int) -> int:
    message = "\n".join([message, *getattr(error, "__notes__", ())])
    if "--traceback" in words:
        traceback.print_exception(error)
    print(f"ctrlsim: {message}", file=sys.stderr)
    if "--json" in words:
        print(json.dumps({"error": type(error).__name__, "message": message}))
    return status
