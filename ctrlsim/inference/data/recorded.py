"""A gain from data that are already recorded."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, counted
from ctrlsim.errors import InputError
from ctrlsim.inference.data.informativity import (
    EPS,
    Finding,
    check_route,
    find_gain,
    rank_of,
    row_scales,
    triangle,
)
from ctrlsim.inference.data.robust import Ellipsoid
from ctrlsim.inference.data.samples import (
    Records,
    Samples,
    as_records,
    known_steady_state,
    per_entry,
)
from ctrlsim.inference.design import Design
from ctrlsim.numerics.stability import describe, growth

if TYPE_CHECKING:
    from control import InputOutputSystem

    from ctrlsim.io.logs.log import Log

MAX_DIMENSION = {"riccati": 500, "lmi": 60}
FEW_STATES = 10
"""Up to this many states, data are expected to span them all."""
CLOSED, OPEN = 1e-6, 1e-2
"""The share of a step that may leave a subspace for it to count as invariant, or as nearly so."""


@dataclass(frozen=True, eq=False, repr=False)
class Inference:
    """What recorded data say about the feedback ``u = u_ss − K (x − x_ss)``.

    Attributes
    ----------
    informative : bool or None
        Whether one gain stabilises every linear system that fits the data; None if undecided.
    K : ndarray or None
        The gain, (inputs, states). Beside ``informative=None`` it is only a candidate.
    reason : str
        The grounds of the answer, and what it assumes.
    advice : str
        What to measure next; empty if nothing is missing.
    x_ss, u_ss, dt
        The steady state, given or estimated, and the sampling time.
    samples : int
    dimension : int
        The dimension over which the answer holds. If that is less than the number of states,
        nothing is claimed about the rest.
    poles : ndarray or None
        The fitted closed loop's eigenvalues, worst first.
    noise : ndarray or None
        The bound on each state's noise, given or estimated; None for data taken as exact.
    """

    informative: bool | None
    K: Array | None
    reason: str
    advice: str
    x_ss: Array
    u_ss: Array
    dt: float
    samples: int
    dimension: int
    poles: Array | None
    noise: Array | None
    _data: Records
    _basis: Array | None
    _proportions: Array | None

    def largest_noise(self) -> float | Array:
        """Return the largest ``noise`` for which the data are informative; 0 if there is none.

        It is one number, unless ``noise`` was given state by state: then it keeps the proportions.
        """
        unit = np.ones(self.x_ss.size) if self._proportions is None else self._proportions
        data, level = _project(self._data, self._basis), 0.0
        if rank_of(data.X / row_scales(data.X)) == len(data.X):
            shape = _shape(self._data, unit, self._basis)
            level = Ellipsoid(data.X, data.U, data.Y, self.dt, shape).largest()
        return level if self._proportions is None else level * unit

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the gain as `Design.save` does. No plant checked it, so it is "unchecked"."""
        self._design().save(path)

    def to_control(self) -> InputOutputSystem:
        """Return the controller as a python-control system from the state to the input."""
        return self._design().to_control()

    def _design(self) -> Design:
        if self.K is None:
            raise InputError(f"There is no gain to export. {self.reason} {self.advice}".strip())
        point = (self.x_ss, self.u_ss, self.dt, np.ones(self.x_ss.size))
        return Design(self.K, *point, method="infer", reason=self.reason, samples=self.samples)

    @property
    def _answer(self) -> str:
        answer = {True: "informative", False: "not informative", None: "undecided"}
        part = f" over {self.dimension} of {self.x_ss.size:,} dimensions"
        return answer[self.informative] + (part if self.dimension < self.x_ss.size else "")

    def __repr__(self) -> str:
        gain = "no gain" if self.K is None else f"K {self.K.shape[0]}×{self.K.shape[1]}"
        return f"<Inference from {counted(self.samples, 'sample')}: {self._answer}, {gain}>"

    def __str__(self) -> str:
        samples = counted(self.samples, "sample")
        lines = [f"{self._answer.capitalize()}, from {samples}.", self.reason]
        if self.poles is not None:
            lines.append(f"Least stable pole of the fitted loop: {describe(self.poles[0])}.")
        return "\n".join(filter(None, [*lines, self.advice]))


