"""The Python and NumPy that engineers write, on symbols: closures, small matrices and tables."""

from __future__ import annotations

import builtins
import functools
import math
import operator
from collections.abc import Callable
from contextvars import ContextVar
from types import FunctionType, MappingProxyType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

from ctrlsim._checks import is_sparse
from ctrlsim.diagram import Change
from ctrlsim.diagram.systems import is_plain_system
from ctrlsim.engine.compile import stand_ins
from ctrlsim.engine.compile.sandbox import WATCHER, FrozenView, is_frozen, rebuilt, sandboxed
from ctrlsim.engine.compile.stand_ins import Module, elementwise, formula, is_symbolic
from ctrlsim.engine.compile.symbols import Symbol, Untraceable, refuse

TABLES: ContextVar[dict[tuple[float, ...], str]] = ContextVar("tables")
"""The constant arrays that symbols index, and their names."""
LARGEST_CONSTANT = 100_000


class Raised(Exception):
    """Stands for any error that a method raises itself."""


class Traced(np.ndarray):
    """An array whose comparisons give symbols, not branches, and which a symbol may index."""

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any
    ) -> object:  # type: ignore[override]
        plain = [value.view(np.ndarray) if isinstance(value, Traced) else value for value in inputs]
        (out,), own = options.pop("out", None) or (None,), _UFUNCS.get(ufunc.__name__)
        if own is None or not any(
            getattr(v, "dtype", None) == np.dtype(object) or is_symbolic(v) for v in plain
        ):
            result = getattr(ufunc, method)(*plain, **options)
        elif method == "__call__":
            result = np.frompyfunc(own, ufunc.nin, 1)(*plain)
        elif method == "reduce" and options.get("axis") is None:
            result = functools.reduce(own, np.ravel(plain[0]))  # type: ignore[call-overload]
        else:
            raise Untraceable
        if out is None:
            return _kept(result)
        out[...] = result
        return out

    def __getitem__(self, index: Any) -> Any:
        parts = index if isinstance(index, tuple) else (index,)
        if not any(map(_has_symbols, parts)):
            return _kept(super().__getitem__(index))
        if any(isinstance(part, np.ndarray) for part in parts):
            return _kept(
                np.array([self[tuple(each[:-1])] for each in np.broadcast(*parts, 0)], object)
            )
        if _has_symbols(self) or any(isinstance(part, slice) for part in parts):
            raise Untraceable
        strides = [math.prod(self.shape[k + 1 :]) for k in range(len(parts))]
        # As in Python, a negative index counts from the end.
        first: Any = sum(s * (i % n) for s, i, n in zip(strides, parts, self.shape, strict=False))
        first.kept()
        entries = [first.derive(f"{_table(self)}[{(first + k).code}]") for k in range(strides[-1])]
        return _kept(np.array(entries, object).reshape(self.shape[len(parts) :])[()])


def _has_symbols(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(
            isinstance(entry, Symbol) for entry in value.view(np.ndarray).flat
        )
    return isinstance(value, Symbol)


def _kept(value: object) -> Any:
    """Keep an array `Traced`."""
    if isinstance(value, np.ndarray):
        return value.view(Traced) if value.ndim else _kept(value.item())
    return value.item() if isinstance(value, np.floating) else value


def _table(values: np.ndarray) -> str:
    tables = TABLES.get()
    return tables.setdefault(
        tuple(np.asarray(values, float).ravel().tolist()), f"table{len(tables)}"
    )


def _searchsorted(points: np.ndarray, u: object, side: str = "left") -> Any:
    if isinstance(u, np.ndarray):
        return np.array([_searchsorted(points, each, side) for each in u], object)
    if not isinstance(u, Symbol) or not np.size(points):
        return int(np.searchsorted(np.asarray(points, float), u if np.size(points) else 0, side))  # type: ignore[call-overload]
    if side == "left":
        return len(points) - _searchsorted(-np.asarray(points, float)[::-1], -u, "right")
    return u.derive(f"search({_table(points)}, {u.code})")


def _interp(u: object, points: object, values: object) -> Any:
    points, values = (np.array(given, float).view(Traced) for given in (points, values))
    u = _MEMBERS["clip"](u, points[0], points[-1])
    k = _searchsorted(points[1:-1], u, "right")
    k = k.astype(int) if isinstance(k, np.ndarray) and not _has_symbols(k) else k
    return (np.diff(values) / np.diff(points))[k] * (u - points[k]) + values[k]


def _cross(a: Any, b: Any) -> Any:
    if np.shape(a) != (3,) or np.shape(b) != (3,):
        raise Untraceable
    return np.array([a[i] * b[k] - a[k] * b[i] for i, k in ((1, 2), (2, 0), (0, 1))], object)


def _constant(value: object) -> np.ndarray:
    return refuse() if _has_symbols(np.asarray(value, object)) else np.asarray(value, float)


def _whole(value: Any = 0) -> Any:
    return (
        value.derive(f"np_trunc({value.code})", is_float=False)
        if isinstance(value, Symbol)
        else int(value)
    )


def _wrapped(function: object) -> Any:
    if not callable(function) or isinstance(function, type):
        return function
    return lambda *args, **options: _kept(function(*args, **options))


def _on_objects(name: str) -> Callable[..., Any]:
    """Return a NumPy function that only moves entries about, or adds and multiplies them."""

    def apply(*args: object, **options: object) -> Any:
        result = getattr(np, name)(*args, **options)
        return result.astype(object) if isinstance(result, np.ndarray) else result

    return apply


def _array(value: object, dtype: object = None) -> Any:
    made = stand_ins.NUMPY_MEMBERS["array"](value, dtype)
    return made.astype(object) if made.dtype.kind == "f" else made


_MOVERS = "eye diag outer stack vstack column_stack block transpose reshape roll flip append copy"
_MOVERS += " mean trace kron matmul cumsum diff tile repeat"
_MEMBERS: dict[str, Any] = {
    **stand_ins.NUMPY_MEMBERS,
    **{name: _on_objects(name) for name in _MOVERS.split()},
    **{"searchsorted": _searchsorted, "interp": _interp, "cross": _cross, "array": _array},
    "logical_not": elementwise(formula("({} == 0)", np.logical_not), np.logical_not),
    "logical_and": elementwise(lambda a, b: (a != 0) & (b != 0), np.logical_and),
    "logical_or": elementwise(lambda a, b: (a != 0) | (b != 0), np.logical_or),
    **{"square": lambda a: a * a, "mod": operator.mod, "absolute": stand_ins.NUMPY_MEMBERS["abs"]},
    **dict.fromkeys(("radians", "deg2rad"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("degrees", "rad2deg"), lambda a: a * (180 / math.pi)),
    **dict.fromkeys(("zeros_like", "empty_like"), lambda a: np.full(np.shape(a), 0.0, object)),
    **{"empty": stand_ins.NUMPY_MEMBERS["zeros"], "round": stand_ins.NUMPY_MEMBERS["rint"]},
    **{"full": lambda shape, a: np.full(shape, a, object), "arange": np.arange},
    **{
        name: lambda a, name=name: getattr(_kept(np.atleast_1d(np.array(a, object))), name)()
        for name in ("any", "all", "max", "min")
    },
    "polyval": lambda p, x: functools.reduce(lambda total, c: total * x + c, p, 0.0),
}
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: own for name, own in _MEMBERS.items() if isinstance(getattr(np, name), np.ufunc)},
    **{"greater": operator.gt, "greater_equal": operator.ge, "equal": operator.eq},
    **{"less": operator.lt, "less_equal": operator.le, "not_equal": operator.ne},
    **{"invert": _MEMBERS["logical_not"], "clip": _MEMBERS["clip"]},
}
del _UFUNCS["matmul"]
_LINALG = {
    "norm": lambda a: _MEMBERS["sqrt"](np.sum(np.square(np.asarray(a, object)))),
    "inv": lambda A: np.linalg.inv(_constant(A)),
    "solve": lambda A, b: np.linalg.inv(_constant(A)).astype(object) @ np.asarray(b, object),
}


