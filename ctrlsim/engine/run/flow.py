"""Carry the continuous states from one instant to the next: choose a solver, step, watch, log."""

from __future__ import annotations

import math
from collections.abc import Callable
from time import monotonic

import numpy as np

from ctrlsim._checks import as_number
from ctrlsim.engine.compile.netlist import is_live
from ctrlsim.engine.compile.nodes import Node
from ctrlsim.engine.compile.program import Program, State
from ctrlsim.engine.run.clocks import SAME
from ctrlsim.engine.run.corners import Corners
from ctrlsim.engine.run.crossings import MOST_SAMPLES, first_crossing
from ctrlsim.engine.run.delay_lines import Delays
from ctrlsim.engine.run.events import Flip, Watch
from ctrlsim.engine.run.recorder import NEAR, Recorder
from ctrlsim.engine.solvers.dormand_prince import DormandPrince
from ctrlsim.engine.solvers.exponential import Exact, fastest_rate
from ctrlsim.engine.solvers.lsoda import Lsoda
from ctrlsim.engine.solvers.radau import Radau, algebraic_parts
from ctrlsim.engine.solvers.stepper import FixedStep, Settings, StepFailure, Stepper
from ctrlsim.errors import InputError, SimulationError
from ctrlsim.numerics.lu import factorise

ADAPTIVE = ("auto", "rk45", "lsoda", "radau", "exact")
FIXED = ("rk4", "euler")

# Unless told otherwise, a run takes at least this many steps, and logs at least this many times.
FEWEST_STEPS = 50
FEWEST_ROWS = 200
# The most rows that are logged just to show a source's swings.
MOST_ROWS = 20_000
# A solver that takes this many steps over a thousandth of the run is stuck.
CRAWL = 200_000