def infer(
    X: Samples | Log | Sequence[Log],
    U: Samples | None = None,
    Y: Samples | None = None,
    dt: float | None = None,
    *,
    x_ss: ArrayLike | Literal["estimate"] | None = None,
    u_ss: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    subspace: bool | None = None,
    route: str = "riccati",
) -> Inference:
    """Decide whether recorded data are enough to stabilise a plant, and find the gain.

    Parameters
    ----------
    X, U, Y : array_like, or lists of them for several trajectories
        States, inputs and next states (derivatives if ``dt=0``), one sample a column. Without
        ``Y``, ``X`` is a trajectory. A log from `load_log`, or a list of logs, replaces all three.
    dt : float, optional
        The sampling time; 0 means continuous time. By default the log's, or 0.1.
    x_ss : array_like or "estimate", optional
        The steady state. By default a journal's own; else 0, but estimated if the data plainly have
        an offset.
    u_ss : array_like, optional
        The steady input. By default 0 or, with an estimated ``x_ss``, nearest to the mean input.
    noise : float or array_like, optional
        A bound on each entry of ``Y − A X − B U``: one number, or one a state. By default it is
        estimated from the misfit of the data, if they show any.
    subspace : bool, optional
        Whether data that span only some dimensions are judged over those (Proposition 2 of Werner
        and Peherstorfer, 2025). By default they are if there are more than 10 states, and either
        no more samples than states or at most half of the dimensions are spanned.
    route : {"riccati", "lmi"}
        How the gain is found. Either way it is checked outside the solver.

    Returns
    -------
    Inference

    Examples
    --------
    The plant ``x⁺ = 2 x + u``:

    >>> import ctrlsim as cs
    >>> found = cs.infer([1, 3, 4, 8, 6], [1, -2, 0, -10])
    >>> found.informative, bool(abs(2 - found.K.item()) < 1)
    (True, True)
    """
    check_route(route)
    records = as_records(X, U, Y, dt)
    n, samples = records.X.shape
    bound = None if noise is None else per_entry(noise, "noise", n)
    if bound is not None and (bound < 0).any():
        raise InputError(f"noise must not be negative, but has {bound.min():g}.")
    if x_ss is None and u_ss is None:
        x_ss, u_ss = known_steady_state(X)
    unplaced = x_ss is None
    data, x_ss, u_ss, note = _about_steady_state(records, x_ss, u_ss)
    if bound is not None:
        # A state without noise still has rounding error, which keeps the bound definite.
        bound = np.maximum(bound, 1e-14 * row_scales(data.Y)[:, 0]) if bound.any() else None

    rank = rank_of(data.X / row_scales(data.X))
    if subspace is None:
        subspace = n > FEW_STATES and (2 * rank <= n or samples <= n)
    basis = None
    if rank == n or (subspace and rank):
        _check_dimension(rank, route)
    if subspace and 0 < rank < n:
        finding, used, basis = _over_subspace(data, bound, route)
    elif rank < n:
        reason = f"The states in the data span only {rank} of {n:,} dimensions."
        finding, used = Finding(False, reason), bound
    else:
        finding, used = _decide(data, bound, route)

    advice = ""
    if finding.informative and used is None and data.misfit()[1] < 1:
        advice = "Record more samples, so that a misfit can show."
        if unplaced and records.far_from_zero():
            reason = "The states lie far from 0, and no sample is to spare to tell an offset."
            finding = dataclasses.replace(finding, informative=None, reason=reason)
            advice += " Or give x_ss, even if it is 0."
        elif noise is None and basis is None:
            finding, used = _despite_rounding(finding, records, data, route)
            advice += " Or keep more digits; if the numbers are exact, give noise=0."
        if finding.informative:
            note += " No sample is to spare, so noise or a wrong steady state would not show."
    poles = None if finding.K is None else finding.poles
    if finding.informative and not data.U.any():
        note += " The inputs never moved, so the plant is stable without feedback."
    return Inference(
        informative=finding.informative,
        K=finding.K,
        reason=finding.reason + note,
        advice="" if finding.informative else advice or _advice(data, basis, rank, finding),
        x_ss=x_ss,
        u_ss=u_ss,
        dt=records.dt,
        samples=samples,
        dimension=n if basis is None else basis.shape[1],
        poles=None if poles is None else poles[np.argsort(-growth(poles, records.dt))],
        noise=used,
        _data=data,
        _basis=basis,
        _proportions=bound if np.size(noise) > 1 else None,  # type: ignore[arg-type]
    )


