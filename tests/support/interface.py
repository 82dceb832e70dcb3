"""Describe the public interface, and say where it no longer honours an earlier description.

``python tests/support/interface.py > tests/release/interface-COMMIT.json`` pins a release.
"""

import argparse
import dataclasses
import inspect
import json
import pkgutil
import re
import runpy
import sys
from pathlib import Path
from unittest import mock

from ctrlsim import cli

PROTOCOLS = ("call", "getitem", "contains", "iter", "len", "enter", "exit", "array")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
HOOKS = Path(__file__).parents[2] / "docs" / "hooks.py"
listed_names = runpy.run_path(str(HOOKS))["listed_names"]


def spelled(default):
    return re.sub(r" at 0x\w+", "", repr(default))


def parameters(function):
    """Return each parameter as "name KIND default"; a required one has no default."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        f"{p.name} {p.kind.name}" + ("" if p.default is p.empty else f" {spelled(p.default)}")
        for p in found
    ]


def is_ours(thing):
    return str(getattr(thing, "__module__", "")).startswith("ctrlsim")


def describe(name):
    """Return {qualified name: parameters} for a public name and its public members."""
    thing = pkgutil.resolve_name(name)
    found = {name: parameters(thing) if is_ours(thing) else []}
    if not (inspect.isclass(thing) and is_ours(thing)):
        return found
    for base in thing.__mro__[1:-1]:
        if not base.__name__.startswith("_") and (not is_ours(base) or issubclass(base, Exception)):
            found[f"{name} is a {base.__name__}"] = []
    fields = [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    members = [member for base in thing.__mro__ if is_ours(base) for member in vars(base)]
    for member in [*fields, *members]:
        if not member.startswith("_") or member.strip("_") in PROTOCOLS:
            value = inspect.getattr_static(thing, member, None)
            if type(value).__module__.startswith("ctrlsim") and hasattr(value, "__get__"):
                value = getattr(thing, member)
            found[f"{name}.{member}"] = parameters(value) if inspect.isfunction(value) else []
    return found


def commands():
    """Return {"command flag": how it is parsed} for the command line."""
    with mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as shown:
        cli.main([])
    found, waiting = {}, [shown.call_args.args[0]]
    for parser in waiting:
        positions = iter(range(99))
        for action in parser._actions:
            if isinstance(action, argparse._SubParsersAction):
                waiting += action.choices.values()
                continue
            for flag in action.option_strings or [f"argument {next(positions)}"]:
                found[f"{parser.prog} {flag}"] = {
                    "nargs": action.nargs,
                    "required": action.required,
                    "default": spelled(action.default),
                    "choices": action.choices and sorted(map(str, action.choices)),
                }
    return found


def broken_calls(old, new):
    """Return the ways in which a call that fits the parameters ``old`` fails on ``new``."""
    old, new = ([(*text.split(" ", 2), None)[:3] for text in side] for side in (old, new))
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    faults = []
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            if kind not in [other for _, other, _ in new]:
                faults.append(f"*{name} is gone")
        elif name not in now:
            faults.append(f"{name} is gone")
        elif kind in POSITIONAL and now[name][:2] not in [(place, kind), (place, POSITIONAL[1])]:
            faults.append(f"{name} has moved")
        elif default is not None and now[name][2] != default:
            faults.append(f"{name} has another default")
    known = {name for name, _, _ in old}
    return faults + [
        f"{name} is required"
        for name, kind, default in new
        if name not in known and default is None and not kind.startswith("VAR_")
    ]


def broken_flag(old, new):
    """Return whether a command line that used the flag ``old`` may fail, or mean another thing."""
    fewer_choices = new["choices"] and not set(old["choices"] or [None]) <= set(new["choices"])
    made_optional = old["required"] and (old["nargs"], new["nargs"]) == (None, "?")
    same = old["default"] == new["default"] and (old["nargs"] == new["nargs"] or made_optional)
    return bool(fewer_choices or not same or new["required"] > old["required"])


if __name__ == "__main__":
    reference = Path(cli.__file__).parents[2] / "docs" / "reference.md"
    names = {}
    for listed in listed_names(reference.read_text("utf-8")):
        names |= describe(listed)
    rows = [
        f'"{title}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        + "\n}"
        for title, part in (("names", names), ("flags", commands()))
    ]
    sys.stdout.write("{" + ",\n".join(rows) + "}\n")
