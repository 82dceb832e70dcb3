"""A kernel as machine code, by llvmlite.

Each function takes one pointer to all the numbers, so the code does not depend on their values:
the constants are among them, and diagrams that differ only in those share their code.
"""

from __future__ import annotations

import ast
import ctypes
import math
import re
import struct
import threading
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np

from ctrlsim.engine.backends.syntax import CONSTANTS, LIBM, is_local, reachable

CallBack = ctypes.CFUNCTYPE(None, ctypes.c_int32)
_Entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p, CallBack)
_ARITHMETIC = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_COMPARISONS = {
    ast.Lt: "olt",
    ast.LtE: "ole",
    ast.Gt: "ogt",
    ast.GtE: "oge",
    ast.Eq: "oeq",
    ast.NotEq: "une",
}
_INTRINSICS = ("fabs", "sqrt", "floor", "ceil", "trunc", "rint", "copysign")
_SIGNATURE = "ptr noalias %M, ptr %back"
_HELPERS = """
define internal double @search(ptr %table, i64 %size, double %u) {
entry:
  br label %loop
loop:
  %low = phi i64 [0, %entry], [%low2, %halve]
  %high = phi i64 [%size, %entry], [%high2, %halve]
  %open = icmp slt i64 %low, %high
  br i1 %open, label %halve, label %out
halve:
  %sum = add i64 %low, %high
  %middle = lshr i64 %sum, 1
  %place = getelementptr double, ptr %table, i64 %middle
  %point = load double, ptr %place
  %below = fcmp olt double %u, %point
  %next = add i64 %middle, 1
  %low2 = select i1 %below, i64 %low, i64 %next
  %high2 = select i1 %below, i64 %middle, i64 %high
  br label %loop
out:
  %found = sitofp i64 %low to double
  ret double %found
}
define internal double @modulo(double %a, double %b) {
  %r = frem double %a, %b
  %product = fmul double %r, %b
  %opposed = fcmp olt double %product, 0.0
  %moved = fadd double %r, %b
  %found = select i1 %opposed, double %moved, double %r
  ret double %found
}
"""
_COMPILING = threading.Lock()
_SHORT = 150
"""A function of fewer instructions is copied into its callers."""


class Machine:
    """A kernel's ``entry`` function, with its memory. ``polish`` optimises it, which takes longer.

    Attributes
    ----------
    memory : ndarray
    places : dict
        Where each name that lasts is in ``memory``.
    buffers : dict
        Views of ``memory``, by name.
    """

    def __init__(
        self,
        source: str,
        entry: str,
        buffers: Mapping[str, int],
        tables: Mapping[tuple[float, ...], str],
        names: list[str],
        polish: bool,
    ) -> None:
        arrays = {**buffers, **{name: len(values) for values, name in tables.items()}}
        writer = _Writer(arrays, names)
        text = writer.module(reachable(source, entry), entry)
        self.memory, self.places = np.zeros(writer.size), writer.places
        self.memory[list(writer.constants)] = list(writer.constants.values())
        views = {name: self.memory[writer.starts[name] :][:size] for name, size in arrays.items()}
        for values, name in tables.items():
            views[name][:] = values
        self.buffers = {name: views[name] for name in buffers}
        with _COMPILING:
            self._function, self._engine = _compiled(text, entry, polish)

    def __call__(self, call_back: Callable[[int], None]) -> None:
        self._function(self.memory.ctypes.data, call_back)


@lru_cache(maxsize=16)
def _compiled(text: str, entry: str, polish: bool) -> tuple[Callable[..., None], object]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features().flatten()
    target = llvm.Target.from_default_triple()
    machine = target.create_target_machine(
        llvm.get_host_cpu_name(), features, opt=int(polish), jit=True
    )
    module = llvm.parse_assembly(text)
    if polish:
        options = llvm.create_pipeline_tuning_options(speed_level=1)
        builder = llvm.create_pass_builder(machine, options)
        builder.getModulePassManager().run(module, builder)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return _Entry(engine.get_function_address(entry)), engine


