"""``ctrlsim compare``: a learned gain, or saved ones, beside LQR."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ctrlsim.cli.methods import add_method_arguments, settings_from
from ctrlsim.cli.output import aside, emit
from ctrlsim.cli.targets import add_plant_arguments, plant_from
from ctrlsim.cli.values import array_from
from ctrlsim.errors import InputError

if TYPE_CHECKING:
    from ctrlsim.plant import Plant

_FIGURES = (".png", ".svg", ".pdf", ".jpg")


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    """Add the subcommand and its flags."""
    parser = subparsers.add_parser(
        "compare",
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
    return parser


def run(args: argparse.Namespace) -> int:
    """Print the table. The status is 1 if one of the gains does not stabilise."""
    from ctrlsim._checks import as_number, as_vector
    from ctrlsim.analysis import compare
    from ctrlsim.analysis.table import FORMATS
    from ctrlsim.io.archive import suffix_of
    from ctrlsim.io.atomic import check_writable

    for path, formats, kind in ((args.out, FORMATS, "a table"), (args.plot, _FIGURES, "a figure")):
        if path is not None:
            suffix_of(path, formats, kind)
            check_writable(path)
    settings = settings_from(args)
    weights = {name: settings.pop(name, 1.0) for name in ("Q", "R")}
    x0 = array_from(args.x0, "--x0")
    if args.duration is not None:
        as_number(args.duration, "--duration", above=0)
    with aside(args):
        plant = plant_from(args)
        x0 = None if x0 is None else as_vector(x0, "--x0", plant.n_states)
        gains = _saved(args.gain, settings) if args.gain else _learned(plant, settings, weights)
        table = compare(plant, gains, **weights, x0=x0, duration=args.duration)

    lines = [repr(plant).strip("<>").split(" ", 1)[1].replace("'", "", 2), "", str(table)]
    if args.out is not None:
        table.save(args.out)
        lines.append(f"The table is in {args.out}.")
    if args.plot is not None:
        import matplotlib

        from ctrlsim.plot import style

        matplotlib.use("Agg")
        style.save(table.plot(), args.plot)
        lines.append(f"The figure is in {args.plot}.")
    emit(args, table.to_dict(), "\n".join(lines))
    return 0 if all(table[name].stable for name in gains) else 1


def _saved(paths: list[str], settings: dict[str, Any]) -> dict[str, Any]:
    from ctrlsim.inference import load_design

    for name in settings:
        raise InputError(f"The setting {name} is for learning a gain, but --gain loads one.")
    stems = [Path(path).stem for path in paths]
    distinct = len({*stems, "LQR", "open loop"}) == len(stems) + 2
    return dict(zip(stems if distinct else paths, map(load_design, paths), strict=True))


def _learned(plant: Plant, settings: dict[str, Any], weights: dict[str, Any]) -> dict[str, Any]:
    from ctrlsim.inference import stabilize

    method = settings.get("method", "auto")
    return {method: stabilize(plant, **settings, **(weights if method == "auto" else {}))}
