"""Run a block's method on symbols, where it can reach nothing that could change or be changed.

The method is rebuilt with stand-ins for ``self``, its globals and the built-ins. They hand out
constants and known pure functions, and raise `Untraceable` for all else. So a method that draws a
random number, counts its calls or reads a changing global is never frozen into the program.
"""

from __future__ import annotations

import builtins
import dis
import math
from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property, lru_cache, reduce
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from ctrlsim._checks import is_sparse
from ctrlsim.engine.compile.affine import Affine
from ctrlsim.engine.compile.symbols import MATH, NUMPY, Symbol, Untraceable, refuse, spell

# Side effects, and ways to tell a symbol from a number or to swallow `Untraceable`.
_FORBIDDEN = frozenset(
    dis.opmap.get(name)
    for name in (
        *("STORE_GLOBAL", "STORE_ATTR", "DELETE_GLOBAL", "DELETE_ATTR", "IMPORT_NAME"),
        *("IS_OP", "MATCH_CLASS", "MATCH_SEQUENCE", "PUSH_EXC_INFO"),
    )
)
LONGEST_TUPLE = 100
WATCHER: ContextVar[Callable[[dict[str, Any], str], None] | None] = ContextVar("note", default=None)
"""Is told of each global that a method reads."""


class OutsideCall:
    """The answer of a user's own callable. A method may return it, but not look at it."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function, self.args = function, args

    __bool__ = __eq__ = __ne__ = __hash__ = refuse


def sandboxed(method: Any, outside: Callable[[], None] = refuse) -> Callable[..., Any]:
    """Return a frozen block's method, rebuilt. ``outside`` is told of each `OutsideCall`."""
    if not isinstance(method, MethodType):
        raise Untraceable
    return MethodType(_rebuilt(method.__func__), _Frozen(method.__self__, outside))


@lru_cache(maxsize=1024)
def _is_plain(code: CodeType) -> bool:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return (
        None not in _FORBIDDEN  # a Python that has renamed one of them could hide it
        and _FORBIDDEN.isdisjoint(code.co_code[::2])
        and not any(name.startswith("__") or name == "dtype" for name in code.co_names)
        and all(map(_is_plain, inner))
    )


def _rebuilt(function: Any) -> FunctionType:
    if not isinstance(function, FunctionType) or not _is_plain(function.__code__):
        raise Untraceable
    if not function.__module__ or not function.__module__.startswith("ctrlsim."):
        return _twin(function)  # An editor may have given it other code since.
    return _kept_twin(function)


def _twin(function: FunctionType) -> FunctionType:
    # Modules are all that a closure may hold: anything else in it could be rebound.
    cells = tuple(CellType(_module(cell.cell_contents)) for cell in function.__closure__ or ())
    defaults = _constant(function.__defaults__)
    twin = FunctionType(function.__code__, _Globals(function.__globals__), None, defaults, cells)
    twin.__kwdefaults__ = {k: _constant(v) for k, v in (function.__kwdefaults__ or {}).items()}
    return twin


_kept_twin = lru_cache(maxsize=1024)(_twin)


def _constant(value: Any) -> Any:
    if value is None or type(value) in (float, int, bool, str, slice):
        return value
    if isinstance(value, np.number | np.bool_) or is_sparse(value):
        return value
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        view = value.view()
        view.flags.writeable = False
        return view
    if isinstance(value, tuple) and len(value) <= LONGEST_TUPLE:
        return getattr(value, "_make", tuple)([_constant(item) for item in value])
    raise Untraceable


def _module(value: Any) -> Any:
    return _NUMPY if value is np else _MATH if value is math else refuse()


class _Globals(dict[str, Any]):
    def __init__(self, real: dict[str, Any]) -> None:
        super().__init__(__builtins__={})
        self.real = real

    def __missing__(self, name: str) -> Any:
        if name not in self.real:
            return _BUILTINS[name] if name in _BUILTINS else refuse()
        value = self.real[name]
        if (note := WATCHER.get()) is not None:
            note(self.real, name)
        if id(value) in _IMPORTED:
            return _IMPORTED[id(value)]
        if isinstance(value, FunctionType):
            return _rebuilt(value)
        # By convention only a name in capitals is a constant.
        return _constant(value) if name.isupper() or value is math.pi else _module(value)


