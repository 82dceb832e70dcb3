"""A large stable loop's impulse response, expanded in orthonormal rational functions.

This is the low-rank ADI iteration for the Lyapunov equation. Each step solves with one shift, and
takes one term (two for a complex shift) out of the response ``x(s) = (s E − A + B K)⁻¹ B``::

    x(s) = Σ Z_j φ_j(s)

The ``φ_j`` are orthonormal, so a quadratic cost is a sum over the ``Z_j``. A discrete loop goes
through the bilinear map ``s = (z − 1) / (z + 1)``, which keeps such sums.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from ctrlsim._checks import Array
from ctrlsim.analysis.spectrum.pencil import Pencil
from ctrlsim.errors import CtrlsimError
from ctrlsim.numerics.lu import LU

_MAX_STEPS = 3000
_BATCH = 6  # steps between two choices of shifts
_WINDOW = 60  # the latest columns, whose Ritz values give the next shifts
_MEMORY = 8e8  # bytes of LU factors to keep


class NotConverged(CtrlsimError):
    """The response does not die out."""


class Shifts:
    """The open loop's factors at the shifts used so far. They serve every gain."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._kept: dict[complex, LU] = {}

    def near(self, target: complex, planned: list[complex]) -> complex:
        """Return a shift that damps the mode at ``−target``: a known one, if it does so well."""
        known = np.array([*self._kept, *planned], complex)
        damping = np.abs((known - target) / (known + target.conjugate()))
        if known.size and damping.min() < 0.25 + 0.6 * min(self.load(), 1):
            return complex(known[damping.argmin()])
        # LQR mirrors unstable modes, so the target itself may be a pole of the open loop.
        real = 1.0137 * target.real
        return complex(real, target.imag if target.imag > 0.2 * real else 0)

    def factors(self, shift: complex) -> LU:
        """Return the factors for a shift, which is in terms of ``s``."""
        if shift not in self._kept:
            if self.load() > 1:
                del self._kept[next(iter(self._kept))]
            point = (1 + shift) / (1 - shift) if self._pencil.discrete else shift
            self._kept[shift] = self._pencil.factor(point)
        return self._kept[shift]

    def load(self) -> float:
        """Return the share of the memory allowed that the factors take."""
        return sum(factors.bytes for factors in self._kept.values()) / _MEMORY


