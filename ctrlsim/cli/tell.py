"""``ctrlsim tell``: store an outside simulator's answer in the journal."""

from __future__ import annotations

import argparse
import zlib
from typing import TYPE_CHECKING

from ctrlsim.cli.ask import PATIENCE
from ctrlsim.cli.output import emit
from ctrlsim.cli.parsing import Commands
from ctrlsim.errors import FileError, InputError

if TYPE_CHECKING:
    from ctrlsim.inference.protocol.journal import Journal


def add_parser(subparsers: Commands) -> None:
    """Register the subcommand."""
    summary = "store the answer to a query of `ctrlsim ask`"
    parser = subparsers.add_parser("tell", help=summary, description=f"{summary.capitalize()}.")
    parser.add_argument("journal", metavar="JOURNAL", help="the file that `ctrlsim ask` made")
    parser.add_argument(
        "answer",
        nargs="?",
        metavar="ANSWER",
        help="a text file of numbers, a .npy file, or a .json, .mat or .npz file with y",
    )
    parser.add_argument(
        "--id", type=int, metavar="N", help="the query, if several are open and ANSWER has no id"
    )
    parser.add_argument(
        "--failed",
        action="store_true",
        help="in place of ANSWER: the simulator failed at this query, so ask for a shorter step",
    )
    parser.add_argument(
        "--replace", action="store_true", help="correct the answer that query N was given before"
    )


def run(args: argparse.Namespace) -> int:
    """Check the answer and store it. A refused answer leaves its query open."""
    from ctrlsim.inference.protocol.journal import Journal
    from ctrlsim.inference.protocol.session import Sample
    from ctrlsim.io.atomic import as_path
    from ctrlsim.io.exchange import read_answer
    from ctrlsim.plant.base import checked_answer

    if not as_path(args.journal).exists():
        raise FileError(f"There is no journal {args.journal}. Begin one with `ctrlsim ask`.")
    if args.failed == (args.answer is not None):
        raise InputError("Give the file with the answer, or else --failed.")
    if args.failed:
        return _store_failure(args)
    raw, labels = read_answer(args.answer)
    if args.id is not None and labels.setdefault("id", args.id) != args.id:
        raise InputError(f"{args.answer} answers query {labels['id']}, but --id is {args.id}.")
    with Journal(args.journal, patience=PATIENCE) as journal:
        number = _query_meant(journal, labels.get("id"), args.replace)
        request = journal.request(journal.asked[number])
        size = request.x.size + (request.u.size if request.kind == "adjoint" else 0)
        y = checked_answer(raw, size, f"query {number} in {args.answer}")
        stamp = [as_path(args.answer).stat().st_mtime_ns, zlib.crc32(y.tobytes())]
        stale = [old["id"] for old in journal.answers if old.fields.get("stamp") == stamp]
        if stale and "id" not in labels:
            raise FileError(
                f"{args.answer} has not changed since it answered query {stale[-1]}. Did the "
                f"simulator fail? If it does answer query {number} too, add --id {number}."
            )
        sample = Sample(request.x, request.u, y, labels.get("calls", 1))
        index = journal.asked[number]["index"]
        journal.keep(index, request, sample, id=number, stamp=stamp, replaces=args.replace)
        data = {"id": number, "answers": len(journal.answers), "open": list(journal.unanswered)}
    emit(args, data, f"Answer to query {number} stored in {args.journal}.")
    return 0


def _store_failure(args: argparse.Namespace) -> int:
    from ctrlsim.inference.protocol.journal import Journal
    from ctrlsim.inference.protocol.session import Sample

    with Journal(args.journal, patience=PATIENCE) as journal:
        number = _query_meant(journal, args.id, args.replace)
        asked = journal.asked[number]
        if not asked.fields.get("optional"):
            raise InputError(
                f"The method cannot do without query {number}, so it stays open. Check the "
                "simulator and the steady state."
            )
        request = journal.request(asked)
        failure = Sample(request.x, request.u, None, 1)  # type: ignore[arg-type]
        journal.keep(asked["index"], request, failure, id=number, replaces=args.replace)
        data = {"id": number, "answers": len(journal.answers), "open": list(journal.unanswered)}
    emit(args, data, f"The failure of query {number} is stored in {args.journal}.")
    return 0


def _query_meant(journal: Journal, number: int | None, replace: bool) -> int:
    waiting = list(journal.unanswered)
    listed = ", ".join(map(str, waiting)) or "none"
    if number is None:
        if replace or len(waiting) > 1:
            raise InputError(f"Say with --id which query this answers. Open queries: {listed}.")
        if not waiting:
            raise InputError(f"{journal.path} has no open query. Call `ctrlsim ask` first.")
        return waiting[0]
    if number not in journal.asked:
        raise InputError(f"{journal.path} has no query {number}. Open queries: {listed}.")
    if not replace and any(old.fields.get("id") == number for old in journal.answers):
        raise InputError(f"Query {number} has its answer already. To correct it, add --replace.")
    return number
