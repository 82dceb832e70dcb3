"""The plant that a command works on: a library name, a model file, an FMU or ``file.py:name``."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from ctrlsim.cli.builders import POINT, build
from ctrlsim.cli.values import array_from, assignment, flag_of
from ctrlsim.errors import InputError

if TYPE_CHECKING:
    from ctrlsim.plant import Plant

_MATRICES = ("A", "B", "E", "C", "D")
_FILE_FLAGS = (*_MATRICES, "discrete")
_FMU_LISTS = {
    "inputs": "the variables in u, with commas between",
    "outputs": "the variables in y",
    "states": "for co-simulation: the whole state; NAME=PARAMETER if a parameter sets its start",
}
_FMU_FLAGS = (*_FMU_LISTS, "interface")


def add_plant_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the plant, and the flags that say how to read it."""
    parser.add_argument(
        "plant",
        metavar="PLANT",
        help="a name from `ctrlsim list`; a model (.mat, .npz, or a folder of Matrix Market "
        "files); an .fmu; or FILE.py:NAME, which runs that file",
    )
    group = parser.add_argument_group("the plant")
    add_point_arguments(group)
    group.add_argument(
        "--set",
        type=assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an argument of the function that builds the plant, or a parameter of an FMU",
    )
    group = parser.add_argument_group("an FMU")
    for name, text in _FMU_LISTS.items():
        group.add_argument(f"--{name}", metavar="NAMES", help=text)
    group.add_argument("--interface", choices=("model-exchange", "co-simulation"))
    group = parser.add_argument_group(
        "a model file", "It holds E x' = A x + B u, y = C x + D u. Only A and B are needed."
    )
    for name in _MATRICES:
        leave = "; 'none' leaves it out" if name in "ECD" else ""
        group.add_argument(f"--{name}", metavar="NAME", help=f"the variable that is {name}{leave}")
    time = group.add_mutually_exclusive_group()
    for flag, value, text in (
        ("--discrete", True, "the matrices are sampled already: E x+ = A x + B u"),
        ("--continuous", False, "they are not, although the file has a Ts or dt"),
    ):
        time.add_argument(flag, dest="discrete", action="store_const", const=value, help=text)


def add_point_arguments(group: argparse._ArgumentGroup) -> None:
    """Add the flags for a sampling time and an operating point."""
    group.add_argument("--dt", type=float, help="the sampling time; 0 is continuous time")
    group.add_argument(
        "--x-ss",
        metavar="VALUES",
        help="the steady state: numbers, as in -1,0.5, or FILE, or FILE:VARIABLE",
    )
    group.add_argument("--u-ss", metavar="VALUES", help="the input that holds it")
    group.add_argument("--weights", metavar="VALUES", help="a weight a state; 0 if algebraic")


def point_from(args: argparse.Namespace) -> dict[str, Any]:
    """Return what the flags give of ``x_ss``, ``u_ss``, ``weights`` and ``dt``."""
    given = {name: array_from(args, name) for name in POINT}
    return {name: value for name, value in {**given, "dt": args.dt}.items() if value is not None}


def plant_from(args: argparse.Namespace) -> Plant:
    """Build the plant that the arguments name. It makes no query."""
    target = os.path.expanduser(args.plant)
    if not target.lower().endswith(".fmu"):
        _refuse(args, _FMU_FLAGS, "no FMU")
    if match := re.fullmatch(r"(.+\.py)(?::(.*))?", target, flags=re.IGNORECASE):
        from ctrlsim.cli.scripts import plant_in_script

        _refuse(args, _FILE_FLAGS, "a Python file")
        return plant_in_script(match[1], match[2], point_from(args), dict(args.set))
    if target.lower().endswith(".fmu"):
        from ctrlsim.io import load_fmu

        _refuse(args, _FILE_FLAGS, "an FMU")
        parameters = {"parameters": dict(args.set)} if args.set else {}
        given = {**point_from(args), **parameters, **_fmu_options(args)}
        return build(load_fmu, {"path": target, **given}, target)
    if not re.search(r"[./\\]", target) and not os.path.isfile(target):
        plants = _library_plants()
        name = target.lower().replace("-", "_")
        if name in plants:
            _refuse(args, (*_FILE_FLAGS, *POINT), "a plant of the library")
            return build(plants[name], {**point_from(args), **dict(args.set)}, name)
        if not os.path.isdir(target):
            from ctrlsim._checks import suggest

            stem, colon, member = target.partition(":")
            hint = suggest(name, plants)
            if os.path.isfile(f"{stem}.py"):
                hint = f"Did you mean {stem}.py{colon}{member}?"
            raise InputError(f"There is no plant or file {target!r}. {hint}")
    if target.lower().endswith((".csv", ".tsv")):
        raise InputError(
            f"{target} is a table, not a model. For a gain from recorded data, run: "
            f"ctrlsim infer {target} --inputs NAMES"
        )
    from ctrlsim.io import load_model

    _refuse(args, ("set", *POINT), "a model file, whose steady state is 0")
    return load_model(target, args.dt, **{name: getattr(args, name) for name in _FILE_FLAGS})


def _fmu_options(args: argparse.Namespace) -> dict[str, object]:
    options: dict[str, object] = {"interface": args.interface} if args.interface else {}
    for flag in _FMU_LISTS:
        if (text := getattr(args, flag)) is not None:
            # A comma inside brackets belongs to its name, as in a[1,2].
            names = [name.strip() for name in re.split(r",(?![^\[(]*[\])])", text)]
            pairs = [name.partition("=") for name in names]
            options[flag] = {a: b or a for a, _, b in pairs} if flag == "states" else names
    return options


def _library_plants() -> dict[str, Callable[..., Plant]]:
    from ctrlsim import library
    from ctrlsim.library.catalogue import CATALOGUE

    return {name: getattr(library, name) for name in CATALOGUE}


def _refuse(args: argparse.Namespace, names: Iterable[str], kind: str) -> None:
    for name in names:
        if getattr(args, name) not in (None, []):
            flag = "--continuous" if getattr(args, name) is False else flag_of(name)
            raise InputError(f"{flag} does not apply to {args.plant}, which is {kind}.")
