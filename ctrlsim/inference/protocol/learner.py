"""The learner: a method that proposes requests and is told the answers."""

from __future__ import annotations

import dataclasses
import pkgutil
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_count, as_number, as_vector, suggest
from ctrlsim.errors import InputError
from ctrlsim.inference.check.checker import Checker
from ctrlsim.inference.check.probe import Probe
from ctrlsim.inference.check.querying import Querying, limits_of
from ctrlsim.inference.design import Design, Verdict
from ctrlsim.inference.protocol.session import Asking, BudgetSpent, Method, Request, Sample, Session
from ctrlsim.inference.protocol.settling import settle
from ctrlsim.plant.base import UNSTATED_DT, checked_answer, operating_point
from ctrlsim.plant.states import checked_scale, state_indices

METHODS = {
    "auto": "ctrlsim.inference.auto.method:Auto",
    "ici": "ctrlsim.inference.paper.ici:ICI",
    "continf": "ctrlsim.inference.paper.continf:ContInf",
    "given": "ctrlsim.inference.check.given:Given",
}
"""Each method's class, imported when it is used. The last serves `verify`."""

_SHARED = ["max_queries", "max_check_queries", "failure_probability", "verify", "seed", "method"]
_SHARED += ["scale", "trim", "ignore"]


class Learner:
    """Learn a gain from a simulator that you call yourself: `ask`, compute, `tell`.

    Parameters
    ----------
    x_ss, u_ss, dt, weights, scale
        The operating point, as in `Plant`.
    method, max_queries, verify, seed, max_check_queries, failure_probability, **options
        As in `stabilize`.
    trim, ignore
        Likewise.
    state_names : sequence of str, optional
        For the messages.

    Examples
    --------
    >>> import ctrlsim as cs
    >>> learner = cs.Learner(x_ss=[0], u_ss=[0], dt=0.1)
    >>> while (request := learner.ask()) is not None:
    ...     learner.tell(1.5 * request.x + request.u)
    >>> learner.design().verdict
    'verified'
    """

    def __init__(
        self,
        x_ss: ArrayLike,
        u_ss: ArrayLike,
        dt: float = UNSTATED_DT,
        weights: ArrayLike | None = None,
        *,
        method: str = "auto",
        max_queries: int | None = None,
        verify: bool = True,
        seed: int = 0,
        max_check_queries: int | None = None,
        failure_probability: float = 1e-3,
        scale: ArrayLike | None = None,
        trim: bool = False,
        ignore: Sequence[int | str] | None = None,
        state_names: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        x_ss, u_ss, dt, weights = operating_point(x_ss, u_ss, dt, weights)
        if u_ss.size == 0:
            raise InputError("u_ss is empty: feedback needs at least one input.")
        if as_number(failure_probability, "failure_probability", above=0) >= 1:
            raise InputError(f"failure_probability must be below 1, not {failure_probability}.")
        scale = checked_scale(scale, x_ss.size)
        ignored = state_indices(ignore, x_ss.size, state_names, "ignore")
        if not np.delete(weights, ignored).any():
            raise InputError("ignore leaves no state that the verdict could be about.")
        if trim and options.get("driven"):
            raise InputError("trim=True sets the state, so it cannot be combined with driven=True.")
        if options.get("input_limits") is not None:
            options["input_limits"] = limits_of(options["input_limits"], u_ss.size)
        self._settings: dict[str, Any] = {
            "x_ss": x_ss,
            "u_ss": u_ss,
            "dt": dt,
            "weights": weights,
            "method": method,
            "max_queries": _limit(max_queries, "max_queries"),
            "verify": bool(verify),
            "seed": as_count(seed, "seed"),
            "max_check_queries": _limit(max_check_queries, "max_check_queries"),
            "failure_probability": float(failure_probability),
            **options,
        }
        given = {"scale": scale, "trim": bool(trim) or None, "ignore": ignored or None}
        self._settings |= {name: value for name, value in given.items() if value is not None}
        shared = ("max_queries", "max_check_queries", "verify", "failure_probability")
        self._session = Session(
            x_ss,
            u_ss,
            dt,
            weights,
            # A gain that was repaired with a seed's probes must be checked with other ones.
            np.random.default_rng([seed, 1] if method == "given" else seed),
            scale,
            ignored,
            state_names,
            **{name: self._settings[name] for name in shared},
        )
        self._steps = _learn_and_check(_build_method(method, options), self._session, bool(trim))
        self._batch: Sequence[Request] = next(self._steps, ())
        self._answers: list[Sample] = []
        self._told = 0

    @property
    def K(self) -> Array | None:
        """The best gain so far."""
        return self._session.K

    @property
    def pending(self) -> Sequence[Request]:
        """The open requests. They can be computed at the same time; `tell` takes them in order."""
        return self._batch[len(self._answers) :]

    def ask(self) -> Request | None:
        """Return the next request, or None when the learner has finished."""
        return self.pending[0] if self.pending else None

    def tell(
        self,
        y: ArrayLike | None,
        *,
        x: ArrayLike | None = None,
        u: ArrayLike | None = None,
        calls: int = 1,
    ) -> None:
        """Answer the request that `ask` returns. After a refused answer, it is still open.

        Parameters
        ----------
        y : array_like
            The answer. None for a run that used up ``max_calls`` before it ended, and for an
            ``optional`` request at which the simulator failed.
        x, u : array_like, optional
            Where the answer was really taken, if that differs from the request, as by rounding.
        calls : int
            For a run: the calls of ``f`` that it took.
        """
        request = self.ask()
        if request is None:
            raise InputError("The learner has finished and needs no answer. Call design().")
        size = request.x.size + (request.u.size if request.kind == "adjoint" else 0)
        answer: Any = None
        if y is not None or not (request.kind == "run" or request.optional):
            answer = checked_answer(y, size, f"{request.kind} {self._told + 1}")
        sample = Sample(
            request.x if x is None else as_vector(x, "x", request.x.size),
            request.u if u is None else as_vector(u, "u", request.u.size),
            answer,
            as_count(calls, "calls") if request.kind == "run" else 1,
        )
        if (x is not None or u is not None) and request.kind == "query":
            self._require_close(request, sample)
        self._answers.append(sample)
        self._told += 1
        if not self.pending:
            answers, self._answers, self._batch = self._answers, [], ()
            with suppress(StopIteration):
                self._batch = self._steps.send(answers)

    def design(self) -> Design:
        """Return the design as it stands. It is unchecked until the learner has finished."""
        session = self._session
        check = None if self.pending else session.check
        verdict: Verdict = "unchecked"
        if session.verify and not self.pending:
            verdict = "inconclusive" if check is None else check.verdict
        return Design(
            K=session.K if session.law is None else None,
            x_ss=session.x_ss,
            u_ss=session.u_ss,
            dt=session.dt,
            weights=session.weights,
            method=self._settings["method"],
            seed=self._settings["seed"],
            verdict=verdict,
            reason=" ".join(filter(None, [session.reason, check.reason if check else ""])),
            queries=session.queries,
            check_queries=session.check_queries,
            samples=session.samples,
            adjoint_calls=session.adjoint_calls,
            check=check,
            history=tuple(session.history),
            _subspace=session.subspace,
            _controller=session.law,
            margins=session.margins,
            ignored=tuple(session.ignore),
            trimmed="trim" in self._settings,
        )

    def _require_close(self, request: Request, sample: Sample) -> None:
        """Refuse an answer from elsewhere, where it would be read as the one that was asked for."""
        session = self._session
        if self._settings.get("driven") or not (
            session.checking or self._settings["method"] == "auto"
        ):
            return
        for name, rest in (("x", session.x_ss), ("u", session.u_ss)):
            asked, used = getattr(request, name), getattr(sample, name)
            miss, step = np.linalg.norm(used - asked), np.linalg.norm(asked - rest)
            if miss > 1e-2 * step + 1e-14 * np.linalg.norm(rest):
                raise InputError(
                    f"The answer to query {self._told + 1} was taken {miss:.3g} away from the "
                    f"{name} asked for, whose step is only {step:.3g}. Pass all digits to the "
                    "simulator, or ask for longer steps with perturbation=. If the state cannot "
                    "be set, use driven=True."
                )

    def __repr__(self) -> str:
        state = "asking" if self.pending else "finished"
        return f"<Learner by {self._settings['method']}: {self._told} answers, {state}>"


def is_checking(learner: Learner) -> bool:
    """Tell whether the open requests are the check's."""
    return learner._session.checking


def _learn_and_check(method: Method | Querying, session: Session, trim: bool) -> Asking[None]:
    options = method if isinstance(method, Querying) else Querying()

    def begun() -> tuple[Checker, Asking[None]]:
        checker = Checker(Probe(session, options))
        return checker, method.learn(checker if method is options else session)  # type: ignore[union-attr, arg-type]

    # Bad options are refused here, before the first query.
    checker, steps = begun()
    if trim:
        yield from settle(session, options.max_distance)
        checker, steps = begun()
    if session.verify:
        yield from checker.prepare()
    with suppress(BudgetSpent):
        yield from steps
    if session.check is not None:
        return
    if session.gain is None:
        session.reason = session.reason or f"No gain was found in {session.queries} queries."
    elif session.verify:
        session.check = checker.report((yield from checker.check(session.gain)))


def _build_method(name: str, options: dict[str, Any]) -> Method | Querying:
    if name not in METHODS:
        raise InputError(f"There is no method {name!r}. {suggest(name, list(METHODS)[:-1])}")
    kind = pkgutil.resolve_name(METHODS[name])
    known = [option.name for option in dataclasses.fields(kind)]
    for option in options:
        if option not in known:
            raise InputError(
                f"Method {name!r} has no option {option!r}. {suggest(option, known + _SHARED)}"
            )
    return kind(**options)


def _limit(value: int | None, name: str) -> int | None:
    return None if value is None else as_count(value, name, at_least=1)
