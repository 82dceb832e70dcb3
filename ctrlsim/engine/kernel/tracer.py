"""Trace one equation into lines on plain numbers, with the user's own functions inside it."""

from __future__ import annotations

import bisect
import math
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from ctrlsim._checks import dense
from ctrlsim.diagram import Change
from ctrlsim.engine.compile import trust
from ctrlsim.engine.compile.inline import as_float, indented
from ctrlsim.engine.compile.nodes import NOTHING, Call
from ctrlsim.engine.compile.sandbox import STAND_IN, WATCHER
from ctrlsim.engine.compile.symbols import RUNTIME, Symbol, Tape, Untraceable
from ctrlsim.engine.compile.variables import Var
from ctrlsim.engine.kernel.everyday import TABLES, Raised, Traced, stand_in

MOST_PATHS, MOST_OPERATIONS, WIDEST = 300, 20_000, 400
"""Beyond these, straight-line code is longer than it is worth."""
REACTIONS = ("settle", "on_crossing")
GIVE_UP = "failed = 1.0"
"""For what only Python can do: raise an error, make an edit, or stop the run."""


class WiderMode(Exception):
    """A block has turned out to have a mode for each channel."""


class Tracer:
    """Spells variables as numbers, and equations as lines that assign to them.

    The lines of ``settle`` and ``on_crossing`` set ``_x0, _x1, …`` and ``_m0, …`` to the state and
    mode that they ask for, and ``_moded`` if they name a mode at all.
    """

    def __init__(self, frozen: trust.Frozen) -> None:
        self.frozen = frozen
        self.tables: dict[tuple[float, ...], str] = {}
        self.mode_widths: dict[Var, int] = {}

    def entries(self, var: Var) -> list[str]:
        """Return a name for each of a variable's numbers."""
        size = self.mode_widths.get(var, var.size)
        return [var.name] if var.scalar and size == 1 else [f"{var.name}_{i}" for i in range(size)]

    def lines(self, call: Call) -> list[str]:
        """Return an equation's lines, or raise `Untraceable` with the reason."""
        if max((var.size for var in call.args + call.outs), default=0) > WIDEST:
            raise Untraceable(f"a signal or state of it is over {WIDEST} wide")
        if any(var.opaque and not _is_numeric(var) for var in call.args + call.outs):
            raise Untraceable("its state or mode is not made of numbers")
        if call.matrices is not None:
            return self._linear(call)
        users: list[object] = [] if trust.is_stock(call) else [call.fn]

        def note(value: object) -> None:
            if callable(value) and not (value.__module__ or "").startswith("ctrlsim."):
                users.append(value)
            self.frozen.keep_value(value)

        settings: dict[ContextVar, object] = {
            STAND_IN: partial(stand_in, note=note),
            WATCHER: self.frozen.keep_global,
            TABLES: self.tables,
        }
        tokens = [variable.set(value) for variable, value in settings.items()]
        try:
            lines = self._explore(call, [], 0, [MOST_PATHS], bool(users))
            if users:  # Where the user's code is, Python's errors must be noticed.
                lines = self._explore(call, [], 0, [MOST_PATHS], True)
        except (WiderMode, Untraceable) as error:
            raise error if error.args else Untraceable(_OTHERWISE) from error
        except Exception as error:
            raise Untraceable(f"{_OTHERWISE} ({type(error).__name__}: {error})") from error
        finally:
            for token in tokens:
                token.var.reset(token)
        if users and not self._agrees(call, lines):
            raise Untraceable("its trace differs from it at a test point")
        return lines

    def _linear(self, call: Call) -> list[str]:
        if call.node.dt and call.node.mass is not None:
            raise Untraceable("it has a mass matrix")
        names = [name for var in call.args for name in self.entries(var)]
        M = np.hstack([np.zeros((call.outs[0].size, 0)), *map(dense, call.matrices or ())])
        rows = (zip(row, names, strict=True) for row in M.tolist())
        sums = [" + ".join(x if a == 1 else f"{a!r} * {x}" for a, x in row if a) for row in rows]
        return [assignment(self.entries(call.outs[0]), [total or "0.0" for total in sums])]

    def _explore(
        self, call: Call, choices: list[bool], done: int, paths: list[int], strict: bool
    ) -> list[str]:
        paths[0] -= 1
        if paths[0] < 0:
            raise Untraceable(f"it has over {MOST_PATHS} ways through its branches")
        known, tape = len(choices), Tape(list(choices), strict)
        tape.most_operations, tape.doubts = MOST_OPERATIONS, strict
        method = STAND_IN.get()(call.fn)  # type: ignore[misc]
        try:
            ending = self._ending(call, method(*call.values(partial(self._symbolic, tape))))
        except Raised:
            ending = [GIVE_UP]
        lines = tape.lines[tape.forks[-1][0] if len(tape.forks) > known else done :] + ending
        for i in reversed(range(known, len(tape.forks))):
            at, condition = tape.forks[i]
            other = self._explore(call, [*tape.choices[:i], False], at, paths, strict)
            before = tape.lines[tape.forks[i - 1][0] if i > known else done : at]
            branches = [f"if {condition}:", *indented(lines), "else:", *indented(other)]
            lines = [*before, *(lines if lines == other else branches)]
        return lines

    def _symbolic(self, tape: Tape, var: Var) -> Any:
        if var is NOTHING:
            return None
        is_count = var.opaque and not var.label.endswith("'s mode")
        symbols = [Symbol(tape, name, None, not is_count) for name in self.entries(var)]
        return symbols[0] if symbols[0].code == var.name else np.array(symbols).view(Traced)

    def _ending(self, call: Call, answer: Any) -> list[str]:
        node = call.node
        if isinstance(answer, Change):
            if answer.edits or answer.stop or (call.kind == "update" and answer.mode is not None):
                return [GIVE_UP]
            if call.kind in REACTIONS:
                return self._wish(answer, node.state, node.extras.get("mode"))
            answer = answer.x
        elif call.kind in REACTIONS and answer is not None:
            raise Untraceable
        if (
            answer is None
            and (call.kind in (*REACTIONS, "update"))
            and (call.kind in REACTIONS or not call.outs)
        ):
            return ["pass"]
        answer = math.inf if answer is None and call.kind == "next_edge" else answer
        codes = []
        for var, value in zip(call.outs, answer if call.outs[1:] else [answer], strict=True):
            codes += _codes(value, var.size, spreads=False)
        return [assignment([name for var in call.outs for name in self.entries(var)], codes)]

    def _wish(self, change: Change, state: Var | None, mode: Var | None) -> list[str]:
        lines = ["pass"]
        if change.x is not None and state:
            lines.append(assignment(wished("x", state.size), _codes(change.x, state.size)))
        if change.mode is not None and mode:
            size, width = len(self.entries(mode)), np.size(change.mode)
            if width > size:
                self.mode_widths[mode] = width
                raise WiderMode(width)
            lines += [assignment(wished("m", size), _codes(change.mode, size)), "_moded = 1.0"]
        return lines

    def _agrees(self, call: Call, lines: list[str]) -> bool:
        code, rng = compile("\n".join(lines), "<trace>", "exec"), np.random.default_rng(0)
        state, mode = call.node.state, call.node.extras.get("mode")
        for size in trust.SIZES:
            values = {
                var: trust.random_value(var, rng, size)
                for var in dict.fromkeys((*call.args, state, mode))
                if var is not None
            }
            space = {**python_runtime(self.tables), "doubt": 0.0, "failed": 0.0}
            for var, value in values.items():
                names = self.entries(var)
                if var is not NOTHING:
                    space.update(
                        zip(names, np.broadcast_to(value, len(names)).tolist(), strict=True)
                    )
            try:
                with np.errstate(all="ignore"):
                    exec(code, space)
            except (ArithmeticError, ValueError):
                continue
            if space["failed"] or space["doubt"]:
                continue
            if call.kind in REACTIONS:
                traced = [value for name, value in sorted(space.items()) if name[:2] == "_x"]
                plain = trust.plain_answer(
                    call,
                    values,
                    lambda c: np.sort(np.ravel(() if c is None or c.x is None else c.x)),
                )
                if not (
                    plain is not None
                    and np.allclose(np.unique(np.array(traced)), np.unique(plain), 1e-9, 0)
                ):
                    return False
                continue
            traced = [space[name] for var in call.outs for name in self.entries(var)]
            if not trust.agree(np.array(traced, float), trust.plain_answer(call, values)):
                return False
        return True


