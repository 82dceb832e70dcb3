"""Say when, where and why a run has failed."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ctrlsim.engine.backends.python import culprit
from ctrlsim.engine.compile.loops import LoopError
from ctrlsim.engine.compile.variables import ShapeError
from ctrlsim.engine.run.recorder import NotFinite
from ctrlsim.engine.run.scheduler import Scheduler
from ctrlsim.engine.solvers.stepper import StepFailure
from ctrlsim.errors import CtrlsimError


def explain(error: Exception, scheduler: Scheduler) -> str:
    """Return the message for an exception that ended a run, and flush what is sound in the log."""
    try:
        scheduler.recorder.flush()
    except NotFinite as earlier:
        error = earlier
    t = culprit(error.__traceback__)[1]
    if isinstance(error, StepFailure):
        with np.errstate(all="ignore"):
            t, reason = error.t, _why_stuck(error, scheduler)
    elif isinstance(error, NotFinite):
        t, reason = error.t, _first_not_finite(scheduler, error.names)
    else:
        reason = _what_was_raised(error)
    return f"The run failed at t = {scheduler.t if t is None else t:.9g}: {reason}"


def _what_was_raised(error: Exception) -> str:
    call = culprit(error.__traceback__)[0]
    where = f"{call.node.name}'s {call.kind}" if call else "it"
    if isinstance(error, ShapeError):
        return f"{where} {error}."
    if isinstance(error, CtrlsimError):
        return f"in {where}, {error}" if call and not isinstance(error, LoopError) else str(error)
    return f"{where} raised {type(error).__name__}: {error}"


def _first_not_finite(scheduler: Scheduler, names: list[str]) -> str:
    """Name the signal furthest upstream, from which the others have it."""
    labels = (v.label for group in scheduler.program.netlist.order for c in group for v in c.outs)
    among = set(names)
    first = next((label for label in labels if label in among), names[0])
    return f"{first} became infinite or NaN."


def _why_stuck(failure: StepFailure, scheduler: Scheduler) -> str:
    program, settings = scheduler.program, scheduler.settings
    t, x = failure.t, np.asarray(failure.X, dtype=float)
    slope = np.zeros_like(x)
    with suppress(Exception):
        slope = np.asarray(program.rhs(t, program.as_state(x)))
    speed = np.nan_to_num(np.abs(slope) / (settings.atol + settings.rtol * np.abs(x)), nan=np.inf)
    index = int(np.abs(x).argmax() if np.abs(x).max() > 1e100 else speed.argmax())
    state = program.state_name(index)
    if abs(x[index]) < 1e100:
        for h in (0.0, 1e-12 * t, 1e-6 * max(t, 1e-6), settings.step or 0.0):
            ahead = program.as_state(x + h * np.nan_to_num(slope))
            try:
                program.evaluate(t + h, ahead, program.clocks.none_due)
                program.rhs(t + h, ahead)
            except Exception as error:
                return _what_was_raised(error)
            for var in (v for group in program.netlist.order for call in group for v in call.outs):
                if not np.isfinite(var.get(program.namespace)).all():
                    return f"{var.label} becomes infinite or NaN, and with it {state}."
    if not np.isfinite(slope[index]) and abs(x[index]) < 1e100:
        return f"the derivative of {state} is {slope[index]}."
    if settings.step:
        return f"{state} blows up (it is {x[index]:.3g}). If it should not, take a smaller step."
    if abs(slope[index]) * max(t, 1e-300) > 1e6 * abs(x[index]) > 1e6 or abs(x[index]) > 1e100:
        return f"{state} blows up (it is {x[index]:.3g})."
    return (
        f"the solver cannot go on, however short its step. The fastest to change is {state}, "
        f"at {x[index]:.3g}. Look there for a singularity, a NaN or equations without a solution."
    )
