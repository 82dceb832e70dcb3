"""A diagram compiled into straight-line functions over one state vector."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ctrlsim._checks import Array, Matrix
from ctrlsim.diagram import Block, Change, Diagram
from ctrlsim.engine.backends.python import Source, compiling, stacked
from ctrlsim.engine.compile import variables
from ctrlsim.engine.compile.channels import Names, by_number, channel_names
from ctrlsim.engine.compile.inline import Inliner, Slopes
from ctrlsim.engine.compile.jacobian import LocalSlopes, assemble
from ctrlsim.engine.compile.netlist import Netlist, is_live, is_loop
from ctrlsim.engine.compile.nodes import INDEX, NOTHING, RISING, Call, Node
from ctrlsim.engine.compile.symbols import RUNTIME
from ctrlsim.engine.compile.variables import Namespace, Var, names_of, offsets
from ctrlsim.engine.compile.widths import infer_widths
from ctrlsim.engine.run.clocks import Clocks
from ctrlsim.errors import SimulationError
from ctrlsim.numerics.lowrank import LowRank

State = Any
"""The continuous states: a sequence of floats in a small program, and else an array."""

# Up to this many continuous states, a solver's step is quicker on floats than on arrays.
SMALL = 24

_HELPERS = {
    **RUNTIME,
    **{name: getattr(np, name) for name in ("array", "zeros", "empty", "hstack", "concatenate")},
    **{name: getattr(variables, name) for name in ("number", "vector", "several")},
    "Change": Change,
    "piece_start": -math.inf,
    "piece_end": math.inf,
}


class Program:
    """The compiled diagram. Each function is written when it is first needed.

    The continuous states are passed around as ``X``. All else that lasts lives in `namespace`,
    the functions' globals: discrete states, modes, and the signals as of the last `evaluate`.

    Parameters
    ----------
    diagram : Diagram
    t : float
        The time at which widths are inferred.
    states, modes : mapping, optional
        Values to carry over, by block name.
    tuned : set of str, optional
        The blocks whose parameters must not be written into the code.
    widths : mapping, optional
        The blocks that are already known to need widening, and by how much.
    """

    @compiling()
    def __init__(
        self,
        diagram: Diagram,
        t: float = 0.0,
        states: Mapping[str, Any] | None = None,
        modes: Mapping[str, Any] | None = None,
        tuned: Container[str] = (),
        widths: Mapping[str, int] | None = None,
    ) -> None:
        widths, forms = dict(widths or {}), dict[str, Block]()
        while True:
            self.netlist = Netlist(diagram, states or {}, widths, forms)
            if others := self.netlist.for_loops():
                forms |= others
                continue
            self.nodes = self.netlist.nodes
            for name, node in self.nodes.items():
                node.tuned = name in tuned
                if modes and name in modes and (mode := node.extras.get("mode")):
                    mode.value = modes[name]
            wider = infer_widths(self.netlist, t)
            if not wider and not (others := by_number(self.netlist)):
                break
            widths, forms = widths | wider, forms | others
        nodes = self.nodes.values()

        self.namespace: Namespace = {**_HELPERS, "owners": {}, "requests": [], "t": t, "te": t}
        self.inliner = Inliner(self.namespace)
        self.loops: dict[tuple[Call, ...], str] = {}
        self.clocks = Clocks([(node.dt, node.offset) for node in nodes if node.dt])
        self.derivatives = [node.dynamics for node in nodes if node.dynamics and not node.dt]
        self.updates = [node.dynamics for node in nodes if node.dynamics and node.dt]
        self.layout, self.n = offsets(c.node.state for c in self.derivatives if c.node.state)
        self.has_mass = any(call.node.mass is not None for call in self.derivatives)
        self.small = self.n <= SMALL and not self.has_mass and not any(v.wide for v in self.layout)
        self.delayed = {v: u for node in nodes if node.delay for v, u in node.derived("_delayed")}
        self.signals = [var for node in nodes for var in node.outputs.values()]
        own = [var for node in nodes for var in (node.state, *node.extras.values()) if var]
        for var in (*own, *self.signals, *self.netlist.defaults, NOTHING, INDEX, RISING):
            if var.scalar:
                self.namespace[var.name] = var.value
            else:
                var.put(self.namespace, var.value)
        self.X0 = self.as_state(
            np.concatenate([(), *([v.value] if v.scalar else v.value for v in self.layout)])
        )

    @cached_property
    def channels(self) -> Names:
        """The names of the entries of those signals and states that have any."""
        return channel_names(self.netlist)

    def as_state(self, X: Array) -> State:
        return X.tolist() if self.small else X

    def state_of(self, node: Node, X: State) -> Any:
        """Return a block's present state, as it sees it."""
        if node.state is None:
            return None
        if node.state not in self.layout:
            return node.state.get(self.namespace)
        start = self.layout[node.state]
        return float(X[start]) if node.state.scalar else np.array(X[start:][: node.state.size])

    def with_state(self, node: Node, value: object, X: State) -> State:
        """Set a block's state, and return the state vector that results."""
        var = node.state
        if var is None:
            raise variables.ShapeError("gave a state to a block that has none")
        if not var.opaque:
            value = variables.signal(value)
            if isinstance(value, float):
                value = np.full(var.size, value)
            if not np.isfinite(value).all():
                raise variables.ShapeError("gave a state that is not finite")
        var.put(self.namespace, value)
        if var not in self.layout:
            return X
        X = np.array(X)
        X[self.layout[var] : self.layout[var] + var.size] = value
        return self.as_state(X)

    def state_name(self, index: int) -> str:
        """Name one entry of the state vector."""
        var, start = next((v, s) for v, s in reversed(self.layout.items()) if s <= index)
        return var.label if var.size == 1 else f"entry {index - start} of {var.label}"

    def clock_of(self, node: Node) -> int:
        return self.clocks.index[node.dt, node.offset]

    def _due(self, call: Call) -> str | None:
        return f"due[{self.clock_of(call.node)}]" if call.node.dt else None

    @cached_property
    @compiling()
    def evaluate(self) -> Callable[[float, State, Any], None]:
        """``evaluate(t, X, due)`` stores every signal. ``due`` says which clocks tick."""
        source = Source(self, "evaluate", "now, X, due")
        given = [*self.layout, *self.delayed]
        source.share(["t", "te", *names_of(given), *names_of(self.signals)])
        source.add("t = now")
        source.arguments([*given, *self.time_arguments()])
        source.groups(self.netlist.order, self._due)
        return source.compile()

    @cached_property
    @compiling()
    def evaluate_held(self) -> Callable[[float, State, Any], None]:
        """Like `evaluate`, for a diagram in which nothing reads the live signals at an instant."""
        source = Source(self, "evaluate_held", "t, X, due")
        held = [var for var in self.signals if not var.live]
        source.share(names_of(held))
        source.groups(self.netlist.upstream(held, lambda call: True))
        return source.compile()

    def time_arguments(self) -> list[Var]:
        edged = (node for node in self.nodes.values() if node.next_edge)
        return [var for node in edged for call in node.calls for var in call.args]

    @cached_property
    @compiling()
    def update(self) -> Callable[[Any], None]:
        """``update(due)`` advances the discrete states, from the stored signals."""
        source = Source(self, "update", "due")
        source.share(names_of(var for call in self.updates for var in call.outs))
        for call in self.updates:
            source.equation(call, self._due(call))
        return source.compile()

    def divergence(self) -> str:
        """Return code that is true if a discrete state is infinite or NaN."""
        states = [var for call in self.updates for var in call.outs if not var.opaque]
        terms = [f"{v.name}.sum()" if v.wide else name for v in states for name in v.names]
        total = " + ".join(terms) if len(terms) < 9 else f"sum(({', '.join(terms)}))"
        return f"0.0 * ({total})" if terms else "False"

    @cached_property
    def _diverged(self) -> Callable[[], Any]:
        source = Source(self, "diverged", "")
        source.add(f"return {self.divergence()}")
        return source.compile()

    def check_updates(self) -> None:
        """Raise if a discrete state is infinite or NaN."""
        if self.updates and self._diverged():
            for var in (var for call in self.updates for var in call.outs if not var.opaque):
                if not np.isfinite(var.get(self.namespace)).all():
                    raise SimulationError(f"{var.label} became infinite or NaN.")

    @compiling()
    def function(self, name: str, wanted: Iterable[Var], finals: Iterable[Call] = ()) -> Source:
        """Begin a function of ``(t, X)`` that computes the ``wanted`` signals and ``finals``."""
        finals = list(finals)
        needed = [*wanted, *(var for call in finals for var in call.reads)]
        groups = self.netlist.upstream(needed, is_live)
        source = Source(self, name, "t, X")
        source.arguments(needed + [var for group in groups for call in group for var in call.reads])
        source.groups(groups)
        for call in finals:
            source.equation(call)
        return source

    def reader(self, wanted: list[Var]) -> Callable[[float, State], list[Any]]:
        """Return a function of ``(t, X)`` that gives the ``wanted`` signals."""
        source = self.function("read", wanted)
        source.add(f"return [{', '.join(var.spelled() for var in wanted)}]")
        return source.compile()

    def flat_reader(self, wanted: list[Var]) -> Callable[[float, State], tuple[float, ...]]:
        """Like `reader`, with the signals' entries end to end."""
        source = self.function("read", wanted)
        parts = (f"*{var.name}.tolist()" if var.wide else ", ".join(var.names) for var in wanted)
        source.add(f"return ({', '.join(parts)},)")
        return source.compile()

    @cached_property
    @compiling()
    def rhs(self) -> Callable[[float, State], State]:
        """``rhs(t, X)`` gives the derivative of the state vector, times the mass matrix."""
        if self.small:
            source = self.function("rhs", (), self.derivatives)
            rates = names_of(call.outs[0] for call in self.derivatives)
            source.add(f"return ({''.join(f'{name}, ' for name in rates)})")
            return source.compile()
        merged, frontier, rest = self._merged
        source = self.function("rhs", frontier, rest)
        if merged is None:
            source.add(f"F = empty({self.n})")
        else:
            drive = f"{stacked(frontier)}, " if frontier else ""
            one = source.constant(np.ones(1))
            times = source.constant(merged.multiplier())
            source.add(f"F = {times}(concatenate((X, {drive}{one})))")
        narrow = [call for call in rest if not call.outs[0].wide]
        if narrow:
            places = source.places([call.node.state for call in narrow if call.node.state])
            source.add(f"F[{places}] = {', '.join(names_of(call.outs[0] for call in narrow))},")
        for call, start in zip(self.derivatives, self.layout.values(), strict=True):
            if call.outs[0].wide and call in rest:
                source.add(f"F[{start}:{start + call.outs[0].size}] = {call.outs[0].name}")
        source.add("return F")
        return source.compile()

    @cached_property
    def _merged(self) -> tuple[LowRank | None, list[Var], dict[Call, None]]:
        """The affine blocks as one matrix that multiplies ``[X; w; 1]``.

        Also the signals ``w`` that enter them from elsewhere, and the other blocks' derivatives.
        """

        def affine(call: Call) -> bool:
            return not call.node.tuned and self.inliner.slopes(call) is not None

        rest = dict.fromkeys(call for call in self.derivatives if not affine(call))
        if len(rest) == len(self.derivatives):
            return None, [], rest
        unsolvable = {
            call
            for group in self.netlist.order
            if is_loop(group) and not all(is_live(call) and affine(call) for call in group)
            for call in group
        }
        merged = [call for call in self.derivatives if call not in rest]
        groups = self.netlist.upstream(
            (var for call in merged for var in call.reads),
            lambda call: is_live(call) and call not in unsolvable and affine(call),
        )
        merged += [call for group in groups for call in group]
        inside = {var for call in merged for var in call.outs}.union(self.layout)
        frontier = list(
            {
                var: None
                for call in merged
                for var in call.reads
                if var not in inside and self.inliner.depends(call, var)
            }
        )
        none = Slopes([], [])

        def slopes(call: Call) -> Slopes:
            return none if call in rest else self.inliner.slopes(call) or none

        return (
            assemble(groups, self.derivatives, [], [*self.layout, *frontier], slopes),
            frontier,
            rest,
        )

    @cached_property
    def system_matrix(self) -> LowRank | None:
        """The ``A`` of ``E X' = A X + b``, if that holds between instants with a constant ``b``."""
        merged, frontier, rest = self._merged
        if merged is None or rest or any(var.live for var in frontier):
            return None
        return merged.part(slice(None), slice(self.n))

    def jacobian(self, t: float, X: Array) -> LowRank:
        """Return the derivative of `rhs` by ``X``."""
        if self.system_matrix is not None:
            return self.system_matrix
        self.evaluate(t, self.as_state(X), self.clocks.none_due)
        groups = self.netlist.upstream((v for c in self.derivatives for v in c.reads), is_live)
        slopes = LocalSlopes(
            self.inliner, lambda var: var in self.layout or (var.live and bool(var.producer)), False
        )
        J = assemble(groups, self.derivatives, [], list(self.layout), slopes)
        return J.part(slice(None), slice(self.n))

    @cached_property
    def mass(self) -> Matrix | None:
        """The sparse mass matrix of the state vector; None is the identity."""
        if not self.has_mass:
            return None
        return block_diagonal([(call.outs[0].size, call.node.mass) for call in self.derivatives])


def block_diagonal(blocks: list[tuple[int, Matrix | None]]) -> Matrix:
    """Return a sparse matrix from the size and matrix of each block; None is the identity."""
    import scipy.sparse as sp

    parts, ones = [], 0
    for size, M in blocks:
        if M is None:
            ones += size
        else:
            parts += [sp.eye_array(ones), sp.csr_array(M, dtype=float)]
            ones = 0
    matrix = sp.csr_array(sp.block_diag([*parts, sp.eye_array(ones)]))
    matrix.eliminate_zeros()
    return matrix
