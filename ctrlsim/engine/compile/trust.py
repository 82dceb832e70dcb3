"""Whether a trace says what its method says: at first, and after the user has changed something."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from types import FunctionType
from typing import Any

import numpy as np

from ctrlsim._checks import is_sparse
from ctrlsim.engine.compile.nodes import Call, Node
from ctrlsim.engine.compile.symbols import RUNTIME
from ctrlsim.engine.compile.variables import Namespace, Var, signal

SIZES = (1.0, 1.0, 3.0, 3.0, 0.05, 40.0, 1e-4, 1e4)
"""Of the random points at which a trace is tried, so that most branches are met."""
AGREEMENT = 1e-9
"""Of the largest result. Sums in another order differ by rounding."""


def is_stock(call: Call) -> bool:
    """Tell whether a method is one of ours, which the tests hold to their traces."""
    return type(call.node.block).__module__.startswith(("ctrlsim.blocks.", "ctrlsim.diagram."))


def random_value(var: Var, rng: np.random.Generator, size: float) -> Any:
    """Return a value like a variable's."""
    if var.opaque:
        return (
            int(rng.integers(0, 2 + int(3 * size))) if var.label.endswith("'s tick") else var.value
        )
    return size * (float(rng.standard_normal()) if var.scalar else rng.standard_normal(var.size))


def plain_answer(
    call: Call, values: dict[Var, Any], read: Callable[[Any], Any] | None = None
) -> Any:
    """Return a method's results end to end, or None if it raises."""
    try:
        with np.errstate(all="ignore"):
            answer = call.fn(*call.values(lambda var: copy.copy(values[var])))
            if read is not None:
                return read(answer)
            return np.hstack([signal(part) for part in (answer if call.outs[1:] else [answer])])
    except Exception:
        return None


def agree(traced: Any, plain: Any) -> bool:
    """Compare two answers."""
    if plain is None or np.shape(traced) != plain.shape:
        return False
    size = np.abs(plain[np.isfinite(plain)]).max(initial=0.0)
    return bool(np.allclose(traced, plain, AGREEMENT, AGREEMENT * size, equal_nan=True))


def lines_agree(call: Call, lines: list[str]) -> bool:
    """Run a trace beside its method. Where the trace raises, the program calls the method."""
    code, rng = compile("\n".join(lines), "<trace>", "exec"), np.random.default_rng(0)
    for size in SIZES:
        values = {var: random_value(var, rng, size) for var in call.args}
        namespace: Namespace = dict(RUNTIME)
        for var, value in values.items():
            var.put(namespace, value)
        try:
            with np.errstate(all="ignore"):
                exec(code, namespace)
        except (ArithmeticError, ValueError):
            continue
        if not agree(
            np.hstack([var.get(namespace) for var in call.outs]), plain_answer(call, values)
        ):
            return False
    return True


class Frozen:
    """The values that a program may have written into its code, to see whether they still hold."""

    def __init__(self) -> None:
        self._kept: dict[object, tuple[Callable[[], Any], object]] = {}

    def keep_global(self, scope: dict[str, Any], name: str) -> None:
        """Note a global that a trace has read."""
        if (id(scope), name) not in self._kept:
            self._kept[id(scope), name] = (lambda: scope.get(name)), _mark(scope[name])

    def keep_value(self, value: object) -> None:
        """Note an array, a list, a dict, or a function with what its closure holds."""
        if id(value) not in self._kept:
            self._kept[id(value)] = (lambda: value), _mark(value)

    def keep_arrays(self, nodes: Iterable[Node]) -> None:
        """Note the blocks' parameters that could be changed in place."""
        for node in nodes:
            for value in getattr(node.block, "__dict__", {}).values():
                if is_sparse(value) or (isinstance(value, np.ndarray) and value.flags.writeable):
                    self._kept[id(value)] = (lambda value=value: value), _mark(value)  # type: ignore[misc]

    def have_changed(self) -> bool:
        """Tell whether any is no longer as it was."""
        return any(_mark(read()) != mark for read, mark in self._kept.values())


def _mark(value: Any) -> object:
    if isinstance(value, tuple | list | dict):
        return tuple(map(_mark, value.items() if isinstance(value, dict) else value))
    if isinstance(value, FunctionType):
        held = (cell.cell_contents for cell in value.__closure__ or ())
        return value.__code__, *(id(v) if callable(v) else _mark(v) for v in held)
    if is_sparse(value):
        value = value.tocsr().data
    if isinstance(value, np.ndarray):
        return hash(value.tobytes())
    return repr(value) if isinstance(value, int | float | str | np.generic) else id(value)
