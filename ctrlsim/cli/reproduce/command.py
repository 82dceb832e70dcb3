"""``ctrlsim reproduce``: the paper's table and figures, from runs of our own."""

from __future__ import annotations

import argparse
import json
import math
import statistics
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ctrlsim import __version__
from ctrlsim._checks import as_count, suggest
from ctrlsim.cli.executors import add_executor_arguments, executor_from
from ctrlsim.cli.output import aside, emit, save_figure
from ctrlsim.cli.parsing import Commands
from ctrlsim.errors import FileError, InputError
from ctrlsim.io.atomic import atomic_write

if TYPE_CHECKING:
    from ctrlsim.cli.reproduce.experiments import Record

FORMAT = 1
_FULL = {"seeds": 10, "limit": 300, "steps": None}
_QUICK = {"seeds": 1, "limit": 30, "steps": 1200}


def add_parser(subparsers: Commands) -> None:
    """Register the subcommand."""
    summary = "reproduce the table and figures of Werner and Peherstorfer's paper"
    parser = subparsers.add_parser(
        "reproduce",
        help=summary,
        description=f"R{summary[1:]} (arXiv 2506.01816). An interrupted run resumes by itself.",
    )
    add = parser.add_argument
    add("plants", nargs="*", metavar="PLANT", help="which of the five benchmarks (default: all)")
    add("--out", default="reproduction", metavar="FOLDER", help="default: %(default)s")
    add("--quick", action="store_true", help="one seed, at most 30 queries, and short simulations")
    add("--seeds", type=int, metavar="N", help="use the seeds 0 to N - 1 (default: 10)")
    add("--table-only", action="store_true", help="leave out the simulations and their figures")
    add("--fresh", action="store_true", help="run again what the folder holds already")
    add_executor_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Run what is missing from the folder, and report on all of it."""
    from ctrlsim.cli.reproduce import figures
    from ctrlsim.cli.reproduce.experiments import perform
    from ctrlsim.engine import sweep

    settings: Record = dict(_QUICK if args.quick else _FULL)
    if args.seeds is not None:
        settings["seeds"] = as_count(args.seeds, "--seeds", 1)
    plants = _available(args.plants)
    folder = _Folder(Path(args.out), args.fresh)
    tasks = _tasks(plants, args.table_only, **settings)

    def keep(done: Any) -> None:
        task = done.parameters
        if done.error is not None:
            return
        if task["kind"] == "trial":
            folder.keep(task, done.value)
            return
        label = _label(task["benchmark"], task["plant"])
        if task["kind"] == "runs":
            draw = partial(figures.draw_runs, done.value, task["plant"], label, task["continuous"])
        else:
            draw = partial(figures.draw_convergence, done.value, label)
        save_figure(draw, folder.path / _figure_name(task))
        folder.keep(task, done.value["facts"])

    failures = []
    if missing := [task for task in tasks if not folder.has(task)]:
        with aside(args), executor_from(args) as executor:
            outcomes = sweep(perform, missing, executor=executor, on_run=keep)
        failures = [f"{_key(o.parameters)}: {o.error}" for o in outcomes if o.error is not None]

    finished = [(task, folder.results[_key(task)]) for task in tasks if folder.has(task)]
    rows = _rows(finished)
    table = _table(rows, settings["limit"])
    folder.write("table.md", table + "\n")
    save_figure(lambda: figures.draw_queries(rows, settings["limit"]), folder.path / "queries.png")
    drawn = {_figure_name(task): facts for task, facts in finished if task["kind"] != "trial"}
    data = {
        "folder": folder.path,
        **settings,
        "table": rows,
        "figures": drawn,
        "failures": failures,
    }
    lines = [table, "", *(f"Failed: {failure}" for failure in failures)]
    lines.append(f"{folder.path} holds the table and {', '.join(['queries.png', *drawn])}.")
    emit(args, data, "\n".join(lines))
    return 1 if failures else 0


class _Folder:
    """The results so far. Each is written as it comes, so that a run can resume."""

    def __init__(self, path: Path, fresh: bool) -> None:
        self.path, file = path, path / "results.json"
        self.results: Record = {}
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FileError(f"Cannot make the folder {path}: {error.strerror}.") from error
        if fresh or not file.exists():
            return
        advice = "Give --fresh to replace it, or another folder as --out."
        try:
            stored = json.loads(file.read_bytes())
            newer, self.results = stored["format"] > FORMAT, dict(stored["results"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise FileError(f"{file} is damaged, or not ours ({error!r}). {advice}") from error
        if newer:
            raise FileError(f"{file} has a newer format than this ctrlsim reads. {advice}")

    def has(self, task: Record) -> bool:
        stored = self.results.get(_key(task))
        if stored is None or task["kind"] == "trial":
            return stored is not None
        return (self.path / _figure_name(task)).exists()

    def keep(self, task: Record, result: Record) -> None:
        if task["kind"] == "runs":
            # The quick and the full simulation share one file, which only the newer describes.
            for settings in (_FULL, _QUICK):
                self.results.pop(_key({**task, "steps": settings["steps"]}), None)
        self.results[_key(task)] = result
        stored = {"format": FORMAT, "ctrlsim": __version__, "results": self.results}
        self.write("results.json", json.dumps(stored, indent=1) + "\n")

    def write(self, name: str, text: str) -> None:
        with atomic_write(self.path / name) as file:
            file.write(text.encode())


def _available(names: list[str]) -> dict[str, str]:
    """Return the library plant to use for each benchmark."""
    from ctrlsim.cli.reproduce.experiments import PAPER
    from ctrlsim.library.catalogue import CATALOGUE
    from ctrlsim.library.files import fetch

    for name in names:
        if name not in PAPER:
            raise InputError(f"The paper has no plant {name!r}. {suggest(name, PAPER)}")
    plants = {name: name for name in names or PAPER}
    for name in plants:
        try:
            if file := CATALOGUE[name].file:
                fetch(file)
        except FileError as error:
            plants[name] = str(PAPER[name].stand_in)
            instead = f"The generated {plants[name]} takes its place; it is not the paper's plant."
            warnings.warn(f"{error} {instead}", stacklevel=1)
    return plants


def _tasks(
    plants: dict[str, str], table_only: bool, seeds: int, limit: int, steps: int | None
) -> list[Record]:
    from ctrlsim.cli.reproduce.experiments import METHODS, PAPER

    tasks: list[Record] = []
    for benchmark, plant in plants.items():
        on = {"benchmark": benchmark, "plant": plant}
        if not table_only:
            tasks.append({"kind": "runs", **on, "continuous": False, "steps": steps})
            if PAPER[benchmark].samples:
                tasks.append({"kind": "runs", **on, "continuous": True, "steps": steps})
                tasks.append({"kind": "convergence", **on})
        for method in METHODS:
            trial = {"kind": "trial", **on, "method": method, "limit": limit}
            tasks += [{**trial, "seed": seed} for seed in range(seeds)]
    return tasks


def _key(task: Record) -> str:
    return " ".join(f"{name}={task[name]}" for name in sorted(task) if name != "benchmark")


def _figure_name(task: Record) -> str:
    suffix = "-convergence" if task["kind"] == "convergence" else "-continuous" * task["continuous"]
    return f"{task['plant']}{suffix}.png"


def _label(benchmark: str, plant: str) -> str:
    from ctrlsim.cli.reproduce.experiments import PAPER

    if plant != benchmark:
        return f"{plant} (generated stand-in)"
    return plant.replace("_", " ") + " (reconstruction)" * PAPER[benchmark].reconstruction


def _rows(finished: list[tuple[Record, Record]]) -> list[Record]:
    """Sum up the seeds of each plant and method."""
    from ctrlsim.cli.reproduce.experiments import PAPER

    groups: dict[tuple[str, str, str], list[Record]] = {}
    for task, result in finished:
        if task["kind"] == "trial":
            groups.setdefault((task["benchmark"], task["plant"], task["method"]), []).append(result)
    rows = []
    for (benchmark, plant, method), trials in groups.items():
        median = statistics.median(trial["needed"] or math.inf for trial in trials)
        own = [trial["at_paper_count"] for trial in trials]
        rows.append(
            {
                "benchmark": benchmark,
                "plant": plant,
                "label": _label(benchmark, plant),
                "method": method,
                "seeds": len(trials),
                "paper": PAPER[benchmark].queries[method],
                "stable_at_paper_count": None if None in own else sum(own),
                "stable_at_ici_count": sum(trial["at_ici_count"] for trial in trials),
                "median_needed": None if median == math.inf else median,
                "needed": [trial["needed"] for trial in trials],
            }
        )
    return rows


def _table(rows: list[Record], limit: int) -> str:
    """Return the table as Markdown, padded so that it also reads well in a terminal."""
    from ctrlsim.cli.reproduce.experiments import METHODS

    lines = [["plant", "method", "paper", "stable there", "at ICI's count", "median needed"]]
    for row in rows:
        own, seeds, median = row["stable_at_paper_count"], row["seeds"], row["median_needed"]
        lines.append(
            [
                row["label"] if row["method"] == "ici" else "",
                METHODS[row["method"]],
                str(row["paper"] or "> 300"),
                "not run" if own is None else f"{own} of {seeds}",
                f"{row['stable_at_ici_count']} of {seeds}",
                f"> {limit}" if median is None else f"{median:g}",
            ]
        )
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
