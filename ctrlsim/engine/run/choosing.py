"""Choose between Python and machine code: by a count of work, so that every run is repeatable."""

from __future__ import annotations

import math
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
WORTH_COMPILING, WORTH_POLISHING = 0.07, 4.0
"""The seconds of Python that repay compiling a small diagram, and optimising its code too."""
WORTH_ENTERING = 0.0014
"""Those that repay handing the run to code that is already compiled."""
MOST_STEPS_A_TICK = 1000
"""Up to this many explicit steps in machine code beat a stiff solver's restart in Python."""
STEP, FAST_TICK, EQUATION = 25e-6, 2e-6, 0.6e-6
"""Python's seconds, about: for a step or an instant, for a tick in its fast loop, for a block."""
CALLED = 18e-6
"""And for a step's calls of one derivative that is not written into the Python code."""
LOOK_EVERY = 256
"""The steps after which the rest of the run is estimated again."""
LONGER = 4.0
"""A stage that is this many times as long as the last one estimated is estimated at once."""
WORTH_A_BATCH = 200
"""A batch with fewer steps has cost more than it saved."""


class Chooser:
    """Runs as much as pays in machine code. ``wish`` is one of `BACKENDS`."""

    def __init__(self, wish: str) -> None:
        self.wish = wish
        self.report = Backend(
            "python", "the run is short" if wish == "auto" else "it was asked for", {}
        )
        self.forget()

    def forget(self) -> None:
        """Drop the machine code, since the diagram has changed."""
        self._native: Native | None = None
        self._unfit = self.wish in ("python", "plain")
        self._next_look, self._patience, self._left = 0, 1, 0.0
        self._until = self._stage = self._earlier = 0.0
        self._since: tuple[float, int] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return Chooser, (self.wish,), {"report": self.report}

    def is_stale(self) -> bool:
        """Tell whether a value that is written into the machine code has changed."""
        return self._native is not None and self._native.code.frozen.have_changed()

    def advance(self, flow: Flow, edges: Edges, until: float) -> bool:
        """Do a batch in machine code, if it pays. Return whether the run has moved."""
        left = until - flow.t
        if until != self._until:
            self._earlier += self._stage
            self._until, self._stage = until, left
        if self._unfit or (flow.work < self._next_look and left <= LONGER * self._left):
            return False
        self._left = left
        stepper, clocks = flow.stepper, flow.program.clocks
        period = min(clocks.periods, default=math.inf) / clocks.per_second
        if (before := flow.explicit) and period < MOST_STEPS_A_TICK * before.h:
            stepper = before
        if flow.watch.fading or type(stepper) not in (DormandPrince, FixedStep, Stepper):
            self._refuse(f"the solver {flow.stepper.name} runs in Python")
            return self._wait(flow, LOOK_EVERY)
        worth = self._worth(flow, until)
        # A run that has come in many stages is likely to go on so.
        likely = math.inf if self._native else worth * (1 + self._earlier / left)
        if self.wish == "auto" and (likely < WORTH_COMPILING or worth < WORTH_ENTERING):
            return self._wait(flow, LOOK_EVERY)
        from ctrlsim.engine.kernel.equations import Unfit
        from ctrlsim.engine.run.native import Native

        flow.stepper, python, polish = stepper, flow.stepper, worth > WORTH_POLISHING
        try:
            if self._native is None or polish > self._native.polished:
                self._native = Native(flow, edges, polish)
            native = self._native
            steps, failed = native.advance(until)
        except Unfit as error:
            self._unfit, flow.pause_at, flow.stepper = True, math.inf, python
            self._refuse(str(error))
            return False
        if steps:
            called = {f"{c.node.name}'s {c.kind}": why for c, why in native.code.called.items()}
            self.report = Backend("native", "", called)
        if failed:
            self._patience = 1 if steps > WORTH_A_BATCH else 2 * self._patience
            self._wait(
                flow, self._patience * (16 if flow.program.n and steps > WORTH_A_BATCH else 1)
            )
        return bool(steps)

    def _refuse(self, reason: str) -> None:
        self.report = self.report._replace(reason=reason if self.report.name == "python" else "")

    def _wait(self, flow: Flow, steps: int) -> bool:
        self._next_look = flow.pause_at = flow.work + steps
        return False

    def _worth(self, flow: Flow, until: float) -> float:
        """Estimate the seconds that Python would still take, as if the diagram were a small one."""
        program, left = flow.program, until - flow.t
        clocks, size = program.clocks, EQUATION * (len(program.nodes) + 3 * program.n)
        size += CALLED * len(program.inliner.called.intersection(program.derivatives))
        step = (STEP + size) * (1 + 2 * bool(flow.watch.calls) + 3 * bool(flow.watch.rates.rates))
        ticks = left * clocks.per_second / min(clocks.periods) if clocks.periods else 0.0
        seconds = ticks * (
            FAST_TICK + size * (1 if program.n else 0.2) if can_tick_fast(flow) else 2 * step
        )
        t, work = self._since or (flow.t, flow.work)
        self._since = flow.t, flow.work
        # The pace of a first transient says little of the rest.
        if flow.t > t and flow.work > (1 if clocks.periods else 8) * LOOK_EVERY:
            seconds = max(seconds, (flow.work - work) * step * left / (flow.t - t))
        return seconds / (1 + len(program.nodes) / 20 + program.n / 10)
