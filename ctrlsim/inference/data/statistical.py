"""A gain from a log with random noise, and the confidence that it stabilises the plant."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.data.confidence import Fits, Instrumented, LeastSquares
from ctrlsim.inference.data.informativity import Finding, find_gain
from ctrlsim.inference.data.robust import Ellipsoid
from ctrlsim.inference.data.samples import Records

LOWER_CONFIDENCES = (0.95, 0.9, 0.8, 0.5)
"""What is tried for a candidate, where the confidence that was asked for is out of reach."""
SMALLER_SIZES = (1 / 4, 1 / 16, 1 / 64)
"""Failing those, the candidate serves as large a part of a region as it can."""
RESERVES = (3.0, 1.7, 1.0)
"""A gain is designed for a region this many times as wide, where there is such a gain."""
TRIED = 3
"""Only the narrowest regions are worth a Riccati equation."""


class Judgement(NamedTuple):
    """A finding, how sure it is, and samples that the best fit matches exactly."""

    finding: Finding
    confidence: float | None
    fitted: Records
    patterned: bool = False


def judge_noisy(data: Records, confidence: float, route: str) -> Judgement:
    """Look for a gain that serves a whole confidence region; failing that, for a candidate."""
    fits, n = Fits(data), len(data.X)
    attempts = [(level, 1.0) for level in (confidence, *LOWER_CONFIDENCES) if level <= confidence]
    attempts += [(LOWER_CONFIDENCES[-1], size) for size in SMALLER_SIZES]

    def samples_of(fit: LeastSquares | Instrumented) -> Records:
        regressors, answers = fits.samples_of(fit)
        return Records(regressors[:n], regressors[n:], answers, data.dt)

    best = None
    for level, size in dict.fromkeys(attempts):
        # Any of the regions may be used, so they share the risk.
        regions = [(fit.region((1 - level) / len(fits.all), size), fit) for fit in fits.all]
        regions = sorted(regions, key=lambda pair: pair[0].width())
        for region, fit in [pair for pair in regions if pair[0].width() < math.inf][:TRIED]:
            best = best or samples_of(regions[0][1])
            regressors, answers, bound = fits.in_units(region)
            systems = Ellipsoid(regressors[:n], regressors[n:], answers, data.dt, bound)
            if (K := _gain_with_reserve(systems, route)) is not None:
                reached = level if size == 1 else 0.0
                patterned = isinstance(fit, LeastSquares) and fit.patterned
                reason = _reason(reached, confidence, patterned)
                finding = Finding(reached == confidence or None, reason, K, _poles(best, K))
                return Judgement(finding, reached, best, fits.patterned)
    best = best or samples_of(fits.all[0])
    nominal = find_gain(best.X, best.U, best.Y, data.dt)
    if nominal.K is None:
        return Judgement(nominal, None, best, fits.patterned)
    finding = Finding(None, _reason(0.0, confidence, False), nominal.K, nominal.poles)
    return Judgement(finding, 0.0, best, fits.patterned)


def _gain_with_reserve(systems: Ellipsoid, route: str) -> Array | None:
    if (bare := systems.checked_gain(RESERVES[-1], route)) is None:
        return None
    wider = (systems.checked_gain(reserve, route) for reserve in RESERVES[:-1])
    return next(filter(None, wider), bare).K


def _poles(fitted: Records, K: Array) -> Array:
    A, B = fitted.matrices()
    return np.linalg.eigvals(A - B @ K)


def _reason(reached: float, wanted: float, patterned: bool) -> str:
    if not reached:
        return "The gain is a candidate: it suits the best fit, but the noise leaves that in doubt."
    claim = f"stabilises the plant with {100 * reached:.10g}% confidence"
    if reached < wanted:
        claim = f"is a candidate: it {claim}, short of the {100 * wanted:.10g}% asked for"
    if patterned:
        return (
            f"The gain {claim}. The misfit is not random, so this assumes that the true errors "
            "are at most twice its size."
        )
    return f"The gain {claim}, allowing for random disturbances and sensor noise."
