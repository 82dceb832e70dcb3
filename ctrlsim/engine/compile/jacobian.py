"""The Jacobian of a whole diagram, put together from its blocks' own along the wires."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ctrlsim._checks import Array, Matrix, as_matrix, is_sparse
from ctrlsim.diagram import Change
from ctrlsim.engine.compile.inline import Inliner, Slopes
from ctrlsim.engine.compile.netlist import Group, is_loop
from ctrlsim.engine.compile.nodes import Call
from ctrlsim.engine.compile.variables import NARROW, Var, offsets, signal
from ctrlsim.errors import WiringError
from ctrlsim.numerics.differences import differences, searched
from ctrlsim.numerics.lowrank import LowRank

# A row with more entries than this goes to the low-rank term, if there are few such rows.
DENSE_ROW = 64
MOST_DENSE_ROWS = 200


def assemble(
    groups: list[Group],
    finals: list[Call],
    wanted: list[Var],
    columns: list[Var],
    slopes: Callable[[Call], Slopes],
) -> LowRank:
    """Return the derivative of the results of ``finals``, and then of ``wanted``, by ``columns``.

    ``groups`` are the output equations in between. One more column holds the constant terms.
    With every value stacked in ``w``, the equations read ``w = L w + (the columns)``.
    """
    import scipy.sparse as sp

    given, constant = offsets(columns)
    where, size = dict(given), constant + 1
    first_rows, loops = {}, []
    for group in groups:
        start = size
        for call in group:
            first_rows[call] = size
            starts, size = offsets(call.outs, size)
            where.update(starts)
        if is_loop(group):
            loops.append((slice(start, size), group))
    start = size
    for call in finals:
        first_rows[call] = size
        size += sum(var.size for var in call.outs)
    picked = np.concatenate(
        [np.arange(start, size), *(where[var] + np.arange(var.size) for var in wanted)]
    )
    L = _stacked(first_rows, where, constant, size, slopes)
    if loops:
        L = _without_loops(L, loops)

    cut = np.flatnonzero(np.diff(L.indptr) > DENSE_ROW)
    if cut.size > min(MOST_DENSE_ROWS, constant // 8):
        cut = cut[:0]
    R = L[cut] if cut.size else None
    for row in cut:
        L.data[L.indptr[row] : L.indptr[row + 1]] = 0
    L.eliminate_zeros()
    n = constant + 1
    sources = np.concatenate([np.arange(n), cut])
    W = sp.csr_array(
        (np.ones(sources.size), (sources, np.arange(sources.size))), (size, sources.size)
    )
    while L.nnz:  # (I − L)⁻¹ = (I + L)(I + L²)(I + L⁴)…, which ends because no loop is left
        W, L = W + L @ W, L @ L
    J = W[picked]
    if R is None:
        return LowRank(J)
    Z = (R @ W).toarray()
    V = np.linalg.solve(np.eye(cut.size) - Z[:, n:], Z[:, :n])
    return LowRank(J[:, :n], J[:, n:].toarray(), V)


def _stacked(
    first_rows: dict[Call, int],
    where: dict[Var, int],
    constant: int,
    size: int,
    slopes: Callable[[Call], Slopes],
) -> Matrix:
    import scipy.sparse as sp

    entries: list[tuple[int, int, float]] = []
    pieces = []
    for call, first in first_rows.items():
        found = slopes(call)
        for row, terms in enumerate(found.rows, first):
            for key, value in terms.items():
                if key is None:
                    entries.append((row, constant, value))
                elif key[0] in where:
                    entries.append((row, where[key[0]] + key[1], value))
        for var, M in found.blocks:
            if var is None or var in where:
                M = sp.coo_array(M)
                pieces.append((M.row + first, M.col + (where[var] if var else constant), M.data))
    table = np.array(entries, dtype=float).reshape(-1, 3)
    pieces.append((table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2]))
    rows, columns, values = map(np.concatenate, zip(*pieces, strict=True))
    return sp.csr_array((values, (rows, columns)), shape=(size, size))


def _without_loops(L: Matrix, loops: list[tuple[slice, Group]]) -> Matrix:
    """Solve each algebraic loop's rows for its own signals."""
    import scipy.sparse as sp
    from scipy.sparse.linalg import inv

    from ctrlsim.engine.compile.loops import describe

    parts, done = [], 0
    for span, group in loops:
        rows = L[span]
        system = sp.eye_array(span.stop - span.start, format="csc") - rows[:, span].tocsc()
        try:
            small = system.shape[0] <= 200
            inverse = sp.csr_array(np.linalg.inv(system.toarray()) if small else inv(system))
        except (np.linalg.LinAlgError, RuntimeError):
            raise WiringError(f"{describe(group)} has no single solution.") from None
        rows.data[(rows.indices >= span.start) & (rows.indices < span.stop)] = 0
        parts += [L[done : span.start], inverse @ rows]
        done = span.stop
    return sp.vstack([*parts, L[done:]], format="csr")


