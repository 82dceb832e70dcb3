"""Subspaces grown from a random probe, with the closed loop's answers on them."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
import scipy.linalg

from ctrlsim._checks import Array
from ctrlsim.inference.check import thresholds as limits
from ctrlsim.inference.check.certificate import Bound
from ctrlsim.inference.check.known import Known
from ctrlsim.inference.check.probe import step_length
from ctrlsim.inference.protocol.session import Asking
from ctrlsim.numerics.stability import Region
from ctrlsim.numerics.vectors import orthogonalise


class Arnoldi:
    """The Krylov space of the closed loop ``M = A − B K``, at one query a dimension.

    With the adjoint it is that of ``Mᵀ``, which has the same eigenvalues. A controller's own states
    follow the plant's in each vector. The orthonormal rows of ``aside`` span modes that are left
    out: the loop on their complement has all its other eigenvalues.
    """

    most = limits.MOST_VECTORS

    def __init__(
        self, known: Known, K: Array | None, aside: Array | None = None, start: Array | None = None
    ) -> None:
        probe = self.probe = known.probe
        self.known, self.K, self.k = known, probe.gain(K), 0
        width = self.K.shape[1]
        self.aside = np.empty((0, width)) if aside is None else aside
        self.size = width - len(self.aside)
        self.capacity = min(self.size, self.most, max(50, int(limits.MOST_BYTES / 8 / width)))
        self.V = np.empty((self.capacity + 1, width))
        self._H = np.zeros((self.capacity + 1, self.capacity))
        start = self._beside(
            probe.session.rng.standard_normal((width,)) if start is None else start
        )
        self.beta = float(np.linalg.norm(start))
        self.V[0] = start / self.beta
        self.input_answers: list[Array] = []
        """With the adjoint: ``Bᵀ v`` for each row ``v`` of ``V``."""
        self.closed = False
        """Whether the space is invariant, so that it cannot grow."""

    def grow(self, steps: int, hint: Bound | None) -> Asking[None]:
        """Add up to ``steps`` dimensions."""
        for k in range(self.k, min(self.k + steps, self.capacity)):
            answer = yield from self._answer(k)
            rest, self._H[: k + 1, k] = orthogonalise(answer, self.V[: k + 1])
            leak = float(np.linalg.norm(rest))
            self.closed = k + 1 == self.size or leak <= 1e-15 * np.linalg.norm(answer)
            self._H[k + 1, k], self.V[k + 1], self.k = leak, rest / (leak or 1.0), k + 1
            if self.closed:
                return

    def relation(self) -> tuple[Array, Array]:
        """Return ``H`` and ``R`` of ``M V = V H + F R``."""
        return self._H[: self.k, : self.k], self._H[self.k : self.k + 1, : self.k]

    def combine(self, g: Array) -> tuple[Array, Array]:
        """Return ``V g`` and ``M V g``; ``g`` is a vector, or has one in each row."""
        k = self.k
        return g @ self.V[:k], (g @ self._H[: k + 1, :k].T) @ self.V[: k + 1]

    def span(self, mode: Array) -> Array:
        """Return orthonormal rows that span a real mode, or a complex one and its conjugate."""
        parts = self.combine(np.array([mode.real, mode.imag]))[0]
        return scipy.linalg.orth(parts.T, limits.TRACE).T

    def slow_modes(self, region: Region, count: int) -> tuple[Array, Array]:
        """Return an orthonormal ``X`` for about ``count`` least stable modes, and ``M X``."""
        H, _ = self.relation()
        excess = np.sort(region.excess(np.linalg.eigvals(H)))[::-1]
        basis, kept = np.eye(self.k), self.k
        if self.k > count:
            cut = (excess[count - 1] + excess[count]) / 2 - 1e-12
            with suppress(np.linalg.LinAlgError):
                _, basis, kept = scipy.linalg.schur(
                    H, sort=lambda real, imag: region.excess(np.array(real + 1j * imag)) > cut
                )
        X, MX = self.combine(basis[:, :kept].T)
        return X.T, MX.T

    def open_loop(self, B: Array, X: Array, AX: Array) -> Array:
        """Return the eigenvalues of ``A`` on this space and on the columns of ``X`` together."""
        H, _ = self.relation()
        V, MV = self.combine(np.eye(self.k))
        inputs = self.K @ V.T
        shares = V @ X
        left, strengths, right = np.linalg.svd(X - V.T @ shares, full_matrices=False)
        new, turn = (
            left[:, strengths > 1e-2],
            right[strengths > 1e-2].T / strengths[strengths > 1e-2],
        )
        Anew = (AX - MV.T @ shares - B @ (inputs @ shares)) @ turn
        lower = (MV @ new).T + (new.T @ B) @ inputs
        return np.linalg.eigvals(
            np.block([[H + (V @ B) @ inputs, V @ Anew], [lower, new.T @ Anew]])
        )

    def measure_error(self, direction: Array) -> Asking[float]:
        """Return an answer's error, by testing that new answers are sums of the old ones."""
        probe, rng = self.probe, self.probe.session.rng
        if probe.options.adjoint:
            # For a normal g, Vᵀ (M g) − (Mᵀ V)ᵀ g has entries as large as each answer's error.
            tests = rng.standard_normal((4, self.size))
            answers = yield from self._fresh([(g, 1.0) for g in tests])
            V, H = self.V[: self.k + 1], self._H[: self.k + 1, : self.k]
            misses = np.array([V[:-1] @ y - (V @ g) @ H for g, y in answers])
            along = misses @ direction / np.linalg.norm(direction)
            return 2 * max(np.sqrt(np.mean(misses**2)), np.sqrt(np.mean(np.abs(along) ** 2)))
        parts = np.array([rng.standard_normal(self.k), real_direction(direction)])
        parts /= np.linalg.norm(parts, axis=1, keepdims=True)
        mixture = parts[0] + math.copysign(1.0, parts[0] @ parts[1]) * parts[1]
        v, expected = self.combine(mixture / np.linalg.norm(mixture))
        # Other lengths than before. In few dimensions both sides too, or a kink could pass.
        factors = (1.1, -0.85) if self.k < 10 else (1.1,)
        answers = yield from self._fresh([(v, factor) for factor in factors])
        return float(np.linalg.norm([y for _, y in answers] - expected, axis=1).max())

    def _answer(self, k: int) -> Asking[Array]:
        probe, v, n = self.probe, self.V[k], self.probe.size
        if probe.options.adjoint:
            Aw, Bw = yield from probe.transposed(v[:n])
            self.input_answers.append(Bw)
            return np.r_[Aw, 0 * v[n:]] - self.K.T @ np.r_[Bw, v[n:]]
        # A random side keeps the errors of different answers from adding up.
        side = probe.session.rng.choice([-1.0, 1.0])
        u, z = np.split(-self.K @ v, [probe.session.u_ss.size])
        v[:n], answer = yield from self.known.apply(v[:n], u, side)
        return self._beside(np.r_[answer, z])

    def _fresh(self, points: list[tuple[Array, float]]) -> Asking[list[tuple[Array, Array]]]:
        """Return vectors with the loop's answers, from new queries at these shares of the step."""
        n, p = self.probe.size, self.probe.session.u_ss.size
        asked = [(v[:n], -self.K[:p] @ v, factor) for v, factor in points]
        answers = yield from self.probe.apply_each(asked)
        return [
            (np.r_[x, v[n:]], self._beside(np.r_[y, -self.K[p:] @ v]))
            for (v, _), (x, y) in zip(points, answers, strict=True)
        ]

    def _beside(self, v: Array) -> Array:
        return orthogonalise(v, self.aside)[0] if len(self.aside) else v