def _about_steady_state(
    records: Records, x_ss: ArrayLike | None, u_ss: ArrayLike | None
) -> tuple[Records, Array, Array, str]:
    """Return the data without their steady state, that state, and a remark if it is estimated."""
    n, p = len(records.X), len(records.U)
    estimate = isinstance(x_ss, str)
    if estimate and x_ss != "estimate":
        raise InputError(f'x_ss must be a vector or "estimate", not {x_ss!r:.40}.')
    x = np.zeros(n) if estimate or x_ss is None else per_entry(x_ss, "x_ss", n)
    u = np.zeros(p) if u_ss is None else per_entry(u_ss, "u_ss", p)
    data = records.shifted(x, u)
    if estimate or (x_ss is None and data.has_offset()):
        x, u = records.steady_state(None if u_ss is None else u)
        return records.without_means(), x, u, " The steady state is estimated from the data."
    if x_ss is not None and data.has_offset():
        return data, x, u, " The data have an offset from x_ss and u_ss: check those."
    return data, x, u, ""


def _decide(
    data: Records,
    bound: Array | None,
    route: str,
    basis: Array | None = None,
    cost: Array | None = None,
) -> tuple[Finding, Array | None]:
    """Judge data whose states span the whole space or ``basis``; return the noise bound used."""
    small = _project(data, basis)
    estimated = bound is None
    if estimated:
        bound = data.apparent_noise()
    if bound is None:
        precision = data.precision if data.precision > EPS else None
        samples = small.X, small.U, small.Y, data.dt
        return find_gain(*samples, route=route, cost=cost, precision=precision), None
    fits = Ellipsoid(small.X, small.U, small.Y, data.dt, _shape(data, bound, basis))
    if fits.smallest > 1 and basis is None and not estimated:
        reason = f"No linear system fits unless the noise is {fits.smallest:.3g} times the bound."
        return Finding(None, reason), bound
    finding = fits.find_gain(1.0, route)
    if not finding.informative:
        # The least-squares fit is among the systems that fit, whatever the noise.
        rows = small.row_space()
        nominal = find_gain(small.X @ rows.T, small.U @ rows.T, small.Y @ rows.T, data.dt)
        if nominal.informative is False:
            return nominal, bound
    if estimated:
        reason = f"{finding.reason} The noise is estimated from the misfit, at {bound.max():.2g}."
        finding = dataclasses.replace(
            finding, informative=finding.informative or None, reason=reason
        )
    return finding, bound


def _despite_rounding(
    exact: Finding, records: Records, data: Records, route: str
) -> tuple[Finding, Array | None]:
    """Judge again data that can show no misfit, with the rounding that their digits show."""
    samples = np.vstack([data.X, data.U])
    scales = row_scales(samples)
    bound = records.rounding(data.Y @ np.linalg.pinv(samples / scales) / scales.T)
    if not bound.any():
        return exact, None
    bound = np.maximum(bound, 1e-14 * row_scales(data.Y)[:, 0])
    if (finding := _decide(data, bound, route)[0]).informative:
        return finding, bound
    reason = "The numbers look rounded, by enough to decide whether the gain stabilises."
    return dataclasses.replace(exact, informative=None, reason=reason), bound


