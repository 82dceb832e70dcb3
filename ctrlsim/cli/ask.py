"""``ctrlsim ask``: write the next query for a simulator that Python cannot call."""

from __future__ import annotations

import argparse
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ctrlsim.cli.designs import OUT_HELP, deliver, status_of
from ctrlsim.cli.destinations import check_file, check_gain_file
from ctrlsim.cli.methods import add_method_arguments, settings_from
from ctrlsim.cli.output import emit
from ctrlsim.cli.parsing import Commands
from ctrlsim.cli.targets import add_point_arguments, point_from
from ctrlsim.cli.values import flags_of
from ctrlsim.errors import FileError, InputError

if TYPE_CHECKING:
    from ctrlsim.inference import Learner
    from ctrlsim.inference.protocol.journal import Journal
    from ctrlsim.inference.protocol.session import Request

PATIENCE = 120.0
"""Jobs that end together take turns at the journal, and wait this many seconds for theirs."""

_EPILOG = """\
The first call gives --x-ss, --u-ss and --dt; later calls may leave them out. In a shell:

  while ctrlsim ask run.journal query.txt --x-ss x_ss.txt --u-ss 0 --dt 0.1 --out gain.npz &&
        [ -e query.txt ]
  do
      ./simulator < query.txt > answer.txt && ctrlsim tell run.journal answer.txt || break
  done"""


@dataclass(frozen=True)
class _Query:
    id: int
    file: str
    kind: str
    duration: float | None


def add_parser(subparsers: Commands) -> None:
    """Register the subcommand."""
    parser = subparsers.add_parser(
        "ask",
        usage="ctrlsim ask JOURNAL QUERY [--x-ss VALUES --u-ss VALUES --dt DT] [options]",
        help="write the next query for an outside simulator, or report the finished design",
        description="Write the next query for an outside simulator. When none is left, remove\n"
        "the query file and report the design.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "journal", metavar="JOURNAL", help="the run's file; the first call makes it"
    )
    parser.add_argument(
        "query",
        metavar="QUERY",
        help="where the query goes: .txt (x, then u, a number a line), .json, .mat or .npz. With "
        "{id} in the name, all queries that can run side by side are written",
    )
    parser.add_argument("--out", metavar="FILE", help=f"at the end, {OUT_HELP}")
    add_point_arguments(parser.add_argument_group("the plant"))
    add_method_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Replay the journal, and hand out what is open."""
    from ctrlsim.inference.protocol.journal import Journal
    from ctrlsim.io.atomic import as_path
    from ctrlsim.io.exchange import QUERY_SUFFIXES

    check_gain_file(args)
    check_file(args, "query", QUERY_SUFFIXES, "a query")
    given = point_from(args) | settings_from(args)
    if not as_path(args.journal).exists():
        _learner(given, args.journal)  # Bad flags must not leave an empty journal behind.
    with Journal(args.journal, patience=PATIENCE) as journal:
        settings = (journal.settings() or {}) | given
        learner = _learner(settings, args.journal)
        journal.begin(learner)
        waiting = list(journal.replay(learner))
        handed = waiting if "{id}" in args.query else waiting[:1]
        continuous = not settings["dt"]
        queries = [_hand_out(journal, *one, args.query, continuous) for one in handed]
        answers = len(journal.answers)
    if queries:
        lines = [f"Query {q.id} written to {q.file}.{_task(q)}" for q in queries]
        emit(args, {"finished": False, "answers": answers, "open": queries}, "\n".join(lines))
        return 0
    design = learner.design()
    data, where = deliver(design, args.out)
    try:
        as_path(args.query).unlink(missing_ok=True)
    except OSError as error:
        raise FileError(f"Cannot remove {args.query}: {error.strerror}.") from error
    emit(args, {"finished": True, "answers": answers, "open": [], **data}, f"{design}\n{where}")
    return status_of(design)


def _learner(settings: dict[str, Any], journal: str) -> Learner:
    from ctrlsim.inference import Learner

    if missing := [name for name in ("x_ss", "u_ss", "dt") if name not in settings]:
        raise InputError(f"{journal} is a new journal, so this call needs {flags_of(missing)}.")
    return Learner(**settings)


def _hand_out(
    journal: Journal, index: int, request: Request, pattern: str, continuous: bool
) -> _Query:
    from ctrlsim.io.exchange import write_query

    number = journal.hand_out(index, request)
    # As stored, which may differ from the request by rounding on another machine.
    request = journal.request(journal.asked[number])
    path = os.path.expanduser(pattern.replace("{id}", str(number)))
    duration = request.duration if continuous else None
    write_query(path, number, request.kind, request.x, request.u, duration)
    return _Query(number, path, request.kind, duration)


def _task(query: _Query) -> str:
    if query.kind == "adjoint":
        return " It asks for A' x, followed by B' x."
    if query.kind == "step":
        return f" It asks for one linearly implicit Euler step of {query.duration:g}."
    if query.duration is None:
        return ""
    run = f"the state after {query.duration:g} with u held"
    return f" It asks for {run if query.kind == 'run' else 'the derivative'}."
