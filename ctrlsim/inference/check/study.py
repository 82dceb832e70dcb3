"""Read a probe's growing subspace: what it shows so far, and when to look again."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.check import certificate
from ctrlsim.inference.check import thresholds as limits
from ctrlsim.inference.check.certificate import Bound, Mode
from ctrlsim.inference.check.probe import rms
from ctrlsim.inference.check.subspaces import Arnoldi, Rational
from ctrlsim.inference.findings import Verdict
from ctrlsim.inference.protocol.session import Asking
from ctrlsim.numerics.stability import Region, describe


@dataclass
class Outcome:
    """What a check found, with the subspace that a repair can learn from."""

    verdict: Verdict
    reason: str
    space: Arnoldi | None = None
    eigenvalues: Array = field(default_factory=lambda: np.empty(0))
    mode: Mode | None = None
    """An eigenvalue that is, or seems to be, on or outside the boundary."""
    floor: float = 0.0
    """Where the answers' errors alone were too much: their part of the bound."""
    marginal: bool = False
    """Whether that was because an eigenvalue lies within a few errors of the boundary."""
    slow: bool = False
    """Whether a hasty check gave up on a loop that seems stable, but only just."""
    blur: float = 0.0
    """Where ``mode`` cannot be told from the boundary: by how much it may be beyond it."""
    halfway: bool = False
    """Whether the bound, though too large alone, would do beside that of a second probe."""
    strain: float = math.inf
    """For a whole Jacobian: the share of the loop's tolerance that its errors use."""
    neutral: int = 0
    tested: tuple[float, float] = (math.nan, math.nan)