def _over_subspace(
    data: Records, bound: Array | None, route: str
) -> tuple[Finding, Array | None, Array | None]:
    """Proposition 2: judge the projected data, over the subspace that the loop leaves least."""
    n = len(data.X)
    left, values, _ = np.linalg.svd(data.X / row_scales(data.X.T).T, full_matrices=False)
    pace = 1.0 if data.dt else np.linalg.norm(data.Y) / np.linalg.norm(data.X) or 1.0
    best: tuple[float, Finding, Array | None, Array] | None = None
    refusal = None
    for r in sorted({int(np.sum(values > 10.0**-k * values[0])) for k in (2, 4, 6, 8, 10)})[::-1]:
        V = left[:, :r]
        outside = triangle(np.vstack([M - V @ (V.T @ M) for M in (data.X, data.Y / pace)]))
        if np.linalg.norm(outside) > OPEN * np.linalg.norm(data.X):
            continue
        inputs = data.U / row_scales(data.U) * np.linalg.norm(data.X, axis=0).max()
        cost = np.vstack([V.T @ data.X, inputs, 10 * outside])
        finding, used = _decide(data, bound, route, V, cost)
        if finding.inverse is None:
            refusal = refusal or (finding, used, V)
            continue
        leak = float(np.linalg.norm(outside @ finding.inverse, 2))
        if best is None or leak < best[0]:
            best = (leak, finding, used, V)
        if leak < CLOSED:
            break
    if best is None:
        reason = f"The states in the data span a part of the {n:,} dimensions, and then leave it."
        return refusal or (Finding(False, reason), bound, None)
    leak, finding, used, V = best
    span = f"the {V.shape[1]} of {n:,} dimensions that the data span"
    if leak < CLOSED:
        reason = f"{finding.reason} This holds only over {span}: the rest may be unstable."
    else:
        reason = (
            f"The gain stabilises the data's projection on {span}, but {leak:.1g} of a step leaves "
            "that subspace. So it is a candidate, which ctrlsim.verify can check on the plant."
        )
    K = None if finding.K is None else finding.K @ V.T
    return Finding(True if leak < CLOSED else None, reason, K, finding.poles), used, V


def _advice(data: Records, basis: Array | None, rank: int, finding: Finding) -> str:
    """Say which measurement is missing."""
    n, p = len(data.X), len(data.U)
    if basis is None and rank < n:
        X = data.X / row_scales(data.X)
        seen = np.linalg.svd(X, full_matrices=False)[0][:, :rank]
        return (
            f"Record {counted(n - rank, 'more sample')} in new directions, or fewer if the plant's "
            f"trajectories stay in a subspace. State {np.argmin(np.sum(seen**2, axis=1))} (counted "
            "from 0) moves least on its own. Leave out a state that only repeats others."
        )
    small = _project(data, basis)
    X, U = small.X / row_scales(small.X), small.U / row_scales(small.U)
    if (missing := len(X) + p - rank_of(np.vstack([X, U]))) > 0:
        tied = [str(i) for i in range(p) if rank_of(np.vstack([X, U[i]])) == len(X)]
        which = f"input {', '.join(tied)} (counted from 0)" if tied else "each input"
        return (
            f"Record at least {counted(missing, 'more sample')} in which {which} varies "
            "on its own, and not only with the state or with other inputs: add a random signal."
        )
    if finding.informative is False and finding.poles is not None:
        return "Every input was tried, so more data will not help: the plant needs another input."
    if basis is not None:
        return "Record more samples, from the same or another trajectory."
    return (
        "Record larger inputs and states against the noise, or stay nearer to the steady state if "
        "the misfit is curvature. largest_noise() gives the bound that these data bear."
    )


def _project(data: Records, basis: Array | None) -> Records:
    if basis is None:
        return data
    return dataclasses.replace(data, X=basis.T @ data.X, Y=basis.T @ data.Y)


def _shape(data: Records, bound: Array, basis: Array | None) -> Array:
    """Return ``Φ`` such that ``W Wᵀ ⪯ Φ`` for all noise whose entries are within ``bound``."""
    diagonal = data.X.size * bound**2
    return np.diag(diagonal) if basis is None else basis.T @ (diagonal[:, None] * basis)


def _check_dimension(dimension: int, route: str) -> None:
    if dimension > MAX_DIMENSION[route]:
        remedy = 'Use route="riccati".' if route == "lmi" else "Use fewer states or samples."
        raise InputError(
            f"The data span {dimension:,} dimensions, but the {route} route takes at most "
            f"{MAX_DIMENSION[route]}. {remedy}"
        )
