"""A rational Krylov space that also says where no eigenvalue can hide."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg as la

from ctrlsim._checks import Array
from ctrlsim.numerics.lu import Solve
from ctrlsim.numerics.vectors import orthogonalise


class RationalKrylov:
    """A real orthonormal basis ``v_j = r_j(M) v_0``, with rational functions ``r_j``.

    With the vectors as the columns of ``V``, it keeps the relation ``M V H = V G`` (Ruhe's).
    """

    def __init__(self, start: Array, capacity: int) -> None:
        self._V = np.empty((capacity + 3, start.size))
        self._V[0] = start / np.linalg.norm(start)
        self._H = np.zeros((capacity + 3, capacity + 2))
        self._G = np.zeros_like(self._H)
        self._steps: list[tuple[int, complex]] = []
        self._capacity = capacity
        self.size = 0
        self.invariant = False

    def extend(self, shift: complex, resolvent: Solve, count: int) -> None:
        """Add ``count`` vectors. A complex shift brings its conjugate, and two vectors a solve."""
        H, G = self._H, self._G
        goal = min(self.size + count, self._capacity)
        while self.size < goal and not self.invariant:
            j = self.size
            w = resolvent(self._V[j][:, None])[:, 0]
            self._steps.append((j, shift))
            if shift == math.inf:
                H[j, j], G[:, j] = 1, self._append(w)
                continue
            h = self._append(w.real)
            if shift.imag and not self.invariant:
                h = h + 1j * self._append(w.imag)
                H[:, j + 1], G[:, j + 1] = h.imag, (shift * h).imag
            elif shift.imag:
                h = h + 1j * np.pad(self._V[: j + 1] @ w.imag, (0, len(h) - j - 1))
            H[:, j], G[:, j] = h.real, (shift * h).real
            G[j, j] += 1

    def ritz(self, centre: complex) -> tuple[Array, Array, Array]:
        """Return the Ritz values with no negative imaginary part, their residuals and their blur.

        They come from the resolvent at the real point ``centre``, so that those near it stay
        accurate however stiff the rest is. The blur estimates rounding's part in each value.
        """
        m = self.size
        H, G = self._H[: m + 1, :m], self._G[: m + 1, :m]
        below, above = (H, G) if centre == math.inf else (G - centre.real * H, H)
        Q, R = la.qr(below)
        projected = Q.T @ la.solve_triangular(R[:m], above.T, trans="T").T
        values, vectors = la.eig(projected[:m])
        residuals = np.abs(projected[m] @ vectors)
        sizes = np.abs(la.solve_triangular(R[:m], vectors))
        terms = la.norm(np.abs(above) @ sizes + np.abs(below) @ sizes * np.abs(values), axis=0)
        errors = np.array([residuals, 1e-14 * terms + 1e-12 * np.abs(values).max()])
        if centre != math.inf:
            finite = np.abs(values) > 1e-14 * np.abs(values).max()
            values, errors = values[finite], errors[:, finite]
            values, errors = centre + 1 / values, errors / np.abs(values) ** 2
        upper = values.imag >= 0
        return values[upper], errors[0, upper], errors[1, upper]

    def exposure(self, z: Array) -> Array:
        """Bound the share ``|wᴴ v_0|`` of the start that an eigenvalue at each ``z`` could have.

        If ``w`` is a unit left eigenvector for ``z``, then ``wᴴ v_j = r_j(z) wᴴ v_0``. The ``v_j``
        are orthonormal, so ``|wᴴ v_0|² Σ |r_j(z)|² ≤ 1``. A random start has a share of about
        ``1 / √n`` in every eigenvector: where the bound is far below that, there is none.
        """
        if self.invariant:
            return np.zeros(z.size)
        r = np.zeros((self.size + 1, z.size), complex)
        r[0] = 1
        flat = r.view(float)
        with np.errstate(all="ignore"):
            for j, shift in self._steps:
                if shift == math.inf:
                    factors, coefficients = [z], self._G
                else:
                    one, other = 1 / (z - shift), 1 / (z - shift.conjugate())
                    factors = [(one + other) / 2, (one - other) / 2j][: 2 if shift.imag else 1]
                    coefficients = self._H
                for i, factor in enumerate(factors, start=j):
                    h = coefficients[: i + 2, i]
                    r[i + 1] = (factor * r[j] - (h[:-1] @ flat[: i + 1]).view(complex)) / h[-1]
            return np.nan_to_num(1 / np.linalg.norm(r, axis=0))  # an overflow is a bound of 0

    def _append(self, w: Array) -> Array:
        """Orthonormalise ``w`` into the basis, and return its coordinates."""
        m = self.size + 1
        h = np.zeros(len(self._H))
        w, h[:m] = orthogonalise(w, self._V[:m])
        h[m] = np.linalg.norm(w)
        self.invariant = bool(m == w.size or h[m] <= 1e-15 * np.linalg.norm(h))
        self._V[m] = 0 if self.invariant else w / h[m]
        self.size = m
        return h
