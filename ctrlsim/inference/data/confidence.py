"""Which linear systems could have written a noisy log: confidence regions for ``Θ = [A B]``.

With sensor noise ``v`` and a disturbance ``w``, a step's error is ``e = w + v⁺ − A v``. It contains
``v``, and so does the logged state. Least squares is therefore biased, however long the log is. The
regions come from two kinds of fit:

- least squares, widened by the most that this bias can be;
- instrumental variables, which keep only the part of each sample that earlier samples predict. The
  region is that of Anderson and Rubin (1949), which stays valid when they predict little. It is
  also formed for sums of 3, 9, 27, … steps, in which sensor noise cancels.

Each region is a matrix ellipsoid, ``(Θ − centre) curvature (Θ − centre)ᵀ ⪯ radius``.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.data.informativity import RANK_TOLERANCE, row_scales, triangle
from ctrlsim.inference.data.samples import CHANCE, Records

SERIAL = 2.0
"""Errors that correlate with their neighbours alone have at most twice their variance in sums."""
MERGE = 3
"""Each coarser series sums this many steps of the one before."""
LAGS = 4
"""How many earlier samples are searched for feedback, and for a pattern in the errors."""
SAMPLES_A_SIGNAL = 3
"""A search of earlier samples needs this many samples for each signal in it, to find anything."""
NOTICE = 0.01
"""The chance level at which feedback, or a pattern in the errors, counts as seen."""
HIDDEN = 3.0
"""Errors with a pattern may be up to twice the misfit: so much more energy may hide in the fit."""
_CHUNK = 20_000


class Region(NamedTuple):
    """The systems with ``(Θ − centre) curvature (Θ − centre)ᵀ ⪯ radius``."""

    centre: Array
    curvature: Array
    radius: Array

    def width(self) -> float:
        """Return the logarithm of the mean semi-axis; infinite if the region is unbounded."""
        inward, outward = np.linalg.eigvalsh(self.curvature), np.linalg.eigvalsh(self.radius)
        if inward[0] <= RANK_TOLERANCE:
            return math.inf
        return float(np.log(np.maximum(outward, 1e-12)).mean() - np.log(inward).mean()) / 2


class Series(NamedTuple):
    """Samples in the coordinates of the fit. ``age`` counts the steps that lead up to each."""

    errors: Array
    states: Array
    inputs: Array
    own: Array
    """The part of the inputs that does not go with the states."""
    age: Array
    centred: bool

    def merged(self) -> Series:
        """Return the sums of `MERGE` successive steps, which obey the same equation."""
        ends = np.flatnonzero(self.age % MERGE == MERGE - 1)
        errors, states, inputs, own = (
            np.sum([M[:, ends - k] for k in range(MERGE)], axis=0) / math.sqrt(MERGE)
            for M in self[:4]
        )
        return Series(errors, states, inputs, own, self.age[ends] // MERGE, self.centred)

    def lagged(self, lags: int, *signals: Array) -> tuple[list[Array], int]:
        """Return the signals, then states and inputs ``1 … lags`` back; and the samples' count.

        They come without their means, and compressed to few columns with the same inner products.
        """
        picks = np.flatnonzero(self.age >= lags)
        parts = [(np.ones((int(self.centred), self.age.size)), 0), *((M, 0) for M in signals)]
        parts += [(M, lag) for M in (self.states, self.inputs) for lag in range(1, lags + 1)]
        R = np.empty((0, sum(len(M) for M, _ in parts)))
        for start in range(0, picks.size, _CHUNK):
            chunk = np.vstack([M[:, picks[start : start + _CHUNK] - lag] for M, lag in parts])
            R = triangle(np.vstack([R, chunk.T]))
        sizes = [self.centred, *map(len, signals), lags * len(self.states)]
        return np.split(R[int(self.centred) :].T, np.cumsum(sizes))[1:], picks.size - self.centred

    def can_be_searched(self) -> bool:
        """Tell whether there are enough samples to look `LAGS` steps back."""
        signals = LAGS * (len(self.states) + len(self.inputs))
        return bool(np.sum(self.age >= LAGS) >= SAMPLES_A_SIGNAL * signals)


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The plain fit. ``noisy`` is the misfit's share in the direction where it weighs most."""

    misfit: Array
    regressors: int
    spare: int
    noisy: float
    patterned: bool

    @property
    def shift(self) -> Array:
        """How far this fit lies from least squares."""
        return np.zeros((len(self.misfit), self.regressors))

    def region(self, risk: float, size: float) -> Region:
        """Return the region that misses the plant with chance ``risk``, scaled by ``size``."""
        from scipy.special import chdtri

        n, shape = len(self.misfit), self.misfit
        chance = largest_root(n, self.regressors, self.spare, risk)
        unsure = self.spare / max(chdtri(_least_dof(n, self.spare), 0.5), 1e-100)
        # With few samples to spare, it is tighter to bound each state's errors by themselves.
        if (alone := n * largest_root(1, self.regressors, self.spare, risk / n)) < chance:
            shape, chance = np.diag(np.diag(shape)), alone
            unsure = self.spare / chdtri(self.spare, 0.5)
        share = size * unsure * self.noisy
        if share >= 1:
            return Region(self.shift, np.zeros((self.regressors,) * 2), shape)
        bias = max(share / (1 - share), size * HIDDEN * self.patterned)
        radius = (math.sqrt(size * SERIAL * chance) + math.sqrt(bias)) ** 2 * shape
        return Region(self.shift, np.eye(self.regressors), radius)