class _Writer:
    """Writes LLVM's text form. A value is ``(its name, whether it is a truth value)``."""

    def __init__(self, arrays: Mapping[str, int], names: list[str]) -> None:
        self.arrays, self.size = arrays, 0
        self.starts = {name: self._reserve(size) for name, size in arrays.items()}
        self.places = {name: self._reserve() for name in names}
        self.constants: dict[int, float] = {}
        self._declared: dict[str, str] = {}
        self._lines: list[str] = []
        self._locals: dict[str, None] = {}
        self._loops: list[tuple[str, str]] = []
        self._count = 0

    def _reserve(self, size: int = 1) -> int:
        self.size += size
        return self.size - size

    def module(self, functions: list[ast.FunctionDef], entry: str) -> str:
        parts = [_HELPERS]
        for function in functions:
            self._lines, self._locals = [], {}
            self._statements(function.body)
            allocations = [f"%{name} = alloca double" for name in self._locals]
            linkage = "" if function.name == entry else "internal "
            copied = "alwaysinline" if len(self._lines) < _SHORT else "noinline"
            symbol = f"do_{function.name}" if linkage else function.name
            head = f"define {linkage}void @{symbol}({_SIGNATURE}) {copied} {{"
            parts += [head, *allocations, *self._lines, "ret void", "}"]
        return "\n".join([*parts, *self._declared.values()])

    def _name(self) -> str:
        self._count += 1
        return f"n{self._count}"

    def _emit(self, text: str) -> str:
        self._lines.append(f"%{(name := self._name())} = {text}")
        return f"%{name}"

    def _jump(self, to: str, then: str | None = None) -> None:
        self._lines += [f"br label %{to}", f"{then or self._name()}:"]

    def _statements(self, body: list[ast.stmt]) -> None:
        for node in body:
            match node:
                case ast.Assign(targets=[target], value=value):
                    values = [self._number(each) for each in getattr(value, "elts", [value])]
                    for each, result in zip(getattr(target, "elts", [target]), values, strict=True):
                        self._lines.append(f"store double {result}, ptr {self._pointer(each)}")
                case ast.If():
                    yes, no, end = self._name(), self._name(), self._name()
                    self._lines += [
                        f"br i1 {self._truth(node.test)}, label %{yes}, label %{no}",
                        f"{yes}:",
                    ]
                    self._statements(node.body)
                    self._jump(end, no)
                    self._statements(node.orelse)
                    self._jump(end, end)
                case ast.While():
                    test, inside, end = self._name(), self._name(), self._name()
                    self._jump(test, test)
                    self._lines += [
                        f"br i1 {self._truth(node.test)}, label %{inside}, label %{end}",
                        f"{inside}:",
                    ]
                    self._loops.append((test, end))
                    self._statements(node.body)
                    self._jump(self._loops.pop()[0], end)
                case ast.Break() | ast.Continue():
                    self._jump(self._loops[-1][isinstance(node, ast.Break)])
                case ast.Return():
                    self._lines += ["ret void", f"{self._name()}:"]
                case ast.Expr(value=ast.Call(args=[ast.Constant(value=number)])):
                    self._lines.append(f"call void %back(i32 {number!r}, ptr %M)")
                case ast.Expr(value=ast.Call(func=ast.Name(id=name))):
                    self._lines.append(f"call void @do_{name}(ptr %M, ptr %back)")

    def _pointer(self, node: ast.expr) -> str:
        if isinstance(node, ast.Subscript):
            array = node.value.id  # type: ignore[attr-defined]
            index = self._index(node.slice)
            if re.fullmatch(r"table\d+", array):  # A NaN must not lead out of it.
                inside = self._emit(f"icmp ult i64 {index}, {self.arrays[array]}")
                index = self._emit(f"select i1 {inside}, i64 {index}, i64 0")
            return self._emit(
                f"getelementptr double, ptr {self._at(self.starts[array])}, i64 {index}"
            )
        name = node.id  # type: ignore[attr-defined]
        if is_local(name):
            self._locals[name] = None
            return f"%{name}"
        if name not in self.places:
            self.places[name] = self._reserve()
        return self._at(self.places[name])

    def _at(self, place: int) -> str:
        return self._emit(f"getelementptr inbounds double, ptr %M, i64 {place}")

    def _index(self, node: ast.expr) -> str:
        match node:
            case ast.Constant(value=int() as number):
                return str(number)
            case ast.BinOp(op=ast.Add(), right=ast.Constant(value=int() as number)):
                return self._emit(f"add i64 {self._index(node.left)}, {number}")
        return self._emit(f"freeze i64 {self._emit(f'fptosi double {self._number(node)} to i64')}")

    def _number(self, node: ast.expr) -> str:
        value, is_truth = self._value(node)
        return self._emit(f"uitofp i1 {value} to double") if is_truth else value

    def _truth(self, node: ast.expr) -> str:
        value, is_truth = self._value(node)
        return value if is_truth else self._emit(f"fcmp une double {value}, 0.0")

    def _constant(self, number: float) -> str:
        if isinstance(number, int) or number in (0, 0.5, 1, 2) or not math.isfinite(number):
            return f"0x{struct.pack('>d', number).hex()}"
        self.constants[place := self._reserve()] = number
        return self._emit(f"load double, ptr {self._at(place)}")

    def _value(self, node: ast.expr) -> tuple[str, bool]:
        match node:
            case ast.Constant(value=int() | float() as number):
                return self._constant(number), False
            case ast.Name(id=name) if name in CONSTANTS:
                return self._constant(CONSTANTS[name]), False
            case ast.Name() | ast.Subscript():
                return self._emit(f"load double, ptr {self._pointer(node)}"), False
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=float() as number)):
                return self._constant(-number), False
            case ast.UnaryOp(op=ast.USub()):
                return self._emit(f"fneg double {self._number(node.operand)}"), False
            case ast.UnaryOp(op=ast.Not()):
                return self._emit(f"xor i1 {self._truth(node.operand)}, true"), True
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                return self._logic(isinstance(node.op, ast.BitAnd), [node.left, node.right])
            case ast.BoolOp():
                return self._logic(isinstance(node.op, ast.And), node.values)
            case ast.BinOp():
                return self._binary(
                    node.op, self._number(node.left), self._number(node.right)
                ), False
            case ast.Compare(ops=[op], comparators=[right]):
                sides = f"{self._number(node.left)}, {self._number(right)}"
                return self._emit(f"fcmp {_COMPARISONS[type(op)]} double {sides}"), True
            case ast.IfExp():
                test, yes, no = (
                    self._truth(node.test),
                    self._number(node.body),
                    self._number(node.orelse),
                )
                return self._emit(f"select i1 {test}, double {yes}, double {no}"), False
            case ast.Call(func=ast.Name(id=name)):
                return self._call(name, node.args), False
        raise NotImplementedError(ast.unparse(node))

    def _logic(self, both: bool, parts: list[ast.expr]) -> tuple[str, bool]:
        found = self._truth(parts[0])
        for part in parts[1:]:
            found = self._emit(f"{'and' if both else 'or'} i1 {found}, {self._truth(part)}")
        return found, True

    def _binary(self, op: ast.operator, a: str, b: str) -> str:
        if type(op) in _ARITHMETIC:
            return self._emit(f"{_ARITHMETIC[type(op)]} double {a}, {b}")
        rest = self._emit(f"call double @modulo(double {a}, double {b})")
        if isinstance(op, ast.Mod):
            return rest
        whole = self._binary(ast.Div(), self._binary(ast.Sub(), a, rest), b)
        return self._library("rint", [whole])

    def _call(self, name: str, arguments: list[ast.expr]) -> str:
        if name == "search":
            table = arguments[0].id  # type: ignore[attr-defined]
            given = f"ptr {self._at(self.starts[table])}, i64 {self.arrays[table]}"
            return self._emit(f"call double @search({given}, double {self._number(arguments[1])})")
        values = [self._number(argument) for argument in arguments]
        if name == "float":
            return values[0]
        if name == "np_divide":
            return self._binary(ast.Div(), *values)
        if name in ("min", "max"):
            second = self._emit(
                f"fcmp {'olt' if name == 'min' else 'ogt'} double {values[1]}, {values[0]}"
            )
            return self._emit(f"select i1 {second}, double {values[1]}, double {values[0]}")
        return self._library(LIBM[name], values)

    def _library(self, name: str, values: list[str]) -> str:
        name = f"llvm.{name}.f64" if name in _INTRINSICS else name
        types = ", ".join(["double"] * len(values))
        self._declared[name] = f"declare double @{name}({types}) nounwind memory(none) willreturn"
        return self._emit(f"call double @{name}({', '.join(f'double {v}' for v in values)})")
