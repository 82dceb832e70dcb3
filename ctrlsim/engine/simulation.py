"""Run a diagram: all at once, or in stages."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from contextlib import ExitStack
from time import monotonic
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_number, as_vector, suggest
from ctrlsim._progress import progress_bar
from ctrlsim.diagram import Diagram, Edit
from ctrlsim.diagram.block import Resource
from ctrlsim.engine.result import Result
from ctrlsim.engine.run.choosing import BACKENDS
from ctrlsim.engine.run.flow import ADAPTIVE, FIXED
from ctrlsim.engine.run.guard import Guard
from ctrlsim.engine.run.recorder import NEAR
from ctrlsim.engine.run.rewiring import check_edits
from ctrlsim.engine.run.scheduler import Scheduler
from ctrlsim.engine.solvers.stepper import Settings
from ctrlsim.engine.start import Start, started
from ctrlsim.errors import InputError

_USUAL_ATOL = 1e-8


def simulate(
    diagram: Diagram,
    t_end: float,
    t_eval: ArrayLike | None = None,
    rtol: float = 1e-6,
    atol: float | None = None,
    *,
    solver: str = "auto",
    step: float | None = None,
    max_step: float | None = None,
    record: Iterable[str] | str | None = None,
    progress: bool | None = None,
    start: Start | None = None,
    backend: str = "auto",
) -> Result:
    """Run a diagram from time 0 to ``t_end``, inclusive. The diagram is not changed.

    Parameters
    ----------
    diagram : Diagram
    t_end : float
    t_eval : array_like, optional
        The times to record. They do not affect the solution. By default every tick, event and
        solver step is recorded, with enough in between for a smooth plot.
    rtol, atol : float
        The relative and absolute error allowed in one step. By default the absolute one follows
        each state's own size, so that units do not matter: a hundredth of ``rtol`` times its peak.
    solver : str
        ``"auto"`` starts with ``"rk45"`` and changes by itself, if the problem is stiff or has a
        mass matrix, to ``"lsoda"`` (small), ``"radau"`` (large, or a DAE) or ``"exact"`` (large and
        linear). ``"rk4"`` and ``"euler"`` take a fixed ``step``.
    step : float, optional
        The step of a fixed-step solver.
    max_step : float, optional
        The longest step; for an adaptive solver by default a fiftieth of the run.
    record : list of str, optional
        The signals to record; by default every output.
    progress : bool, optional
        Whether to show a progress bar; by default on a terminal, once a run has taken a second.
    start : OperatingPoint or Result, optional
        Begin, at time 0, in the steady state that `trim` found, or as an earlier run ended.
    backend : {"auto", "python", "native", "plain"}
        By default a run moves to machine code where that pays; ``result.backend`` tells. "plain"
        traces nothing and calls every block's methods, for breakpoints and prints in them.

    Returns
    -------
    Result
        The recorded signals by name, with the times in ``result.t``.

    Raises
    ------
    WiringError
        Before the run, if the blocks do not fit together.
    SimulationError
        If the run fails or is interrupted. Its ``result`` holds what was recorded.

    See Also
    --------
    Simulation : The same run, in stages.
    sweep : Many runs, over parameters and seeds.

    Examples
    --------
    >>> import ctrlsim as cs
    >>> from ctrlsim import blocks
    >>> d = cs.Diagram()
    >>> d.connect(d.add("r", blocks.Step()), d.add("lag", blocks.TransferFunction([1], [1, 1])))
    >>> cs.simulate(d, 2, t_eval=[0, 1, 2])["lag"].round(4)
    array([0.    , 0.6321, 0.8647])
    """
    if isinstance(t_end, list | tuple | np.ndarray) and np.size(t_end) > 1:
        raise InputError(
            "t_end must be one number, because a run starts at 0. For times t to record, "
            "write simulate(diagram, t[-1], t_eval=t)."
        )
    t_end = as_number(t_end, "t_end", at_least=0)
    times = _times(t_eval)
    if times is not None and times.size and times[-1] > t_end * (1 + NEAR):
        raise InputError(f"t_eval goes on to {times[-1]:g}, beyond t_end = {t_end:g}.")
    simulation = _Once(
        diagram,
        t_eval=times,
        rtol=rtol,
        atol=atol,
        solver=solver,
        step=step,
        max_step=max_step,
        record=record,
        progress=progress,
        start=start,
        backend=backend,
    )
    try:
        return simulation.run(t_end)
    finally:
        for value in list(simulation._scheduler.program.namespace.values()):
            if isinstance(value, Resource):
                value.release()


class Simulation:
    """A run that can be stepped, stopped and resumed. The options are those of `simulate`."""

    def __init__(
        self,
        diagram: Diagram,
        *,
        t_eval: ArrayLike | None = None,
        rtol: float = 1e-6,
        atol: float | None = None,
        solver: str = "auto",
        step: float | None = None,
        max_step: float | None = None,
        record: Iterable[str] | str | None = None,
        progress: bool | None = None,
        start: Start | None = None,
        backend: str = "auto",
    ) -> None:
        if not isinstance(diagram, Diagram):
            raise InputError(f"Only a Diagram can be simulated, not {type(diagram).__name__}.")
        if solver not in ADAPTIVE + FIXED:
            raise InputError(f"There is no solver {solver!r}. {suggest(solver, ADAPTIVE + FIXED)}")
        if backend not in BACKENDS:
            raise InputError(f"There is no backend {backend!r}. {suggest(backend, BACKENDS)}")
        if (solver in FIXED) != (step is not None):
            raise InputError(
                f"solver={solver!r} needs a fixed step, such as step=0.01."
                if step is None
                else "step= is for solver='rk4' or 'euler'. To limit adaptive steps, use max_step=."
            )
        settings = Settings(
            solver,
            as_number(rtol, "rtol", at_least=2.3e-14),
            _USUAL_ATOL if atol is None else as_number(atol, "atol", above=0),
            None if step is None else as_number(step, "step", above=0),
            None if max_step is None else as_number(max_step, "max_step", above=0),
            atol is not None,
            backend,
        )
        names = None if record is None else [record] if isinstance(record, str) else list(record)
        with np.errstate(all="ignore"):
            diagram, snapshot = (diagram, None) if start is None else started(diagram, start)
            self._scheduler = Scheduler(diagram, settings, names, _times(t_eval), snapshot)
        self._watch_parameters()
        self._progress = progress
        self._guard = Guard(self._scheduler)

    @property
    def t(self) -> float:
        """The time reached."""
        return self._scheduler.t

    @property
    def result(self) -> Result:
        """All that has been recorded since time 0."""
        return self._scheduler.result()

    def run(self, until: float) -> Result:
        """Go on to the time ``until``, inclusive, or until a block stops the run."""
        until = as_number(until, "until", at_least=0)
        if until < self.t * (1 - NEAR):
            raise InputError(
                f"The run is already at t = {self.t:g}, and cannot go back to {until:g}."
            )
        self._advance(until, once=False)
        return self.result

    def step(self) -> float:
        """Go on to the next tick, or by one solver step if nothing is sampled. Return the time."""
        clocks = self._scheduler.program.clocks
        if not clocks.periods:
            self._advance(self.t + max(self.t, 1.0), once=True)
            return self.t
        if not self._scheduler.started:
            self._advance(0.0, once=False)
        if self._scheduler.stopped_by is None or self.t:
            self._advance(self._scheduler.program.clocks.next_time, once=False)
        return self.t

    def edit(self, *edits: Edit) -> None:
        """Make edits now, as a block might: a `Connect`, `SetParameter` and so on.

        A wrong name or parameter is an `InputError`: no edit is made, and the run can go on.
        """
        scheduler = self._scheduler
        diagram: Diagram | None = check_edits(scheduler.program, scheduler.diagram, edits)
        if not scheduler.started:
            self._advance(0.0, once=False)
            diagram = None  # Blocks may have made edits of their own.
        self._guard.run(scheduler.intervene, list(edits), diagram)

    def __copy__(self) -> Simulation:
        return copy.deepcopy(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._watch_parameters()

    def _watch_parameters(self) -> None:
        program = self._scheduler.program
        program.inliner.frozen.keep_arrays(program.nodes.values())

    def __repr__(self) -> str:
        return f"<Simulation at t = {self.t:g}>"

    def _advance(self, until: float, once: bool) -> None:
        self._guard.run(self._stage, until, once)

    def _stage(self, until: float, once: bool) -> None:
        scheduler = self._scheduler
        show_at = monotonic() + (0 if self._progress else 1)
        shown = bar = None

        def poll() -> None:
            nonlocal shown, bar
            scheduler.recorder.flush()
            if bar is None and monotonic() >= show_at:
                shown = ExitStack()
                bar = shown.enter_context(progress_bar("simulating", until, self._progress))
            if bar is not None:
                bar(scheduler.t)

        try:
            if self._progress:
                poll()
            scheduler.refresh()
            scheduler.advance(until, poll, once)
        finally:
            if shown is not None:
                shown.close()


class _Once(Simulation):
    """A run that nobody can change between its stages."""

    def _watch_parameters(self) -> None:
        pass


def _times(t_eval: ArrayLike | None) -> Array | None:
    if t_eval is None:
        return None
    times = as_vector(t_eval, "t_eval")
    if (back := np.flatnonzero(np.diff(times) < 0)).size:
        i = back[0] + 1
        raise InputError(f"t_eval must not decrease, but t_eval[{i}] = {times[i]:g} does.")
    if times.min(initial=math.inf) < 0:
        raise InputError(f"t_eval begins at {times[0]:g}, but a run begins at 0.")
    return times
