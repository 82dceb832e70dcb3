"""The absolute error that each state is allowed: by default, a share of its own size so far."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.engine.compile.program import Program, State
from ctrlsim.engine.compile.variables import NARROW
from ctrlsim.numerics.vectors import irregular

OF_PEAK = 1e-2
"""A state that has fallen below this share of its peak is no longer followed relatively."""
ASLEEP = 1e-36
"""For a state that has never left 0: far below any physical quantity."""
SOLVED = 1e-14
"""Of the largest state: what an implicit solver's linear algebra leaves in every other."""
ROUNDING, SINGLE = 2e-15, 2e-7
"""Relative moves that show the rounding of double precision, and that of coarser arithmetic."""
PATIENCE = 300
"""The rejected steps after which coarser arithmetic is suspected."""


class Tolerance:
    """Keeps ``floors``, which a solver adds to ``rtol |x|``.

    ``atol`` is the floor of every state if it is ``fixed``, and else that of a state of size 1.
    A floor is at least ``share`` times each value that its state has had.
    """

    def __init__(self, program: Program, rtol: float, atol: float, fixed: bool) -> None:
        self.program, self.atol = program, atol
        self.share = 0.0 if fixed else OF_PEAK * rtol
        self.floors: State = program.as_state(np.full(program.n, atol if fixed else ASLEEP))
        self._pools = [] if fixed or program.small else _pools(program)
        self._rejections = 0

    def follow(self, X: Array) -> Array:
        """Take in a state that has been reached, and return the floors."""
        floors = np.maximum(self.floors, self.share * np.abs(X))
        for pool in self._pools:
            floors[pool] = floors[pool].max()
        self.floors[:] = self.program.as_state(floors)
        return floors

    def for_implicit(self, X: Array) -> Array:
        """Return the floors for a solver that cannot start from a relative error alone."""
        floors = self.follow(X)
        if not self.share:
            return floors
        size = min(1.0, floors.max() / self.share)
        # A constraint passes one state's error on to the others.
        least = size * (self.atol if self.program.has_mass else SOLVED)
        return np.where(floors > ASLEEP, np.maximum(floors, least), self.atol)

    def allow_for_kink(self, X: State, Y: State) -> bool:
        """Let a step that cannot be shorter err by all that it moves. Return if that is news.

        A state that a kink wakes from 0 has the same relative error however short the step is.
        """
        floors = np.maximum(self.floors, np.abs(np.subtract(Y, X)).clip(0, self.atol))
        raised = bool(self.share and (floors > self.floors).any())
        self.floors[:] = self.program.as_state(floors) if raised else self.floors
        return raised

    def allow_for_noise(
        self, f: Callable[[float, State], State], t: float, X: State, span: float
    ) -> None:
        """After a rejected step, raise the floors of the states that only rounding moves."""
        self._rejections += 1
        count = self._rejections
        if not self.share or (count > 4 and count % 8) or np.min(self.floors) >= self.atol:
            return
        move = SINGLE if count % (8 * PATIENCE) == 0 else ROUNDING
        x, slopes = np.asarray(X), []
        for k in (-1, 0, 1):
            moved = self.program.as_state(x * (1 + k * move * irregular(x.size)))
            slopes.append(np.asarray(f(t * (1 + (k + 1) * move), moved)))
        # A second difference cancels all that is smooth.
        noise = np.nan_to_num(np.abs(slopes[0] - 2 * slopes[1] + slopes[2])) * span
        self.floors[:] = self.program.as_state(np.maximum(self.floors, noise.clip(0, self.atol)))


def _pools(program: Program) -> list[slice | Array]:
    """Return the states that share one size: a wide block's, and those of many like blocks.

    Followed one by one, the front of a wave would cost many steps at sizes that nobody sees.
    """
    pools: list[slice | Array] = []
    kinds: dict[object, list[int]] = defaultdict(list)
    for call in program.derivatives:
        if (var := call.node.state) is not None:
            start = program.layout[var]
            if var.wide:
                pools.append(slice(start, start + var.size))
                continue
            for i in range(var.size):
                kinds[type(call.node.block), var.size, i].append(start + i)
    return pools + [np.array(places) for places in kinds.values() if len(places) > 2 * NARROW]
