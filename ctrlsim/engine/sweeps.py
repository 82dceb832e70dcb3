"""Run a diagram, a design or any function over parameters and seeds."""

from __future__ import annotations

import dataclasses
import inspect
import itertools
import traceback
import warnings
import zlib
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, overload

import numpy as np

from ctrlsim._checks import as_count, suggest
from ctrlsim._parallel import (
    InProcess,
    Parcel,
    check_executor,
    cores,
    local_executor,
    local_processes,
    one_thread,
    pack,
    unpack,
)
from ctrlsim._progress import progress_bar
from ctrlsim.diagram.block import parameter_names
from ctrlsim.diagram.diagram import Diagram, Subsystem
from ctrlsim.engine.simulation import simulate
from ctrlsim.errors import CtrlsimError, InputError

_MOST_RUNS = 10_000_000
_Outcomes: TypeAlias = Generator[tuple[int, Any], None, None]
"""Each run's index, with its value and its error, as it ends."""


@dataclass(frozen=True, eq=False)
class Run:
    """One run of a sweep: its ``parameters`` and ``seed``, and its ``value`` or its ``error``."""

    parameters: dict[str, Any]
    seed: int | None = None
    value: Any = None
    error: BaseException | None = None


class Sweep(Sequence[Run]):
    """The runs of a sweep, in the order of its parameters, with the seeds varying fastest."""

    def __init__(self, runs: Iterable[Run]) -> None:
        self._runs = list(runs)

    @property
    def succeeded(self) -> list[Run]:
        """The runs that have a value."""
        return [run for run in self if run.error is None]

    @property
    def failed(self) -> list[Run]:
        """The runs that have an error."""
        return [run for run in self if run.error is not None]

    @property
    def values(self) -> list[Any]:
        """Each run's value; None for one that failed."""
        return [run.value for run in self]

    @overload
    def __getitem__(self, index: int) -> Run: ...
    @overload
    def __getitem__(self, index: slice) -> list[Run]: ...
    def __getitem__(self, index: int | slice) -> Run | list[Run]:
        return self._runs[index]

    def __len__(self) -> int:
        return len(self._runs)

    def __repr__(self) -> str:
        return f"<Sweep: {len(self)} runs, {len(self.failed)} failed>"


class SweepInterrupted(KeyboardInterrupt):
    """Ctrl-C ended a sweep. ``result`` is a `Sweep` of the runs that had finished."""

    result: Sweep


def sweep(
    subject: Diagram | Callable[..., Any],
    parameters: Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]] | None = None,
    *,
    seeds: int | Iterable[int] | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    measure: Callable[[Any], Any] | None = None,
    on_run: Callable[[Run], object] | None = None,
    progress: bool | None = None,
    **fixed: object,
) -> Sweep:
    """Run a diagram or a function for every set of parameters and every seed.

    A run that fails keeps its error, and the others go on. The results do not depend on the
    executor or on the number of workers.

    Parameters
    ----------
    subject : Diagram or callable
        A diagram is simulated; its parameters are named as in ``"pid.kp"``. A function, such as
        `stabilize`, is called as ``subject(**parameters, seed=seed, **fixed)``.
    parameters : dict of lists, or list of dicts, optional
        Every combination of the lists, or just the sets that are listed.
    seeds : int or iterable of int, optional
        The seeds, or how many to take from 0. In a diagram, each block that has a ``seed`` gets
        its own, made from the run's seed and the block's name.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the runs go. By default, to local processes.
    workers : int, optional
        How many local processes: by default one a core. With 1, the runs stay in this process.
    measure : callable, optional
        Applied to each result where it was computed, so that only its value is sent and kept.
    on_run : callable, optional
        Called here with each `Run` as it ends.
    progress : bool, optional
        Show a progress bar. By default it shows on a terminal.
    **fixed
        Arguments that all runs share. For a diagram, ``t_end`` and the options of `simulate`.

    Returns
    -------
    Sweep
        A sequence of `Run`.

    Examples
    --------
    >>> import ctrlsim as cs
    >>> from ctrlsim import blocks
    >>> d = cs.Diagram()
    >>> d.connect(d.add("r", blocks.Step()), d.add("x", blocks.Integrator()))
    >>> runs = cs.sweep(d, {"r.after": [1, 2, 3]}, t_end=2, workers=1)
    >>> [round(float(result["x"][-1]), 6) for result in runs.values]
    [2.0, 4.0, 6.0]
    """
    runs = _plan(parameters, seeds)
    work = _Work(_as_function(subject, runs, fixed), fixed, measure)
    if executor is None:
        count = min(cores(), len(runs)) if workers is None else as_count(workers, "workers", 1)
        outcomes = _locally(work, dict(enumerate(runs)), count)
    elif workers is None:
        outcomes = _through(check_executor(executor), work, dict(enumerate(runs)))
    else:
        raise InputError("Give executor or workers, not both: an executor has its own workers.")
    done: dict[int, Run] = {}
    try:
        with closing(outcomes), progress_bar("sweep", len(runs), progress) as advance:
            for index, (value, error) in outcomes:
                done[index] = dataclasses.replace(runs[index], value=value, error=error)
                advance(len(done))
                if on_run is not None:
                    on_run(done[index])
    except KeyboardInterrupt:
        stop = SweepInterrupted(f"{len(done)} of {len(runs)} runs had ended; they are in .result.")
        stop.result = Sweep(done[index] for index in sorted(done))
        raise stop from None
    result = Sweep(done[index] for index in sorted(done))
    if failed := result.failed:
        seed = "" if failed[0].seed is None else f", seed {failed[0].seed}"
        warnings.warn(
            f"{len(failed)} of {len(runs)} runs failed; see .failed. The first had "
            f"{failed[0].parameters!r:.200}{seed}: {failed[0].error!r:.400}",
            stacklevel=2,
        )
    return result


