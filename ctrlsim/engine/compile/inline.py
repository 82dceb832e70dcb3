"""Turn one equation into lines of the program, and into its matrices if it is affine."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ctrlsim._checks import Matrix, dense
from ctrlsim.engine.compile.affine import Affine
from ctrlsim.engine.compile.nodes import Call
from ctrlsim.engine.compile.sandbox import WATCHER, sandboxed
from ctrlsim.engine.compile.stand_ins import OutsideCall
from ctrlsim.engine.compile.symbols import Symbol, Tape, Terms, Untraceable, spell
from ctrlsim.engine.compile.trust import (
    Frozen,
    agree,
    is_stock,
    lines_agree,
    plain_answer,
    random_value,
)
from ctrlsim.engine.compile.variables import Namespace, Var, names_of, offsets, zero_like

MOST_PATHS = 48


class Slopes(NamedTuple):
    """The derivative of an equation's stacked results by its arguments, in one of two forms.

    ``rows`` has one `Terms` a result. ``blocks`` has a matrix an argument, and the constant
    column under None.
    """

    rows: list[Terms]
    blocks: list[tuple[Var | None, Matrix]]


class Inliner:
    """Writes equations as code for one namespace, and remembers what it learns of them."""

    def __init__(self, namespace: Namespace) -> None:
        self.namespace = namespace
        self.frozen = Frozen()
        self.called: set[Call] = set()  # those whose lines call a method, or a user's function
        self._lines: dict[Call, list[str]] = {}
        self._slopes: dict[Call, Slopes | None] = {}

    def lines(self, call: Call) -> list[str]:
        """Return lines that evaluate ``call`` and store its results."""
        if call not in self._lines:
            lines = None if call.node.tuned else self._inlined(call)
            self._lines[call] = lines or self._plainly(call)
            if not lines:
                self.called.add(call)
        return self._lines[call]

    def _plainly(self, call: Call) -> list[str]:
        self.namespace[call.name] = call.fn
        spelled = [var.spelled() for var in call.args]
        for i in call.zeroed:
            spelled[i] = "0.0" if call.args[i].scalar else f"zeros({call.args[i].size})"
        return _stored(call, f"{call.name}({', '.join(spelled)})")

    def slopes(self, call: Call) -> Slopes | None:
        """Return the constant slopes of an affine equation, and None for any other."""
        if call not in self._slopes:
            if call.matrices is not None:
                self._slopes[call] = _declared(call, call.matrices)
            elif call.narrow:
                self._inlined(call)
            else:
                with self._watched(call):
                    self._slopes[call] = _wide_slopes(call)
        return self._slopes.setdefault(call, None)

    def depends(self, call: Call, var: Var) -> bool:
        """Say whether an affine equation really uses one of its arguments."""
        rows, blocks = self.slopes(call) or Slopes([], [])
        return any(key and key[0] is var for row in rows for key in row) or any(
            argument is var and abs(M).sum() for argument, M in blocks
        )

    def rebind(self, call: Call) -> None:
        """Take note that the method of a tuned block has been swapped."""
        self.namespace[call.name] = call.fn
        self._slopes.pop(call, None)

    def _inlined(self, call: Call) -> list[str] | None:
        if not call.narrow or not call.outs or call.outs[0].opaque:
            return None
        if call.matrices is not None:
            slopes = None if call.node.dt and call.node.mass is not None else self.slopes(call)
            return slopes and [_assignment(call, [_sum(row) for row in slopes.rows])]
        try:
            with self._watched(call):
                lines = self._explore(call, [], 0, [MOST_PATHS])
            if is_stock(call):
                return lines
            if lines_agree(call, lines):
                handler = indented(self._plainly(call))
                return ["try:", *indented(lines), "except (ArithmeticError, ValueError):", *handler]
        except Exception:  # whatever it was, the plain call is right, or fails with the true error
            pass
        self._slopes[call] = None
        return None

    @contextmanager
    def _watched(self, call: Call) -> Iterator[None]:
        token = WATCHER.set(None if is_stock(call) else self.frozen.keep_global)
        try:
            yield
        finally:
            WATCHER.reset(token)

    def _explore(self, call: Call, choices: list[bool], done: int, paths: list[int]) -> list[str]:
        """Return the lines after the first ``done`` of the paths that begin with ``choices``."""
        paths[0] -= 1
        if paths[0] < 0:
            raise Untraceable
        known, tape = len(choices), Tape(list(choices), strict=not is_stock(call))

        def outside() -> None:
            if tape.strict:
                raise Untraceable  # the method might ask whether the answer is None
            tape.outside_calls += 1

        mode = call.node.extras.get("mode")
        ports = (*call.node.inputs.values(), *call.node.outputs.values())
        if mode in call.args and not all(var.scalar for var in ports):
            raise Untraceable  # it may come to have one mode for each entry
        answer = sandboxed(call.fn, outside)(*call.values(lambda var: _symbolic(var, tape)))
        ending = self._ending(call, answer, tape, paths[0])
        lines = tape.lines[tape.forks[-1][0] if len(tape.forks) > known else done :] + ending
        for i in reversed(range(known, len(tape.forks))):
            at, condition = tape.forks[i]
            other = self._explore(call, [*tape.choices[:i], False], at, paths)
            before = tape.lines[tape.forks[i - 1][0] if i > known else done : at]
            lines = [*before, f"if {condition}:", *indented(lines), "else:", *indented(other)]
        return lines

    def _ending(self, call: Call, answer: Any, tape: Tape, path: int) -> list[str]:
        if tape.outside_calls != isinstance(answer, OutsideCall):
            raise Untraceable
        if isinstance(answer, OutsideCall):
            name = f"{call.name}_{path}"
            self.namespace[name] = answer.function
            self.called.add(call)
            return _stored(call, f"{name}({', '.join(map(_passed, answer.args))})")
        entries: list[Any] = []
        for var, value in zip(call.outs, answer if len(call.outs) > 1 else [answer], strict=True):
            flat = [value] if isinstance(value, Symbol | float) else _flat(value)
            if len(flat) != var.size:
                raise Untraceable
            entries += flat
        rows = [e.terms if isinstance(e, Symbol) else {None: float(e)} for e in entries]
        if not tape.forks and None not in rows:
            self._slopes[call] = Slopes([row or {} for row in rows], [])
        return [_assignment(call, [as_float(entry) for entry in entries])]


def is_pure(call: Call) -> bool:
    """Say whether a method runs on its first values without reaching outside the sandbox."""
    try:
        sandboxed(call.fn)(*call.values(lambda var: var.value if var.scalar else var.value.copy()))
    except Exception:
        return False
    return True


def indented(lines: list[str]) -> list[str]:
    return [f" {line}" for line in lines]


def _symbolic(var: Var, tape: Tape) -> Any:
    if var.opaque:
        if var.value is None and var.name == "nothing":
            return None
        if type(var.value) not in (int, float, bool, str):
            raise Untraceable
        return Symbol(tape, var.name, None, is_float=False)
    if var.scalar:
        return Symbol(tape, var.name, {(var, 0): 1.0})
    entries = np.empty(var.size, dtype=object)
    for i, name in enumerate(var.names):
        entries[i] = Symbol(tape, name, {(var, i): 1.0})
    return entries


def _flat(value: object) -> list[Any]:
    array = np.asarray(value, dtype=object)
    if array.ndim and array.size not in array.shape:
        raise Untraceable
    return array.reshape(-1).tolist()


def as_float(entry: Any) -> str:
    if isinstance(entry, Symbol):
        return entry.code if entry.is_float else f"float({entry.code})"
    if isinstance(entry, str):
        raise Untraceable
    return spell(float(entry))


def _passed(value: object) -> str:
    if not isinstance(value, np.ndarray):
        return spell(value)
    if value.ndim != 1 or value.dtype != object:
        raise Untraceable
    return f"array([{', '.join(map(as_float, value))}])"


def _assignment(call: Call, codes: list[str]) -> str:
    return f"{', '.join(names_of(call.outs))} = {', '.join(codes)}"


def _stored(call: Call, code: str) -> list[str]:
    """Return lines that check and store the answer of a function that is simply called."""
    if call.kind == "update":
        own = indented(call.outs[0].assigned("r")) if call.outs else []
        request = f"if r.__class__ is Change: requests.append(({call.node.name!r}, r))"
        return [f"r = {code}", request, *(["else:", *own] if own else [])]
    if len(call.outs) == 1:
        return call.outs[0].assigned(code)
    lines = [f"r = several({code}, {len(call.outs)})"]
    return lines + [line for i, var in enumerate(call.outs) for line in var.assigned(f"r[{i}]")]


def _sum(row: Terms) -> str:
    terms = [
        var.names[i] if factor == 1 else f"{factor!r} * {var.names[i]}"
        for (var, i), factor in row.items()
    ]
    return " + ".join(terms) or "0.0"


def _declared(call: Call, matrices: list[Matrix]) -> Slopes:
    if not call.narrow:
        return Slopes([], list(zip(call.args, matrices, strict=True)))
    rows: list[Terms] = [{} for _ in range(call.outs[0].size)]
    for var, M in zip(call.args, matrices, strict=True):
        for row, factors in zip(rows, dense(M).tolist(), strict=True):
            for i, factor in enumerate(factors):
                if factor:
                    row[var, i] = row.get((var, i), 0.0) + factor
    return Slopes(rows, [])


def _wide_slopes(call: Call) -> Slopes | None:
    if any(var.opaque for var in call.reads + call.outs):
        return None
    starts, constant = offsets(dict.fromkeys(call.reads))

    def argument(var: Var) -> Any:
        if var not in starts:
            return zero_like(var)
        return Affine.argument(starts[var], () if var.scalar else (var.size,), constant + 1)

    try:
        method: Callable[..., Any] = sandboxed(call.fn)
        answer = method(*call.values(argument))
        parts = [Affine.of(a, constant + 1) for a in (answer if len(call.outs) > 1 else [answer])]
        if [part.size for part in parts] != [var.size for var in call.outs]:
            return None
    except Exception:  # it is not affine, or not known to be
        return None
    M = parts[0].M if len(parts) == 1 else Affine.join(parts).M
    rng = np.random.default_rng(0)
    for size in () if is_stock(call) else (1.0, 100.0):
        values = {var: random_value(var, rng, size) for var in call.args}
        if not agree(
            M @ np.hstack([*(values[var] for var in starts), 1.0]), plain_answer(call, values)
        ):
            return None
    blocks = [(var, M[:, start : start + var.size]) for var, start in starts.items()]
    return Slopes([], [*blocks, (None, M[:, constant:])])
