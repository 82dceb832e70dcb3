"""A block as the engine sees it: its variables, and its methods bound to them."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from ctrlsim._checks import Matrix, as_number, is_sparse, suggest
from ctrlsim.diagram import Block, Diagram, Matrices
from ctrlsim.diagram.block import SUFFIXES, method_of, parameters_of, unused_parameters
from ctrlsim.engine.compile.variables import Namespace, ShapeError, Var, signal, zero_like
from ctrlsim.errors import InputError, WiringError

FRESH: Any = object()
"""Stands for the state of a block that has not run yet."""

TIME = Var("t", "t")
# What a block with edges takes for `t`: kept inside the present piece, so that a solver's last
# stage does not see what lies beyond the edge.
CLAMPED_TIME = Var("te", "t")
TIME.live = CLAMPED_TIME.live = True
NOTHING = Var("nothing", "x", None, opaque=True)
INDEX = Var("index", "index", 0, opaque=True)
RISING = Var("rising", "rising", True, opaque=True)

_ALLOWED_IN = {
    "index": ("on_crossing",),
    "rising": ("on_crossing",),
    "_rate": ("crossings", "on_crossing", "settle"),
    "_before": ("on_crossing", "settle"),
}


class Call:
    """One method of one block, with the variables that it reads and writes.

    The arguments whose positions are in ``zeroed`` do not feed through, and are passed as zeros.
    If the block declares matrices, ``matrices`` has the one that multiplies each argument.
    """

    __slots__ = ("args", "fn", "kind", "matrices", "name", "node", "outs", "reads", "zeroed")

    def __init__(
        self, node: Node, kind: str, fn: Callable[..., Any], args: list[Var], outs: list[Var]
    ) -> None:
        self.node, self.kind, self.fn, self.args, self.outs = node, kind, fn, args, outs
        self.name = f"f{node.index}_{len(node.calls)}"
        self.reads = args
        self.zeroed: frozenset[int] = frozenset()
        self.matrices: list[Matrix] | None = None

    def values(self, read: Callable[[Var], Any]) -> list[Any]:
        """Return the arguments, given a way to read a variable."""
        values = [read(var) for var in self.args]
        for i in self.zeroed:
            values[i] = zero_like(self.args[i])
        return values

    def __call__(self, namespace: Namespace) -> Any:
        return self.fn(*self.values(lambda var: var.get(namespace)))

    @property
    def narrow(self) -> bool:
        return True not in [var.wide for var in self.args + self.outs]


class Node:
    """One block of the flattened diagram.

    ``extras`` holds the arguments that the engine must supply, by their names in the block's
    methods: ``mode``, ``tick``, ``piece``, ``u_delayed``, ``u_rate`` and ``u_before``.
    """

    def __init__(
        self,
        index: int,
        name: str,
        block: Block,
        diagram: Diagram,
        inputs: dict[str, Var],
        outputs: dict[str, Var],
        state: object = FRESH,
    ) -> None:
        self.index, self.name, self.block = index, name, block
        self.inputs, self.outputs = inputs, outputs
        self.calls: list[Call] = []
        self.output_calls: list[Call] = []
        self.extras: dict[str, Var] = {}
        self.tuned = False  # its parameters have been edited, so they are not written into code
        self.widths = dict(block.port_widths())
        self.dt, self.offset = self._timing(diagram)
        self.next_edge = method_of(block, "next_edge")
        self.delay: tuple[float, Any] | None = None
        if line := method_of(block, "delay_line"):
            time, initial = line()
            self.delay = as_number(time, f"{name}'s delay", at_least=0), signal(initial)
        self.mass: Matrix | None = None
        self.dynamics: Call | None = None
        self.state: Var | None = None
        self.spreads = state is FRESH
        if state is FRESH:
            state = initial_state(block, diagram)
        if matrices := method_of(block, "matrices"):
            self._bind_matrices(Matrices(*matrices()), state)
        else:
            self._bind_equations(state)
        self.crossings = self.bind("crossings")
        if self.crossings:
            self.crossings.outs = [Var(f"g{index}", f"the crossings of {name}")]
        self.on_crossing, self.settle = self.bind("on_crossing"), self.bind("settle")
        self.jacobian, self.output_jacobian = self.bind("jacobian"), self.bind("output_jacobian")

    def bind(self, kind: str, outs: list[Var] | None = None) -> Call | None:
        """Return the block's method ``kind`` with its arguments looked up, if it has one."""
        method = method_of(self.block, kind)
        if method is None:
            return None
        names, starred = parameters_of(method)
        args = [self._argument(name, kind, names) for name in names]
        ports = list(names)
        if starred:
            ports += [port for port in self.inputs if port not in names or port in ("t", "x")]
            args += [self.inputs[port] for port in ports[len(names) :]]
        call = Call(self, kind, method, args, outs or [])
        if outs and kind.startswith("output"):
            self._restrict(call, ports)
        self.calls.append(call)
        return call

    def _restrict(self, call: Call, ports: list[str]) -> None:
        """Apply the block's `feedthrough` to an output that serves one port or all of them."""
        served = [port for port, var in self.outputs.items() if var is call.outs[0]]
        through = self.block.feedthrough(served[0])
        if through is None and not self.inputs.keys().isdisjoint(ports):
            unused = unused_parameters(getattr(call.fn, "__func__", None)) - {"t", "x"}
            through = tuple(port for port in ports if port not in unused) if unused else None
        if through is not None:
            call.zeroed = frozenset(
                i
                for i, port in enumerate(ports)
                if self.inputs.get(port) is call.args[i] and port not in through
            )
            call.reads = [var for i, var in enumerate(call.args) if i not in call.zeroed]

    def _timing(self, diagram: Diagram) -> tuple[float, float]:
        dt = getattr(self.block, "dt", None)
        if dt is None and (sample_time := method_of(self.block, "sample_time")):
            dt = sample_time(diagram)
        if dt is None or (dt is not True and dt == 0):
            return 0.0, 0.0
        offset = getattr(self.block, "dt_offset", None) or 0.0
        return (
            as_number(dt, f"{self.name}'s dt", at_least=0),
            as_number(offset, f"{self.name}'s dt_offset", at_least=0),
        )

    def _make_state(self, value: Any) -> Var:
        label, name = f"the state of {self.name}", f"x{self.index}"
        numeric = isinstance(value, numbers.Real | list | tuple | np.ndarray)
        try:
            checked = signal(value) if numeric else None
        except ShapeError:
            checked = None
        if checked is None:
            if not self.dt:
                raise WiringError(f"{label} must be a number or a vector, not {value!r:.60}.")
            value = value.copy() if isinstance(value, np.ndarray) else value
            return Var(name, label, value, opaque=True)
        scalar = isinstance(checked, float)
        if not (math.isfinite(checked) if scalar else np.isfinite(checked).all()):
            raise InputError(f"{label} starts as {value!r:.60}; it must be finite.")
        return Var(name, label, np.array([checked]) if scalar and np.ndim(value) else checked)

    def _bind_equations(self, state: object) -> None:
        block = self.block
        kind = "update" if self.dt else "derivative"
        moves = method_of(block, kind)
        if not moves and method_of(block, "derivative" if self.dt else "update"):
            raise WiringError(
                f"{self.name} has a derivative and a dt: a sampled block needs update(x, ...)."
                if self.dt
                else f"{self.name} has an update but no sampling period: give it a dt above 0."
            )
        if state is not None:
            self.state = self._make_state(state)
        elif (
            moves and not method_of(block, "initial_state") and (not self.dt or self._takes_state())
        ):
            self.state = self._make_state(0.0)
        if self.state and moves and not self.dt:
            self.dynamics = self.bind(kind, [self._rate_of(self.state)])
            self.mass = mass() if (mass := method_of(block, "mass_matrix")) else None
        elif self.dt:
            self.dynamics = self.bind(kind, [self.state] if self.state else None)
        shared = []
        for port, var in self.outputs.items():
            if call := self.bind(f"output_{port}", [var]):
                self.output_calls.append(call)
            else:
                shared.append(port)
        if shared:
            self._bind_shared_output(shared)

    def _takes_state(self) -> bool:
        kinds = ["update", "output", *(f"output_{port}" for port in self.outputs)]
        return any("x" in parameters_of(m)[0] for k in kinds if (m := method_of(self.block, k)))

    def _bind_shared_output(self, ports: list[str]) -> None:
        """Bind ``output``, once for each group of ports that feed through alike."""
        if not method_of(self.block, "output"):
            raise WiringError(f"{self.name} has the output {ports[0]}, but no method to give it.")
        groups: dict[Any, list[int]] = {}
        for i, port in enumerate(ports):
            through = self.block.feedthrough(port)
            groups.setdefault(through if through is None else frozenset(through), []).append(i)
        for members in groups.values():
            if call := self.bind("output", [self.outputs[ports[i]] for i in members]):
                if len(groups) > 1:
                    call.fn = _picking(call.fn, members)
                self.output_calls.append(call)

    def _rate_of(self, state: Var) -> Var:
        state.live = True
        return Var(f"dx{self.index}", f"the derivative of {self.name}", state.value)

    def _argument(self, name: str, kind: str, siblings: tuple[str, ...]) -> Var:
        if name == "t":
            return CLAMPED_TIME if self.next_edge and "piece" not in siblings else TIME
        if name == "x":
            return self.state or NOTHING
        if name in self.inputs:
            return self.inputs[name]
        port, _, suffix = name.rpartition("_")
        key = f"_{suffix}" if port in self.inputs and f"_{suffix}" in SUFFIXES else name
        where = f"{self.name}'s {kind} takes {name!r}"
        if kind not in _ALLOWED_IN.get(key, (kind,)):
            raise WiringError(f"{where}, which only {' and '.join(_ALLOWED_IN[key])} may take.")
        if key in ("index", "rising"):
            return INDEX if key == "index" else RISING
        if key == "_delayed" and self.delay and not self.delay[0]:
            return self.inputs[port]
        needs = {"tick": self.dt, "piece": self.next_edge, "_delayed": self.delay}
        if not needs.get(key, True):
            lacking = {"tick": "a dt", "piece": "next_edge", "_delayed": "delay_line"}[key]
            raise WiringError(f"{where}, for which the block needs {lacking}.")
        if key not in ("mode", "tick", "piece", *SUFFIXES):
            raise WiringError(f"{where}, which is no input of it. {suggest(name, self.inputs)}")
        if name not in self.extras:
            self.extras[name] = var = Var(
                f"e{self.index}n{len(self.extras)}",
                f"{self.name}'s {name}",
                0 if key == "tick" else self.first_mode() if key == "mode" else 0.0,
                opaque=key in ("mode", "tick", "_past"),
            )
            var.value = None if key == "_past" else var.value
            var.live = key == "_rate"
        return self.extras[name]

    def first_mode(self) -> Any:
        return copy.deepcopy(getattr(self.block, "mode0", 0))

    def derived(self, suffix: str) -> list[tuple[Var, Var]]:
        """Return each ``<port><suffix>`` argument with the input from which it comes."""
        return [
            (var, self.inputs[name.removesuffix(suffix)])
            for name, var in self.extras.items()
            if name.endswith(suffix)
        ]

    def _bind_matrices(self, form: Matrices, state: object) -> None:
        A, B, C = map(_matrix, form[:3])
        D, E = (M if M is None else _matrix(M) for M in form[3:])
        n, p, q = A.shape[0], B.shape[1], C.shape[0]
        for letter, M, shape in zip(
            "ABCDE", (A, B, C, D, E), ((n, n), (n, p), (q, n), (q, p), (n, n)), strict=True
        ):
            if M is not None and M.shape != shape:
                raise WiringError(f"{self.name}'s {letter} has shape {M.shape}, not {shape}.")
        columns, rows = self._spans(self.inputs, p), self._spans(self.outputs, q)
        own = []
        if n:
            self.state = self._linear_state(state, n)
            own = [self.state]
            terms = [(self.state, A), *((var, _part(B, None, span)) for var, span in columns)]
            out = self.state if self.dt else self._rate_of(self.state)
            self.dynamics = self._linear_call("update" if self.dt else "derivative", terms, out)
            self.mass = E
            if self.dt and E is not None:
                self.dynamics.fn = _solving(self.name, E, self.dynamics.fn)
        for var, span in rows:
            terms = [(x, _part(C, span, None)) for x in own]
            if D is not None:
                terms += [(u, _part(D, span, columns_of_u)) for u, columns_of_u in columns]
            terms = [
                (arg, M) for arg, M in terms if (M.nnz if is_sparse(M) else np.count_nonzero(M))
            ]
            self.output_calls.append(self._linear_call("output", terms, var, span))

    def _linear_state(self, value: Any, n: int) -> Var:
        if value is None:
            return Var(f"x{self.index}", f"the state of {self.name}", np.zeros(n))
        if np.size(value) not in (1 if self.spreads else n, n):
            raise WiringError(f"{self.name} has {n} states, but is given {np.size(value)}.")
        return self._make_state(np.broadcast_to(np.ravel(value), n))

    def _spans(self, ports: dict[str, Var], total: int) -> list[tuple[Var, slice]]:
        spans, start = [], 0
        for port, var in ports.items():
            width = self.widths.setdefault(port, total if len(ports) == 1 else 1)
            spans.append((var, slice(start, start + width)))
            start += width
        if start != total:
            raise WiringError(
                f"{self.name}'s ports ({', '.join(ports)}) are {start} wide in all, "
                f"but its matrices have {total}. Give their widths with port_widths()."
            )
        return spans

    def _linear_call(
        self, kind: str, terms: list[tuple[Var, Matrix]], out: Var, rows: slice | None = None
    ) -> Call:
        matrices = [M for _, M in terms]
        size = out.size if rows is None else rows.stop - rows.start

        def combine(*values: object) -> Any:
            total = None
            for M, value in zip(matrices, values, strict=True):
                term = M.dot(np.array((value,)) if value.__class__ is float else value)
                total = term if total is None else total + term
            return np.zeros(size) if total is None else total

        call = Call(self, kind, combine, [var for var, _ in terms], [out])
        call.matrices = matrices
        self.calls.append(call)
        return call


