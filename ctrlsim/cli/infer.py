"""``ctrlsim infer``: from logs to a gain."""

from __future__ import annotations

import argparse
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ctrlsim.cli.designs import OUT_HELP
from ctrlsim.cli.destinations import FIGURES, check_file, check_gain_file
from ctrlsim.cli.output import emit, save_figure
from ctrlsim.cli.parsing import Commands
from ctrlsim.cli.values import array_from, flag_of
from ctrlsim.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

# Each is the argument of `load_log` with the same name.
_SIGNALS: dict[str, dict[str, Any]] = {
    "inputs": {"metavar": "NAMES", "help": "the inputs, as in u1,u2 or 'u*'"},
    "states": {"metavar": "NAMES", "help": "the states (default: the other numeric columns)"},
    "time": {"metavar": "NAME", "help": "the time, if it is not recognised; 'none' ignores it"},
    "dt": {"type": float, "help": "the sampling time of a log without time"},
    "resample": {
        "action": "store_true",
        "help": "interpolate uneven times, gaps and empty cells, at --dt or the usual step",
    },
    "trajectory": {"metavar": "NAME", "help": "the column that tells trajectories apart"},
    "next_states": {
        "metavar": "NAMES",
        "help": "each sample's own next state, or with --dt 0 its derivative",
    },
}
_LAYOUT: dict[str, dict[str, Any]] = {
    "samples": {"choices": ("rows", "columns"), "help": "how samples lie in a matrix"},
    "delimiter": {"metavar": "SIGN", "help": "what parts the cells: one sign, tab or space"},
    "decimal": {"metavar": "SIGN", "help": "the decimal mark: . or ,"},
    "header": {"type": int, "metavar": "LINE", "help": "the line with the names; 0 if none"},
    "encoding": {"help": "the text's encoding, such as cp1251"},
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook"},
}


def add_parser(subparsers: Commands) -> None:
    """Register the subcommand."""
    parser = subparsers.add_parser(
        "infer",
        usage="ctrlsim infer LOG [LOG ...] --inputs NAMES [--out FILE] [options]",
        help="find a gain from recorded data, or say what to measure next",
        description="Decide whether recorded data are enough to stabilise a plant. If they are, "
        "find the gain; if not, say what to measure next.",
    )
    parser.add_argument(
        "logs", metavar="LOG", nargs="+", help="CSV, .xlsx, .lvm, .mat, .npz, or a journal"
    )
    parser.add_argument("--out", metavar="FILE", help=OUT_HELP)
    parser.add_argument("--plot", metavar="FILE", help="draw the log beside the fitted model")
    for title, flags in (("the signals", _SIGNALS), ("where the file is ambiguous", _LAYOUT)):
        group = parser.add_argument_group(title)
        for name, details in flags.items():
            group.add_argument(flag_of(name), **details)
    group = parser.add_argument_group("the inference")
    group.add_argument(
        "--x-ss",
        metavar="VALUES",
        help="the steady state: numbers, a file, or 'estimate' (default: 0, or an estimate if "
        "the data have an offset)",
    )
    group.add_argument("--u-ss", metavar="VALUES", help="the input that holds it")
    group.add_argument(
        "--noise", metavar="VALUES", help="a bound on each step's error: one, or one a state"
    )
    group.add_argument(
        "--largest-noise", action="store_true", help="report the largest bound that the data bear"
    )
    group.add_argument(
        "--subspace",
        action=argparse.BooleanOptionalAction,
        help="judge the data over only the dimensions that they span (default: for many states)",
    )
    group.add_argument(
        "--confidence",
        type=float,
        default=0.99,
        help="without --noise: how sure the gain must be (default 0.99)",
    )
    group.add_argument("--route", choices=("riccati", "lmi"), default="riccati", help="the solver")


def run(args: argparse.Namespace) -> int:
    """Read the logs, say how they were read, and infer. Only an informative log's gain is saved."""
    from ctrlsim.inference.data.recorded import infer
    from ctrlsim.io import load_log

    check_gain_file(args)
    check_file(args, "plot", FIGURES, "a figure")
    log = load_log(args.logs, **{name: getattr(args, name) for name in (*_SIGNALS, *_LAYOUT)})
    if not log.inputs:
        raise InputError(f"Name the inputs with --inputs. The signals are: {_listed(log.states)}.")
    x_ss = args.x_ss if args.x_ss == "estimate" else array_from(args, "x_ss")
    u_ss = array_from(args, "u_ss")
    found = infer(
        log.X,
        log.U,
        log.Y,
        1.0 if log.dt is None else log.dt,
        x_ss=log.x_ss if x_ss is None else x_ss,
        u_ss=log.u_ss if u_ss is None else u_ss,
        noise=array_from(args, "noise"),
        subspace=args.subspace,
        route=args.route,
        confidence=args.confidence,
    )
    found = dataclasses.replace(found, _names=(log.states, log.inputs))
    lines = [
        repr(log).strip("<>"),
        f"  states   {_listed(log.states)}",
        f"  inputs   {_listed(log.inputs)}",
        *([f"  ignored  {_listed(log.ignored)}"] if log.ignored else []),
        *(["  There is no time, so dt is 1. Give it with --dt."] if log.dt is None else []),
        str(found),
    ]
    largest = found.largest_noise() if args.largest_noise else None
    if largest is not None:
        lines.append(f"Largest noise that the data bear: {_numbers(largest)}")
    if found.K is not None and found.K.size <= 100:
        name = "K" if found.informative else "The candidate K"
        lines += [
            f"{name}, for u = u_ss - K (x - x_ss):",
            *(f"  {_numbers(row)}" for row in found.K),
        ]
        if found.x_ss.any() or found.u_ss.any():
            lines += [f"x_ss  {_numbers(found.x_ss)}", f"u_ss  {_numbers(found.u_ss)}"]
    out = args.out if found.informative else None
    if out:
        found.save(out)
        lines.append(f"Gain written to {out}.")
    elif args.out:
        lines.append(f"There is no gain to trust, so {args.out} was not written.")
    if args.plot:
        save_figure(found.plot, args.plot)
        lines.append(f"Figure written to {args.plot}.")
    figures = ("informative", "reason", "advice", "K", "x_ss", "u_ss", "dt", "samples", "dimension")
    data = {
        **{name: getattr(log, name) for name in ("states", "inputs", "ignored")},
        "trajectories": len(log.starts),
        **{name: getattr(found, name) for name in (*figures, "noise", "confidence")},
        "largest_noise": largest,
        "out": out,
    }
    emit(args, data, "\n".join(lines))
    return 0 if found.informative else 1


def _listed(names: Sequence[str]) -> str:
    shown = names if len(names) <= 12 else [*names[:9], "...", names[-1]]
    return ", ".join(f'"{name}"' if "," in name else name for name in shown)


def _numbers(values: ArrayLike) -> str:
    import numpy as np

    return "  ".join(f"{value:.6g}" for value in np.ravel(values))
