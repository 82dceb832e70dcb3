"""``ctrlsim stabilize``: from a plant to a gain."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ctrlsim.cli.designs import OUT_HELP, deliver, status_of
from ctrlsim.cli.destinations import check_gain_file
from ctrlsim.cli.executors import add_executor_arguments, executor_from
from ctrlsim.cli.methods import add_method_arguments, settings_from
from ctrlsim.cli.output import aside, emit
from ctrlsim.cli.parsing import Commands
from ctrlsim.cli.targets import add_plant_arguments, plant_from
from ctrlsim.errors import CtrlsimError

if TYPE_CHECKING:
    from ctrlsim.inference import Design
    from ctrlsim.plant import Plant


def add_parser(subparsers: Commands) -> None:
    """Register the subcommand."""
    parser = subparsers.add_parser(
        "stabilize",
        usage="ctrlsim stabilize PLANT [--dt DT] [--out FILE] [--plot FILE] [options]",
        help="learn a stabilising gain from calls of a plant, and check it",
        description="Learn a state feedback u = u_ss - K (x - x_ss) from calls of a plant, "
        "and check that it stabilises.",
    )
    parser.add_argument("--out", metavar="FILE", help=OUT_HELP)
    parser.add_argument(
        "--plot",
        metavar="FILE",
        help="draw the open loop beside the closed loop (.png, .svg, .pdf); this calls the plant",
    )
    parser.add_argument(
        "--plot-steps", type=int, metavar="N", help="how many steps of each loop to draw"
    )
    parser.add_argument(
        "--journal",
        metavar="FILE",
        help="keep every answer in FILE; the same command then resumes where it stopped",
    )
    add_plant_arguments(parser)
    add_method_arguments(parser)
    add_executor_arguments(parser, "independent queries", default=1)


def run(args: argparse.Namespace) -> int:
    """Design, save, and then set the gain against the model if there is one."""
    from ctrlsim.cli import response
    from ctrlsim.inference import stabilize
    from ctrlsim.io.atomic import as_path
    from ctrlsim.plant.adapt import at_point_of

    check_gain_file(args)
    response.check_arguments(args)
    settings = settings_from(args)
    here = Path.cwd()  # A simulator may change the current folder.
    if args.journal is not None:
        settings["journal"] = here / as_path(args.journal)
    with aside(args):
        plant = plant_from(args)
        before = plant.queries
        with executor_from(args) as executor:
            if args.scheduler or args.workers > 1:
                settings["executor"] = executor
            with _counting(plant):
                design = stabilize(plant, **settings)
        stored = design.queries + design.check_queries - plant.queries + before
        with chdir(here):
            data, where = deliver(design, args.out)
        calls, plant = plant.queries - before, at_point_of(design, plant)
        worst, lines = _eigenvalues(plant, design)
        truth = _truth(worst, plant.dt)
        lines = [repr(plant).strip("<>"), str(design), *lines, where]
        data = {"plant": plant.name, **data, "calls": calls, **truth, "plot": None}
        if args.journal and stored > 0:
            lines.insert(1, f"Resumed from {args.journal}: this run made {data['calls']:,} calls.")
        status = 1 if truth["stable"] is False else status_of(design)
        if args.plot:
            try:
                figure = here / as_path(args.plot)
                calls = response.draw(plant, design, [*worst.values()], figure, args.plot_steps)
            except KeyboardInterrupt:  # An interrupted simulation is a CtrlsimError too.
                raise
            except CtrlsimError as error:
                # The gain cost queries, so its report is still printed.
                lines.append(f"The figure could not be drawn: {error}")
                status = status or 2
            else:
                lines.append(f"Figure written to {args.plot}, from {calls:,} further calls.")
                data["plot"] = args.plot
    emit(args, data, "\n".join(lines))
    return status


@contextmanager
def _counting(plant: Plant) -> Iterator[None]:
    """On a terminal, show the queries so far."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.live import Live

    def line() -> str:
        return f"Asking the plant: {plant.queries:,} queries so far"

    with Live(
        get_renderable=line,
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    ):
        yield


def _eigenvalues(plant: Plant, design: Design) -> tuple[dict[str, complex], list[str]]:
    """Find the least stable eigenvalues from the plant's own matrices, which cost no query."""
    worst: dict[str, complex] = {}
    gains = {"open_loop": None} | ({} if design.law is None else {"closed_loop": design})
    lines = []
    try:
        if plant.jacobian() is None:
            return worst, []
        from ctrlsim.analysis import poles

        for loop, K in gains.items():
            neutral = design.check.neutral if K is not None and design.check else 0
            values = poles(plant, K, k=1 + neutral)
            if len(values) <= neutral:
                continue
            value = worst[loop] = complex(values[-1])
            label = "before" if K is None else "after"
            verdict = "stable" if _is_stable(value, plant.dt) else "unstable"
            verdict += ", beside the neutral modes" if neutral else ""
            lines.append(f"  {label:8}{_eigenvalue(value, plant.dt)}  {verdict}")
    except CtrlsimError as error:
        lines.append(f"  not found: {error}")
    return worst, ["Least stable eigenvalue, from the model's matrices:", *lines]


def _truth(worst: dict[str, complex], dt: float) -> dict[str, object]:
    found = {k: {"real": z.real, "imag": abs(z.imag), "modulus": abs(z)} for k, z in worst.items()}
    stable = _is_stable(worst["closed_loop"], dt) if "closed_loop" in worst else None
    return {"open_loop": None, "closed_loop": None, **found, "stable": stable}


def _is_stable(value: complex, dt: float) -> bool:
    return abs(value) < 1 if dt else value.real < 0


def _eigenvalue(value: complex, dt: float) -> str:
    # Enough digits to show on which side of the boundary it lies.
    margin = abs(abs(value) - 1) if dt else abs(value.real)
    digits = 6 if margin > 1e-5 else 12
    text = f"{value.real:.{digits}f}"
    if abs(value.imag) > 1e-9 * abs(value):
        text += f" ± {abs(value.imag):.{digits}f}i"
        text += f" (modulus {abs(value):.{digits}f})" if dt else ""
    return text
