"""Where a closed loop's eigenvalues must lie: a disc, or a half plane in continuous time."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ctrlsim._checks import Array

_SPACING = 0.3
"""The grid's step over the distance of the nearest eigenvalues. See `Region.boundary`."""
GRID_SLACK = 1.05
"""How far a response may rise between two grid points, above the larger of the two."""


@dataclass(frozen=True)
class Region:
    """The eigenvalues whose modes decay faster than ``exp(−decay_rate t)``."""

    dt: float
    decay_rate: float = 0.0

    @property
    def edge(self) -> float:
        """The point where the boundary crosses the real axis."""
        return math.exp(-self.decay_rate * self.dt) if self.dt else -self.decay_rate

    @property
    def goal(self) -> str:
        """What it means for a loop to have all its eigenvalues inside."""
        return f"decays at the rate {self.decay_rate:g}" if self.decay_rate else "is stable"

    def moved(self, distance: float) -> Region:
        """Return the region whose boundary lies further out by ``distance``."""
        edge = self.edge + distance
        return Region(self.dt, -math.log(edge) / self.dt if self.dt else -edge)

    def excess(self, eigenvalues: Array) -> Array:
        """Return each eigenvalue's distance outside the boundary; it is negative inside."""
        return (np.abs(eigenvalues) if self.dt else np.real(eigenvalues)) - self.edge

    def figures(self, eigenvalues: Array) -> dict[str, float]:
        """Return the spectral radius and the decay rate of a loop with these eigenvalues."""
        if not self.dt:
            return {"decay_rate": -float(np.real(eigenvalues).max())}
        radius = float(np.abs(eigenvalues).max())
        return {"radius": radius, "decay_rate": -math.log(radius) / self.dt if radius else math.inf}

    def boundary(self, eigenvalues: Array) -> Array:
        """Return points on the upper half of the boundary, closer where eigenvalues are near.

        The logarithm of ``1 / |χ(z)|``, for the polynomial χ with these roots, has a second
        derivative of about ``Σ |z − λ|⁻²`` at most. The step follows that, so no peak hides.
        """
        size = max(float(np.abs(eigenvalues).max()), abs(self.edge))
        end = math.pi * self.edge if self.dt else 10 * size
        points, s = [], 0.0
        while True:
            z = self.edge * np.exp(1j * s / self.edge) if self.dt else self.edge + 1j * s
            points.append(z)
            if s >= end:
                return np.array(points)
            distances = np.maximum(np.abs(z - eigenvalues), 1e-15 * size)
            step = _SPACING / float(np.linalg.norm(1 / distances))
            s = min(end, s + max(min(step, 0.1 * end), 4e-16 * s))


def growth(eigenvalues: Array, dt: float) -> Array:
    """Return how far each eigenvalue lies beyond the edge of stability; ``dt=0`` is continuous."""
    return Region(dt).excess(eigenvalues)


def is_stable(eigenvalues: Array, dt: float, margin: float = 0.0) -> bool:
    """Tell whether all eigenvalues lie inside the unit circle, or the left half plane."""
    return bool(np.all(growth(eigenvalues, dt) < -margin))


def describe(eigenvalue: complex) -> str:
    """Write an eigenvalue, or a complex pair, for a message."""
    if abs(eigenvalue.imag) <= 1e-9 * abs(eigenvalue):
        return f"{eigenvalue.real:.7g}"
    return f"{eigenvalue.real:.7g} ± {abs(eigenvalue.imag):.5g}i"