class _Joiner:
    def __getitem__(self, parts: object) -> Any:
        return _kept(
            np.hstack(
                [np.asarray(p, object) for p in (parts if isinstance(parts, tuple) else (parts,))]
            )
        )


_NUMPY = {name: _wrapped(member) for name, member in _MEMBERS.items()}
_NUMPY |= {"r_": _Joiner(), "linalg": Module({k: _wrapped(f) for k, f in _LINALG.items()})}
_MATH = {**stand_ins.MATH_MEMBERS, "floor": _MEMBERS["floor"], "ceil": _MEMBERS["ceil"]}
_MATH |= {name: _MEMBERS[name] for name in ("radians", "degrees")}
_KNOWN: dict[int, Any] = {
    **{id(getattr(builtins, name)): own for name, own in stand_ins.BUILTINS.items()},
    **{id(getattr(np, name)): own for name, own in _NUMPY.items()},
    **{id(getattr(math, name)): own for name, own in _MATH.items()},
    **{id(np): Module(_NUMPY), id(math): Module(_MATH), id(Change): Change, id(int): _whole},
    **{id(error): Raised for error in (ValueError, RuntimeError, AssertionError)},
}


class _Fields(stand_ins.Veiled):
    """Stands for an object that only holds values. Each one that is read is watched."""

    __slots__ = ("_note_", "_scope_")

    def __init__(self, real: object, note: Callable[[object], None]) -> None:
        self._scope_, self._note_ = vars(real), note

    def __getattr__(self, name: str) -> Any:
        if name not in self._scope_ or (watch := WATCHER.get()) is None:
            raise Untraceable
        watch(self._scope_, name)
        return stand_in(self._scope_[name], self._note_)

    __eq__ = __ne__ = __hash__ = refuse


def stand_in(value: Any, note: Callable[[object], None]) -> Any:
    """Return what a traced function sees of a value. ``note`` is told of those that can change."""
    if value is None or type(value) in (float, int, bool, str, slice):
        return value
    if id(value) in _KNOWN:
        return _KNOWN[id(value)]
    if isinstance(value, np.number | np.bool_):
        return value.item()
    if isinstance(value, FunctionType):
        note(value)
        return lambda *args, **options: rebuilt(value)(*args, **options)
    if isinstance(value, MethodType):
        return sandboxed(value)
    if is_frozen(value):
        return FrozenView(value, refuse)
    if type(value) is SimpleNamespace or is_plain_system(value):
        return _Fields(value, note)
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)([stand_in(item, note) for item in value])
    note(value)
    if type(value) is list:
        return tuple(stand_in(item, note) for item in value)  # so that nothing can be appended
    if type(value) is dict:
        return MappingProxyType({key: stand_in(item, note) for key, item in value.items()})
    numeric = is_sparse(value) or (type(value) is np.ndarray and value.dtype.kind in "fiub")
    if not numeric or math.prod(value.shape) > LARGEST_CONSTANT:
        raise Untraceable(f"it uses a {type(value).__name__}")
    view = (value.toarray() if is_sparse(value) else value).view(Traced)
    view.flags.writeable = False
    return view
