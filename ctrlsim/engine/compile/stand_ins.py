"""What a traced method gets in place of NumPy, `math` and the built-ins."""

from __future__ import annotations

import builtins
import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from ctrlsim.engine.compile.affine import Affine
from ctrlsim.engine.compile.symbols import MATH, NUMPY, Symbol, Untraceable, refuse, spell


class Veiled:
    """Stands for an object whose type a method may not ask for."""

    __slots__ = ()


class OutsideCall(Veiled):
    """The answer of a user's own callable. A method may return it, but not look at it."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function, self.args = function, args

    __bool__ = __eq__ = __ne__ = __hash__ = refuse


class Module:
    def __init__(self, members: dict[str, Any]) -> None:
        vars(self).update(members)

    __getattr__ = refuse


def formula(pattern: str, real: Callable[..., Any], repeats: bool = False) -> Callable[..., Any]:
    """Return a function of numbers that writes ``pattern`` if any of them is a symbol."""

    def function(*args: object) -> Any:
        symbols = [arg for arg in args if isinstance(arg, Symbol)]
        if not symbols:
            return refuse() if any(isinstance(arg, Affine) for arg in args) else real(*args)
        codes = [a.kept() if repeats and isinstance(a, Symbol) else spell(a) for a in args]
        if not repeats:
            return symbols[0].derive(pattern.format(", ".join(codes)))
        values = args[1:] if real is np.where else args
        sure = all(a.is_float if isinstance(a, Symbol) else isinstance(a, float) for a in values)
        return symbols[0].derive(pattern.format(*codes), is_float=sure)

    return function


def elementwise(function: Callable[..., Any], real: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*args: object) -> Any:
        if not any(isinstance(arg, np.ndarray | list | tuple) for arg in args):
            return function(*args)
        if not any(is_symbolic(arg) for arg in args):
            return real(*args)
        return np.frompyfunc(function, len(args), 1)(*(_array(arg) for arg in args))

    return apply


def is_symbolic(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(is_symbolic, value))
    return isinstance(value, Symbol | Affine) or getattr(value, "dtype", None) == np.dtype(object)


class _Float:
    """Stands for ``float``, as a function and as a type."""

    def __new__(cls, value: Any = 0.0) -> Any:
        if isinstance(value, Symbol):
            return value if value.is_float else value.derive(f"float({value.code})")
        return value if isinstance(value, Affine) and not value.shape else float(value)


def _isinstance(value: object, kinds: object) -> bool:
    if isinstance(value, Symbol) and kinds is np.ndarray:
        return False
    if isinstance(value, Veiled) or (isinstance(value, Symbol) and not value.is_float):
        raise Untraceable
    if isinstance(value, Symbol | Affine):
        value = np.zeros(1) if getattr(value, "shape", ()) else 0.0
    kinds = kinds if isinstance(kinds, tuple) else getattr(kinds, "__args__", (kinds,))
    return isinstance(value, tuple(float if kind is _Float else kind for kind in kinds))


def _extreme(operator: str, real: Callable[..., Any]) -> Callable[..., Any]:
    pair = formula(f"({{1}} if {{1}} {operator} {{0}} else {{0}})", real, repeats=True)
    return lambda *args: reduce(pair, args if len(args) > 1 else args[0])


def _array(value: object, dtype: object = None, *, copy: bool = True) -> Any:
    if dtype not in (None, _Float):
        raise Untraceable
    if isinstance(value, Affine):
        return value
    if not copy and isinstance(value, np.ndarray) and is_symbolic(value):
        return value
    return np.array(value, dtype=object if is_symbolic(value) else dtype and float)


def _joined(real: Callable[..., Any]) -> Callable[..., Any]:
    def join(parts: Any) -> Any:
        parts = list(parts)
        return Affine.join(parts) if any(isinstance(p, Affine) for p in parts) else real(parts)

    return join


def _shaped(real: Callable[..., Any], method: str) -> Callable[..., Any]:
    return lambda a: getattr(a, method)() if isinstance(a, Affine) else real(a)


def _filled(value: float) -> Callable[..., Any]:
    return lambda shape: np.full(shape, value, dtype=object)


def _shape(value: Any) -> tuple[int, ...]:
    if isinstance(value, OutsideCall) or (isinstance(value, Symbol) and not value.is_float):
        raise Untraceable
    return np.shape(value)


_CHOICES = {
    "minimum": "({0} if {0} < {1} or {0} != {0} else {1})",
    "maximum": "({0} if {0} > {1} or {0} != {0} else {1})",
    "clip": "({2} if {0} > {2} or {1} > {2} else {1} if {0} < {1} else {0})",
    "sign": "(1.0 if {0} > 0.0 else -1.0 if {0} < 0.0 else 0.0 * {0})",
    "where": "({1} if {0} else {2})",
}
NUMPY_MEMBERS: dict[str, Any] = {
    **{n: elementwise(formula(f"np_{n}({{}})", getattr(np, n)), getattr(np, n)) for n in NUMPY},
    **{
        n: elementwise(formula(pattern, getattr(np, n), repeats=True), getattr(np, n))
        for n, pattern in _CHOICES.items()
    },
    **{n: getattr(np, n) for n in ("pi", "e", "inf", "nan", "ndarray", "prod", "any", "all")},
    "abs": elementwise(abs, np.abs),
    "array": _array,
    "asarray": lambda value, dtype=None: _array(value, dtype, copy=False),
    "concatenate": _joined(np.concatenate),
    "hstack": _joined(np.hstack),
    "atleast_1d": _shaped(np.atleast_1d, "ravel"),
    "ravel": _shaped(np.ravel, "ravel"),
    "sum": _shaped(np.sum, "sum"),
    "dot": lambda a, b: a @ b if _shape(a) and _shape(b) else _array(a) * _array(b),
    "zeros": _filled(0.0),
    "ones": _filled(1.0),
    "shape": _shape,
    "ndim": lambda value: len(_shape(value)),
    "size": lambda value: math.prod(_shape(value)),
}
MATH_MEMBERS: dict[str, Any] = {
    **{name: formula(f"math_{name}({{}})", real) for name, real in MATH.items()},
    **{name: getattr(math, name) for name in ("pi", "e", "tau", "inf", "nan", "prod")},
}
NUMPY_MODULE, MATH_MODULE = Module(NUMPY_MEMBERS), Module(MATH_MEMBERS)
IMPORTED = {
    id(getattr(module, name)): member
    for module, members in ((np, NUMPY_MEMBERS), (math, MATH_MEMBERS))
    for name, member in members.items()
}
BUILTINS = {
    **{
        name: getattr(builtins, name)
        for name in (
            *("abs", "all", "any", "bool", "enumerate", "int", "len", "list"),
            *("range", "reversed", "sum", "tuple", "zip"),
        )
    },
    "float": _Float,
    "isinstance": _isinstance,
    "min": _extreme("<", min),
    "max": _extreme(">", max),
}