class _Frozen:
    """Stands for a frozen dataclass."""

    __slots__ = ("_outside_", "_real_")

    def __init__(self, real: Any, outside: Callable[[], None]) -> None:
        if not _is_frozen(real):
            raise Untraceable
        self._real_, self._outside_ = real, outside

    def __getattr__(self, name: str) -> Any:
        real = self._real_
        member = getattr(type(real), name, None)
        if isinstance(member, property):
            return _rebuilt(member.fget)(self)
        if member is not None and hasattr(member, "__set__") and not hasattr(real, "__slots__"):
            raise Untraceable
        value = getattr(real, name)
        if isinstance(value, MethodType) and value.__self__ is real:
            return MethodType(_rebuilt(value.__func__), self)
        if callable(value):
            return lambda *args: self._outside_() or OutsideCall(value, args)
        if _is_frozen(value) and not isinstance(member, cached_property):
            return _Frozen(value, self._outside_)
        return _constant(value)

    __eq__ = __ne__ = __hash__ = refuse


def _is_frozen(thing: Any) -> bool:
    # Only the class's own decorator counts: a plain subclass can be given new attributes.
    return getattr(vars(type(thing)).get("__dataclass_params__"), "frozen", False)


class _Module:
    def __init__(self, members: dict[str, Any]) -> None:
        vars(self).update(members)

    __getattr__ = refuse


def _formula(pattern: str, real: Callable[..., Any], repeats: bool = False) -> Callable[..., Any]:
    """Return a function of numbers that writes ``pattern`` if any of them is a symbol."""

    def function(*args: Any) -> Any:
        symbols = [arg for arg in args if isinstance(arg, Symbol)]
        if not symbols:
            return refuse() if any(isinstance(arg, Affine) for arg in args) else real(*args)
        codes = [a.kept() if repeats and isinstance(a, Symbol) else spell(a) for a in args]
        if not repeats:
            return symbols[0].derive(pattern.format(", ".join(codes)))
        sure = all(a.is_float if isinstance(a, Symbol) else isinstance(a, float) for a in args)
        return symbols[0].derive(pattern.format(*codes), is_float=sure)

    return function


def _elementwise(function: Callable[..., Any], real: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*args: Any) -> Any:
        if not any(isinstance(arg, np.ndarray | list | tuple) for arg in args):
            return function(*args)
        if not any(_is_symbolic(arg) for arg in args):
            return real(*args)
        return np.frompyfunc(function, len(args), 1)(*(_array(arg) for arg in args))

    return apply


def _is_symbolic(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_symbolic, value))
    return isinstance(value, Symbol | Affine) or getattr(value, "dtype", None) == np.dtype(object)


class _Float:
    """Stands for ``float``, as a function and as a type."""

    def __new__(cls, value: Any = 0.0) -> Any:
        if isinstance(value, Symbol):
            return value if value.is_float else value.derive(f"float({value.code})")
        return value if isinstance(value, Affine) and not value.shape else float(value)


def _isinstance(value: Any, kinds: Any) -> bool:
    if isinstance(value, _Frozen | OutsideCall) or (
        isinstance(value, Symbol) and not value.is_float
    ):
        raise Untraceable
    if isinstance(value, Symbol | Affine):
        value = np.zeros(1) if getattr(value, "shape", ()) else 0.0
    kinds = kinds if isinstance(kinds, tuple) else getattr(kinds, "__args__", (kinds,))
    return isinstance(value, tuple(float if kind is _Float else kind for kind in kinds))


def _extreme(operator: str, real: Callable[..., Any]) -> Callable[..., Any]:
    pair = _formula(f"({{1}} if {{1}} {operator} {{0}} else {{0}})", real, repeats=True)
    return lambda *args: reduce(pair, args if len(args) > 1 else args[0])


def _array(value: Any, dtype: Any = None, *, copy: bool = True) -> Any:
    if dtype not in (None, _Float):
        raise Untraceable
    if isinstance(value, Affine):
        return value
    if not copy and isinstance(value, np.ndarray) and _is_symbolic(value):
        return value
    return np.array(value, dtype=object if _is_symbolic(value) else dtype and float)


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
_NUMPY_MEMBERS: dict[str, Any] = {
    **{n: _elementwise(_formula(f"np_{n}({{}})", getattr(np, n)), getattr(np, n)) for n in NUMPY},
    **{
        n: _elementwise(_formula(pattern, getattr(np, n), repeats=True), getattr(np, n))
        for n, pattern in _CHOICES.items()
    },
    **{n: getattr(np, n) for n in ("pi", "e", "inf", "nan", "ndarray", "prod", "any", "all")},
    "abs": _elementwise(abs, np.abs),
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
_MATH_MEMBERS: dict[str, Any] = {
    **{name: _formula(f"math_{name}({{}})", real) for name, real in MATH.items()},
    **{name: getattr(math, name) for name in ("pi", "e", "tau", "inf", "nan", "prod")},
}
_NUMPY, _MATH = _Module(_NUMPY_MEMBERS), _Module(_MATH_MEMBERS)
_IMPORTED = {
    id(getattr(module, name)): member
    for module, members in ((np, _NUMPY_MEMBERS), (math, _MATH_MEMBERS))
    for name, member in members.items()
}
_BUILTINS = {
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
