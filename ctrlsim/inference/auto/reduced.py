"""What is known of the plant: ``B``, and ``A`` on a subspace that grows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ctrlsim._checks import Array
from ctrlsim.inference.auto import tuning
from ctrlsim.inference.check.checker import Checker
from ctrlsim.inference.check.known import Known
from ctrlsim.inference.check.probe import Probe, rms
from ctrlsim.inference.findings import Subspace
from ctrlsim.inference.protocol.session import Asking
from ctrlsim.numerics.vectors import orthogonalise


@dataclass(frozen=True)
class Projection:
    """The plant on the subspace ``V`` and on its frontier ``F``, where the answers leave it.

    ``A V = V H + F leak`` and ``B inputs = V G + F spill``. The columns of ``inputs`` are the
    combinations of inputs that give orthonormal answers; those that do nothing are left out.
    ``effects`` has the length of each column of ``B``.
    """

    V: Array
    F: Array
    H: Array
    leak: Array
    G: Array
    spill: Array
    inputs: Array
    effects: Array


class Reduced:
    """``B`` and ``A V`` for an orthonormal ``V``, in the probe's coordinates."""

    def __init__(self, probe: Probe, known: Known | None = None) -> None:
        self._known = known or Known(probe)
        self.probe, self._scale, self._active = probe, probe.scale, probe.active
        self.V = self.AV = np.empty((probe.size, 0))
        self.B = np.zeros((probe.size, probe.session.u_ss.size))
        self.input_errors = np.zeros(self.B.shape[1])
        """The size of each column's error."""
        self.caveat, self._step = "", probe.step
        self._inherited = 0.0
        """The error of answers that were pieced together from others."""
        self._reached: list[Array] = []
        """The first answers to the inputs, in the plant's units."""

    @classmethod
    def whole(cls, checker: Checker, J: Array) -> Reduced:
        """Return the model of a plant whose Jacobian ``[A B]`` is known."""
        model = cls(checker.probe, checker.known)
        model.V, model.AV, model.B = np.eye(len(J)), J[:, : len(J)], J[:, len(J) :]
        return model

    @property
    def k(self) -> int:
        """The dimension of the subspace."""
        return self.V.shape[1]

    @property
    def error(self) -> float:
        """The error of an answer for a unit vector: as measured, or else as rounding implies."""
        probe = self.probe
        measured = 0.0 if math.isnan(probe.error) else probe.error
        fresh = max(measured, probe.rounding / probe.step, probe.precision * self._largest)
        return max(fresh, self._inherited)

    @property
    def complete(self) -> bool:
        """Whether every input was tried, and none may have an effect that noise hides."""
        return not self.caveat and not self.input_errors[~self.B.any(axis=0)].any()

    @property
    def outdated(self) -> bool:
        """Whether the check has since found that the step of these answers was far off."""
        return not 1 / tuning.OUTDATED_STEP < self.probe.step / self._step < tuning.OUTDATED_STEP

    @property
    def _largest(self) -> float:
        return float(np.linalg.norm(self.AV, axis=0).max(initial=0.0))

    def learn_inputs(self) -> Asking[None]:
        """Find ``B``."""
        probe, remaining, p = self.probe, self.probe.session.remaining, self.B.shape[1]
        # With few queries, some inputs are left unused so that the rest can be explored.
        kept = max(1, remaining * tuning.EXPLORING_SHARE // 1)
        count = int(min(p, max(1, remaining - kept)))
        if count < p:
            self.caveat = f"The budget let only the first {count} of {p} inputs be used."
        self.B, self.input_errors = yield from self._known.inputs(count)
        self.drop_idle_inputs()
        self._step = probe.step
        self._reached = [self._scale * column for column in self.B.T if column.any()]

    def drop_idle_inputs(self) -> None:
        """Clear the columns of ``B`` that are lost in their error."""
        self.B[:, np.linalg.norm(self.B, axis=0) <= tuning.IDLE_INPUT * self.input_errors] = 0.0

    def explore(self, direction: Array) -> Asking[Array | None]:
        """Query a new direction. Return its answer, or None if it was not new."""
        rest, _ = orthogonalise(direction, self.V.T)
        if not np.linalg.norm(rest) > tuning.ROUNDING * np.linalg.norm(direction):
            return None
        still = np.zeros(self.B.shape[1])
        v, answer = yield from self._known.apply(rest / np.linalg.norm(rest), still)
        self.V, self.AV = np.column_stack([self.V, v]), np.column_stack([self.AV, answer])
        if len(self._reached) == np.count_nonzero(self.B.any(axis=0)) + self.k - 1 and self.k <= 12:
            self._reached.append(self._scale * answer)
        return answer

    def absorb(self, X: Array, AX: Array) -> None:
        """Take in orthonormal directions whose answers are known, where they are new enough."""
        shares = self.V.T @ X
        rest, answers = X - self.V @ shares, AX - self.AV @ shares
        # What is nearly known already would only magnify the answers' errors.
        V, AV = _orthonormal(rest, answers, tuning.NEW_SHARE)
        self._inherited = self.error / np.linalg.norm(V.T @ rest, axis=1).min(initial=1.0)
        self.V, self.AV = np.hstack([self.V, V]), np.hstack([self.AV, AV])

    def forget(self) -> None:
        """Empty the subspace."""
        self.V, self.AV, self._inherited = self.V[:, :0], self.AV[:, :0], 0.0

    def follow(self) -> bool:
        """Go over to the probe's present scales. Return False if its active states are others."""
        probe = self.probe
        if probe.active.size != self._active.size:
            return False
        if probe.scale is not self._scale:
            ratio = (self._scale / probe.scale)[:, None]
            self.B, self._scale = ratio * self.B, probe.scale
            self.input_errors *= rms(ratio) if probe.rounding else 0.0
            self.V, self.AV = self._rebased(ratio, max(1e-6, 1e3 * probe.rounding / probe.step))
        return True

    def balance(self) -> None:
        """Quieten the states that dominate the answers, if ``A`` then amplifies far less.

        Badly matched units show as a norm far above the eigenvalues. A plant in good units keeps
        its own inner product, which is usually the physical one.
        """
        if not self.k or self.k > tuning.MOST_BALANCED:
            return
        norm = _norm(self.AV)
        radius = np.abs(np.linalg.eigvals(self.V.T @ self.AV)).max()
        if norm <= tuning.AMPLIFICATION * (1.0 if self.probe.session.dt else radius):
            return
        sizes = _row_sizes(np.hstack([self.B, self.AV]))
        shapes = [np.maximum(sizes, 10.0**-digits) for digits in tuning.BALANCING_DIGITS]
        norms = [_norm(self._rebased(1 / shape[:, None], 0.0)[1]) for shape in shapes]
        if min(norms) < norm / tuning.AMPLIFICATION:
            mildest = next(s for s, n in zip(shapes, norms, strict=True) if n <= 2 * min(norms))
            self.probe.rescale(self._scale * mildest)
            self.follow()

    def magnify(self, mode: Array) -> bool:
        """Size each state by its answer to the inputs, if a mode lies in states of tiny units."""
        if not self._reached:
            return False
        sizes = _row_sizes(np.column_stack(self._reached) / self._scale[:, None])
        self._reached = []
        relative = self.input_errors.max() / np.linalg.norm(self.B, axis=0).max()
        audible = sizes > max(1e-13, tuning.SURE * relative)
        if np.linalg.norm(mode[audible & (sizes < 1e-3)]) < 0.5:
            return False
        self.probe.rescale(self._scale * np.where(audible, sizes, 1.0))
        return self.follow()

    def project(self) -> Projection:
        """Return the plant's matrices on the subspace and its frontier."""
        lengths = np.linalg.norm(self.B, axis=0)
        live = np.flatnonzero(lengths)
        least = max(
            1e-9, tuning.CLEAR * np.max(self.input_errors[live] / lengths[live], initial=0.0)
        )
        units = np.eye(len(lengths))[:, live] / lengths[live]
        B, inputs = _orthonormal(self.B @ units, units, min(least, 0.1))
        size = self._largest or 1.0
        answers = np.hstack([self.AV / size, B])
        inside = self.V.T @ answers
        rest = answers - self.V @ inside
        Q, R = scipy.linalg.qr(rest, mode="economic", check_finite=False)
        # Rounding must not stir a state that the inputs have never moved.
        Q[~rest.any(axis=1)] = 0.0
        left, strengths, right = np.linalg.svd(R, full_matrices=False)
        real = strengths > max(1e-13, min(1e-3, self.error / size))
        F, outside = Q @ left[:, real], strengths[real, None] * right[real]
        k = self.k
        H, leak = size * inside[:, :k], size * outside[:, :k]
        return Projection(self.V, F, H, leak, inside[:, k:], outside[:, k:], inputs, lengths)

    def subspace(self) -> Subspace:
        """Return the data as a design keeps them, in the plant's own weights."""
        session = self.probe.session
        root = (np.sqrt(session.weights[self._active]) * self._scale)[:, None]
        basis = np.linalg.qr(root * self.V)[0] if self.k else self.V
        V = np.zeros((session.x_ss.size, self.k))
        V[self._active] = np.divide(basis, root, np.zeros_like(basis), where=root > 0)
        V[self._active] *= self._scale[:, None]
        X, Y = basis.T @ (root * self.V), basis.T @ (root * self.AV)
        return Subspace(V, X, np.zeros((self.B.shape[1], self.k)), Y)

    def _rebased(self, ratio: Array, least: float) -> tuple[Array, Array]:
        lengths = np.linalg.norm(ratio * self.V, axis=0)
        return _orthonormal(ratio * self.V / lengths, ratio * self.AV / lengths, min(least, 0.1))


def _orthonormal(X: Array, Y: Array, least: float) -> tuple[Array, Array]:
    """Return ``X T`` and ``Y T``, the first orthonormal, without X's directions below ``least``."""
    if not X.shape[1]:
        return X, Y
    left, strengths, right = np.linalg.svd(X, full_matrices=False)
    keep = strengths > least
    return left[:, keep] * X.any(axis=1, keepdims=True), Y @ (right[keep].T / strengths[keep])


def _row_sizes(answers: Array) -> Array:
    """Return each state's typical share of the answers, with 1 for the largest."""
    lengths = np.linalg.norm(answers, axis=0)
    sizes = np.linalg.norm(answers[:, lengths > 0] / lengths[lengths > 0], axis=1)
    return sizes / sizes.max()


def _norm(tall: Array) -> float:
    return math.sqrt(np.linalg.eigvalsh(tall.T @ tall).max(initial=0.0))
