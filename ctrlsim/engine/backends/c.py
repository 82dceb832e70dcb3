"""A kernel as C99. All that lasts is in one struct, which each function gets as ``s``."""

from __future__ import annotations

import ast
import math
import re
import textwrap
from collections.abc import Container, Iterator, Mapping

from ctrlsim.engine.backends.syntax import CONSTANTS, LIBM, is_local, reachable
from ctrlsim.io.c99 import comment

_SIGNS: dict[type[ast.AST], str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.BitAnd: "&&",
    ast.BitOr: "||",
}
_SIGNS |= {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_SIGNS |= {ast.And: "&&", ast.Or: "||"}
_FLOAT_RANGE = 1.2e-38, 3.4e38
_HELPERS = {
    "modulo": """\
/* The remainder with the sign of b. */
static double modulo(double a, double b)
{
    const double rest = fmod(a, b);
    return rest * b < 0.0 ? rest + b : rest;
}
""",
    "search": """\
/* How many of the points are at most u. */
static int search(const double *points, int high, double u)
{
    int low = 0;
    while (low < high) {
        const int middle = (low + high) / 2;
        if (u < points[middle]) {
            high = middle;
        } else {
            low = middle + 1;
        }
    }
    return low;
}
""",
    "within": """\
/* An index that not even a NaN leads out of its table. */
static int within(double index, int size)
{
    return index >= 0.0 && index < size ? (int)index : 0;
}
""",
}


class Translation:
    """The C of a kernel's ``entries``.

    ``renamed`` has better names for some of the numbers. Those in ``floats`` are of single
    precision, and so is each statement that uses no others.

    Attributes
    ----------
    fields : dict
        The struct's members, by the kernel's names: ``(type, name)``.
    text : str
        The tables and the functions, all static.
    """

    def __init__(
        self,
        source: str,
        entries: list[str],
        struct: str,
        arrays: Mapping[str, int],
        tables: Mapping[tuple[float, ...], str],
        renamed: Mapping[str, str],
        floats: Container[str],
    ) -> None:
        self._arrays, self._renamed, self._floats = arrays, renamed, floats
        self._tables = {name: values for values, name in tables.items()}
        self.fields: dict[str, tuple[str, str]] = {}
        self._used: dict[str, None] = {}
        self._empty: set[str] = set()
        self._unread: set[str] = set()
        self._wide: set[str] = set()
        self._single = False
        functions = [
            self._function(f, struct, f.name in entries) for f in reachable(source, *entries)
        ]
        self.text = "\n".join(filter(None, [*map(self._definition, self._used), *functions]))

    def member(self, name: str) -> str:
        """Return the code for a number that lasts, and give the struct a member for it."""
        kind = "float" if name in self._floats else "double"
        return f"s->{self.fields.setdefault(name, (kind, self._renamed.get(name, name)))[1]}"

    def members(self) -> str:
        """Return the struct's body."""
        sizes = {name: f"[{size}]" for name, size in self._arrays.items()}
        return "".join(
            f"    {kind} {own}{sizes.get(name, '')};\n" for name, (kind, own) in self.fields.items()
        )

    def literal(self, number: float, single: bool = False) -> str:
        """Return a number's code."""
        if single and not _FLOAT_RANGE[0] < abs(number) < _FLOAT_RANGE[1]:
            number = 0.0 if abs(number) < 1 else number * math.inf
        if not math.isfinite(number):
            return "NAN" if math.isnan(number) else "INFINITY" if number > 0 else "-INFINITY"
        return f"{float(number)!r}{'f' * single}"

    def _definition(self, name: str) -> str:
        if name in _HELPERS:
            return _HELPERS[name]
        numbers = textwrap.fill(
            ", ".join(map(self.literal, self._tables[name])), 96, break_on_hyphens=False
        )
        return f"static const double {name}[] = {{\n{textwrap.indent(numbers, '    ')}\n}};\n"

    def _function(self, function: ast.FunctionDef, struct: str, is_entry: bool) -> str:
        stores = [
            pair
            for node in ast.walk(function)
            if isinstance(node, ast.Assign)
            for pair in _pairs(node)
        ]
        own = {_name(target): None for target, _ in stores if is_local(_name(target))}
        tests = [node.test for node in ast.walk(function) if isinstance(node, ast.If | ast.While)]
        read = {n for test in tests for n in _names(test)}
        self._wide = {name for name in own if name.startswith("_") and name[1:2] not in ("x", "m")}
        for _ in range(len(stores)):  # Only what leads to a lasting number is worth keeping.
            count = len(read) + len(self._wide)
            for target, value in stores:
                if _name(target) in read or _name(target) not in own:
                    read |= _names(value) | (
                        _names(target) if isinstance(target, ast.Subscript) else set()
                    )
                if _name(target) in own and not self._is_single(value):
                    self._wide.add(_name(target))
            if count == len(read) + len(self._wide):
                break
        self._unread = own.keys() - read
        body = list(self._statements(function.body))
        if not is_entry and all(line.startswith("/*") for line in body):
            self._empty.add(function.name)
            return ""
        text, head = "\n".join(body), []
        for kind in ("double", "float"):
            names = [
                n for n in own if ("float" if self._is_float(n) else "double") == kind and n in read
            ]
            listed = ", ".join(
                f"{_local(n)} = 0" for n in names if re.search(rf"(?<![>\w]){_local(n)}\b", text)
            )
            head += (
                textwrap.wrap(f"{kind} {listed};", 92, subsequent_indent="    ") if listed else []
            )
        head += ["(void)s;"] * (not re.search(r"\bs->|\(s\)", text))
        return (
            f"static void {function.name}({struct} *s)\n{{\n"
            + "".join(f"    {line}\n" for line in head + body)
            + "}\n"
        )

    def _is_float(self, name: str) -> bool:
        return (
            bool(self._floats) and name not in self._wide
            if is_local(name)
            else name in self._floats
        )

    def _is_single(self, *nodes: ast.expr) -> bool:
        return bool(self._floats) and all(self._is_float(n) for node in nodes for n in _names(node))

    def _statements(self, body: list[ast.stmt]) -> Iterator[str]:
        for node in body:
            match node:
                case ast.Assign():
                    yield from self._assignment(
                        [p for p in _pairs(node) if _name(p[0]) not in self._unread]
                    )
                case ast.If() | ast.While():
                    self._single = self._is_single(node.test)
                    word = "if" if isinstance(node, ast.If) else "while"
                    yield f"{word} ({_bare(self._truth(node.test))}) {{"
                    yield from (f"    {line}" for line in self._statements(node.body))
                    if other := [f"    {line}" for line in self._statements(node.orelse)]:
                        yield from ("} else {", *other)
                    yield "}"
                case ast.Break() | ast.Continue() | ast.Return():
                    yield f"{type(node).__name__.lower()};"
                case ast.Expr(value=ast.Constant(value=str() as text)):
                    yield f"/* {comment(text)} */"
                case ast.Expr(value=ast.Call(func=ast.Name(id=name))) if name not in self._empty:
                    yield f"{name}(s);"

    def _assignment(self, pairs: list[tuple[ast.expr, ast.expr]]) -> Iterator[str]:
        codes = []
        for target, value in pairs:
            self._single = self._is_single(target, value)
            codes.append((self._number(target), _bare(self._number(value))))
        if not any(
            _name(t) in _names(v) for i, (t, _) in enumerate(pairs) for _, v in pairs[i + 1 :]
        ):
            yield from (f"{target} = {value};" for target, value in codes if target != value)
            return
        yield "{"
        for i, ((target, _), (_, text)) in enumerate(zip(pairs, codes, strict=True)):
            kind = "float" if self._is_float(_name(target)) else "double"
            yield f"    const {kind} new{i} = {text};"
        yield from (f"    {target} = new{i};" for i, (target, _) in enumerate(codes))
        yield "}"

    def _truth(self, node: ast.expr) -> str:
        match node:
            case ast.BoolOp():
                return f"({f' {_SIGNS[type(node.op)]} '.join(map(self._truth, node.values))})"
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                return (
                    f"({self._truth(node.left)} {_SIGNS[type(node.op)]} {self._truth(node.right)})"
                )
            case ast.UnaryOp(op=ast.Not()):
                return f"!{self._truth(node.operand)}"
            case ast.Compare(ops=[op], comparators=[right]):
                return f"({self._number(node.left)} {_SIGNS[type(op)]} {self._number(right)})"
        return f"({self._number(node)} != 0)"

    def _number(self, node: ast.expr) -> str:
        f = "f" * self._single
        match node:
            case ast.Constant(value=int() | float() as number):
                return self.literal(number, self._single)
            case ast.Name(id=name):
                if name in CONSTANTS:
                    return self.literal(CONSTANTS[name])
                return _local(name) if is_local(name) else self.member(name)
            case ast.Subscript(value=ast.Name(id=name), slice=index):
                place = _bare(self._number(index))
                if name not in self._tables:
                    fixed = isinstance(index, ast.Constant)
                    entry = ast.unparse(index) if fixed else f"(int)({place})"
                    return f"{self.member(name)}[{entry}]"
                self._used |= {name: None, "within": None}
                return f"{name}[within({place}, {len(self._tables[name])})]"
            case ast.UnaryOp(op=ast.USub()):
                return f"(-{self._number(node.operand)})"
            case ast.BinOp(op=ast.Mod() | ast.FloorDiv()):
                a, b, self._used["modulo"] = self._number(node.left), self._number(node.right), None
                rest = f"modulo({a}, {b})"
                return rest if isinstance(node.op, ast.Mod) else f"rint(({a} - {rest}) / {b})"
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div()):
                left = self._number(node.left)
                chained = isinstance(node.left, ast.BinOp) and isinstance(
                    node.op, ast.Add | ast.Sub
                )
                left = _bare(left) if chained and "?" not in left else left
                return f"({left} {_SIGNS[type(node.op)]} {self._number(node.right)})"
            case ast.IfExp():
                yes, no = self._number(node.body), self._number(node.orelse)
                return f"({self._truth(node.test)} ? {yes} : {no})"
            case ast.Call(func=ast.Name(id="search"), args=[ast.Name(id=name), u]):
                self._used |= {name: None, "search": None}
                return (
                    f"(double)search({name}, {len(self._tables[name])}, {_bare(self._number(u))})"
                )
            case ast.Call(func=ast.Name(id="float" | "np_divide")):
                parts = list(map(self._number, node.args))
                return f"({parts[0]} / {parts[1]})" if parts[1:] else parts[0]
            case ast.Call(func=ast.Name(id=name)):
                arguments = ", ".join(_bare(self._number(each)) for each in node.args)
                return f"{LIBM.get(name, f'f{name}')}{f}({arguments})"
        return f"({self._truth(node)} ? 1.0{f} : 0.0{f})"


def _pairs(node: ast.Assign) -> list[tuple[ast.expr, ast.expr]]:
    (target,), value = node.targets, node.value
    if isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple):
        return list(zip(target.elts, value.elts, strict=True))
    return [(target, value)]


def _name(target: ast.expr) -> str:
    return getattr(getattr(target, "value", target), "id", "")


def _names(node: ast.expr) -> set[str]:
    called = {id(each.func) for each in ast.walk(node) if isinstance(each, ast.Call)}
    found = {
        each.id for each in ast.walk(node) if isinstance(each, ast.Name) and id(each) not in called
    }
    return found - CONSTANTS.keys()


def _local(name: str) -> str:
    return f"{name[1:]}_" if name.startswith("_") else name


def _bare(code: str) -> str:
    """Return code without the brackets that enclose all of it."""
    depth = 0
    for i, sign in enumerate(code):
        depth += (sign == "(") - (sign == ")")
        if not depth:
            return code[1:-1] if 0 < i == len(code) - 1 else code
    return code
