"""Turn whatever ends a stage of a run into an error that has the result so far."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ctrlsim._quiet import quiet
from ctrlsim.engine.run.failures import explain
from ctrlsim.engine.run.recorder import NotFinite
from ctrlsim.engine.run.scheduler import Scheduler
from ctrlsim.engine.solvers.stepper import StepFailure
from ctrlsim.errors import SimulationError

# The public wrappers look for an enum that names a handler, which takes longer than a tick.
_SIGNALS: Any = getattr(signal, "_signal", signal)


class Interrupted(SimulationError, KeyboardInterrupt):
    """Ctrl-C ended a run. ``result`` holds what was recorded."""


class Guard:
    """Runs the stages of one run. A first Ctrl-C ends a stage where it can be resumed."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._failure: str | None = None

    def run(self, stage: Callable[..., None], *args: object) -> None:
        """Call ``stage``, unless an earlier one has failed."""
        scheduler = self._scheduler
        if self._failure is not None:
            raise SimulationError(f"This run cannot go on. {self._failure}", scheduler.result())
        try:
            self._patiently(stage, args)
        except KeyboardInterrupt:
            with suppress(NotFinite):
                scheduler.recorder.flush()
            if scheduler.in_instant:
                self._failure = "It was interrupted in the middle of a tick."
            message = f"The run was interrupted at t = {scheduler.t:g}."
            raise Interrupted(message, scheduler.result()) from None
        except Exception as error:
            self._failure = explain(error, scheduler)
            internal = isinstance(error, SimulationError | NotFinite | StepFailure)
            cause = error.__cause__ if internal else error
            raise SimulationError(self._failure, scheduler.result()) from cause

    def _patiently(self, stage: Callable[..., None], args: tuple[object, ...]) -> None:
        scheduler = self._scheduler
        scheduler.halt.clear()
        ours = (
            threading.current_thread() is threading.main_thread()
            and _SIGNALS.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        try:
            if ours:
                _SIGNALS.signal(signal.SIGINT, self._on_ctrl_c)
            # Trial steps overflow as a matter of course; what matters is reported by name.
            with np.errstate(all="ignore"), quiet(UserWarning, "lsoda"):
                stage(*args)
                scheduler.recorder.flush()
        finally:
            if ours:
                _SIGNALS.signal(signal.SIGINT, signal.default_int_handler)
        if scheduler.halt:
            raise KeyboardInterrupt

    def _on_ctrl_c(self, *_: object) -> None:
        if self._scheduler.halt:  # A second one acts at once.
            raise KeyboardInterrupt
        self._scheduler.halt.append(True)
