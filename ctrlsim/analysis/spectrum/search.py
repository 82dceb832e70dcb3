"""Find the least stable eigenvalues of a large pencil, and show that none was passed over.

One rational Krylov space grows from a random vector. Its Ritz values draw a *frontier*: a circle,
or in continuous time a vertical line, just behind the last eigenvalue wanted. Each new shift goes
to a wanted Ritz value that has not converged, or to the point of the frontier where an eigenvalue
could most easily still hide. The search ends when there is neither.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from ctrlsim._checks import Array
from ctrlsim.analysis.spectrum.balancing import balanced
from ctrlsim.analysis.spectrum.pencil import Pencil
from ctrlsim.analysis.spectrum.rational_krylov import RationalKrylov

_MISS = 1e-5  # about the probability that an eigenvalue beyond the frontier goes unseen
_STEPS = 32  # vectors for each shift


class Spectrum(NamedTuple):
    """What a search found.

    ``values`` has one of each conjugate pair, worst first, down to the growth ``level``; ``gaps``
    are the distances to their neighbours. ``complete`` says that no eigenvalue is missing among
    them, and ``decided`` that at least no unstable one is.
    """

    values: Array
    gaps: Array
    level: float
    complete: bool
    decided: bool


class Band(NamedTuple):
    """The ring ``low ≤ |z| ≤ high``, in which nothing behind the growth ``floor`` is wanted."""

    low: float
    high: float
    floor: float

    @property
    def centre(self) -> float:
        """A real point in the ring."""
        return 0.3137 * self.high


def search(pencil: Pencil, k: int) -> Spectrum:
    """Locate the ``k`` least stable distinct eigenvalues; for ``k = 0``, all but the stable."""
    found = _search(pencil, k, None)
    if found is not None:
        return found
    # One space cannot resolve a spectrum that is both very wide and far from normal, such as a
    # beam's. Then each decade gets a space of its own, in the units that suit it.
    values, gaps, level = np.zeros(0, complex), np.zeros(0), -math.inf
    low, high, complete, decided = 0.0, 10 * pencil.centre, True, True
    while low < 10 * pencil.reach:
        band = Band(low, high, level)
        part: Any = _search(balanced(pencil, band.centre)[0], k, band)
        complete, decided = complete and part.complete, decided and part.decided
        values, gaps = np.r_[values, part.values], np.r_[gaps, part.gaps]
        order = np.argsort(-values.real)
        values, gaps = values[order], gaps[order]
        if values.size + np.count_nonzero(values.imag) >= k:
            level = max(level, _level(pencil, values, k) if k else part.level)
        low, high = high, 10 * high
    return Spectrum(
        values[values.real > level], gaps[values.real > level], level, complete, decided
    )


def _search(pencil: Pencil, k: int, band: Band | None) -> Spectrum | None:
    """Search a band, or the whole plane; None if rounding spoils the search of the whole."""
    n = int(pencil.live.sum())
    patience = (900 if pencil.matrix_free else 500) + 4 * k
    capacity = min(patience + 200, n)
    space, centre = _start(pencil, capacity, band)
    threshold = _MISS / math.sqrt(n)
    exact: list[tuple[complex, Array]] = []
    while True:
        values, gaps, open_, blur = _estimates(pencil, space, centre, threshold, exact, band)
        level = _level(pencil, values, k)
        if band is not None:
            level = level if k else _level(pencil, np.r_[values, -band.centre], 0)
            too_few = values.size + np.count_nonzero(values.imag) < k
            level = max(-band.high if too_few else level, band.floor)
        wanted_level = level
        if space.size >= patience:
            level = max(level, 0.0)  # settle for the question of stability
        wanted = pencil.growth(values) > level
        blurred = wanted & (blur > 1e-4 * np.abs(values)) & ~open_
        spoilt = blurred.any() or any(not found.size for _, found in exact)
        if spoilt and band is None and not (pencil.discrete or pencil.matrix_free):
            return None
        frontier = _frontier(pencil, level, values, band)
        exposure = space.exposure(frontier)
        done = exposure.max(initial=0) < threshold and not (open_ & wanted).any()
        unclear = blurred | (~open_ & (np.abs(pencil.growth(values) - level) < blur))
        # Rounding brings back the infinite eigenvalues, and they may pose as finite ones.
        unclear |= wanted & (blur > 0) & (pencil.mass is None)
        if done and unclear.any() and not pencil.matrix_free and len(exact) < 50:
            i = np.flatnonzero(unclear)[0]
            exact.append((values[i], polish(pencil, values[i], 1e-4 * gaps[i], 1)[0]))
            continue
        if done or space.invariant or space.size >= capacity:
            done = done or space.invariant
            keep, complete = pencil.growth(values) > wanted_level, done and level == wanted_level
            return Spectrum(values[keep], gaps[keep], wanted_level, complete, done)

        if pencil.matrix_free:
            space.extend(math.inf, pencil.resolvent(math.inf), max(_STEPS, space.size // 3))
            continue
        if (open_ & wanted).any():
            i = np.flatnonzero(open_ & wanted)[0]
            point, distance = values[i], 0.3 * gaps[i]
        else:
            point = frontier[exposure.argmax()]
            distance = 0.3 * np.abs(values - point).min(initial=abs(point) + 1)
        shift = _beside(pencil, point, distance)
        space.extend(shift, pencil.resolvent(shift), max(_STEPS, space.size // 8))


def polish(pencil: Pencil, value: complex, offset: float, most: int) -> tuple[Array, Array]:
    """Return the eigenvalue near ``value``, as often as it is repeated, and a basis for it.

    A Krylov space sees a repeated eigenvalue once. Inverse iteration on a block sees each copy,
    up to ``most``, and restores the digits that a long recurrence lost. Its shift lies ``offset``
    away, and whatever is much nearer than that counts as a copy.
    """
    offset = max(offset, 1e-11 * abs(value))
    shift = value + offset
    solve = pencil.closed(pencil.factor(shift))
    n, width = int(pencil.live.sum()), min(2, most)
    while True:
        image = pencil.padded(np.random.default_rng(1).standard_normal((n, min(width, n))))
        for _ in range(6):
            V, triangle = la.qr(image[pencil.live], mode="economic")
            full = la.solve_triangular(triangle, image.T, trans="T").T
            full[pencil.live] = V
            image = solve(pencil.E @ full)
        T, Z, count = la.schur(
            V.conj().T @ image[pencil.live], "complex", sort=lambda mu: abs(1 + offset * mu) < 0.5
        )
        if count < width or width >= most:
            break
        width = min(2 * width, most)
    copies = shift + 1 / np.diag(T)[:count]
    return (copies if value.imag else copies.real), full @ Z[:, :count]


def _start(pencil: Pencil, capacity: int, band: Band | None) -> tuple[RationalKrylov, complex]:
    """Return a first space, and the point from which to take its Ritz values."""
    v = np.random.default_rng(0).standard_normal((int(pencil.live.sum()), 1))
    if pencil.mass is None:
        # The resolvent annihilates the infinite eigenvalues; this far out, it spares the rest.
        purify = pencil.resolvent(pencil.reach)
        for _ in range(3):
            v = purify(v / np.linalg.norm(v))
    space = RationalKrylov(v[:, 0], capacity)
    if pencil.matrix_free or (pencil.discrete and pencil.mass is not None):
        space.extend(math.inf, pencil.resolvent(math.inf), _STEPS + 8)
        return space, math.inf
    centre = pencil.centre if band is None else band.centre
    space.extend(centre, pencil.resolvent(centre), _STEPS)
    return space, centre


def _estimates(
    pencil: Pencil,
    space: RationalKrylov,
    centre: complex,
    threshold: float,
    exact: list[tuple[complex, Array]],
    band: Band | None,
) -> tuple[Array, Array, Array, Array]:
    """Return the Ritz values worst first, their gaps, which have yet to converge, and their blur.

    ``exact`` pairs the estimates that were too blurred with what inverse iteration made of them:
    an eigenvalue, or none.
    """
    values, residuals, blur = space.ritz(centre)
    keep = np.abs(values) < (1e3 * pencil.reach if pencil.mass is None else np.inf)
    for estimate, found in exact:
        i = np.abs(values - estimate).argmin()
        if abs(values[i] - estimate) <= blur[i] + 1e-6 * abs(estimate):
            values[i], blur[i], keep[i] = (*found, estimate)[0], 0, keep[i] and found.size
    values, residuals, blur = values[keep], residuals[keep], blur[keep]
    gaps = _gaps(values)
    # A matrix that is far from normal has Ritz values where it has no eigenvalues.
    genuine = residuals < 1e-2 * gaps
    genuine[~genuine] = space.exposure(values[~genuine]) > threshold
    if band is not None:
        genuine &= (np.abs(values) >= band.low) & (np.abs(values) < band.high)
    order = np.flatnonzero(genuine)[np.argsort(-pencil.growth(values[genuine]))]
    open_ = residuals > 1e-9 * np.abs(values) + 1e-6 * gaps
    return values[order], gaps[order], open_[order], blur[order]


def _gaps(values: Array) -> Array:
    """Return each value's distance to the nearest other one, conjugates included."""
    distances = np.abs(values[:, None] - np.r_[values, values[values.imag > 0].conj()])
    distances[distances <= 1e-10 * np.abs(values)[:, None]] = np.inf
    nearest = distances.min(axis=1, initial=np.inf)
    return np.where(np.isfinite(nearest), nearest, np.abs(values) + 1e-3)


