"""Answer a learner's requests from a plant, from a journal, or through an executor."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from concurrent.futures import Executor, as_completed
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrlsim._checks import Array
from ctrlsim._parallel import Parcel, check_executor
from ctrlsim._quiet import quiet
from ctrlsim.errors import FileError, PlantError, SimulationError
from ctrlsim.inference.protocol.learner import Learner
from ctrlsim.inference.protocol.session import Request, Sample
from ctrlsim.numerics.vectors import weighted_norm
from ctrlsim.plant import Plant

if TYPE_CHECKING:
    from ctrlsim.inference.protocol.journal import Journal
    from ctrlsim.io.atomic import PathLike

_NUDGE = 1e-3
"""How far a witness lies from a stored query, as a share of that query's distance from rest."""


def drive(
    learner: Learner,
    plant: Plant,
    *,
    journal: PathLike | None = None,
    executor: Executor | None = None,
) -> None:
    """Answer the learner until it has finished.

    Parameters
    ----------
    learner : Learner
    plant : Plant
        Its ``queries`` count the calls that this run makes, wherever they are made.
    journal : path, optional
        A file that takes each answer as it comes, and gives those that it has already.
    executor : concurrent.futures.Executor, optional
        Computes requests that do not depend on each other. A lone request is answered here.
    """
    workers = None if executor is None else _Workers(plant, check_executor(executor))
    if journal is None:
        _answer_all(learner, plant, None, workers)
        return
    from ctrlsim.inference.protocol.fingerprint import fingerprint
    from ctrlsim.inference.protocol.journal import Journal

    with Journal(journal) as book:
        book.begin(learner)
        identity = fingerprint(plant)
        if book.answers and identity not in book.fingerprints:
            _confirm_plant(plant, book, bool(learner._settings.get("driven")))
        book.recognise(identity)
        try:
            _answer_all(learner, plant, book, workers)
        finally:
            # A plant that counts or caches is not the same object after a run as before it.
            book.recognise(fingerprint(plant))


def answer(plant: Plant, request: Request) -> Sample:
    """Put one request to the plant."""
    x, u = request.x, request.u
    if request.optional:
        try:
            with quiet(), np.errstate(all="ignore"):
                return Sample(x, u, plant(x, u))
        except (PlantError, SimulationError):
            return Sample(x, u, None)  # type: ignore[arg-type]
    if request.kind == "query":
        return Sample(x, u, plant(x, u))
    if request.kind == "adjoint":
        return Sample(x, u, np.concatenate(plant.adjoint(x)))
    from ctrlsim.plant.integrate import implicit_step, integrate

    if request.kind == "step":
        return Sample(x, u, implicit_step(plant, x, u, request.duration))
    before = plant.queries
    end: Any = integrate(plant, x, u, request.duration, request.max_calls)
    return Sample(x, u, end, plant.queries - before)


def _answer_all(
    learner: Learner, plant: Plant, journal: Journal | None, workers: _Workers | None
) -> None:
    try:
        _answer_batches(learner, plant, journal, workers)
    except PlantError as error:
        error.design = learner.design()
        raise


def _answer_batches(
    learner: Learner, plant: Plant, journal: Journal | None, workers: _Workers | None
) -> None:
    while pending := learner.pending:
        batch = dict(enumerate(pending, learner._told))
        samples = {i: journal.recall(i, batch[i]) if journal else None for i in batch}
        missing = {i: batch[i] for i in batch if samples[i] is None}
        if workers and len(missing) > 1:
            fresh = workers.answers(missing)
        else:
            fresh = ((i, answer(plant, request)) for i, request in missing.items())
        for i, sample in fresh:
            # A failure may pass, so a resumed run tries that query again.
            if journal and not (sample.y is None and batch[i].optional):
                journal.keep(i, batch[i], sample)
            samples[i] = sample
        for sample in filter(None, samples.values()):
            learner.tell(sample.y, x=sample.x, u=sample.u, calls=sample.calls)


