"""The values that a compiled diagram works on, and how its program spells them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ctrlsim._checks import Array

# Up to this width, one Python float an entry is faster than NumPy.
NARROW = 12

Namespace = dict[str, Any]


class Var:
    """A signal, a state or another argument of a block's method.

    The program holds a *narrow* one as floats, under `names`, and any other under `name`: a wide
    one as an array, an *opaque* one (a mode, say) as whatever it is. A *live* one may change
    between two instants; the rest are held.
    """

    def __init__(self, name: str, label: str, value: object = 0.0, *, opaque: bool = False) -> None:
        self.name, self.label, self.opaque = name, label, opaque
        self.live = False
        self.producer: Any = None  # the `Call` that gives its value
        self.shape_like(value)

    def shape_like(self, value: Any) -> None:
        """Take a float or a 1-D array as the first value, and with it the shape."""
        self.value = value
        self.scalar = self.opaque or isinstance(value, float)
        self.size: int = 1 if self.scalar else value.size
        self.wide = self.size > NARROW
        whole = self.scalar or self.wide
        self.names = [self.name] if whole else [f"{self.name}_{i}" for i in range(self.size)]

    def get(self, namespace: Namespace) -> Any:
        """Return the present value, as a block sees it."""
        if self.scalar:
            return namespace[self.name]
        if self.wide:
            return namespace[self.name].copy()
        return np.array([namespace[name] for name in self.names])

    def put(self, namespace: Namespace, value: object) -> None:
        """Store a value, which must have the right size."""
        if self.scalar:
            namespace[self.name] = value if self.opaque else number(value)
        elif self.wide:
            namespace[self.name] = vector(value, self.size)
        else:
            namespace.update(zip(self.names, vector(value, self.size).tolist(), strict=True))

    def spelled(self) -> str:
        """Return code for the value. An array is a new one, which a block is free to spoil."""
        if self.scalar:
            return self.name
        return f"{self.name}.copy()" if self.wide else f"array(({', '.join(self.names)},))"

    def assigned(self, code: str) -> list[str]:
        """Return lines that check the value of ``code`` and store it."""
        name = self.name
        if self.opaque:
            return [f"{name} = {code}"]
        if self.scalar:
            return [
                f"{name} = {code}",
                f"if {name}.__class__ is not float: {name} = number({name})",
            ]
        if self.wide:
            return [f"{name} = vector({code}, {self.size})"]
        return [f"{', '.join(self.names)}, = vector({code}, {self.size}).tolist()"]


class ShapeError(ValueError):
    """A block gave a value that is no signal, or has the wrong width."""


def zero_like(var: Var) -> Any:
    return 0.0 if var.scalar else np.zeros(var.size)


def signal(value: object) -> Any:
    """Return a block's answer as a float if it is 1 wide, else as a new 1-D array."""
    if isinstance(value, float):
        return float(value)
    try:
        raw = np.asarray(value)
        if value is None or raw.dtype.kind not in "fiubO":
            raise TypeError
        array = raw.astype(float)
    except (TypeError, ValueError):
        raise ShapeError(f"gave {value!r:.60}, which is not a real number or vector") from None
    if array.size == 1:
        return array.item()
    if array.size == 0 or array.size not in array.shape:
        raise ShapeError(f"gave an array of shape {array.shape}, which is not a vector")
    return array.reshape(-1)


def number(value: object) -> float:
    """Return a block's answer as a float."""
    value = signal(value)
    if not isinstance(value, float):
        raise ShapeError(f"gave a value of shape {value.shape}, where one number is needed")
    return value


def vector(value: Any, size: int) -> Array:
    """Return a block's answer as a new array of the given size."""
    if value.__class__ is np.ndarray and value.shape == (size,) and value.dtype.char == "d":
        return value.copy()
    array = np.atleast_1d(signal(value))
    if array.size != size:
        raise ShapeError(f"gave a value of shape {np.shape(value)}, where ({size},) is needed")
    return array


def several(value: object, count: int) -> Any:
    """Return the answer of an ``output`` that serves several ports."""
    if not isinstance(value, tuple | list | np.ndarray) or np.isscalar(value):
        raise ShapeError(f"gave {value!r:.60}, where a tuple of {count} outputs is needed")
    if len(value) != count:
        raise ShapeError(f"gave {len(value)} outputs for {count} ports")
    return value


def names_of(variables: Iterable[Var]) -> list[str]:
    return [name for var in variables for name in var.names]


def offsets(variables: Iterable[Var], start: int = 0) -> tuple[dict[Var, int], int]:
    """Lay variables end to end. Return where each starts, and where the last ends."""
    where = {}
    for var in variables:
        where[var] = start
        start += var.size
    return where, start