def _level(pencil: Pencil, values: Array, k: int) -> float:
    """Return a growth that lies behind the wanted values, and clear of the next."""
    growth = pencil.growth(values)
    if k == 0:
        last = -_margin(pencil, values)
        # Rounding splits a defective eigenvalue on the edge into a tight cluster across it.
        first = int((growth >= last).sum())
        for i in range(first, min(first + 3, values.size - 1) if first else 0):
            if np.abs(values[:first] - values[i]).min() < -1e-3 * growth[i + 1]:
                last = growth[i]
    elif values.size:
        counts = np.cumsum(np.where(values.imag > 0, 2, 1))
        last = growth[min(int(np.searchsorted(counts, k)), values.size - 1)]
    else:
        return 0.0
    behind = growth[growth < last - 1e-10 * (abs(last) + pencil.discrete)]
    return float(last - 0.1 * (last - behind[0] if behind.size else abs(last) + 1e-6))


def _margin(pencil: Pencil, values: Array) -> float:
    """Return the growth that rounding cannot tell from 0."""
    return 1e-10 if pencil.discrete or not values.size else 1e-10 * float(np.median(np.abs(values)))


def _frontier(pencil: Pencil, level: float, values: Array, band: Band | None) -> Array:
    """Sample the upper half of the frontier, above all where it passes Ritz values."""
    if pencil.discrete:
        angles = np.r_[np.linspace(0, np.pi, 200), np.geomspace(1e-7, 1, 150), np.angle(values)]
        return (1 + level) * np.exp(1j * _with_midpoints(angles))
    top = 10 * pencil.reach
    low = max(1e-2 * np.abs(values - level).min(initial=top), 1e-18 * top)
    line = level + 1j * _with_midpoints(np.r_[0, np.geomspace(low, top, 350), values.imag])
    if band is None:
        return line
    arcs = np.outer(band[:2] if band.low else band.high, np.exp(1j * np.linspace(0, np.pi, 200)))
    return np.r_[line[(abs(line) > band.low) & (abs(line) < band.high)], arcs[arcs.real > level]]


def _with_midpoints(points: Array) -> Array:
    points = np.unique(points)
    return np.r_[points, (points[1:] + points[:-1]) / 2]


def _beside(pencil: Pencil, point: complex, distance: float) -> complex:
    """Return a shift on the unstable side of ``point``; a real one, which is cheaper, if near."""
    outward = point / abs(point) if pencil.discrete and point else 1.0
    shift = complex(point + distance * outward)
    return shift if abs(shift.imag) > distance else complex(shift.real)
