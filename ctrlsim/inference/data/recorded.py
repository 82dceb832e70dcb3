"""A gain from data that are already recorded."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_number, counted
from ctrlsim.errors import InputError
from ctrlsim.inference.data.conclusion import Inference
from ctrlsim.inference.data.informativity import (
    EPS,
    Finding,
    check_route,
    find_gain,
    rank_of,
    row_scales,
    triangle,
)
from ctrlsim.inference.data.offsets import placed
from ctrlsim.inference.data.robust import Ellipsoid
from ctrlsim.inference.data.samples import (
    Records,
    Samples,
    as_records,
    known_steady_state,
    per_entry,
)
from ctrlsim.inference.data.statistical import judge_noisy
from ctrlsim.numerics.stability import growth

if TYPE_CHECKING:
    from ctrlsim.io.logs.log import Log

MAX_DIMENSION = {"riccati": 500, "lmi": 60}
FEW_STATES = 10
"""Up to this many states, data are expected to span them all."""
_PATTERN = (
    " The misfit has a pattern: the plant may be nonlinear, or have a delay or states that the log "
    "lacks."
)
CLOSED, OPEN = 1e-6, 1e-2
"""The share of a step that may leave a subspace for it to count as invariant, or as nearly so."""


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
    confidence: float = 0.99,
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
        The steady state. By default a journal's own; else it is estimated, or 0 if the data lie
        about 0 and show no offset.
    u_ss : array_like, optional
        The steady input. By default 0 or, with an estimated ``x_ss``, nearest to the mean input.
    noise : float or array_like, optional
        A bound on each entry of ``Y − A X − B U``: one number, or one a state; 0 says that the
        data are exact. By default any misfit is taken for random disturbances and sensor noise.
    subspace : bool, optional
        Whether data that span only some dimensions are judged over those (Proposition 2 of Werner
        and Peherstorfer, 2025). By default they are if there are more than 10 states, and either
        no more samples than states or at most half of the dimensions are spanned.
    route : {"riccati", "lmi"}
        How the gain is found. Either way it is checked outside the solver.
    confidence : float
        For random noise: how sure it must be that the gain stabilises, for ``informative=True``.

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
    if as_number(confidence, "confidence", at_least=0.5) >= 1:
        raise InputError(f"confidence must be below 1, not {confidence}.")
    records = as_records(X, U, Y, dt)
    n, samples = records.X.shape
    bound = None if noise is None else per_entry(noise, "noise", n)
    if bound is not None and (bound < 0).any():
        raise InputError(f"noise must not be negative, but has {bound.min():g}.")
    if x_ss is None and u_ss is None:
        x_ss, u_ss = known_steady_state(X)
    point = placed(records, x_ss, u_ss)
    data, note, exact = point.data, point.note, bound is not None and not bound.any()
    if bound is not None:
        # A state without noise still has rounding error, which keeps the bound definite.
        bound = None if exact else np.maximum(bound, 1e-14 * row_scales(data.Y)[:, 0])

    rank = rank_of(data.X / row_scales(data.X))
    if subspace is None:
        subspace = n > FEW_STATES and (2 * rank <= n or samples <= n)
    basis = fitted = reached = None
    if rank == n or (subspace and rank):
        _check_dimension(rank, route)
    if subspace and 0 < rank < n:
        finding, used, basis = _over_subspace(data, bound, route)
    elif rank < n:
        reason = f"The states in the data span only {rank} of {n:,} dimensions."
        finding, used = Finding(False, reason), bound
    elif bound is None and (used := data.apparent_noise()) is not None:
        finding, reached, fitted, patterned = judge_noisy(data, confidence, route)
        note += _PATTERN * patterned
    else:
        finding, used = _decide(data, bound, route)

    advice = ""
    if finding.informative and basis is None and data.misfit()[1] < 1:
        # No sample is to spare, so neither noise nor an offset would show.
        more = "Record more samples, so that a misfit can show."
        if noise is None:
            reason = "The gain is a candidate: no sample is to spare, so noise would not show."
            advice = f"{more} If the numbers are exact, give noise=0."
        elif point.assumed and (not exact or records.far_from_zero()):
            reason = "The gain is a candidate: no sample is to spare, so an offset would not show."
            advice = f"{more} Or give x_ss, even if it is 0."
        if advice:
            finding = dataclasses.replace(finding, informative=None, reason=reason)
    if finding.informative is None and finding.K is None and basis is None:
        finding = _with_candidate(finding, data)
    poles = None if finding.K is None else finding.poles
    if finding.informative and not data.U.any():
        note += " The inputs never moved, so the plant is stable without feedback."
    first = X[0] if isinstance(X, list | tuple) else X
    return Inference(
        informative=finding.informative,
        K=finding.K,
        reason=finding.reason + note,
        advice="" if finding.informative else advice or _advice(data, basis, rank, finding, bound),
        x_ss=point.x_ss,
        u_ss=point.u_ss,
        dt=records.dt,
        samples=samples,
        dimension=n if basis is None else basis.shape[1],
        poles=None if poles is None else poles[np.argsort(-growth(poles, records.dt))],
        noise=used,
        _data=data,
        _basis=basis,
        _proportions=bound if np.size(noise) > 1 else None,  # type: ignore[arg-type]
        confidence=reached,
        _fitted=fitted,
        _log=records,
        _names=(getattr(first, "states", ()), getattr(first, "inputs", ())),
    )


def _decide(
    data: Records,
    bound: Array | None,
    route: str,
    basis: Array | None = None,
    cost: Array | None = None,
) -> tuple[Finding, Array | None]:
    """Judge data whose states span the whole space or ``basis``; return the noise bound used."""
    small = data.projected(basis)
    estimated = bound is None
    if estimated:
        bound = data.apparent_noise()
    if bound is None:
        precision = data.precision if data.precision > EPS else None
        samples = small.X, small.U, small.Y, data.dt
        return find_gain(*samples, route=route, cost=cost, precision=precision), None
    fits = Ellipsoid(small.X, small.U, small.Y, data.dt, data.noise_shape(bound, basis))
    if fits.smallest > 1 and basis is None and not estimated:
        reason = f"No linear system fits unless the noise is {fits.smallest:.3g} times the bound."
        return Finding(None, reason), bound
    finding = fits.find_gain(1.0, route)
    # The least-squares fit is among the systems that fit, whatever the noise.
    if not finding.informative and (nominal := _nominal(small)).informative is False:
        return nominal, bound
    if estimated:
        reason = f"{finding.reason} The noise is estimated from the misfit, at {bound.max():.2g}."
        finding = dataclasses.replace(
            finding, informative=finding.informative or None, reason=reason
        )
    return finding, bound


def _nominal(data: Records) -> Finding:
    fit = data.without_misfit()
    return find_gain(fit.X, fit.U, fit.Y, data.dt)


def _with_candidate(finding: Finding, data: Records) -> Finding:
    if (nominal := _nominal(data)).K is None:
        return finding
    reason = f"{finding.reason} The gain is a candidate, which suits the best fit."
    return Finding(None, reason, nominal.K, nominal.poles)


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


def _advice(
    data: Records, basis: Array | None, rank: int, finding: Finding, bound: Array | None
) -> str:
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
    small = data.projected(basis)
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
    if bound is None:
        return (
            "Record for longer, or with larger changes of the inputs. If the misfit is curvature, "
            "stay nearer to the steady state."
        )
    return (
        "Record larger inputs and states against the noise, or stay nearer to the steady state if "
        "the misfit is curvature. largest_noise() gives the bound that these data bear."
    )


def _check_dimension(dimension: int, route: str) -> None:
    if dimension > MAX_DIMENSION[route]:
        remedy = 'Use route="riccati".' if route == "lmi" else "Use fewer states or samples."
        raise InputError(
            f"The data span {dimension:,} dimensions, but the {route} route takes at most "
            f"{MAX_DIMENSION[route]}. {remedy}"
        )