class ImpulseResponse:
    """The expansion for one closed loop, down to a relative ``tolerance``.

    Attributes
    ----------
    terms : list of ndarray
        The ``Z_j``, each (states, inputs).
    remainder : float
        What is left of the impulse, relative to its size.
    """

    def __init__(self, pencil: Pencil, shifts: Shifts, tolerance: float) -> None:
        self._pencil, self._shifts = pencil, shifts
        self._used: list[complex] = []
        self._corrections: dict[tuple[complex, bool], Array] = {}
        self.terms: list[Array] = []
        rows = abs(pencil.E + pencil.A if pencil.discrete else pencil.E).max(axis=1).toarray()
        self._rows = np.divide(1, rows, out=np.zeros(pencil.n), where=rows > 0)[:, None]

        W = pencil.B * (math.sqrt(2) if pencil.discrete else 1)
        sizes = la.norm(self._rows * W, axis=0)
        self._columns = 1 / np.where(sizes > 0, sizes, 1)
        self.remainder, total = 0.0, 0.0
        batch = [shifts.near(0.1 if pencil.discrete else 1e-2 * pencil.reach, [])]
        while sizes.any():
            count = len(self.terms)
            for shift in batch:
                W = self._step(shift, W)
            energy = sum(((Z * self._columns)[pencil.live] ** 2).sum() for Z in self.terms[count:])
            total += energy
            self.remainder = float(la.norm(self._rows * W * self._columns, axis=0).max())
            if self.remainder < 10 * tolerance and energy < 100 * tolerance**2 * total:
                break
            if not self.remainder < 1e10 or len(self._used) > _MAX_STEPS:
                raise NotConverged(
                    "The closed loop's response does not die out: it has modes on the edge of "
                    "stability, or too many with too little damping."
                )
            batch = self._next_shifts(W)

    def frequencies(self) -> Array:
        """Return the values of ``|s|`` at which the response has features."""
        return np.abs(np.unique(self._used))

    def transfer(self, K: Array) -> Callable[[Array], Array]:
        """Return the map from points ``s`` to ``K (z E − A + B K)⁻¹ B``, stacked on axis 0."""
        terms = np.array([K @ Z for Z in self.terms]).reshape(-1, len(K), len(K))

        def at(s: Array) -> Array:
            rest = (1 - s) / math.sqrt(2) if self._pencil.discrete else np.ones_like(s)
            functions = []
            for shift in self._used:
                a, b = shift.real, shift.imag
                if b:
                    rest = rest / ((s + a) ** 2 + b**2)
                    functions += [
                        -2 * math.sqrt(a) * s * rest,
                        2 * math.sqrt(a) * abs(shift) * rest,
                    ]
                    rest = rest * ((s - a) ** 2 + b**2)
                else:
                    functions.append(-math.sqrt(2 * a) * rest / (s + a))
                    rest = rest * (s - a) / (s + a)
            return np.tensordot(np.reshape(functions, (-1, s.size)), terms, (0, 0))

        return at

    def costate(self, weigh: Callable[[Array], Array]) -> Array:
        """Return ``Eᵀ X B``, where ``X`` solves the Lyapunov equation for the weight ``weigh``.

        ``X`` may have full rank: this runs the steps backwards and never forms it. In discrete
        time, ``E`` and ``B`` are those of the bilinear map.
        """
        Y = np.zeros(self._pencil.B.shape)
        terms = reversed(self.terms)
        for shift in reversed(self._used):
            carry, *parts = _coefficients(shift)
            rhs = carry * Y + sum(part * weigh(next(terms)) for part in reversed(parts))
            Y = Y + self._mass(self._solve(shift, rhs, transposed=True).real, transposed=True)
        return Y

    def _step(self, shift: complex, W: Array) -> Array:
        V = self._solve(shift, W)
        carry, *parts = _coefficients(shift)
        self._used.append(shift)
        self.terms += [np.ascontiguousarray((part * V).real) for part in parts]
        return W + self._mass((carry * V).real)

    def _solve(self, shift: complex, rhs: Array, transposed: bool = False) -> Array:
        factors, key = self._shifts.factors(shift), (shift, transposed)
        if key not in self._corrections:
            self._corrections[key] = self._pencil.correction(factors, transposed)
        V = self._pencil.closed(factors, transposed, self._corrections[key])(rhs)
        return V / (1 - (shift if shift.imag else shift.real)) if self._pencil.discrete else V

    def _mass(self, X: Array, transposed: bool = False) -> Array:
        pencil = self._pencil
        EX = pencil.E.T @ X if transposed else pencil.E @ X
        return EX + pencil.times(X, transposed) if pencil.discrete else EX

    def _next_shifts(self, W: Array) -> list[complex]:
        """Estimate the modes that are left in ``W``, and aim at those that hold the most energy."""
        Z = np.hstack(self.terms[-max(_WINDOW // W.shape[1], 8) :])
        mass = self._rows * self._mass(Z)
        sizes = la.norm(mass, axis=0) + 1e-300
        # The Gram matrix halves the digits, which is plenty for shifts.
        squares, directions = la.eigh((mass.T @ mass) / sizes / sizes[:, None])
        keep = squares > 1e-13 * squares[-1]
        basis = directions[:, keep] / np.sqrt(squares[keep]) / sizes[:, None]
        drift = self._pencil.times(Z) - (self._pencil.E @ Z if self._pencil.discrete else 0)
        values, vectors = la.eig(basis.T @ (mass.T @ (self._rows * drift)) @ basis)
        left = basis.T @ (mass.T @ (self._rows * W * self._columns))
        targets = np.maximum(abs(values.real), 1e-4 * abs(values) + 1e-300) + 1j * abs(values.imag)
        amounts = la.norm(la.lstsq(vectors, left)[0], axis=1) / np.sqrt(targets.real)
        batch: list[complex] = []
        for _ in range(_BATCH):
            shift = self._shifts.near(complex(targets[amounts.argmax()]), batch)
            batch.append(shift)
            for pole in {shift, shift.conjugate()}:
                amounts = amounts * np.abs((targets - pole) / (targets + pole.conjugate()))
        return batch


def principal_directions(Z: Array, live: Array) -> Array:
    """Return combinations of ``Z``'s columns, orthonormal on the live rows, the largest first."""
    squares, directions = la.eigh(Z[live].T @ Z[live])
    keep = squares > 1e-11 * squares[-1]
    return Z @ (directions[:, keep] / np.sqrt(squares[keep]))[:, ::-1]


def _coefficients(shift: complex) -> tuple[complex, ...]:
    """Return the ``c`` for which ``Re(c V)`` is the change of the remainder, and then each term."""
    a, b = shift.real, shift.imag
    if not b:
        return 2 * a, math.sqrt(2 * a)
    turn = 1 - 1j * a / b
    return 4 * a * turn, 2 * math.sqrt(a) * turn, -2j * math.sqrt(a) * abs(shift) / b
