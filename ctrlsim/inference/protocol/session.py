"""All that a method sees of a plant: its operating point, and answers to counted requests.

A method is a generator. It yields requests through the session, as in
``sample = yield from session.query(x, u)``, and never holds the plant.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal, Protocol, TypeAlias, TypeVar

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.findings import Check, Step, Subspace
from ctrlsim.inference.law import Law


@dataclass(frozen=True, eq=False)
class Request:
    """What a learner wants to know next.

    Attributes
    ----------
    x, u : ndarray
        The state and the input, in the plant's own coordinates.
    kind : {"query", "run", "adjoint", "step"}
        ``"query"`` asks for ``f(x, u)``. ``"run"`` asks for the state that a continuous plant
        reaches from ``x`` after ``duration``, with ``u`` held. ``"adjoint"`` asks for ``Aᵀ x``
        followed by ``Bᵀ x``, in one vector. ``"step"`` asks for the state after one linearly
        implicit Euler step of ``duration``. The last two come only if the options ``adjoint`` and
        ``implicit`` offer them.
    duration : float
        The length of a run or a step.
    max_calls : int or None
        The calls of ``f`` that a run may spend.
    feedback : bool
        Whether ``u`` is what the learner's current gain gives at ``x``.
    optional : bool
        Whether the learner can go on if the simulator fails here. Tell it so with ``tell(None)``.
    """

    x: Array
    u: Array
    kind: Literal["query", "run", "adjoint", "step"] = "query"
    duration: float = 0.0
    max_calls: int | None = None
    feedback: bool = False
    optional: bool = False


@dataclass(frozen=True, eq=False)
class Sample:
    """An answer ``y``, with the ``x`` and ``u`` at which it was really taken.

    ``y`` is None for a run that used up its calls before it ended, and for a failed query.
    """

    x: Array
    u: Array
    y: Array
    calls: int = 1


T = TypeVar("T")
Asking: TypeAlias = Generator[Sequence[Request], list[Sample], T]
"""A computation that needs the plant. It yields requests that do not depend on each other."""


class BudgetSpent(Exception):
    """A method asked for more than it may. The learner ends it, and keeps its last gain."""


@dataclass(eq=False)
class Session:
    """A method's view of the plant, its budget, and the record of what it has found."""

    x_ss: Array
    u_ss: Array
    dt: float
    weights: Array
    rng: np.random.Generator
    scale: Array | None = None
    ignore: Sequence[int] = ()
    state_names: Sequence[str] | None = None
    max_queries: int | None = None
    max_check_queries: int | None = None
    verify: bool = True
    failure_probability: float = 1e-3
    checking: bool = False
    """While true, calls count as ``check_queries``."""
    queries: int = 0
    check_queries: int = 0
    samples: int = 0
    adjoint_calls: int = 0
    K: Array | None = None
    law: Law | None = None
    """A controller on sensors, in place of ``K``."""
    margins: Array | None = None
    subspace: Subspace | None = None
    check: Check | None = None
    reason: str = ""
    """Why the method ended as it did, if a user should know."""
    history: list[Step] = field(default_factory=list)
    baseline: Array = field(init=False)
    """The answer at the steady state: as measured, or else as it should be."""

    def __post_init__(self) -> None:
        self.baseline = self.rest

    @property
    def rest(self) -> Array:
        """The answer at an exact steady state."""
        return self.x_ss if self.dt else np.zeros_like(self.x_ss)

    @property
    def remaining(self) -> float:
        """The calls left in the budget that is being spent."""
        if self.checking:
            limit, spent = self.max_check_queries, self.check_queries
        else:
            limit, spent = self.max_queries, self.queries
        return math.inf if limit is None else limit - spent

    @property
    def ignored(self) -> Array:
        """Marks the states that the verdict is not about."""
        return np.isin(np.arange(self.x_ss.size), self.ignore)

    @property
    def gain(self) -> Array | None:
        """The feedback as the check takes it: ``K``, or the gain of ``law``."""
        return self.K if self.law is None else self.law.gain

    def state_name(self, index: int) -> str:
        """Return a state's name for a message."""
        return self.state_names[index] if self.state_names else f"x[{index}]"

    @contextmanager
    def keeping(self, subspace: Callable[[], Subspace | None]) -> Iterator[None]:
        """Keep a method's data however it ends, unless its learner has been abandoned.

        The garbage collector closes such a learner at any moment. NumPy's linear algebra sets a
        context variable, and in Python 3.11 doing so then can corrupt them all, or crash.
        """
        try:
            yield
        except (Exception, KeyboardInterrupt):
            self.subspace = subspace()
            raise
        self.subspace = subspace()

    @contextmanager
    def counting_checks(self, forgiving: bool = False) -> Iterator[None]:
        """Count calls as the check's. If ``forgiving``, running out only ends the block."""
        before, self.checking = self.checking, True
        try:
            yield
        except BudgetSpent:
            if not forgiving:
                raise
        finally:
            self.checking = before

    def no_gain(self) -> Array:
        """Return the gain ``K = 0``."""
        return np.zeros((self.u_ss.size, self.x_ss.size))

    def control(self, x: Array) -> Array:
        """Return the current gain's input ``u_ss − K (x − x_ss)``."""
        return self.u_ss.copy() if self.K is None else self.u_ss - self.K @ (x - self.x_ss)

    def query(self, x: Array, u: Array | None = None) -> Asking[Sample]:
        """Ask for ``f(x, u)``. Without ``u``, the current gain gives the input."""
        request = Request(x, self.control(x) if u is None else u, feedback=u is None)
        return (yield from self.ask([request]))[0]

    def run(self, x: Array, u: Array | None, duration: float) -> Asking[Sample]:
        """Ask where a continuous plant goes from ``x`` with the input held."""
        limit = None if self.remaining == math.inf else int(self.remaining)
        held = self.control(x) if u is None else u
        (sample,) = yield from self.ask([Request(x, held, "run", duration, limit, u is None)])
        if sample.y is None:
            raise BudgetSpent
        return sample

    def ask(self, requests: Sequence[Request]) -> Asking[list[Sample]]:
        """Ask for several answers that may be computed at the same time, and count them."""
        if sum(request.kind != "adjoint" for request in requests) > self.remaining:
            raise BudgetSpent
        samples = (yield requests) if requests else []
        for request, sample in zip(requests, samples, strict=True):
            if request.kind == "adjoint":
                self.adjoint_calls += 1
            elif self.checking:
                self.check_queries += sample.calls
            else:
                self.queries += sample.calls
                self.samples += request.kind == "query"
        if any(r.optional and s.y is None for r, s in zip(requests, samples, strict=True)):
            # If it fails at rest too, the simulator is broken, and no shorter step will help.
            yield from self.query(self.x_ss, self.u_ss)
        return samples

    def log(self, event: str, dimension: int, **figures: float) -> None:
        """Add a `Step` to the history."""
        self.history.append(Step(self.queries + self.check_queries, event, dimension, **figures))


class Method(Protocol):
    """A way to learn a gain: a frozen dataclass whose fields are its options.

    One whose options are those of `Querying` gets a `Checker` in place of the session.
    """

    def learn(self, session: Session) -> Asking[None]:
        """Ask the session, and keep ``session.K`` at the best gain so far."""