class Rational(Arnoldi):
    """A space for a stiff continuous plant, whose directions come from its implicit steps.

    The steps only propose directions. What is known of ``M`` still comes from queries alone.
    """

    most = 600

    def __init__(self, known: Known, K: Array | None, aside: Array | None = None) -> None:
        super().__init__(known, K, aside)
        self.W = np.empty_like(self.V)
        self._turn = np.eye(0)
        self._duration = 0.0
        self._input_steps: dict[float, Array] = {}

    def grow(self, steps: int, hint: Bound | None) -> Asking[None]:
        """Add up to ``steps`` dimensions, aimed at the largest residual."""
        if self.k:
            c = (
                np.eye(self.k)[-1]
                if hint is None
                else real_direction(hint.coefficients) @ self._turn.T
            )
            rest, _ = orthogonalise(c @ self.W[: self.k], self.V[: self.k])
            if hint is not None and hint.residual == math.inf:
                # For a mode outside, a step of the mode is more exact than one of its residual.
                rest = c @ self.V[: self.k]
            rates = np.abs(np.linalg.eigvals(self._H[: self.k, : self.k]))
            rate = max(abs(hint.peak) if hint else 0.0, rates.min(), 1e-12 * rates.max())
            self._duration = step_length(1 / (rate or 1.0))
        for k in range(self.k, min(self.k + steps, self.capacity)):
            if k:
                smoothed = yield from self._smooth(rest)
                rest, _ = orthogonalise(smoothed, self.V[:k])
                if not rest.any():
                    self.closed = True
                    return
                self.V[k] = rest = rest / np.linalg.norm(rest)
            self.W[k] = yield from self._answer(k)
            self._H[: k + 1, k] = self.V[: k + 1] @ self.W[k]
            self._H[k, :k] = self.W[:k] @ self.V[k]
            self.k, self.closed = k + 1, k + 1 == self.size
            if not k:
                return

    def relation(self) -> tuple[Array, Array]:
        """Return ``H`` and ``R``, in a turned basis in which ``H`` is upper Hessenberg."""
        k = self.k
        leak = self.W[:k] - self._H[:k, :k].T @ self.V[:k]
        H, self._turn = scipy.linalg.hessenberg(self._H[:k, :k], calc_q=True)
        return H, np.linalg.qr(leak.T, mode="r") @ self._turn

    def combine(self, g: Array) -> tuple[Array, Array]:
        """Return ``V g`` and ``M V g``, for coefficients in the basis of the last `relation`."""
        g = g @ self._turn.T
        return g @ self.V[: self.k], g @ self.W[: self.k]

    def _smooth(self, v: Array) -> Asking[Array]:
        """Return ``(I − h M)⁻¹ v`` from steps of the open loop, by Woodbury's identity."""
        probe, K, h = self.probe, self.K, self._duration
        n, p = probe.size, probe.session.u_ss.size
        sizes = np.linalg.norm(K[:p], axis=1)
        if h not in self._input_steps:
            G = np.zeros(K.T.shape)
            G[n:, p:] = h * np.eye(len(K) - p)
            for j in np.flatnonzero(sizes):
                push = np.eye(p)[j] * sizes
                G[:n, j] = (yield from probe.smooth(0 * v[:n], push, h)) / sizes[j]
            self._input_steps[h] = G
        G, y = self._input_steps[h], np.r_[(yield from probe.smooth(v[:n], None, h)), v[n:]]
        return y - G @ np.linalg.lstsq(np.eye(len(K)) + K @ G, K @ y)[0]


def real_direction(vector: Array) -> Array:
    """Return the real vector that is closest to a multiple of a complex one."""
    return (vector * np.exp(-0.5j * np.angle(vector @ vector))).real
