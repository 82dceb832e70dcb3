"""What a method finds on its way to a design: its steps, its data, and the check's outcome."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass
from typing import Literal, TypeAlias

from ctrlsim._checks import Array

Verdict: TypeAlias = Literal["verified", "marginal", "refuted", "inconclusive", "unchecked"]
ACTUATOR_GAINS = (0.8, 1.25)
"""An actuator may well be this weak or strong. A margin that does not span these is thin."""


@dataclass(frozen=True)
class Step:
    """One row of a design's history. A figure that the method does not have is NaN.

    Attributes
    ----------
    queries : int
        All calls of the plant so far.
    event : str
        What the step was for: ``"excite"``, ``"feedback"``, ``"reproject"``, ``"learn"`` or
        ``"check"``.
    dimension : int
        The dimension of the subspace.
    distance : float
        The state's distance from the steady state.
    projection_error : float
        The share of the newest answer that lies outside the subspace.
    gain_change : float
        The relative change of the gain.
    bound : float
        During a check: the bound on the failure probability reached so far.
    """

    queries: int
    event: str
    dimension: int
    distance: float = math.nan
    projection_error: float = math.nan
    gain_change: float = math.nan
    bound: float = math.nan


@dataclass(frozen=True, eq=False)
class Subspace:
    """A design's data, as deviations from the steady state in the coordinates of a basis.

    ``V`` (states, r) is orthonormal in the plant's weights; ``X`` and ``Y`` are (r, samples)
    and ``U`` is (inputs, samples).
    """

    V: Array
    X: Array
    U: Array
    Y: Array


@dataclass(frozen=True)
class Check:
    """The outcome of the stability check.

    Attributes
    ----------
    verdict : {"verified", "marginal", "refuted", "inconclusive"}
    reason : str
        The grounds of the verdict, in a sentence.
    queries : int
        The calls of the plant that the check spent.
    failure_probability : float
        The most probable it is that a loop that is not stable gets the verdict "verified".
    radius : float
        The estimated spectral radius of the closed loop; NaN in continuous time.
    decay_rate : float
        The estimated decay rate of the closed loop, per unit of time; negative if it grows.
        With the verdict "marginal", both leave the neutral modes out.
    neutral : int
        With the verdict "marginal": the number of neutral modes that no input reaches.
    tested : (float, float)
        The least and the greatest deviation at which the verdict was tested, as shares of the
        states' scales.
    """

    verdict: Verdict
    reason: str
    queries: int
    failure_probability: float
    radius: float = math.nan
    decay_rate: float = math.nan
    neutral: int = 0
    tested: tuple[float, float] = (math.nan, math.nan)

    def __str__(self) -> str:
        verdict = ("verdict", f"{self.verdict}. {self.reason}")
        return table(verdict, ("queries", f"{self.queries:,}"), *figures(self))


def figures(check: Check) -> list[tuple[str, str]]:
    """Return the rows of a report that give a check's figures."""
    if math.isnan(check.decay_rate):
        return []
    radius = "" if math.isnan(check.radius) else f"spectral radius {check.radius:.6g}, "
    trend = "decay" if check.decay_rate >= 0 else "growth"
    rows = [("estimate", f"{radius}{trend} rate {abs(check.decay_rate):.3g}")]
    if not math.isnan(check.tested[1]):
        low, high = check.tested
        rows.append(("tested", f"at deviations from {low:.1g} to {high:.1g} of the states' scales"))
    return rows


def table(*rows: tuple[str, str]) -> str:
    """Lay out labelled paragraphs. Empty ones are left out."""
    return "\n".join(
        textwrap.fill(text, 90, initial_indent=f"{label:<10}", subsequent_indent=" " * 10)
        for label, text in rows
        if text
    )