class Flow:
    """The continuous part of a run.

    Attributes
    ----------
    t, X
        How far it has got. They are valid also after `advance` has raised.
    gap : float
        The longest stretch that may go by without a step and, by default, without a logged row.
    bound : float
        Up to when the solver may go on without a restart.
    explicit : Stepper or None
        The solver that was given up as the problem proved stiff.
    work, pause_at
        The steps and instants so far, and the count at which `advance` is to return.
    before_jump : tuple or None
        If `advance` has stopped at a jump that no block announced, ``(t, X)`` just before it.
    """

    def __init__(
        self,
        program: Program,
        settings: Settings,
        watch: Watch,
        delays: Delays,
        recorder: Recorder,
    ) -> None:
        self.program, self.settings = program, settings
        self.watch, self.delays, self.recorder = watch, delays, recorder
        self.t, self.X = 0.0, program.X0
        self.moving = bool(program.n) or any(var.live for var in program.signals)
        self.moving |= any(var.live for call in watch.calls for var in call.reads)
        self.span = self.max_step = self.gap = self.row_gap = math.inf
        self.before_jump: tuple[float, State] | None = None
        self._swinging, self._driving = self._find_swinging()
        self.bound = self._corner = 0.0
        self._cornered = False
        self.explicit: Stepper | None = None
        self.work, self.pause_at = 0, math.inf
        self._samples = MOST_SAMPLES
        self._reach = delays.shortest
        self._undecided = settings.solver == "auto" and bool(program.n)
        self.corners = Corners(program, [] if settings.step else program.derivatives + watch.calls)
        self.stepper = self._first_stepper()

    def aim(self, span: float) -> None:
        """Set the limits that follow from the length of the run, and from its sources."""
        self.span, fixed = span, self.settings.step
        limit = self.settings.max_step or (span / FEWEST_STEPS if self.moving else math.inf)
        self.max_step = (
            min(fixed, self.settings.max_step or fixed)
            if fixed
            else min(limit, _least_max_step(self._driving))
        )
        self.row_gap = math.inf
        if self.moving and self.recorder.grid is None and not fixed:
            swing = math.inf if self.program.clocks.periods else _least_max_step(self._swinging)
            self.row_gap = min(span / FEWEST_ROWS, max(swing / 3, span / MOST_ROWS)) * (1 + 1e-9)
        self.gap = min(self.max_step * (1 + 1e-9), self.row_gap)

    def _find_swinging(self) -> tuple[list[Node], list[Node]]:
        """Return the blocks with a ``max_step``, and those of them that the solver must follow."""
        program = self.program
        swinging = [node for node in program.nodes.values() if hasattr(node.block, "max_step")]
        if not swinging:
            return [], []
        calls = program.derivatives + self.watch.calls
        wanted = [var for call in calls for var in call.reads] + list(program.delayed.values())
        wanted += [source for _, source in self.watch.rates.rates]
        calls += [call for group in program.netlist.upstream(wanted, is_live) for call in group]
        followed = {call.node for call in calls}
        return swinging, [node for node in swinging if node in followed]

    def _first_stepper(self) -> Stepper:
        program, settings, solver = self.program, self.settings, self.settings.solver
        if not program.n:
            return Stepper(program, settings)
        if solver in FIXED:
            return FixedStep(program, settings)
        if solver == "exact":
            if not self._is_linear():
                raise InputError(
                    "solver='exact' needs a diagram that is linear, with constant inputs, between "
                    "its instants, and no singular mass matrix. Use solver='auto'."
                )
            return self._exact()
        if solver == "lsoda":
            return Lsoda(program, settings)
        if solver == "radau" or (solver == "auto" and program.has_mass):
            return Radau(program, settings)
        return DormandPrince(program, settings)

    def _is_linear(self) -> bool:
        E = self.program.mass
        if self.program.system_matrix is None or any(p.size for p in algebraic_parts(E)):
            return False
        try:
            return E is None or bool(factorise(E))
        except np.linalg.LinAlgError:
            return False

    def _exact(self) -> Stepper:
        A = self.program.system_matrix
        if A is None:
            return Radau(self.program, self.settings)
        return Exact(self.program, self.settings, A, gradual=self._is_watched())

    def _is_watched(self) -> bool:
        return bool(self.watch.calls or self.delays.live)

    def _decide(self, length: float) -> None:
        """Take the exponential from the start, if a large linear diagram is plainly stiff."""
        self._undecided, program = False, self.program
        if program.small or self._is_watched() or not self._is_linear():
            return
        A = program.system_matrix
        if A is not None and (program.has_mass or fastest_rate(program, A) * length > 1500):
            self.stepper = self._exact()

    def _stiff_stepper(self, target: float) -> Stepper | None:
        """Return a better solver for a stiff problem, if enough is left for a change to pay."""
        program, h = self.program, self.stepper.h
        if self.span - self.t < (2000 if program.small else 200) * h or target - self.t < 3 * h:
            return None
        # LSODA follows fast transients well, but starts slowly after each tick.
        suits = bool(program.clocks.periods) or not program.small
        if suits and not self._is_watched() and self._is_linear():
            return self._exact()
        if target - self.t < 30 * h:
            return None
        # The slope of a stiff state is mostly error between LSODA's steps, and less so for Radau.
        sloped = any(source.live for _, source in self.watch.rates.rates)
        small = program.small and not self.delays.live and not sloped
        return Lsoda(program, self.settings) if small else Radau(program, self.settings)

    def _start(self, stepper: Stepper, bound: float) -> Stepper:
        self.stepper, stepper.max_step = stepper, self.max_step
        if isinstance(stepper, Lsoda):
            stepper.max_step = min(self.max_step, self.delays.shortest)
        stepper.start(self.t, self.X, bound)
        self.bound, self._cornered = bound, False
        return stepper

    def advance(
        self, target: float, poll: Callable[[], None], *, once: bool, jumps: bool
    ) -> list[Flip]:
        """Go on to ``target``, or to the first crossing, which is returned.

        Stop after one step if ``once``. ``poll`` is called now and then.
        ``jumps`` says that signals may jump at the target. The caller logs the point reached.
        """
        self.before_jump = None
        if target - self.t <= SAME * target or not (self.moving or self.recorder.grid):
            self.t = target
            return []
        if self._undecided:
            self._decide(target - self.t)
        stepper = self.stepper
        if once and isinstance(stepper, Lsoda) and self.t < self.bound <= target:
            target = self.bound  # a multistep method that restarted each time would get nowhere
        else:
            self._start(stepper, target)
        recorder, halt = self.recorder, self.program.namespace["halt"]
        watching, delayed = self.watch.active, bool(self.delays.live)
        automatic, every_step = self.settings.solver == "auto", recorder.grid is None
        steps, next_poll, checkpoint = 0, monotonic() + 0.1, self.t
        flips: list[Flip] = []
        while True:
            t = self.t
            try:
                if self._cornered and t >= self._corner:
                    self._start(stepper, target)
                limit = self._corner if self._cornered else target
                end, X = self._delayed_step(limit) if delayed else stepper.step(limit)
                if self.corners.active and self.program.n:
                    end, X = self._up_to_corner(end, X)
            except StepFailure:
                if not isinstance(stepper, Lsoda):
                    raise
                # LSODA cannot back away from a NaN or an error, nor say where the trouble lies.
                stepper = self._start(Radau(self.program, self.settings), target)
                continue
            if watching:
                end, X, flips = self._watch(t, end, X)
            final = end >= target or (watching and bool(flips or self.before_jump))
            if end - t > self.row_gap or not every_step:
                self._log_within(t, end, final)
            if final and every_step and (jumps or end < target):
                self._log_before_jump(t, end)
            self.t, self.X = end, X
            if stepper.stiff and automatic and not final:
                stepper.stiff = False  # until its next test
                if better := self._stiff_stepper(target):
                    self.explicit = stepper
                    stepper = self._start(better, target)
            self.work += 1
            if final or once or halt or (self.work >= self.pause_at and type(stepper) is not Lsoda):
                return flips
            if every_step:
                recorder.log(end, X)
            steps += 1
            if not steps % 8 and monotonic() > next_poll:
                poll()
                next_poll = monotonic() + 0.1
            if not steps % CRAWL:
                self._refuse_crawl(end - checkpoint)
                checkpoint = end

    def _up_to_corner(self, end: float, X: State) -> tuple[float, State]:
        """Take a step again, as far as its first corner: it may have missed what lies beyond."""
        stepper, t, delayed = self.stepper, self.t, bool(self.delays.live)
        if self.corners.are_far((t, self.X), (end, X), stepper.at):
            return end, X
        corner = self.corners.first(t, end, stepper.at)
        if not t < corner < end - SAME * abs(end):
            return end, X
        if delayed:
            self.delays.cut(t)
        stepper.start(t, self.X, corner)
        end, X = self._delayed_step(corner) if delayed else stepper.step(corner)
        self._cornered, self._corner = True, corner
        return end, X

    def _refuse_crawl(self, covered: float) -> None:
        if covered < 1e-3 * self.span and covered < CRAWL * self.max_step / 2:
            raise SimulationError(
                f"the solver is stuck: its last {CRAWL:,} steps covered only {covered:.1e}. "
                "A discontinuous function may be chattering: use a Relay with hysteresis, or a "
                "Sampler, or smooth it."
            )

    def _watch(self, t: float, end: float, X: State) -> tuple[float, State, list[Flip]]:
        """Cut a step short at its first crossing or jump."""
        watch, at, measure = self.watch, self.stepper.at, self.watch.measure
        jump = watch.rates.find_jump(t, end, at) if watch.rates.may_jump else None
        if jump:
            end, X = jump[0], at(jump[0])
        crossed: list[int] = []
        if watch.calls and end > t:
            start, stop = (t, watch.values or ()), (end, measure(end, X))
            hit, watch.values, crossed, spent = first_crossing(
                lambda s: measure(s, at(s)), start, stop, watch.directions, self._samples
            )
            # A search that has spent all its samples for nothing was looking at noise.
            self._samples = max(self._samples // 2, 100) if spent else MOST_SAMPLES
            end, X = hit, X if hit == end else at(hit)
            if watch.fading and not crossed:
                watch.refuse_lost(end, 1e3 * self.settings.atol)
        if jump and not crossed:
            self.before_jump = end, X
            return jump[1], at(jump[1]), []
        return end, X, [(i, (watch.values or ())[i] > 0) for i in crossed]

    def _log_before_jump(self, t: float, end: float) -> None:
        """Log a row so close to a jump that a plot shows it upright."""
        if t < (s := end - self.row_gap / 50):
            self.recorder.log(s, self.stepper.at(s))

    def _log_within(self, t: float, end: float, final: bool) -> None:
        recorder, at = self.recorder, self.stepper.at
        if recorder.grid is None:
            count = math.ceil((end - t) / self.row_gap)
            for i in range(1, count):
                s = t + (end - t) * i / count
                recorder.log(s, at(s))
            return
        last = end * (1 - NEAR) if final else end
        while (s := recorder.grid[recorder.position]) < last:
            recorder.log(s, at(s))
            recorder.position += 1

    def _delayed_step(self, target: float) -> tuple[float, State]:
        """Take a step and record it in the delay lines.

        A step longer than a delay needs its own outcome, so it is repeated until that agrees with
        what was assumed. Where it soon does not, the step is shortened.
        """
        stepper, delays, t, X = self.stepper, self.delays, self.t, self.X
        while True:
            iterate = self._reach > 4 * delays.shortest and not isinstance(stepper, Lsoda)
            limit = t + (self._reach if iterate else delays.shortest)
            limit = target if limit >= target * (1 - SAME) else limit
            for repeats in range(10):
                wanted = stepper.h
                end, X_end = stepper.step(limit)
                surprise = delays.record(t, end, stepper.at)
                if surprise <= 0.3 or end - t <= delays.shortest * (1 + 1e-9):
                    growth = 2 if repeats < 4 else 1 if repeats < 7 else 0.7
                    self._reach = max(growth * min(self._reach, 4 * (end - t)), delays.shortest)
                    if not iterate:  # try longer steps again, but not often
                        self._reach = min(self._reach, 8 * delays.shortest)
                    return end, X_end
                stepper.start(t, X, target)
                limit, stepper.h = end, max(wanted, end - t) if not self.settings.step else wanted
            delays.cut(t)
            stepper.start(t, X, target)
            self._reach = (end - t) / 8


def _least_max_step(nodes: list[Node]) -> float:
    limits = (getattr(node.block, "max_step", None) for node in nodes)
    return min(
        (as_number(h, "max_step", above=0) for h in limits if h not in (None, math.inf)),
        default=math.inf,
    )