class Study:
    """Reads a growing subspace, and says when to look again.

    ``doubt`` is an error of the answers that no query at the probe's step would show, and ``bend``
    is how much they change if the loop settles a whole scale away. ``fallback`` is the bound that
    counts as `Outcome.halfway`.
    """

    def __init__(
        self,
        space: Arnoldi,
        region: Region,
        threshold: float,
        hasty: bool,
        doubt: float,
        bend: float,
        fallback: float = 0.0,
    ) -> None:
        self._doubt, self._bend, self._fallback = doubt, bend, fallback
        self.space, self.region, self.threshold, self.hasty = space, region, threshold, hasty
        self.error = doubt + (0.0 if space.probe.options.adjoint else space.probe.error)
        self._adjoint_doubt = " The adjoint may not match the plant." * space.probe.options.adjoint
        self.measured = False
        self.steps, self.total = 1, math.nan
        self.eigenvalues: Array = np.empty(0)
        self._previous = self._points = self.eigenvalues
        self.bound: Bound | None = None
        self._seen: list[tuple[int, float]] = []
        self._solved_at = self._swamped = 0
        self._closest = math.inf, 0
        """The residual of a mode outside when it last halved, and the dimension then."""

    def judge(self) -> Asking[Outcome | None]:
        """Return the outcome, or None if the subspace has to grow by ``steps``."""
        space = self.space
        H, R = space.relation()
        self.error = max(self.error, _rounding(H))
        last = space.closed or space.k == space.capacity
        self.steps = 1 if space.k < 30 else space.k // (12 if isinstance(space, Rational) else 6)
        # Eigenvalues are the dear part. Close to the end, the last ones place the grid well enough.
        if last or space.k > (1.1 if space.k < 300 else 1.35) * self._solved_at or space.k < 100:
            self._solve(H)
        if self.region.excess(self.eigenvalues).max() >= -_rounding(H) - 3 * self.error:
            outcome = yield from self._judge_outside(H, R, last)
        else:
            outcome = yield from self._judge_inside(H, R, last)
        if outcome is None and last:
            reached = "" if math.isnan(self.total) else f", with a bound of {self.total:.2g}"
            stiff = "" if self.region.dt else " A stiff plant is checked far sooner when sampled."
            text = f"The check had not converged at {space.k} dimensions{reached}.{stiff}"
            return self._outcome("inconclusive", text)
        return outcome

    def _measure(self, direction: Array) -> Asking[None]:
        # One test can be small by chance, so the calibration's estimate stays as a floor.
        measured = yield from self.space.measure_error(direction)
        H, probe = self.space.relation()[0], self.space.probe
        # A steady state that drifts makes the loop settle beside it.
        drift = rms((np.abs(probe.drift) - limits.LOST_DIGITS * probe.roundings).clip(0))
        rest = np.eye(len(H)) * bool(self.region.dt) - H
        offset = drift * np.linalg.norm(np.linalg.lstsq(rest, np.eye(len(H))[0], rcond=1e-7)[0])
        self.error = max(self.error / 2, measured + self._doubt + 2 * self._bend * float(offset))
        self.measured = True

    def _solve(self, H: Array) -> None:
        if self._solved_at != len(H):
            self._previous, self.eigenvalues = self.eigenvalues, np.linalg.eigvals(H)
            self._solved_at, self._points = len(H), np.empty(0)

    def _judge_inside(self, H: Array, R: Array, last: bool) -> Asking[Outcome | None]:
        space = self.space
        if not self._points.size:
            self._points = self.region.boundary(self.eigenvalues)
        bound = self.bound = certificate.bound(H, R, space.beta, self._points)
        if not math.isfinite(bound.amplification):
            return (yield from self._judge_outside(H, R, last))
        sharper, residual = None, bound.residual
        if type(space) is Arnoldi and self.threshold / 3 < residual < 300 * self.threshold:
            sharper = certificate.sharpened(H, float(R[0, -1]), self._points) if R.any() else None
            if sharper is not None:
                residual = min(residual, certificate.GRID_SLACK * space.beta * sharper[2])
        floor = self.error * bound.amplification
        self.total = residual + floor
        swamped = floor > 0.8 * self.threshold
        due = last or residual <= (3 * floor if swamped else self.threshold - floor)
        if due and not self.measured:
            yield from self._measure(bound.coefficients)
            return (yield from self.judge())
        if self.total <= self.threshold and self._confirm(H, R, sharper, self.threshold):
            text = (
                f"The linearised loop {self.region.goal}. The chance of this verdict for a loop "
                f"that fails is at most {space.probe.session.failure_probability:g}."
            )
            return self._outcome("verified", text)
        # An eigenvalue of H that passes close to the boundary amplifies errors only for a while.
        self._swamped = self._swamped + 1 if due and swamped else 0
        in_reach = floor < self._fallback / 2 < self.total / 2 and not last
        if self._swamped > (0 if last else 2) and not in_reach:
            outcome = self._too_noisy(floor)
            outcome.halfway = self.total <= self._fallback and self._confirm(
                H, R, sharper, self._fallback
            )
            return outcome
        self._plan(residual, max(self.threshold - floor, 0.1 * self.threshold))
        return None

    def _confirm(
        self, H: Array, R: Array, sharper: tuple[Array, Array, float] | None, threshold: float
    ) -> bool:
        """Compute the bound in full: every verdict "verified" comes from here."""
        for Hc, Rc in ([sharper[:2]] if sharper else []) + [(H, R)]:
            eigenvalues = np.linalg.eigvals(Hc)
            if self.region.excess(eigenvalues).max() < -_rounding(Hc):
                bound = certificate.bound(
                    Hc, Rc, self.space.beta, self.region.boundary(eigenvalues)
                )
                total = bound.residual + self.error * bound.amplification
                if total <= threshold:
                    self.total, self.eigenvalues = total, eigenvalues
                    return True
        self._solve(H)
        return False

    def _plan(self, residual: float, target: float) -> None:
        """Look again a little before the residual's recent fall reaches the target."""
        k = self.space.k
        self._seen.append((k, math.log(max(residual, 1e-300))))
        then, before = self._seen[max(0, len(self._seen) - 3)]
        fall = (before - self._seen[-1][1]) / max(1, k - then)
        if residual < 1e3 * target:
            # Convergence can set in suddenly, and every step too many is a query.
            self.steps = max(1, min(self.steps, k // 25))
        if fall > 0:
            ahead = (self._seen[-1][1] - math.log(target)) / fall
            self.steps = int(np.clip(0.7 * ahead, 1, self.steps))

    def _judge_outside(self, H: Array, R: Array, last: bool) -> Asking[Outcome | None]:
        self._solve(H)
        mode = certificate.worst_mode(H, R, self.eigenvalues, self.region)
        self.total, self.bound = math.nan, Bound(math.inf, math.inf, mode.value, mode.vector)
        excess = float(self.region.excess(np.array(mode.value)))
        if excess < -_rounding(H) * mode.condition - 3 * self.error:
            return None
        # A loop that is far from normal has passing eigenvalues with small residuals, which move.
        moved = np.abs(self._previous - mode.value).min(initial=math.inf)
        steady = self.space.closed or moved <= 0.05 * excess
        doubt = mode.residual * mode.condition
        text = f"The linearised loop has the eigenvalue {describe(mode.value)}"
        if self.hasty and steady and doubt + limits.BLUR * self.error <= 0.1 * excess:
            return self._outcome("inconclusive", f"{text}, it seems.", mode)
        if mode.residual < self._closest[0] / 2 or not steady:
            self._closest = mode.residual, self.space.k
        if len(R) > 1 and self.space.k > self._closest[1] + 30:
            rough = f"{text}, it seems, but rounding in so stiff a plant leaves that in doubt."
            return self._outcome("inconclusive", rough, mode)
        exhausted = last or mode.residual <= self.error
        if not (exhausted or (steady and doubt <= 1e-6 * excess)):
            return None
        if not self.measured:
            yield from self._measure(mode.vector)
            return (yield from self.judge())
        blur = limits.BLUR * self.error * mode.condition
        if steady and doubt <= 1e-3 * excess + blur and blur + limits.BLUR * doubt < excess:
            slow = " and decays too slowly" if self.region.decay_rate else ", which is unstable"
            return self._outcome("refuted", f"{text}{slow}.", mode)
        if not (last or (moved <= blur and excess <= 2 * blur)):
            return None
        if doubt > max(blur, excess / limits.BLUR):
            return None
        unsure = (
            f"{text}, which the answers' error of {self.error:.1g} cannot tell from the boundary."
        )
        outcome = self._outcome("inconclusive", unsure + self._adjoint_doubt, mode)
        outcome.floor, outcome.blur = self.threshold / 100, blur + abs(excess) + doubt
        return outcome

    def _too_noisy(self, floor: float) -> Outcome:
        outcome = self._outcome(
            "inconclusive",
            f"The loop seems stable, but it amplifies errors {floor / self.error:.2g} times, and "
            f"the answers are off by {self.error:.1g}.{self._adjoint_doubt}",
        )
        outcome.floor = floor
        outcome.marginal = bool(self.region.excess(self.eigenvalues).max() > -3 * self.error)
        return outcome

    def _outcome(self, verdict: Verdict, reason: str, mode: Mode | None = None) -> Outcome:
        return Outcome(verdict, reason, self.space, self.eigenvalues, mode)


def _rounding(H: Array) -> float:
    return 4 * limits.DOUBLE * float(np.abs(H).max())