class Instrumented:
    """The fit to the part of ``[errors; regressors]`` that lies in the instruments' span.

    ``doubt`` is a part that the instruments may share with the errors after all.
    """

    patterned = False

    def __init__(
        self, signals: Array, n: int, instruments: Array, count: int, doubt: Array | None = None
    ) -> None:
        span = _span(instruments)
        seen = signals @ span.T
        unseen = signals - seen @ span
        self._n, self._instruments, self._spare = n, len(span), count - len(span)
        self._seen, self._unseen = seen @ seen.T, unseen @ unseen.T
        self._doubt = np.zeros_like(self._seen) if doubt is None else doubt @ doubt.T
        self.shift: Array = np.linalg.lstsq(seen[n:].T, seen[:n].T, rcond=1e-9)[0].T
        left = seen[:n] - self.shift @ seen[n:]
        self._left = left @ left.T

    def region(self, risk: float, size: float) -> Region:
        """Return the systems whose errors go with the instruments no more than chance allows."""
        n = self._n
        chance = SERIAL * largest_root(n, self._instruments, self._spare, risk)
        if not math.isfinite(chance):
            return Region(self.shift, 0 * self._seen[n:, n:], self._left)
        form = self._seen - size * (chance * self._unseen + SERIAL * self._doubt)
        centre = np.linalg.lstsq(form[n:, n:], form[n:, :n])[0].T
        # The misfit that is left would shrink the region, as if it made the fit more certain.
        return Region(centre, form[n:, n:], centre @ form[n:, :n] - form[:n, :n] + self._left)


class Fits:
    """Every fit of a noisy log. Their regions are in coordinates that `in_units` undoes.

    Attributes
    ----------
    all : list
        The fits that the log bears out.
    patterned : bool
        Whether earlier samples predict the errors, which they do not for random noise.
    """

    def __init__(self, data: Records) -> None:
        n, count = data.X.shape
        states = _span(data.X / row_scales(data.X))
        inputs = _span(data.U / row_scales(data.U))
        own = _span(_without(inputs, states), scale=1.0)
        rows = np.vstack([states, own])
        self._regressors = np.vstack([data.X, data.U]) @ rows.T
        self._plain = data.Y @ rows.T
        errors = data.Y - self._plain @ rows
        # A state without noise still has rounding error, which keeps the regions definite.
        floor = 1e-14 * np.linalg.norm(data.Y, axis=1)
        self._sizes = np.maximum(np.linalg.norm(errors, axis=1), floor)[:, None] + 1e-300
        noisy = self._noisy_share(data, errors)
        errors /= self._sizes
        series = Series(errors, states, inputs, own, data.ages(), data.centred)
        closed = _has_feedback(series)
        first = _past_and_present(series, closed)
        self.patterned = first is not None and _has_pattern(series, first.shift)
        misfit = errors @ errors.T + 1e-12 * np.eye(n)
        spare = count - len(rows) - data.centred
        plain = LeastSquares(misfit, len(rows), spare, noisy, self.patterned)
        self.all: list[LeastSquares | Instrumented] = [plain]
        self.all += [first] if first is not None and not self.patterned else []
        self.all += _coarser(series, closed, self.patterned)

    def in_units(self, region: Region) -> tuple[Array, Array, Array]:
        """Return samples ``[X; U]`` and ``Y``, and a bound on ``W Wᵀ``, that span a region."""
        root = np.linalg.cholesky(region.curvature)
        values, vectors = np.linalg.eigh(region.radius)
        spread = self._sizes * vectors * np.sqrt(np.maximum(values, 1e-12 * values[-1]))
        return self._regressors @ root, self._answers(region.centre) @ root, spread @ spread.T

    def samples_of(self, fit: LeastSquares | Instrumented) -> tuple[Array, Array]:
        """Return samples ``[X; U]`` and ``Y`` like the log's, that a fit matches exactly."""
        return self._regressors, self._answers(fit.shift)

    def _answers(self, shift: Array) -> Array:
        return self._plain + self._sizes * shift

    def _noisy_share(self, data: Records, errors: Array) -> float:
        """Bound the share of sensor noise in any direction of the states, at fixed inputs."""
        if data.dt:
            # The next state comes from the same sensors, so the misfit holds all of their noise.
            scales = row_scales(self._regressors)
            weights = (np.linalg.pinv(self._regressors / scales) / scales.T)[:, : len(errors)]
            return float(np.linalg.norm(weights @ triangle(errors.T).T, 2) ** 2)
        # Noise in a state shows in the derivatives' misfit as much as the state itself does.
        return float(np.linalg.norm(_span(errors) @ _span(data.Y / self._sizes).T, 2) ** 2)


