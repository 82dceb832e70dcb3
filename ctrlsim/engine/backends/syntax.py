"""What the back ends that translate a kernel's text have in common."""

from __future__ import annotations

import ast
import math
import re

from ctrlsim.engine.compile.symbols import MATH, NUMPY

CONSTANTS = {"inf": math.inf, "nan": math.nan}
LIBM = {
    **{f"math_{name}": name for name in MATH},
    **{f"np_{name}": name.replace("arc", "a") for name in (*NUMPY, "trunc")},
    **{"np_power": "pow", "abs": "fabs"},
}
"""The functions that a kernel calls, by their names in C's library."""


def is_local(name: str) -> bool:
    """Tell whether a name's value ends with its function."""
    return re.fullmatch(r"_\w*|v\d+", name) is not None


def reachable(source: str, *entries: str) -> list[ast.FunctionDef]:
    """Return the functions that the entries need, each after those that it calls."""
    texts = {text[: text.index("(")]: f"def {text}" for text in f"\n{source}".split("\ndef ")[1:]}
    found: dict[str, ast.FunctionDef] = {}

    def visit(name: str) -> None:
        for called in re.findall(r"(\w+)\(\)(?!:)", re.sub(r"(?m)^ *['\"].*", "", texts[name])):
            if called not in found:
                visit(called)
        found[name] = ast.parse(texts[name]).body[0]  # type: ignore[assignment]

    for entry in entries:
        visit(entry)
    return list(found.values())
