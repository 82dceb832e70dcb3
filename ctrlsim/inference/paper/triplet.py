"""The paper's data triplet ``(U, X, Y)``, its subspace, and Algorithm 1 on the two."""

from __future__ import annotations

import dataclasses

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.data.informativity import EPS, Finding, find_gain
from ctrlsim.inference.design import Subspace
from ctrlsim.inference.paper.excitation import Excitation
from ctrlsim.inference.protocol.session import Sample, Session
from ctrlsim.numerics.vectors import orthogonalise, weighted_norm

INPUT_WEIGHT = 10.0
LEAK_WEIGHT = 1e3
NOISE_WEIGHT = 1e-2
"""The objective's weights beside the state's. One set serves all plants. With cheaper inputs the
gain is stable about as often, but so violent that a nonlinear plant does not survive it."""


class Triplet:
    """Samples as deviations from the steady state, and the subspace that they are projected on.

    ``X``, ``Y`` and the subspace's basis ``V`` are coordinates in a frame that spans all that the
    plant has shown, and is orthonormal in its weights. So only `add` and `lift` touch vectors of
    the plant's size.
    """

    def __init__(self, session: Session) -> None:
        self.session = session
        self._frame = np.empty((8, session.x_ss.size))
        self.X, self.Y, self.V = np.empty((0, 0)), np.empty((0, 0)), np.empty((0, 0))
        self.U = np.empty((session.u_ss.size, 0))

    @property
    def dimension(self) -> int:
        """The subspace's dimension."""
        return self.V.shape[1]

    @property
    def samples(self) -> int:
        """The number of samples."""
        return self.U.shape[1]

    def add(self, sample: Sample) -> None:
        """Append a sample, shifted by the steady state and by ``f`` there, if that was measured."""
        session = self.session
        x = self._coordinates(sample.x - session.x_ss)
        self.X = np.column_stack([self.X, x])
        y = self._coordinates(sample.y - session.baseline)
        self.Y = np.column_stack([self.Y, y])
        self.U = np.column_stack([self.U, sample.u - session.u_ss])

    def clear(self) -> None:
        """Forget the samples, and keep the subspace."""
        self.X, self.Y, self.U = self.X[:, :0], self.Y[:, :0], self.U[:, :0]

    def extend(self, sample: Sample, tolerance: float) -> bool:
        """Add a sample's state to the subspace, if it and the data then span that well enough.

        The test is on the smallest singular value. The state's own share outside the subspace would
        not do: along a trajectory that stays large long after only noise is left to tell.
        """
        x = self._coordinates(sample.x - self.session.x_ss)
        rest, _ = orthogonalise(x, self.V.T)
        if (size := np.linalg.norm(rest)) <= tolerance * np.linalg.norm(x):
            return False
        V = np.column_stack([self.V, rest / size])
        X = np.column_stack([self.X, x])
        sizes = np.linalg.norm(X, axis=0)
        X = V.T @ X[:, sizes > 0] / sizes[sizes > 0]
        if len(X) > X.shape[1] or np.linalg.norm(X, -2) <= tolerance:
            return False
        self.V = V
        return True

    def outside(self, M: Array) -> Array:
        """Return the part of ``M`` that is orthogonal to the subspace."""
        return M - self.V @ (self.V.T @ M)

    def leak(self) -> float:
        """Return the share of the newest answer that lies outside the subspace."""
        y = self.Y[:, -1]
        return float(np.linalg.norm(self.outside(y)) / (np.linalg.norm(y) or 1.0))

    def lift(self, M: Array) -> Array:
        """Turn coordinates in the frame into deviations of the plant's state."""
        return self._frame[: len(M)].T @ M

    def infer(self, route: str, excitation: Excitation) -> Finding:
        """Algorithm 1: project the data, infer a gain over the subspace, and lift it."""
        if not self.dimension:
            return Finding(False, "No input has moved the state.")
        X, Y = self.V.T @ self.X, self.V.T @ self.Y
        cost = self._cost(excitation)
        finding = find_gain(X, self.U, Y, self.session.dt, route=route, cost=cost, precision=EPS)
        if finding.K is None or finding.poles is None:
            return finding
        excitation.follow(finding.poles)
        K = self.lift(self.V @ finding.K.T).T * self.session.weights
        return dataclasses.replace(finding, K=K)

    def subspace(self) -> Subspace:
        """Return the projected data, for a design to keep."""
        return Subspace(self.lift(self.V), self.V.T @ self.X, self.U, self.V.T @ self.Y)

    def _cost(self, excitation: Excitation) -> Array:
        """Return the objective that the paper leaves open, as `find_gain` takes it.

        Beside the state and the input, it charges for what makes the projected data a false guide:
        motion that leaves the subspace, and samples combined with large coefficients that cancel,
        which magnify rounding and curvature.
        """
        inputs = excitation.step * excitation.reach[:, None] * self.U
        if self.session.dt:
            inputs = INPUT_WEIGHT * inputs
            answer, leak = self.Y, LEAK_WEIGHT * self.outside(self.Y - self.X)
        else:
            # What leaves the subspace is mostly fast, and so acts for a short time only. With so
            # little charged for it, the input needs no extra weight to keep the gain mild.
            change = (excitation.fastest or excitation.step) * self.Y
            answer, leak = self.X + change, self.outside(change)
        noise = NOISE_WEIGHT * np.diag(np.linalg.norm(answer, axis=0))
        return np.vstack([self.X, inputs, leak, noise])

    def _coordinates(self, x: Array) -> Array:
        """Return ``x`` in the frame, which grows to hold it."""
        weights, used = self.session.weights, len(self.V)
        frame = self._frame[:used]
        rest, coordinates = orthogonalise(x, frame, weights)
        size = weighted_norm(weights, rest)
        if size <= 1e-14 * np.linalg.norm(coordinates):
            return coordinates
        if used == len(self._frame):
            self._frame = np.vstack([frame, np.empty_like(frame[: used // 2])])
        self._frame[used] = rest / size
        self.X, self.Y, self.V = (np.pad(M, ((0, 1), (0, 0))) for M in (self.X, self.Y, self.V))
        return np.append(coordinates, size)
