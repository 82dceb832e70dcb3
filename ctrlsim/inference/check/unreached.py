"""The modes of a whole Jacobian that no input reaches, as far as its errors can tell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ctrlsim._checks import Array
from ctrlsim.inference.check import thresholds as limits
from ctrlsim.numerics.stability import Region

_MOST_TESTED = 40
"""The modes near the boundary that are tested: each takes a singular value decomposition."""
_REWEIGHTINGS, _EXACT_ROW = 3, 1e-4
"""How often a left vector is fitted, and the least error of a row beside the largest."""


@dataclass(frozen=True)
class Unreached:
    """The quantities ``leftᵀ x`` that keep their eigenvalues under every gain.

    The columns of ``rest`` span the states at which they are 0; both are orthonormal. ``growing``
    is one that surely grows, and ``reach`` the relative error of the slopes that could hide an
    input's effect on it.
    """

    left: Array
    rest: Array
    growing: complex | None = None
    reach: float = 0.0

    @property
    def count(self) -> int:
        """The number of neutral modes."""
        return self.left.shape[1]


def unreached(J: Array, error: Array, region: Region) -> Unreached:
    """Find the modes, not surely inside the region, that the inputs do not surely move.

    Such a mode has a ``w`` with ``wᴴ [A − z I, B] = 0`` (Hautus). Some plant within the errors has
    one if ``|wᴴ [A − z I, B]| ≤ |w|ᵀ E`` in each entry (Oettli and Prager), whatever the units and
    time scales are. Neutral modes go one by one, which finds the later links of a chain too.
    """
    n = len(J)
    error = error + limits.SCATTER * limits.DOUBLE * np.abs(J)
    # In these units of the states, each row's errors are alike.
    rows = np.linalg.norm(error / error.max(axis=0).clip(1e-300), axis=1)
    rows = np.maximum(rows, _EXACT_ROW * (rows.max() or 1.0))
    columns = np.r_[rows, np.ones(J.shape[1] - n)]
    test = _Hautus(J * columns / rows[:, None], error * columns / rows[:, None], region)
    while test.rest.size and (found := test.least_reached()) is not None:
        value, w, reach = found
        if region.excess(np.array(value)) > limits.SCATTER * limits.DOUBLE:
            return Unreached(np.zeros((n, 0)), np.eye(n), value, reach)
        test.set_aside(w)
    count = test.left.shape[1]
    basis = np.linalg.qr(test.left / rows[:, None], mode="complete")[0]
    return Unreached(basis[:, :count], basis[:, count:])


class _Hautus:
    """The test on the span of ``rest``, beside the neutral quantities ``left`` found so far."""

    def __init__(self, J: Array, error: Array, region: Region) -> None:
        self.J, self.error, self.region, n = J, error, region, len(J)
        self.left, self.rest = np.zeros((n, 0)), np.eye(n)

    def set_aside(self, w: Array) -> None:
        new = scipy.linalg.orth(np.c_[w.real, w.imag], limits.TRACE)
        self.left = np.hstack([self.left, new])
        self.rest = self.rest @ scipy.linalg.null_space(new.T @ self.rest)

    def least_reached(self) -> tuple[complex, Array, float] | None:
        """Return an eigenvalue, its left vector, and the relative error that could hide a reach."""
        region, A = self.region, self.J[:, : len(self.J)]
        values = np.linalg.eigvals(self.rest.T @ A @ self.rest)
        motion = float(np.abs(values - region.edge).max()) + limits.STEADY * np.abs(A).max()
        near = values[(region.excess(values) >= -limits.ROUGH * motion) & (values.imag >= 0)]
        near = near[np.argsort(-region.excess(near))]
        turned = (
            region.edge * np.exp(1j * np.angle(near)) if region.dt else region.edge + 1j * near.imag
        )
        edges = list(dict.fromkeys([region.edge, *turned])) if near.size else []
        for z in map(complex, edges[:_MOST_TESTED]):
            if (found := self._test(z)) is not None and found[1] < limits.ROUGH:
                return z, *found
        for z in map(complex, near[region.excess(near) > 0][:_MOST_TESTED]):
            if (found := self._test(z)) is not None:
                return z, *found
        return None

    def _test(self, z: complex) -> tuple[Array, float] | None:
        J, n = self.J, len(self.J)
        pencil = J - (z if z.imag else z.real) * np.eye(*J.shape)
        # What is already known to be neutral may drive the next link of a chain.
        links = np.hstack([self.left.T, np.zeros((self.left.shape[1], J.shape[1] - n))])
        floor = limits.DOUBLE * (np.abs(pencil).max(axis=0) + abs(z)) * n + 1e-300
        allowed = self.error.mean(axis=0) + floor
        for _ in range(_REWEIGHTINGS):
            known = scipy.linalg.orth((links / allowed).T) if links.size else links.T
            weighted = self.rest.T @ pencil / allowed
            weighted = weighted - weighted @ known @ known.T
            vectors, strengths, _ = np.linalg.svd(weighted, full_matrices=False)
            w = self.rest @ vectors[:, -1].conj()
            miss = np.abs(vectors[:, -1].conj() @ weighted) * allowed
            allowed = np.abs(w) @ self.error + floor
            if (miss <= limits.WANDER * allowed).all():
                return w, self._blur(w, allowed, pencil)
            if strengths[-1] > limits.LOST_DIGITS * len(allowed):
                break
        return None

    def _blur(self, w: Array, allowed: Array, pencil: Array) -> float:
        """Return the error of the quantity's change, beside the plant's and the inputs' pace."""
        n = len(w)
        effects = np.linalg.norm(pencil[:, n:], axis=0)
        hidden = (allowed[n:][effects > 0] / effects[effects > 0]).max(initial=0.0)
        pace = np.abs(np.linalg.eigvals(pencil[:, :n])).max() + np.abs(w) @ np.abs(
            pencil[:, :n]
        ) @ np.abs(w)
        return float(hidden + allowed[:n] @ np.abs(w) / (pace or np.abs(pencil).max() or 1.0))