def _plan(parameters: object, seeds: object) -> list[Run]:
    if seeds is None:
        seeds = [None]
    elif isinstance(seeds, Iterable):
        seeds = [as_count(seed, "each of seeds") for seed in seeds]
    else:
        seeds = range(as_count(seeds, "seeds", 1))
    sets: Iterable[Any]
    if parameters is None or isinstance(parameters, Mapping):
        axes = {name: _listed(name, values) for name, values in (parameters or {}).items()}
        count = np.prod([len(values) for values in axes.values()], dtype=float)
        sets = (
            dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())
        )
    else:
        sets = _listed("parameters", parameters)
        count = len(sets)
        if not all(isinstance(one, Mapping) for one in sets):
            raise InputError('parameters must be a dict of lists, as in {"k": [1, 2]}, or dicts.')
    if not 0 < count * len(seeds) <= _MOST_RUNS:
        raise InputError(f"A sweep has 1 to {_MOST_RUNS:,} runs, not {count * len(seeds):,.0f}.")
    return [Run(dict(one), seed) for one in sets for seed in seeds]


def _listed(name: str, values: object) -> list[Any]:
    if isinstance(values, str) or not np.iterable(values):
        raise InputError(f"{name} must be a list of values to sweep over, as in [{values!r:.40}].")
    return list(values)


def _as_function(subject: object, runs: list[Run], fixed: dict[str, Any]) -> Callable[..., Any]:
    """Return what each run calls. A wrong name is an error now, not a failure of every run."""
    names = {name for run in runs for name in run.parameters}
    seeded = runs[0].seed is not None
    if twice := (names & fixed.keys()) | ({"seed"} & (names | fixed.keys()) if seeded else set()):
        raise InputError(f"{twice.pop()} is both swept over and given in another way.")
    if isinstance(subject, Diagram):
        for name in names:
            if "." in str(name):
                _check_parameter(subject, name)
        options = {name for name in names if "." not in str(name)} | fixed.keys()
        _check_call(simulate, [subject], options, 'Name a block\'s parameter as "block.name". ')
        if seeded and not _seeded_blocks(subject):
            raise InputError("No block of the diagram has a seed, so all seeds give the same run.")
        return partial(_simulate, subject)
    if not callable(subject) or hasattr(subject, "x_ss"):
        raise InputError(
            f"Cannot sweep a {type(subject).__name__}: give a Diagram or a function. "
            "To sweep a design, write sweep(cs.stabilize, ..., plant=plant)."
        )
    _check_call(subject, [], {*runs[0].parameters, *fixed, *(["seed"] if seeded else [])}, "")
    return subject


