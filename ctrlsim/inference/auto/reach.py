"""Modes of a projection that the inputs may not reach."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.auto import tuning
from ctrlsim.inference.auto.reduced import Projection
from ctrlsim.inference.check import thresholds as limits
from ctrlsim.inference.check.certificate import Mode, mode
from ctrlsim.inference.check.study import Outcome
from ctrlsim.inference.check.subspaces import real_direction
from ctrlsim.numerics.stability import Region, describe
from ctrlsim.numerics.vectors import irregular


@dataclass(frozen=True)
class Doubtful:
    """A mode outside the region on which the inputs have shown no sure effect.

    ``reach`` bounds their effect on it. If that is ``negligible``, no gain can move the mode; if
    not, a query along ``direction`` will tell more.
    """

    mode: Mode
    reach: float
    negligible: bool
    direction: Array


def least_reached(model: Projection, region: Region, error: float) -> Doubtful | None:
    """Return the well-known mode that the inputs reach least, if that is in doubt.

    For a unit left eigenvector ``w`` of ``A``, ``wᴴ B = wᴴ (B − (λ − A) V c)`` for any ``c``. So
    ``‖wᴴ B‖`` is at most what the subspace shows of it, plus what leaks on the way. A fast actuator
    before a slow process makes both tiny, so an effect counts as none only beside its own error.
    """
    H, found = model.H, []
    eigenvalues = np.linalg.eigvals(H)
    size = float(np.abs(H).max()) or 1.0
    close = tuning.SAME_MODE * np.abs(eigenvalues) + tuning.ROUNDING * size
    outside = region.excess(eigenvalues) > -np.minimum(tuning.CLEAR * error, close)
    for i in np.flatnonzero(outside & (eigenvalues.imag >= 0))[: tuning.MOST_TESTED_MODES]:
        value = eigenvalues[i]
        known, growth = mode(H, model.leak, value), float(region.excess(value))
        floor = max(tuning.TRACE_WEIGHT * size, tuning.CLEAR * error)
        if known.residual > max(tuning.KNOWN_MODE * growth, floor):
            continue
        left, strengths, right = np.linalg.svd(value * np.eye(len(H)) - H)
        # Small singular values also come from stiffness; only repeated eigenvalues add vectors.
        repeats = np.count_nonzero(np.abs(eigenvalues - value) <= close[i])
        count = np.clip(np.count_nonzero(strengths <= close[i]), 1, repeats)
        null = np.arange(len(H)) >= len(H) - count
        effects = np.linalg.svd(left[:, null].conj().T @ model.G, compute_uv=False)
        shown = effects[-1] if len(effects) == count else 0.0
        # A mode that one irregular mixture of the inputs misses is missed by each of them.
        mixture = irregular(model.G.shape[1] + 1)[1:]
        shares = left[:, ~null].conj().T @ (model.G @ mixture)
        c, gap = (
            right[~null].conj().T @ (shares / strengths[~null]),
            strengths[~null].min(initial=size),
        )
        leaks = np.column_stack(
            [model.spill @ mixture + model.leak @ c, model.leak @ known.vector / gap]
        )
        lengths = np.linalg.norm(leaks, axis=0)
        reach = shown + lengths.sum()
        blur = tuning.CLEAR * (error + limits.DOUBLE * size) * (np.linalg.norm(c) + 1 / gap)
        # How much of the inputs' push would get to so slow a mode, if it were plainly reached.
        usual = min(1.0, max(growth, gap) / size)
        negligible = bool(
            reach <= min(max(blur, tuning.NO_REACH * usual), tuning.SURELY_NONE * usual)
        )
        if negligible or shown < min(tuning.WEAK_REACH, 3 * lengths.sum()):
            direction = model.F @ real_direction(leaks[:, np.argmax(lengths)])
            found.append(Doubtful(known, float(reach), negligible, direction))
    return min(found, key=lambda entry: (not entry.negligible, entry.reach), default=None)


def out_of_reach(
    region: Region, lost: Mode, reach: float, error: float, complete: bool = True
) -> Outcome:
    """Return the outcome for a plant with a mode that needs feedback and cannot be given any."""
    blur = limits.BLUR * (error + lost.residual + limits.DOUBLE) * lost.condition
    outside = region.excess(np.array(lost.value)) > blur
    kind = "not surely stable" if not outside else "too slow" if region.decay_rate else "unstable"
    sure = outside and complete and reach <= tuning.SURELY_NONE
    found = f"the mode with the eigenvalue {describe(lost.value)}, which is {kind}"
    share = f"At most {max(reach, limits.DOUBLE):.0e} of their effect"
    return Outcome(
        "refuted" if sure else "inconclusive",
        f"No gain can help: the inputs do not reach {found}. {share} goes into it. "
        "Add or move an actuator."
        if sure
        else f"The inputs seem not to reach {found}. {share} was seen to go into it.",
        eigenvalues=np.array([lost.value]),
    )