def largest_root(n: int, seen: int, spare: int, risk: float) -> float:
    """Return what ``λmax(S R⁻¹)`` exceeds with a chance of at most ``risk``.

    ``S`` and ``R`` sum ``e eᵀ`` over ``seen`` and ``spare`` independent normal ``n``-vectors.
    For ``n = 1`` this is Fisher's test. Else the degrees of freedom are those that put the extreme
    eigenvalues at the edges of the Marchenko–Pastur law, which errs on the safe side.
    """
    from scipy.special import fdtri

    if spare < n or not seen:
        return math.inf
    most, least = (math.sqrt(seen) + math.sqrt(n - 1)) ** 2, _least_dof(n, spare)
    return float(most / least * fdtri(most, least, 1 - risk))


def _least_dof(n: int, spare: int) -> float:
    return max(math.sqrt(spare) - math.sqrt(n - 1), 1e-3) ** 2


def _past_and_present(series: Series, closed: bool) -> Instrumented | None:
    """Fit with the sample before, and the present input, as instruments."""
    n, lags = len(series.states), 2 if closed else 1
    if np.sum(series.age >= lags) <= (lags + 1) * (n + len(series.inputs)) + 1:
        return None
    signals = series.errors, series.states, series.own, series.inputs
    (errors, states, own, inputs, *earlier), count = series.lagged(lags, *signals)
    stacked, past = np.vstack([errors, states, own]), np.vstack(earlier)
    if not closed:
        return Instrumented(stacked, n, np.vstack([past, inputs]), count)
    # Feedback passes sensor noise on to the input, so only the input's own part is of use. If the
    # controller had a better sensor than the log, taking the rest off has brought the noise in.
    news = _without(inputs, _span(past))
    fed_back = news - (added := _without(news, _span(np.vstack([past, states]))))
    left, values, _ = np.linalg.svd(added, full_matrices=False)
    whiten = (left / np.maximum(values, 1e-300)).T[values > RANK_TOLERANCE]
    doubt = stacked @ (whiten @ fed_back).T
    return Instrumented(stacked, n, np.vstack([past, whiten @ added]), count, doubt)


def _coarser(series: Series, closed: bool, patterned: bool) -> Iterator[Instrumented]:
    """Yield the fits to ever longer sums of steps. Under feedback, only the past is of use."""
    series = series if closed and not patterned else series.merged()
    while series.can_be_searched():
        signals = series.errors, series.states, series.own, series.inputs
        (*present, inputs, past_states, past_inputs), count = series.lagged(2, *signals)
        instruments = np.vstack([past_states, past_inputs, inputs[: 0 if closed else None]])
        fit = Instrumented(np.vstack(present), len(series.states), instruments, count)
        if not _has_pattern(series, fit.shift):
            yield fit
        series = series.merged()


def _has_feedback(series: Series) -> bool:
    """Tell whether the states help to predict the inputs, beyond the inputs' own past."""
    if not len(series.inputs) or not series.age.any():
        return False
    lags = LAGS if series.can_be_searched() else 1
    (inputs, states, past_states, past_inputs), count = series.lagged(
        lags, series.inputs, series.states
    )
    known = _span(past_inputs)
    rest, by = (_without(M, known) for M in (inputs, np.vstack([states, past_states])))
    return _goes_with(_span(rest, scale=1.0), [by], count - len(known), 1.0)


def _has_pattern(series: Series, shift: Array) -> bool:
    """Tell whether earlier samples predict a fit's errors."""
    if not series.can_be_searched():
        return False
    errors = series.errors - shift @ np.vstack([series.states, series.own])
    (errors, *past), count = series.lagged(LAGS, errors)
    return _goes_with(_span(errors, floor=CHANCE**2), past, count, SERIAL)


def _goes_with(rows: Array, others: Sequence[Array], count: int, allowance: float) -> bool:
    """Tell whether orthonormal rows go with the others by more than chance."""
    span = _span(np.vstack(others), scale=1.0)
    if not (rows.size and span.size):
        return False
    share = np.linalg.norm(rows @ span.T, 2) ** 2
    limit = allowance * largest_root(len(rows), len(span), count - len(span), NOTICE)
    return bool(share > 1 / (1 + 1 / limit))


def _span(M: Array, scale: float | None = None, floor: float = RANK_TOLERANCE) -> Array:
    """Return orthonormal rows that span those of ``M``, but for what is rounding at ``scale``."""
    _, values, rows = np.linalg.svd(M, full_matrices=False)
    return rows[values > floor * (scale or values.max(initial=0.0))]


def _without(M: Array, rows: Array) -> Array:
    for _ in range(2):
        M = M - (M @ rows.T) @ rows
    return M
