"""Choose between Python and machine code: by a count of work, so that every run is repeatable."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ctrlsim.engine.result import Backend
from ctrlsim.engine.run.clocks import Edges
from ctrlsim.engine.run.flow import Flow
from ctrlsim.engine.run.ticking import can_tick_fast
from ctrlsim.engine.solvers.dormand_prince import DormandPrince
from ctrlsim.engine.solvers.stepper import FixedStep, Stepper

if TYPE_CHECKING:
    from ctrlsim.engine.run.native import Native

BACKENDS = ("auto", "python", "native", "plain")
WORTH_COMPILING = 0.25
"""The seconds of Python that loading LLVM and compiling a small diagram take, about."""
STEP, FAST_TICK, EQUATION = 25e-6, 2e-6, 0.6e-6
"""Python's seconds, about: for a step or an instant, for a tick in its fast loop, for a block."""
LOOK_EVERY = 256
"""The steps after which the rest of the run is estimated again."""
WORTH_A_BATCH = 200
"""A batch with fewer steps has cost more than it saved."""


class Chooser:
    """Runs as much as pays in machine code. ``wish`` is one of `BACKENDS`."""

    def __init__(self, wish: str) -> None:
        self.wish = wish
        self.report = Backend("python", "the run is short" if wish == "auto" else "it was asked for", {})
        self.forget()

    def forget(self) -> None:
        """Drop the machine code, since the diagram has changed."""
        self._native: Native | None = None
        self._unfit = self.wish in ("python", "plain")
        self._next_look, self._patience = 0, 1
        self._since: tuple[float, int] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return Chooser, (self.wish,), {"report": self.report}

    def is_stale(self) -> bool:
        """Tell whether a value that is written into the machine code has changed."""
        return self._native is not None and self._native.code.frozen.have_changed()

    def advance(self, flow: Flow, edges: Edges, until: float) -> bool:
        """Do a batch in machine code, if it pays. Return whether the run has moved."""
        if self._unfit or flow.work < self._next_look:
            return False
        if flow.watch.fading or type(flow.stepper) not in (DormandPrince, FixedStep, Stepper):
            self._refuse(f"the solver {flow.stepper.name} runs in Python")
            return self._wait(flow, LOOK_EVERY)
        if self.wish == "auto" and not self._pays(flow, until):
            return self._wait(flow, LOOK_EVERY)
        from ctrlsim.engine.kernel.equations import Unfit
        from ctrlsim.engine.run.native import Native

        try:
            self._native = native = self._native or Native(flow, edges)
            steps, failed = native.advance(until)
        except Unfit as error:
            self._unfit, flow.pause_at = True, float("inf")
            self._refuse(str(error))
            return False
        if steps:
            called = {f"{c.node.name}'s {c.kind}": why for c, why in native.code.called.items()}
            self.report = Backend("native", "", called)
        if failed:
            self._patience = 1 if steps > WORTH_A_BATCH else 2 * self._patience
            self._wait(flow, self._patience * (16 if flow.program.n and steps > WORTH_A_BATCH else 1))
        return bool(steps)

    def _refuse(self, reason: str) -> None:
        self.report = self.report._replace(reason=reason if self.report.name == "python" else "")

    def _wait(self, flow: Flow, steps: int) -> bool:
        self._next_look = flow.pause_at = flow.work + steps
        return False

    def _pays(self, flow: Flow, until: float) -> bool:
        program, left = flow.program, until - flow.t
        clocks, size = program.clocks, EQUATION * (len(program.nodes) + 3 * program.n)
        ticks = left * clocks.per_second / min(clocks.periods) if clocks.periods else 0.0
        seconds = ticks * (FAST_TICK + size * (1 if program.n else 0.2) if can_tick_fast(flow) else 2 * (STEP + size))
        t, work = self._since or (flow.t, flow.work)
        self._since = flow.t, flow.work
        # The pace of a first transient says little of the rest.
        if flow.t > t and flow.work > 8 * LOOK_EVERY:
            seconds = max(seconds, (flow.work - work) * (STEP + size) * left / (flow.t - t))
        price = WORTH_COMPILING * (1 + len(program.nodes) / 20 + program.n / 10)
        return seconds > (price / 50 if self._native else price)