def initial_state(block: Block, diagram: Diagram) -> Any:
    if method := method_of(block, "initial_state"):
        return method(diagram) if parameters_of(method)[0] else method()
    x0 = getattr(block, "x0", None)
    return x0 if isinstance(x0, float | np.ndarray | None) else copy.deepcopy(x0)


def _matrix(M: Matrix) -> Matrix:
    if type(M) is np.ndarray and M.ndim == 2 and M.dtype.char == "d":
        return M
    if is_sparse(M):
        import scipy.sparse

        return scipy.sparse.csr_array(M, dtype=float)
    return np.atleast_2d(np.asarray(M, dtype=float))


def _part(M: Matrix, rows: slice | None, columns: slice | None) -> Matrix:
    if rows and rows.stop - rows.start != M.shape[0]:
        M = M[rows]
    return M[:, columns] if columns and columns.stop - columns.start != M.shape[1] else M


def _picking(output: Callable[..., Any], members: list[int]) -> Callable[..., Any]:
    def pick(*args: object) -> Any:
        values = output(*args)
        return values[members[0]] if len(members) == 1 else [values[i] for i in members]

    return pick


def _solving(name: str, E: Matrix, right_side: Callable[..., Any]) -> Callable[..., Any]:
    from ctrlsim.numerics.lu import factorise

    try:
        solve = factorise(E)
    except np.linalg.LinAlgError:
        raise WiringError(
            f"{name} is sampled and its E is singular, so its next state is not determined. "
            "Eliminate the algebraic states, or give the continuous model."
        ) from None
    return lambda *values: solve(right_side(*values))