class _Workers:
    """A plant's copies behind an executor."""

    def __init__(self, plant: Plant, executor: Executor) -> None:
        self._plant, self._executor = plant, executor
        self._parcel = Parcel(plant, executor, f"The plant {plant.name!r}")

    def answers(self, requests: dict[int, Request]) -> Iterator[tuple[int, Sample]]:
        """Yield answers as they come. A failure is raised last, so that no other is lost."""
        plant, failures = self._plant, {}
        futures = {
            self._executor.submit(_answer_there, self._parcel, request, plant.queries + n): i
            for n, (i, request) in enumerate(requests.items())
        }
        try:
            for future in as_completed(futures):
                try:
                    outcome, queries, adjoint_calls = future.result()
                except Exception as error:
                    lost = f"The worker for request {futures[future] + 1} of {plant.name} failed"
                    outcome, queries, adjoint_calls = PlantError(f"{lost}: {error!r}"), 0, 0
                plant.queries += queries
                plant.adjoint_calls += adjoint_calls
                if isinstance(outcome, Sample):
                    yield futures[future], outcome
                else:
                    failures[futures[future]] = outcome
        finally:
            for future in futures:
                future.cancel()
        if failures:
            raise failures[min(failures)]


def _answer_there(parcel: Parcel, request: Request, before: int) -> tuple[Any, int, int]:
    # A twin has its own counters, which threads would else share, but the same factorisations.
    plant = parcel.open(reuse=True)
    twin = object.__new__(type(plant))
    vars(twin).update(vars(plant), queries=before, adjoint_calls=0, _origin=None)
    outcome: Sample | Exception
    try:
        outcome = answer(twin, request)
    except Exception as error:
        outcome = error
    return outcome, twin.queries - before, twin.adjoint_calls


def _confirm_plant(plant: Plant, journal: Journal, driven: bool) -> None:
    """Refuse a plant that does not give the journal's answers, at the cost of one new request.

    That witness lies so close to a stored request that the stored answer predicts its own,
    however nonlinear the plant is.
    """
    advice = "Resume it with the plant as it was, or give this run a journal of its own."
    if driven:
        raise FileError(
            f"The code or data of {plant.name} are not those that wrote {journal.path}, and a "
            f"plant that can only be driven cannot be tested against it. {advice}"
        )
    usable = [old for old in journal.answers if old["kind"] != "adjoint" and "y" in old["vectors"]]
    if not usable:
        return
    record = max(usable, key=lambda old: _reach(journal.sample(old), plant))
    request, y = journal.request(record), journal.sample(record).y
    rest = plant.x_ss if plant.dt or request.kind != "query" else np.zeros(plant.n_states)
    witness = dataclasses.replace(
        request,
        x=request.x - _NUDGE * (request.x - plant.x_ss),
        u=request.u - _NUDGE * (request.u - plant.u_ss),
        max_calls=None,
    )

    def size(vector: Array) -> float:
        return weighted_norm(plant.weights, vector)

    miss = size(answer(plant, witness).y - (y - _NUDGE * (y - rest)))
    single = np.array_equal(y, y.astype(np.float32))
    rounding = (1e-6 if single else 1e-13) * (size(y) + size(request.x))
    # Allow for curvature of 2 %, or for an integrator's choice of other steps.
    allowed = (0.2 if request.kind == "run" else 0.02) * _NUDGE * size(y - rest) + rounding
    if not miss <= allowed:
        raise FileError(
            f"The journal {journal.path} belongs to another plant: the code or data of "
            f"{plant.name} differ from those that wrote it, and beside its query "
            f"{record['index'] + 1} the answer is off by {miss:.3g}, where {allowed:.3g} is "
            f"allowed. {advice}"
        )


def _reach(sample: Sample, plant: Plant) -> tuple[bool, float]:
    """Rank a request by how much of the plant it moves: both x and u, and many entries of each."""
    moves = [abs(sample.x - plant.x_ss), abs(sample.u - plant.u_ss)]
    spreads = [move.sum() / move.max() if move.any() else 0.0 for move in moves]
    return all(spreads), sum(spreads)
