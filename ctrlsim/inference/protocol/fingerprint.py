"""A digest of a plant's code and data, by which a journal knows it again without a query."""

from __future__ import annotations

import functools
import hashlib
import io
import numbers
import os
import sys
import sysconfig
import types
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ctrlsim._checks import is_sparse
from ctrlsim.plant import Plant

_MOST_OBJECTS = 200_000
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_COUNTERS = ("queries", "adjoint_calls")


class _OpaqueError(Exception):
    """The plant holds something whose contents cannot be seen."""


def fingerprint(plant: Plant) -> str | None:
    """Return a digest of all that the plant's function can reach in this process.

    That is its code, closure and globals, and the attributes of the objects among them. It is
    None if one of those hides its contents. Files and other programs are not looked at.
    """
    digest = hashlib.sha256()
    waiting: deque[Any] = deque([plant])
    seen: dict[int, Any] = {}
    try:
        for _ in range(_MOST_OBJECTS):
            if not waiting:
                return digest.hexdigest()
            value = waiting.popleft()
            if isinstance(value, numbers.Number | str | bytes | range | slice | None):
                digest.update(ascii(value).encode())
            elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
                digest.update(f"{value.dtype}{value.shape}".encode() + value.tobytes())
            elif id(value) not in seen:
                seen[id(value)] = value  # Kept alive, so that no other object gets its id.
                parts = list(_parts(value))
                digest.update(f"<{len(parts)}>".encode())
                waiting.extend(parts)
    except Exception:  # Looking into a user's objects runs their code, which may raise anything.
        return None
    return None


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, list | tuple | deque):
        return value
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, np.ndarray):
        return value.flat
    if is_sparse(value):
        entries = value.tocoo(copy=True)
        entries.sum_duplicates()
        return entries.shape, *entries.coords, entries.data
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, types.FunctionType):
        return _parts_of_function(value)
    if isinstance(value, types.MethodType):
        return value.__self__, value.__func__
    if isinstance(value, types.BuiltinFunctionType):
        return value.__self__, value.__name__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.ModuleType | np.ufunc):
        return [value.__name__]
    if isinstance(value, type):
        return _parts_of_class(value)
    return _parts_of_object(value)


def _parts_of_function(function: types.FunctionType) -> Iterable[Any]:
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    own = [closure, function.__defaults__, function.__kwdefaults__]
    if not _is_users(function.__module__):
        return [function.__qualname__, *own]
    names = _names(function.__code__)
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    for module in [*used, *closure]:
        if isinstance(module, types.ModuleType) and _is_users(module.__name__):
            used += [vars(module)[name] for name in names if name in vars(module)]
    return [function.__code__, used, vars(function), *own]


def _parts_of_class(kind: type) -> Iterable[Any]:
    if not _is_users(kind.__module__):
        return [kind.__name__]
    members = {
        name: member.fget if isinstance(member, property) else getattr(member, "__func__", member)
        for name, member in vars(kind).items()
        if (name in ("__call__", "__init__") or not name.startswith(("__", "_abc")))
        and not isinstance(member, types.MemberDescriptorType)
    }
    return [members, kind.__bases__]


def _parts_of_object(value: Any) -> Iterable[Any]:
    kind = type(value)
    if kind.__name__ == "SuperLU":
        return [value.solve(np.cos(np.arange(value.shape[0])).astype(value.U.dtype))]
    if isinstance(value, os.PathLike):
        return [os.fspath(value)]
    if isinstance(value, io.IOBase | np.dtype) or kind.__module__ in ("logging", "_thread"):
        return [kind.__name__]
    if isinstance(value, np.random.Generator):
        return [value.bit_generator.state]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if hasattr(value, "__name__") and not _is_users(getattr(value, "__module__", "__main__")):
        return [value.__name__]  # An installed package's compiled function.
    if kind.__module__.startswith("ctypes"):
        raise _OpaqueError
    # What pickle would keep: a class leaves out its caches there, and a compiled one refuses.
    _, arguments, *state = value.__reduce_ex__(4)[:3]
    if isinstance(value, Plant) and isinstance(state[0], dict):
        state = [{name: item for name, item in state[0].items() if name not in _COUNTERS}]
    return [kind, arguments, state]


def _names(code: types.CodeType) -> list[str]:
    inner = (const for const in code.co_consts if isinstance(const, types.CodeType))
    return [*code.co_names, *(name for const in inner for name in _names(const))]


def _is_users(module: str | None) -> bool:
    """Tell the user's own modules from ctrlsim and the other installed packages."""
    package = (module or "").partition(".")[0]
    if package == "ctrlsim" or package in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(package), "__file__", None)
    return not (file and file.startswith(_INSTALLED))
