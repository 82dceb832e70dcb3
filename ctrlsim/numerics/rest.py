"""Find where a black box is at rest, in few calls and by bounded steps.

Each step is Levenberg and Marquardt's, on a model of the slopes: the whole Jacobian if there are
few unknowns, and else its action on a Krylov space. Where that stalls, as for a robot that hangs
above the ground, the plant's own motion is followed for a while.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import TypeAlias, TypeVar

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.numerics.vectors import orthogonalise

T = TypeVar("T")
Calling: TypeAlias = Generator[Array, Array | None, T]
"""Yields points, and is sent the residual at each, or None where the plant fails."""

EXACT, NEARLY = 1e-11, 1e-4
"""Residuals, beside the equations' terms: one that is not worth another step, and the most that
is taken for rest where noise, rounding or a slow drift lets the search get no further."""
FEW = 60
"""Up to this many unknowns, a Krylov space would soon be the whole one."""
STEPS = (1e-7, 1e-4, 1e-2)
"""The relative steps of the differences, in turn, if shorter ones lead nowhere."""
LONGEST, FARTHEST = 0.5, 1e4
"""In scales: the most that an unknown moves in the first step, and in all of them."""
MOST_STEPS, MOST_VECTORS = 100, 300
MOST_FOLLOWED, MOST_FALLS = 150, 4
"""How many of the plant's own steps are followed after a stall, and after how many stalls."""


