"""Whether a loop's eigenvalues keep their side of the boundary under all the slopes' errors.

With ``|ΔJ| ≤ E`` in each entry, the loop is ``M + ΔJ O`` for ``O = [I; −K]``. No eigenvalue can
cross the boundary if the spectral radius of ``max |O (z − M)⁻¹| E`` is below 1, with the maximum
over the boundary taken in each entry. That is the small-gain theorem, so the errors may also vary
with the deviation, as at a kink. No choice of units changes it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from ctrlsim._checks import Array
from ctrlsim.inference.check import thresholds as limits
from ctrlsim.numerics.stability import GRID_SLACK, Region

_SOUND_VECTORS = 1e8
"""Eigenvectors with a larger condition number are not used."""
_BATCH = 1_000_000
"""The most entries of responses that are held at once."""


@dataclass(frozen=True)
class Loop:
    """A plant ``J = [A B]`` under a gain, which may be that of a `Law` with states of its own."""

    J: Array
    gain: Array

    @cached_property
    def signals(self) -> Array:
        """The plant's states and inputs, in terms of the loop's states."""
        n, columns = self.J.shape
        return np.vstack([np.eye(n, self.gain.shape[1]), -self.gain[: columns - n]])

    @cached_property
    def M(self) -> Array:
        """The closed loop."""
        n, columns = self.J.shape
        return np.vstack([self.J @ self.signals, -self.gain[columns - n :]])

    @property
    def eigenvalues(self) -> Array:
        """Those of the closed loop."""
        return self._modes[0]

    @cached_property
    def _balanced(self) -> tuple[Array, Array, Array]:
        M, _, _, units, _ = scipy.linalg.lapack.dgebal(self.M, scale=1)
        return M, self.signals * units, np.eye(len(M), len(self.J)) / units[:, None]

    @cached_property
    def _eigen(self) -> tuple[Array, Array, Array | None]:
        values, vectors = np.linalg.eig(self._balanced[0])
        sound = np.linalg.cond(vectors) < _SOUND_VECTORS
        return values, vectors, np.linalg.inv(vectors) if sound else None

    @cached_property
    def _modes(self) -> tuple[Array, Array | None, Array | None]:
        (_, out, into), (values, vectors, inverse) = self._balanced, self._eigen
        return (values, None, None) if inverse is None else (values, out @ vectors, inverse @ into)

    @cached_property
    def _rounding(self) -> Array | float:
        """How far each eigenvalue may be off by the arithmetic here, however exact ``J`` is."""
        M, inverse = self._balanced[0], self._eigen[2]
        conditions = len(M) if inverse is None else np.linalg.norm(inverse, axis=1)
        return limits.EIGEN_ROUNDINGS * limits.DOUBLE * float(np.linalg.norm(M)) * conditions

    def offset(self, drift: Array, dt: float) -> Array:
        """Return how far from ``x_ss`` the loop comes to rest, as far as it does."""
        rest = np.eye(len(self.M)) * bool(dt) - self.M
        push = np.r_[drift, np.zeros(len(rest) - len(drift))]
        return np.linalg.lstsq(rest, push, rcond=1e-7)[0][: len(drift)]

    def strain(self, error: Array, region: Region, enough: float = 1.0) -> tuple[float, Array]:
        """Return the share of the loop's tolerance that the errors use, and each entry's part.

        A cheap bound is returned if it is below ``enough``.
        """
        values, out, into = self._modes
        error = error + limits.DOUBLE * np.abs(self.J)
        gaps = np.abs(region.excess(values))
        if not (gaps > self._rounding).all():
            return math.inf, error
        if out is not None and into is not None:
            found = _perron(np.abs(out) / gaps @ np.abs(into), error)
            if found[0] < enough:
                return found
        if not (np.abs(values).max() or region.edge):
            return math.inf, error
        points = region.boundary(values)
        peaks, norm = np.zeros(self.J.T.shape), 0.0
        rows, columns = error.max(axis=1), (error / error.max(axis=1, keepdims=True).clip(1e-300))
        sizes = columns.max(axis=0)
        for some in np.array_split(points, 1 + len(points) * self.J.size // _BATCH):
            G = np.abs(self._responses(some))
            peaks = np.maximum(peaks, G.max(axis=0, initial=0.0))
            norm = np.linalg.norm(sizes[:, None] * G * rows, axis=(1, 2)).max(initial=norm)
        share, parts = _perron(GRID_SLACK * peaks, error)
        if len(self.J) > limits.SMALL:
            # So many errors have no common sign: as a matrix, they have a random one's norm.
            share = min(share, GRID_SLACK * norm * 2 * math.sqrt(len(self.J)))
        return share, parts

    def _responses(self, points: Array) -> Array:
        z, (values, out, into) = points[:, None, None], self._modes
        if out is not None and into is not None:
            return out / (z - values) @ into
        M, out, into = self._balanced
        try:
            return out @ np.linalg.solve(z * np.eye(len(M)) - M, into)
        except np.linalg.LinAlgError:
            return np.full((1, *self.J.T.shape), np.inf)


def _perron(gains: Array, error: Array) -> tuple[float, Array]:
    """Return the spectral radius of ``error @ gains``, and its derivative times each error."""
    N = error @ gains
    if not np.isfinite(N).all():
        return math.inf, error
    values, left, right = scipy.linalg.eig(N, left=True)
    top = int(np.argmax(values.real))
    parts = np.outer(np.abs(left[:, top]), gains @ np.abs(right[:, top])) * error
    return float(np.abs(values).max()), parts
