"""The rules of time: flow to the next instant, and do there what is due, in a fixed order."""

from __future__ import annotations

import math
from collections.abc import Callable
from time import monotonic
from typing import Any

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.diagram import Change, Diagram, Edit, ResetState, SetParameter
from ctrlsim.diagram.block import Resource, method_of
from ctrlsim.engine.compile.program import Program, State
from ctrlsim.engine.result import Event, EventBatch, Result, Rewiring
from ctrlsim.engine.run.choosing import Chooser
from ctrlsim.engine.run.clocks import SAME, Edges
from ctrlsim.engine.run.delay_lines import Delays, Line
from ctrlsim.engine.run.events import Flip, Watch, apply_change
from ctrlsim.engine.run.flow import Flow
from ctrlsim.engine.run.recorder import NEAR, Recorder
from ctrlsim.engine.run.rewiring import (
    CALLER,
    absolute,
    check_state_size,
    edited,
    recompiled,
    reset,
    retune,
)
from ctrlsim.engine.run.snapshot import Snapshot, rest_outputs
from ctrlsim.engine.run.ticking import can_tick_fast, compile_ticks
from ctrlsim.engine.solvers.radau import Radau
from ctrlsim.engine.solvers.stepper import Settings
from ctrlsim.errors import InputError, SimulationError

# Compiling the fast loop pays from about this many ticks on; or, in a run that is stepped from
# outside, after this many steps and instants.
FEWEST_FAST_TICKS, FEWEST_FAST_STAGES = 30, 300
# This many ticks of the fast loop count as one step of work.
TICKS_A_STEP = 16
MOST_EDIT_ROUNDS = 100
_LASTING = (
    "settings",
    "initial",
    "diagram",
    "events",
    "rewirings",
    "stopped_by",
    "started",
    "in_instant",
    "recorder",
    "_logged",
    "_batch",
    "chooser",
    "_fresh",
)