def _check_call(function: Any, given: list[Any], names: set[str], hint: str) -> None:
    try:
        inspect.signature(function).bind(*given, **dict.fromkeys(names))
    except TypeError as error:
        name = getattr(function, "__name__", "the function")
        raise InputError(f"{hint}The sweep cannot call {name}: {error}.") from None
    except ValueError:
        pass  # Compiled functions may have no signature.


def _check_parameter(diagram: Diagram, name: str) -> None:
    path, _, parameter = name.rpartition(".")
    if parameter not in (known := parameter_names(diagram[path])):
        raise InputError(f"{path} has no parameter {parameter!r}. {suggest(parameter, known)}")


def _seeded_blocks(diagram: Diagram, prefix: str = "") -> list[str]:
    found = []
    for name, block in diagram.blocks.items():
        if isinstance(block, Subsystem):
            found += _seeded_blocks(block.diagram, f"{prefix}{name}/")
        elif "seed" in parameter_names(block):
            found.append(prefix + name)
    return found


def _simulate(diagram: Diagram, /, seed: int | None = None, **arguments: Any) -> Any:
    changes: dict[str, dict[str, Any]] = {}
    for block in [] if seed is None else _seeded_blocks(diagram):
        sequence = np.random.SeedSequence([seed or 0, zlib.crc32(block.encode())])
        changes[block] = {"seed": int(sequence.generate_state(1, np.uint64)[0])}
    for name in [name for name in arguments if "." in name]:
        block, _, parameter = name.rpartition(".")
        changes.setdefault(block, {})[parameter] = arguments.pop(name)
    diagram = diagram.copy()
    for block, values in changes.items():
        diagram.set(block, **values)
    return simulate(diagram, **{"progress": False, **arguments})


@dataclass(frozen=True)
class _Work:
    function: Callable[..., Any]
    fixed: dict[str, Any]
    measure: Callable[[Any], Any] | None

    def __call__(self, run: Run) -> tuple[Any, BaseException | None]:
        seed = {} if run.seed is None else {"seed": run.seed}
        try:
            with one_thread():
                value = self.function(**run.parameters, **seed, **self.fixed)
                return (value if self.measure is None else self.measure(value)), None
        except KeyboardInterrupt:
            raise
        except (Exception, SystemExit) as error:
            return None, error


def _locally(work: _Work, runs: dict[int, Run], workers: int) -> _Outcomes:
    """Run in local processes. One that dies takes its pool along, so its run is singled out."""
    while runs:
        with local_executor(workers) as pool:
            for index, outcome in _through(pool, work, dict(runs)):
                if not isinstance(outcome[1], _LostError):
                    del runs[index]
                    yield index, outcome
        # Runs start in order, so the one to blame is among the first that did not end.
        for index in list(runs)[:workers]:
            with local_processes(1) as pool:
                yield from _through(pool, work, {index: runs.pop(index)})


class _LostError(CtrlsimError):
    """A run's process ended before the run did."""


def _through(executor: Executor, work: _Work, runs: dict[int, Run]) -> _Outcomes:
    if isinstance(executor, InProcess):
        yield from ((index, work(run)) for index, run in runs.items())
        return
    shared = Parcel(work, executor, "What is swept")
    parcels = {index: Parcel(run, executor, "A parameter") for index, run in runs.items()}
    futures: dict[Future[Any], int] = {}
    try:
        for index, parcel in parcels.items():
            try:
                futures[executor.submit(_work_there, shared, parcel)] = index
            except BrokenExecutor as error:
                yield index, (None, _lost(error))
        for future in as_completed(futures):
            try:
                outcome = unpack(future.result()) if shared.packed else future.result()
            except Exception as error:
                outcome = None, _lost(error) if isinstance(error, BrokenExecutor) else error
            yield futures[future], outcome
    finally:
        for future in futures:
            future.cancel()


def _lost(error: Exception) -> _LostError:
    return _LostError(f"The run's process died, as from a crash or a lack of memory. {error}")


def _work_there(shared: Parcel, run: Parcel) -> Any:
    # Each run has its own copy, so that none sees what an earlier one on this worker left.
    value, error = shared.open()(run.open())
    if not shared.packed:
        return value, error
    if error is None:
        return pack((value, None), "The run's value")
    error.add_note("".join(traceback.format_exception(error)))
    try:
        unpack(packed := pack((None, error), "The error"))
    except Exception:
        return pack((None, CtrlsimError(error.__notes__[-1])), "The error")
    return packed