_OTHERWISE = "it uses more than arithmetic, branches, and NumPy on small arrays"


def wished(letter: str, size: int) -> list[str]:
    """Return the names of the state or mode that a reaction asks for."""
    return [f"_{letter}{i}" for i in range(size)]


def assignment(names: list[str], codes: list[str]) -> str:
    """Return the line that gives all names their values at once."""
    return f"{', '.join(names)} = {', '.join(codes)}" if names else "pass"


def python_runtime(tables: dict[tuple[float, ...], str]) -> dict[str, object]:
    """Return what the lines need to run as Python."""

    class Table(tuple[float, ...]):
        def __getitem__(self, index: Any) -> Any:
            return super().__getitem__(int(index))

    lookups = {name: Table(values) for values, name in tables.items()}
    return {**RUNTIME, **lookups, "search": bisect.bisect_right, "np_trunc": np.trunc}


def _is_numeric(var: Var) -> bool:
    return var is NOTHING or isinstance(var.value, int | float | np.ndarray | np.number)


def _codes(value: object, size: int, spreads: bool = True) -> list[str]:
    flat = np.asarray(value, object).view(np.ndarray).ravel().tolist()
    if len(flat) != size and not (spreads and len(flat) == 1):
        raise Untraceable
    return [as_float(entry) for entry in flat] * (size // len(flat))