class Search:
    """Moves unknowns ``w`` until the residual vanishes, and keeps the best point.

    ``scales`` and ``sizes`` are the typical sizes of the unknowns and of the equations' states.
    If ``discrete``, the residual is the change of ``w`` in one step of the plant.

    Attributes
    ----------
    best, residual : ndarray
    error : float
        The largest entry of that residual, beside what a change of all unknowns by their scales
        makes of it.
    """

    def __init__(
        self, w: Array, scales: Array, sizes: Array, *, discrete: bool, tolerance: float = EXACT
    ) -> None:
        self.best, self.residual = w, np.full(sizes.size, np.nan)
        self._start, self._scales, self._sizes = w, scales, sizes
        self._discrete, self._tolerance = discrete and w.size == sizes.size, tolerance
        self._terms = sizes.copy()
        self._kept: list[Array] = []

    @property
    def error(self) -> float:
        """See the class."""
        return self._error(self.residual) if np.isfinite(self.residual).all() else math.inf

    @property
    def errors(self) -> Array:
        """That of each equation."""
        return np.abs(self.residual) / self._terms

    @property
    def worst(self) -> int:
        """The equation that is furthest from holding."""
        return int(np.argmax(self.errors))

    def run(self) -> Calling[None]:
        """Search until the tolerance is met, or nothing helps."""
        w, r = self.best, (yield from self._call(self.best))
        for _ in range(MOST_FALLS):
            for step in STEPS:
                if r is None:
                    break
                w, r = yield from self._descend(w, r, step)
                if self.error <= max(self._tolerance, step**2 * 1e5 if step < 1e-5 else 0.0):
                    return
            if r is None or self.error <= NEARLY or not self._discrete:
                return
            w, r = yield from self._follow(w, r)

    def _error(self, r: Array) -> float:
        return float(np.max(np.abs(r) / self._terms, initial=0.0))

    def _call(self, w: Array) -> Calling[Array | None]:
        r = yield w
        if r is not None and self._error(r) < self.error:
            self.best, self.residual = w, r
        return r

    def _follow(self, w: Array, r: Array) -> Calling[tuple[Array, Array | None]]:
        """Let the plant move, and go on from where it came closest to rest after its first rush."""
        path: list[tuple[Array, Array]] = []
        for _ in range(MOST_FOLLOWED):
            if np.abs((w + r - self._start) / self._scales).max() > 10 * LONGEST:
                break
            if (following := (yield from self._call(w + r))) is None:
                break
            w, r = w + r, following
            path.append((w, r))
        speeds = np.array([np.linalg.norm(r / self._sizes) for _, r in path])
        slowing = np.flatnonzero(np.diff(speeds) < 0)
        if not slowing.size:
            return w, None
        return path[slowing[0] + int(np.argmin(speeds[slowing[0] :]))]

    def _descend(self, w: Array, r: Array, step: float) -> Calling[tuple[Array, Array]]:
        radius, slow, forcing = LONGEST, 0, 0.1
        for count in range(MOST_STEPS):
            if (count and self.error <= self._tolerance) or slow >= 4 or not r.any() or not w.size:
                break
            # A value that has grown is its own scale. One that was a leftover stays measured by 1.
            scales = np.maximum(self._scales, np.minimum(np.abs(w), FARTHEST * self._scales))
            if w.size <= FEW or w.size != r.size:
                V, JV = yield from self._jacobian(w, r, scales, step)
            else:
                V, JV = yield from self._krylov(w, r, scales, step, forcing)
            if self.error <= self._tolerance or not JV.any():
                break
            weights = 1 / (self._terms if V is None else self._sizes)
            left, strengths, right = np.linalg.svd(weights[:, None] * JV, full_matrices=False)
            keep = strengths > max(step, 1e-9) * 1e-2 * strengths[0]
            turn = right[keep].T if V is None else V.T @ right[keep].T
            shares, size = left[:, keep].T @ (weights * r), np.linalg.norm(weights * r)
            for _ in range(8):
                move = _bounded(turn, strengths[keep], shares, radius)
                length, trial = float(np.abs(move).max()), w - scales * move
                near = np.abs((trial - self._start) / self._scales).max() <= FARTHEST
                answer = (yield from self._call(trial)) if near and length else None
                ratio = math.inf if answer is None else np.linalg.norm(weights * answer) / size
                if answer is not None and ratio < 1:
                    break
                radius = length / 4
            else:
                break
            w, r, radius = trial, answer, min(max(radius, 2 * length), 4 * LONGEST)
            slow = slow + 1 if ratio > 0.97 else 0
            # Eisenstat and Walker's rule: solve no better than the last step's model was.
            forcing = float(np.clip(0.9 * ratio**2, 1e-3, 0.1))
            self._kept = [move, *self._kept[:4]]
        return w, r

    def _slope(self, w: Array, r: Array, direction: Array, step: float) -> Calling[Array]:
        for length in (step, -step, step / 100, -step / 100):
            if (answer := (yield w + length * direction)) is not None:
                return (answer - r) / length
        return 0 * r

    def _jacobian(
        self, w: Array, r: Array, scales: Array, step: float
    ) -> Calling[tuple[Array | None, Array]]:
        J = np.empty((r.size, w.size))
        for j in range(w.size):
            direction = np.zeros(w.size)
            direction[j] = scales[j]
            J[:, j] = yield from self._slope(w, r, direction, step)
        terms = np.abs(J).sum(axis=1) / self._sizes
        usual = float(np.median(terms[terms > 0])) if terms.any() else 1.0
        # An equation with next to no slope, as of a state that only drifts, counts like the rest.
        self._terms = self._sizes * np.maximum(
            terms, 1e-2 * min(usual, 1.0) if self._discrete else 1e-6 * usual
        )
        return None, J

    def _krylov(
        self, w: Array, r: Array, scales: Array, step: float, forcing: float
    ) -> Calling[tuple[Array | None, Array]]:
        """Grow a space until it holds a good step (GCR), starting with the last steps taken."""
        V, JV, images = (np.empty((min(MOST_VECTORS, w.size), w.size)) for _ in range(3))
        rest, k = r / self._sizes, 0
        goal = max(forcing, 0.3 * self._tolerance / self.error) * np.linalg.norm(rest)
        source, kept = rest, list(self._kept)
        while k < len(V) and np.linalg.norm(rest) > goal:
            # The kept steps are worth their queries only where the space would grow large.
            recycled = bool(kept) and k >= 20
            v = orthogonalise(kept.pop() if recycled else source, V[:k])[0]
            if not np.linalg.norm(v) > 1e-12 * np.linalg.norm(source):
                if recycled:
                    continue
                break
            V[k] = v / np.linalg.norm(v)
            JV[k] = yield from self._slope(w, r, scales * V[k], step / np.abs(V[k]).max())
            image = orthogonalise(JV[k] / self._sizes, images[:k])[0]
            images[k] = image / (np.linalg.norm(image) or 1.0)
            source = source if recycled else JV[k] / self._sizes
            rest, k = rest - (rest @ images[k]) * images[k], k + 1
        rate = float(np.linalg.norm(JV[:k] / self._sizes, axis=1).max(initial=0.0))
        self._terms = self._sizes * (rate or 1.0)
        return V[:k], JV[:k].T


def _bounded(turn: Array, strengths: Array, shares: Array, radius: float) -> Array:
    """Return the step that removes most of the residual, with no entry beyond ``radius``."""
    damping = 0.0
    while True:
        move = turn @ (strengths * shares / (strengths**2 + damping))
        if np.abs(move).max(initial=0.0) <= radius:
            return move
        damping = max(2 * damping, 0.1 * strengths[-1] ** 2)