class Scheduler:
    """One run of a diagram.

    Attributes
    ----------
    halt : list
        Put anything in it to end `advance` at the next point from which it can go on.
    in_instant : bool
        Whether an instant is half done, so that the run could not go on after an exception.
    """

    def __init__(
        self,
        diagram: Diagram,
        settings: Settings,
        record: list[str] | None,
        t_eval: Array | None,
        start: Snapshot | None = None,
    ) -> None:
        self.settings = settings
        self.initial = self.diagram = diagram.copy()
        self.halt: list[Any] = []
        self.events: list[Event | EventBatch] = []
        self.chooser = Chooser(settings.backend)
        self.rewirings: list[Rewiring] = []
        self.stopped_by: str | None = None
        self.started = self.in_instant = False
        self._logged = -math.inf
        self._batch = 64
        program = Program(self.diagram) if start is None else start.started(self.diagram)
        self._fresh = start is None
        self.recorder = Recorder(program, record, t_eval)
        lines = {} if start is None else {k: line.shifted(0.0) for k, line in start.lines.items()}
        self._install(program, None, lines)

    def __getstate__(self) -> dict[str, Any]:
        """Return the run without its compiled program, whose functions share one namespace."""
        program, flow = self.program, self.flow
        snapshot = Snapshot.of(program, self.t, flow.X)
        for name, value in (*snapshot.states.items(), *snapshot.modes.items()):
            if isinstance(value, Resource):
                raise InputError(
                    f"This run cannot be copied: the state of {name} is outside Python."
                )
        snapshot.lines = self.delays.lines
        tuned = {name for name, node in program.nodes.items() if node.tuned}
        own = {name: getattr(self, name) for name in _LASTING}
        rest = flow.span, flow.stepper.h, flow.stepper.tolerance.floors, self.watch.values
        return own | {"run": (snapshot, tuned, program.netlist.widths, *rest)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        snapshot, tuned, widths, span, h, floors, values = state.pop("run")
        vars(self).update(state, halt=[])
        with np.errstate(all="ignore"):
            program = snapshot.resumed(self.diagram, tuned, widths)
            self._install(program, None, snapshot.lines)
            self.recorder.bind(program)
            flow = self.flow
            flow.t, flow.stepper.h, self.watch.values = snapshot.t, h, values
            flow.stepper.tolerance.floors[:] = floors
            if self.started:
                flow.aim(span)
                self.edges.advance(self.t)
                self.edges.follow_states(self.t)
                program.evaluate(self.t, flow.X, program.clocks.none_due)

    def refresh(self) -> None:
        """Compile again if a value that may be written into the code has been changed in place."""
        if self.program.inliner.frozen.have_changed() or self.chooser.is_stale():
            old = self.flow
            program, X = recompiled(self.program, self.diagram, self.t, old.X, set())
            self._install(program, old, old.delays.lines)
            self.flow.X = X
            if self.started:
                self.intervene([])
            program.inliner.frozen.keep_arrays(program.nodes.values())

    def _install(self, program: Program, old: Flow | None, lines: dict[str, Line]) -> None:
        self.program = program
        self.chooser.forget()
        if self.settings.backend == "plain":
            for node in program.nodes.values():
                node.tuned = True
        program.namespace["halt"] = self.halt
        self.requests: list[tuple[str, Change]] = program.namespace["requests"]
        self.edges = Edges(program.nodes.values(), program.namespace)
        self.watch = Watch(program, self.events)
        self.delays = Delays(program, self.settings, lines)
        self.flow = Flow(program, self.settings, self.watch, self.delays, self.recorder)
        self._counters = [
            (var.name, program.clock_of(node))
            for node in program.nodes.values()
            if (var := node.extras.get("tick"))
        ]
        self._period = min(program.clocks.periods, default=0) / program.clocks.per_second
        self._ticks: Callable[..., Any] | None = None
        self._uncounted = 0
        if old:
            self.watch.adopt(old.watch)
            self.flow.t = old.t
            self.flow.aim(old.span)
            self.recorder.bind(program)

    @property
    def t(self) -> float:
        return self.flow.t

    def advance(self, until: float, poll: Callable[[], Any], once: bool = False) -> None:
        """Run to ``until``, and through the instant there if there is one.

        With ``once``, stop after the first instant or solver step. ``poll`` is called now and then.
        """
        span = max(self.t, 1.0) if once else until
        self.flow.aim(span or 1.0)
        self.watch.rates.time_scale = span or 1.0
        self.watch.rates.horizon = math.inf if once else until
        self.stopped_by = None
        if not self.started:
            self._start()
        next_poll = monotonic() + 0.1
        while self.t < until * (1 - SAME) and not self.halt and self.stopped_by is None:
            if not once and self.chooser.advance(self.flow, self.edges, until):
                self._logged = self.t
                poll()
                continue
            tick = self.program.clocks.next_time
            other = min(
                self.edges.next_time, self.delays.next_time if self.delays.lines else math.inf
            )
            if once or tick == math.inf or not self._tick_fast(tick, other, until):
                instant = tick if tick <= other * (1 + SAME) else other
                reached = instant <= until * (1 + SAME)
                jumps = reached and (instant < tick or self._period > self.flow.gap)
                target = instant if reached else until
                flips = self.flow.advance(target, poll, once=once, jumps=jumps)
                if flips or self.flow.before_jump or (reached and self.t >= instant):
                    self._instant(flips)
                elif self.t > self._logged:
                    self._log()
                if once:
                    return
            if monotonic() > next_poll:
                poll()
                next_poll = monotonic() + 0.1
        if self.stopped_by is not None:
            self.recorder.log_end(self.t, self.flow.X)

    def _log(self) -> None:
        self.recorder.log_point(self.t, self.flow.X)
        self._logged = self.t

    def _tick_fast(self, tick: float, other: float, until: float) -> bool:
        """Do a batch of ticks in the generated loop, if it applies. Say whether any were done."""
        flow, clocks, recorder = self.flow, self.program.clocks, self.recorder
        period = self._period
        if max(period, tick - flow.t) > flow.gap or not can_tick_fast(flow):
            return False
        if self.program.n and flow.stepper.h < (tick - flow.t) * (1 - 1e-6):
            return False
        if recorder.grid is not None and recorder.grid[recorder.position] < tick * (1 - NEAR):
            return False
        latest = min(until * (1 + SAME), other * (1 - 2 * SAME))
        if latest < tick:
            return False
        if self._ticks is None:
            if until - tick < FEWEST_FAST_TICKS * period and flow.work < FEWEST_FAST_STAGES:
                return False
            self._ticks = compile_ticks(flow)
        above, below = latest.as_integer_ratio()
        # Work is counted in the clocks' unit, so that the batches' sizes do not matter.
        first, step = min(clocks.coming), TICKS_A_STEP * min(clocks.periods)
        ahead = step * max(flow.pause_at - flow.work, 1) - self._uncounted - 1
        most = int(min(self._batch * min(clocks.periods), ahead))
        last = min(above * clocks.per_second // below, first + most)
        began, before = monotonic(), flow.t
        self.in_instant = True
        flow.t, flow.X = self._ticks(flow.t, flow.X, last, flow.gap)
        if flow.t > before:
            self._logged = flow.t
            work, self._uncounted = divmod(self._uncounted + min(clocks.coming) - first, step)
            flow.work += work
            if monotonic() - began < 0.02:
                self._batch = min(4 * self._batch, 2**14)
            self._finish_tick()
            if len(recorder.pending) > 2**18:
                recorder.flush()
        self.in_instant = False
        return flow.t > before

    def _start(self) -> None:
        self.in_instant = self.started = True
        program, flow = self.program, self.flow
        if self._fresh:
            rest_outputs(program)
        self.edges.advance(0.0)
        if self.watch.active or isinstance(flow.stepper, Radau):
            due = program.clocks.due(0.0)
            flow.X = self._evaluator(due)(flow.X)
        self._instant([])

    def _evaluator(self, due: tuple[bool, ...]) -> Callable[[State], State]:
        program, t, stepper = self.program, self.t, self.flow.stepper
        everything = due or self.watch.active or self.delays.lines
        store = program.evaluate if everything else program.evaluate_held

        def evaluate(X: State) -> State:
            store(t, X, due)
            if isinstance(stepper, Radau) and stepper.constraints.size:
                X = stepper.consistent(t, X)
                store(t, X, program.clocks.none_due)
            return X

        return evaluate

    def _settle(self, flips: list[Flip]) -> None:
        """Evaluate all outputs, and let events take their course."""
        self.flow.bound = self.t
        for _ in range(MOST_EDIT_ROUNDS):
            flow, watch, program = self.flow, self.watch, self.program
            due = program.clocks.due(flow.t)
            for name, clock in self._counters:
                if due[clock]:
                    program.namespace[name] = program.clocks.tick(clock)
            if not watch.active:
                flow.X = self._evaluator(due)(flow.X)
                return
            flow.X = watch.resolve(flow.t, flow.X, due, self._evaluator(due), flips)
            self.stopped_by = self.stopped_by or min(watch.stops, default=None)
            edits, watch.edits, watch.stops, flips = watch.edits, [], [], []
            if not edits:
                self.edges.follow_states(flow.t)
                return
            self._edit(edits)
        raise SimulationError(f"{edits[0][0]} keeps asking for edits at this one instant.")

    def _instant(self, flips: list[Flip]) -> None:
        """Evaluate the outputs from the old states, log them, update all states, and edit."""
        self.in_instant = True
        t = self.t
        self.flow.work += 1
        planned = min(self.program.clocks.next_time, self.edges.next_time) <= t * (1 + SAME)
        self.watch.rates.store_befores(*(self.flow.before_jump or (t, self.flow.X)))
        planned |= self.flow.before_jump is not None
        self.edges.advance(t)
        generation = self.delays.advance(t)
        self._settle(flips)
        if t > self._logged:
            self._log()
        program = self.program
        if True in (due := program.clocks.due(t)):
            program.update(due)
            program.clocks.advance(due)
            self._finish_tick()
        if self.delays.lines:
            self.delays.mark(t, 0 if planned or flips or not t else generation)
        self.in_instant = False

    def _finish_tick(self) -> None:
        """Check the new discrete states, and grant what the updates have asked for."""
        self.program.check_updates()
        if not self.requests:
            return
        requests = list(self.requests)
        self.requests.clear()
        for name, change in requests:
            self.flow.X = apply_change(self.program, self.program.nodes[name], change, self.flow.X)
            if change.stop:
                self.stopped_by = self.stopped_by or name
        if edits := [(name, edit) for name, change in requests for edit in change.edits]:
            self._edit_afterwards(edits)

    def intervene(self, edits: list[Edit], ready: Diagram | None = None) -> None:
        """Make edits from outside, between two calls of `advance`. ``ready`` already has them."""
        self.in_instant = True
        self._edit_afterwards([(CALLER, edit) for edit in edits], ready)
        self.delays.mark(self.t, 0)
        self.in_instant = False

    def _edit_afterwards(self, edits: list[tuple[str, Edit]], ready: Diagram | None = None) -> None:
        """Make edits after an instant, each with the name of who asks, and settle again."""
        self.watch.rates.store_befores(self.t, self.flow.X)
        self._edit(edits, ready)
        self._settle([])

    def _edit(self, requests: list[tuple[str, Edit]], ready: Diagram | None = None) -> None:
        try:
            done = [Rewiring(self.t, by, absolute(edit, by)) for by, edit in requests]
            self._rewire([rewiring.edit for rewiring in done], ready)
        except InputError as error:
            askers = ", ".join(dict.fromkeys(by for by, _ in requests))
            raise SimulationError(
                f"the edits that {askers} asked for are refused: {error}"
            ) from error
        self.rewirings += done
        self.edges.advance(self.t)

    def _rewire(self, edits: list[Edit], ready: Diagram | None) -> None:
        structural = [edit for edit in edits if not isinstance(edit, ResetState)]
        if structural:
            diagram = edited(self.diagram, structural) if ready is None else ready
            tuned = {edit.block for edit in structural if isinstance(edit, SetParameter)}
            for name in tuned.intersection(self.program.nodes) if ready is None else ():
                check_state_size(self.program, diagram, name)
            only_parameters = all(isinstance(edit, SetParameter) for edit in structural)
            program, flow = self.program, self.flow
            if only_parameters and all(retune(program, diagram, name, flow.X) for name in tuned):
                for name in tuned:
                    self.edges.forget(program.nodes[name])
                flow.aim(flow.span)
                self.chooser.forget()
            else:
                program, X = recompiled(program, diagram, self.t, flow.X, tuned)
                self._install(program, flow, flow.delays.lines)
                self.flow.X = X
            self.diagram = diagram
        for edit in edits:
            if isinstance(edit, ResetState):
                self.flow.X = reset(self.program, edit, self.flow.X)

    def result(self) -> Result:
        """Return what has been flushed so far."""
        designs = {}
        for name, node in self.program.nodes.items():
            report = method_of(node.block, "report")
            if report and (value := report(self.program.state_of(node, self.flow.X))) is not None:
                designs[name] = value
        return Result(
            self.recorder.table(),
            (self.initial, self.diagram),
            list(self.events),
            list(self.rewirings),
            designs,
            self.stopped_by,
            self.flow.stepper.name,
            Snapshot.of(self.program, self.t, self.flow.X).plain(self.delays.lines),
            self.chooser.report,
        )
