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
from functools import cached_property, lru_cache
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from ctrlsim._checks import is_sparse
from ctrlsim.engine.compile.stand_ins import (
    BUILTINS,
    IMPORTED,
    MATH_MODULE,
    NUMPY_MODULE,
    OutsideCall,
    Veiled,
)
from ctrlsim.engine.compile.symbols import Untraceable, refuse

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
STAND_IN: ContextVar[Callable[[Any], Any] | None] = ContextVar("stand_in", default=None)
"""If set, it replaces this module's cautious choice of what a method may see."""


def sandboxed(method: object, outside: Callable[[], None] = refuse) -> Callable[..., Any]:
    """Return a frozen block's method, rebuilt. ``outside`` is told of each `OutsideCall`."""
    if not isinstance(method, MethodType):
        raise Untraceable
    return MethodType(rebuilt(method.__func__), FrozenView(method.__self__, outside))


@lru_cache(maxsize=1024)
def _is_plain(code: CodeType) -> bool:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return (
        None not in _FORBIDDEN  # a Python that has renamed one of them could hide it
        and _FORBIDDEN.isdisjoint(code.co_code[::2])
        and not any(name.startswith("__") or name == "dtype" for name in code.co_names)
        and all(map(_is_plain, inner))
    )


def rebuilt(function: object) -> FunctionType:
    if not isinstance(function, FunctionType) or not _is_plain(function.__code__):
        raise Untraceable
    if function.__closure__ or not (function.__module__ or "").startswith("ctrlsim."):
        return _twin(function)  # An editor may have given it other code since.
    return _kept_twin(function)


def _twin(function: FunctionType) -> FunctionType:
    # Modules are all that a closure may hold: anything else in it could be rebound.
    seen = STAND_IN.get()
    cells = tuple(CellType((seen or _module)(c.cell_contents)) for c in function.__closure__ or ())
    defaults = (seen or _constant)(function.__defaults__)
    twin = FunctionType(function.__code__, _Globals(function.__globals__), None, defaults, cells)
    twin.__kwdefaults__ = {k: _constant(v) for k, v in (function.__kwdefaults__ or {}).items()}
    return twin


_kept_twin = lru_cache(maxsize=1024)(_twin)


def _constant(value: object) -> Any:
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


def _module(value: object) -> Any:
    return NUMPY_MODULE if value is np else MATH_MODULE if value is math else refuse()


class _Globals(dict[str, Any]):
    def __init__(self, real: dict[str, Any]) -> None:
        super().__init__(__builtins__={})
        self.real = real

    def __missing__(self, name: str) -> Any:
        seen = STAND_IN.get()
        if name not in self.real:
            if seen and hasattr(builtins, name):
                return seen(getattr(builtins, name))
            return BUILTINS[name] if name in BUILTINS else refuse()
        value = self.real[name]
        if (note := WATCHER.get()) is not None:
            note(self.real, name)
        if seen:
            return seen(value)
        if id(value) in IMPORTED:
            return IMPORTED[id(value)]
        if isinstance(value, FunctionType):
            return rebuilt(value)
        # By convention only a name in capitals is a constant.
        return _constant(value) if name.isupper() or value is math.pi else _module(value)


class FrozenView(Veiled):
    """Stands for a frozen dataclass."""

    __slots__ = ("_outside_", "_real_")

    def __init__(self, real: object, outside: Callable[[], None]) -> None:
        if not is_frozen(real):
            raise Untraceable
        self._real_, self._outside_ = real, outside

    def __getattr__(self, name: str) -> Any:
        real = self._real_
        member = getattr(type(real), name, None)
        if isinstance(member, property):
            return rebuilt(member.fget)(self)
        if member is not None and hasattr(member, "__set__") and not hasattr(real, "__slots__"):
            raise Untraceable
        value = getattr(real, name)
        if isinstance(value, MethodType) and value.__self__ is real:
            return MethodType(rebuilt(value.__func__), self)
        if seen := STAND_IN.get():
            return seen(value)
        if isinstance(value, MethodType) and is_frozen(value.__self__) and name == "method":
            return sandboxed(value, self._outside_)
        if callable(value):
            return lambda *args: self._outside_() or OutsideCall(value, args)
        if is_frozen(value) and not isinstance(member, cached_property):
            return FrozenView(value, self._outside_)
        return _constant(value)

    __eq__ = __ne__ = __hash__ = refuse


def is_frozen(thing: object) -> bool:
    # Only the class's own decorator counts: a plain subclass can be given new attributes.
    return getattr(vars(type(thing)).get("__dataclass_params__"), "frozen", False)