class LocalSlopes:
    """Each equation's derivative at the values in a namespace: exact if possible."""

    def __init__(
        self, inliner: Inliner, varying: Callable[[Var], bool], central: bool, careful: bool = False
    ) -> None:
        self.inliner, self.varying, self.central, self.careful = inliner, varying, central, careful
        self.masses: dict[Call, Matrix] = {}  # the E of each update that has given one

    def __call__(self, call: Call) -> Slopes:
        return self.inliner.slopes(call) or self._supplied(call) or self._differenced(call)

    def _supplied(self, call: Call) -> Slopes | None:
        node = call.node
        method = node.jacobian if call is node.dynamics else node.output_jacobian
        answer = method(self.inliner.namespace) if method else None
        if answer is None or method is None:
            return None
        inputs = list(node.inputs.values())
        results = call.outs if call is node.dynamics else list(node.outputs.values())
        starts, height = offsets(results)
        rows = np.concatenate([starts[var] + np.arange(var.size) for var in call.outs])

        def checked(M: Matrix, width: int) -> Matrix:
            M = as_matrix(M, f"a matrix from {node.name}'s {method.kind}", height, width)
            return M if rows.size == height else M[rows]

        blocks: list[tuple[Var | None, Matrix]] = []
        if node.state and not node.state.opaque:
            blocks.append((node.state, checked(answer[0], node.state.size)))
        if inputs and answer[1] is not None:
            B, start = checked(answer[1], sum(var.size for var in inputs)), 0
            for var in inputs:
                if var in call.reads:
                    blocks.append((var, B[:, start : start + var.size]))
                start += var.size
        if len(answer) > 2 and answer[2] is not None and node.dt:
            self.masses[call] = answer[2]
        return Slopes([], blocks)

    def _differenced(self, call: Call) -> Slopes:
        namespace = self.inliner.namespace

        def evaluate(changed: Var, value: Array) -> Array:
            def read(var: Var) -> Any:
                if var is not changed:
                    return var.get(namespace)
                return value.item() if var.scalar else value.copy()

            answer = call.fn(*call.values(read))
            if isinstance(answer, Change):
                answer = read(call.outs[0]) if answer.x is None else answer.x
            if len(call.outs) > 1:
                return np.hstack([signal(part) for part in answer])
            return np.atleast_1d(signal(answer))

        blocks: list[tuple[Var | None, Matrix]] = []
        for var in dict.fromkeys(call.reads):
            if not var.opaque and self.varying(var):
                point = np.atleast_1d(var.get(namespace))
                f = partial(evaluate, var)
                if self.careful:
                    slope = searched(f, point, f"{call.node.name}'s {call.kind}")
                else:
                    slope = differences(f, point, self.central)
                blocks.append((var, slope))
        if any(is_sparse(M) for _, M in blocks) or sum(var.size for var in call.outs) > NARROW:
            return Slopes([], blocks)
        rows: list[Any] = [{} for var in call.outs for _ in range(var.size)]
        for source, M in blocks:
            for row, values in zip(rows, M.tolist(), strict=True):
                row.update(((source, i), value) for i, value in enumerate(values))
        return Slopes(rows, [])
