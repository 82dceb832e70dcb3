"""The short formulas of a state chart, such as ``speed > 20 and time > 0.5``, as nested tuples."""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ctrlsim._checks import suggest
from ctrlsim.diagram import Signal
from ctrlsim.errors import InputError

Formula: TypeAlias = tuple
"""An operator, and then its operands. A leaf is ``("number", value)`` or ``("name", index)``."""

_OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.And: "and", ast.Or: "or"},
    **{ast.Gt: ">", ast.GtE: ">=", ast.Lt: "<", ast.LtE: "<=", ast.Eq: "==", ast.NotEq: "!="},
}
_FUNCTIONS = {"abs": 1, "min": 2, "max": 2}
_COMPARISONS = (">", ">=", "<", "<=", "==", "!=")


def parsed(text: str | float, names: Sequence[str], constants: Mapping[str, float]) -> Formula:
    """Return a formula in ``names``. Nothing in the text is executed."""

    def read(node: ast.expr) -> Formula:
        match node:
            case ast.Constant(value=int() | float() as number):
                return "number", float(number)
            case ast.Name(id=name) if name in names:
                return "name", names.index(name)
            case ast.Name(id=name) if name in constants:
                return "number", constants[name]
            case ast.Name(id=name):
                raise InputError(f"{text!r} uses {name!r}. {suggest(name, [*names, *constants])}")
            case ast.UnaryOp(op=ast.Not()):
                return "not", read(node.operand)
            case ast.UnaryOp(op=ast.USub()):
                return "-", ("number", 0.0), read(node.operand)
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], read(node.left), read(node.right)
            case ast.BoolOp(op=op):
                return _chained(_OPERATORS[type(op)], [read(part) for part in node.values])
            case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
                sides = [read(part) for part in (node.left, *node.comparators)]
                links = zip(ops, sides, sides[1:], strict=False)
                return _chained("and", [(_OPERATORS[type(op)], a, b) for op, a, b in links])
            case ast.Call(func=ast.Name(id=name), keywords=[]) if _FUNCTIONS.get(name) == len(
                node.args
            ):
                return name, *map(read, node.args)
        raise InputError(
            f"{text!r} has {ast.unparse(node)!r}. A formula may use numbers, names, + - * /, "
            "comparisons, and, or, not, abs, min and max. Wire in anything else by a Function."
        )

    try:
        return read(ast.parse(str(text).strip(), mode="eval").body)
    except SyntaxError as error:
        raise InputError(f"{text!r} is no formula: {error.msg}.") from None


def _chained(operator: str, parts: list[Formula]) -> Formula:
    return parts[0] if len(parts) == 1 else (operator, parts[0], _chained(operator, parts[1:]))


def names_in(formula: Formula) -> set[int]:
    """Return the indices of the names that a formula reads."""
    if formula[0] in ("name", "number"):
        return {formula[1]} if formula[0] == "name" else set()
    return set().union(*map(names_in, formula[1:]))


def value(formula: Formula, values: Sequence[float]) -> Signal:
    """Return a formula's value. True is 1, and a number is true while it is above 0."""
    kind = formula[0]
    if kind in ("number", "name"):
        return formula[1] if kind == "number" else values[formula[1]]
    a = value(formula[1], values)
    if kind in ("not", "abs"):
        return 1.0 * (a <= 0) if kind == "not" else abs(a)
    b = value(formula[2], values)
    if kind in ("and", "or"):
        return 1.0 * ((min(a, b) if kind == "and" else max(a, b)) > 0)
    if kind in (">", "<="):
        return 1.0 * (a > b if kind == ">" else a <= b)
    if kind in ("<", ">="):
        return 1.0 * (a < b if kind == "<" else a >= b)
    if kind in ("==", "!="):
        return 1.0 * (a == b if kind == "==" else a != b)
    if kind in ("min", "max"):
        return min(a, b) if kind == "min" else max(a, b)
    return a + b if kind == "+" else a - b if kind == "-" else a * b if kind == "*" else a / b


def margin(formula: Formula, values: Sequence[float]) -> Signal:
    """Return what rises through 0, without a jump, as a condition becomes true."""
    kind = formula[0]
    if kind == "not":
        inner = margin(formula[1], values)
        return np.where(inner == 0, 1.0 - value(formula[1], values), -inner)
    if kind in ("and", "or"):
        a, b = margin(formula[1], values), margin(formula[2], values)
        return min(a, b) if kind == "and" else max(a, b)
    if kind not in _COMPARISONS:
        return value(formula, values)
    excess = value(formula[1], values) - value(formula[2], values)
    if kind in ("==", "!="):
        return value(formula, values) - 0.5
    # Between held signals, >= can be true at a margin of exactly 0 for good.
    return np.where(excess == 0, value(formula, values), excess if kind[0] == ">" else -excess)
