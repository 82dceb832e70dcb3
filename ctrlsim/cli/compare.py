"""``ctrlsim compare``: a learned gain, or saved ones, beside LQR."""

from __future__ import annotations

import argparse
from contextlib import chdir
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ctrlsim.cli.destinations import FIGURES, check_file
from ctrlsim.cli.methods import add_method_arguments, settings_from
from ctrlsim.cli.output import aside, emit, save_figure
from ctrlsim.cli.parsing import Commands
from ctrlsim.cli.targets import add_plant_arguments, plant_from
from ctrlsim.cli.values import array_from
from ctrlsim.errors import InputError

if TYPE_CHECKING:
    from ctrlsim.inference import Design
    from ctrlsim.plant import Plant


def add_parser(subparsers: Commands) -> None:
    """Register the subcommand."""
    parser = subparsers.add_parser(
        "compare",
        usage="ctrlsim compare PLANT [--gain FILE] [--out FILE] [--plot FILE] [options]",
        help="set a gain beside LQR",
        description="Learn a gain, or load saved ones, and set them beside the open loop and LQR: "
        "stability, cost, peak input, disk margin, queries, and a run of the nonlinear plant. "
        "--Q and --R (1 by default) weigh the cost of every gain, and the default method learns "
        "for them.",
    )
    add_plant_arguments(parser)
    group = parser.add_argument_group("the comparison")
    group.add_argument(
        "--gain",
        action="append",
        default=[],
        metavar="FILE",
        help="a design saved by `ctrlsim stabilize --out`, in place of a new one; repeatable",
    )
    group.add_argument("--x0", metavar="VALUES", help="where the nonlinear runs start")
    group.add_argument("--duration", type=float, help="how long they last")
    group.add_argument("--out", metavar="FILE", help="write the table to a .csv or .json file")
    group.add_argument("--plot", metavar="FILE", help="draw the eigenvalues and the runs")
    add_method_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Print the table. The status is 1 if one of the gains does not stabilise."""
    from ctrlsim._checks import as_number, as_vector
    from ctrlsim.analysis import compare
    from ctrlsim.analysis.comparison.summary import FORMATS

    check_file(args, "out", FORMATS, "a table")
    check_file(args, "plot", FIGURES, "a figure")
    settings = settings_from(args)
    weights = {name: settings.pop(name, 1.0) for name in ("Q", "R")}
    x0 = array_from(args, "x0")
    if args.duration is not None:
        as_number(args.duration, "--duration", above=0)
    saved = _saved(args.gain, settings) if args.gain else None
    here = Path.cwd()  # A simulator may change the current folder.
    with aside(args):
        plant = plant_from(args)
        x0 = None if x0 is None else as_vector(x0, "--x0", plant.n_states)
        gains = saved or _learned(plant, settings, weights)
        table = compare(plant, gains, **weights, x0=x0, duration=args.duration)

    lines = [repr(plant).strip("<>"), "", str(table)]
    with chdir(here):
        if args.out is not None:
            table.save(args.out)
            lines.append(f"Table written to {args.out}.")
        if args.plot is not None:
            save_figure(table.plot, args.plot)
            lines.append(f"Figure written to {args.plot}.")
    emit(args, table.to_dict(), "\n".join(lines))
    return 0 if all(table[name].stable for name in gains) else 1


def _saved(paths: list[str], settings: dict[str, object]) -> dict[str, Design]:
    from ctrlsim.inference import load_design

    for name in settings:
        raise InputError(f"The setting {name} is for learning a gain, but --gain loads one.")
    stems = [Path(path).stem for path in paths]
    distinct = len({*stems, "LQR", "open loop"}) == len(stems) + 2
    return dict(zip(stems if distinct else paths, map(load_design, paths), strict=True))


def _learned(
    plant: Plant, settings: dict[str, Any], weights: dict[str, object]
) -> dict[str, Design]:
    from ctrlsim.inference import stabilize

    method = settings.get("method", "auto")
    if method == "auto":
        settings = {**settings, **weights}
    return {method: stabilize(plant, **settings)}
