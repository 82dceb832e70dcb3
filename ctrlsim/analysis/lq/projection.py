"""LQR for a large black box, which offers products with its Jacobian and nothing else."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from ctrlsim._checks import Array, dense
from ctrlsim.analysis.linear.linear_model import Linearization
from ctrlsim.analysis.linear.standard import Standard
from ctrlsim.analysis.lq.cost import Cost
from ctrlsim.analysis.lq.problem import DenseProblem, Loop, Regulator
from ctrlsim.analysis.spectrum.balancing import balanced
from ctrlsim.analysis.spectrum.pencil import Pencil
from ctrlsim.analysis.spectrum.search import search
from ctrlsim.errors import CtrlsimError, InputError
from ctrlsim.numerics.neutral import NEUTRAL
from ctrlsim.numerics.stability import growth
from ctrlsim.numerics.vectors import orthogonalise

_MAX_DIMENSION = 700
_LEAK = 1e-5


class ProjectedProblem:
    """The problem on the Krylov space of ``A`` and ``B``, which is the same under every gain.

    The space grows until next to nothing of the closed loop's response leaks out of it.
    """

    def __init__(self, model: Linearization, cost: Cost) -> None:
        self._model, self._cost, self._discrete = model, cost, model.dt > 0
        self._B = dense(model.B)
        self._limit = min(_MAX_DIMENSION, len(self._B))
        self._V = np.empty((self._limit + self._B.shape[1], len(self._B)))
        self._images: list[Array] = []
        self._size = 0
        for column in self._B.T:
            self._append(column)
        self._grow()

    def impulses(self) -> Array:
        """Return the state just after a unit impulse on each input, as columns."""
        return self._B

    def optimum(self) -> Regulator:
        """Solve the projected Riccati equation, and check the gain on the whole model."""
        while True:
            try:
                small = self._small.optimum()
            except InputError:
                if not self._grow():
                    raise
                continue
            leak = self._leak(small.K)
            if leak < _LEAK or not self._grow():
                break
        found = search(balanced(Pencil.of(self._model, small.K))[0], 0)
        # The projection holds all that the inputs reach, so a neutral mode beside it stays.
        edge = np.abs(growth(found.values, self._discrete)) <= NEUTRAL ** (1 / 2)
        if leak < _LEAK and edge.all():
            return Regulator(small.K, small.cost, "projection", leak, neutral=int(edge.sum()))
        if found.values.size and leak < _LEAK:
            raise InputError(
                f"The mode at {found.values[0]:.6g} is not stabilisable: the inputs do not reach "
                "it, so no gain can move it. Add an input that acts on this mode."
            )
        if found.values.size:
            raise CtrlsimError(
                f"LQR on a subspace of dimension {len(self._images)} does not stabilise this "
                "black box. Give the plant a sparse jacobian, or use a DescriptorPlant."
            )
        return Regulator(small.K, small.cost, "projection", leak)

    def loop(self, K: Array) -> Loop:
        """Evaluate a gain that stabilises."""
        while self._leak(K) > _LEAK and self._grow():
            pass
        if self._leak(K) > 1e-2:
            raise CtrlsimError(
                f"The closed loop's response does not fit a subspace of dimension {self._limit}. "
                "Give the plant a sparse jacobian, or use a DescriptorPlant."
            )
        return self._small.loop(K)

    def _leak(self, K: Array) -> float:
        A, B, V, _ = self._small.system
        if (growth(la.eigvals(A - B @ K @ V), self._discrete) >= 0).any():
            return np.inf
        P = self._small.gramian(K @ V)
        scale = np.trace(P) if self._discrete else np.sum(B**2) ** 2 / (np.trace(P) or 1)
        return float(np.sqrt(abs(np.sum(self._outside @ P * self._outside)) / (scale or 1)))

    def _grow(self) -> bool:
        """Enlarge the space by half, and say whether it did grow."""
        before = len(self._images)
        goal = min(max(30, before * 3 // 2), self._limit)
        while len(self._images) < min(goal, self._size):
            self._images.append(self._model.A @ self._V[len(self._images)])
            self._append(self._images[-1])
        r = len(self._images)
        V, H = self._V[:r], self._V[: self._size] @ np.reshape(self._images, (r, len(self._B))).T
        system = Standard(H[:r], V @ self._B, V.T, np.zeros(self._B.shape))
        self._small, self._outside = DenseProblem(system, V, self._cost, self._discrete), H[r:]
        return r > before

    def _append(self, w: Array) -> None:
        size, (w, _) = la.norm(w), orthogonalise(w, self._V[: self._size])
        if la.norm(w) > 1e-9 * size:  # less is the noise of the differences
            self._V[self._size] = w / la.norm(w)
            self._size += 1
