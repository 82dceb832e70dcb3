"""LQR for large sparse and descriptor models, by Kleinman's Newton iteration on the gain alone."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from ctrlsim._checks import Array
from ctrlsim.analysis.linear.linear_model import Linearization
from ctrlsim.analysis.lq.adi import ImpulseResponse, NotConverged, Shifts, principal_directions
from ctrlsim.analysis.lq.cost import Cost
from ctrlsim.analysis.lq.optimum import optimal_gain, require_stabilisable
from ctrlsim.analysis.lq.problem import Loop, Regulator
from ctrlsim.analysis.spectrum.balancing import balanced
from ctrlsim.analysis.spectrum.pencil import Pencil
from ctrlsim.analysis.spectrum.search import polish, search
from ctrlsim.errors import InputError
from ctrlsim.numerics.neutral import NEUTRAL, neutral_modes
from ctrlsim.numerics.stability import growth

_GUESS = 120  # the most states of the projected model

_TOLERANCE = 1e-5  # of the impulse response; costs are exact to about its square


class SparseProblem:
    """The problem for a sparse model. It forms nothing larger than (states, some hundreds)."""

    def __init__(self, model: Linearization, cost: Cost) -> None:
        self._open = pencil = Pencil.of(model)
        self._F, self._B = np.zeros(pencil.B.shape), pencil.B
        if pencil.mass is None and pencil.discrete:
            raise InputError("A large discrete-time model needs an invertible E.")
        if pencil.mass is None:
            # The algebraic states follow the input at once. In x − F u, nothing does.
            far = 1e6 * pencil.reach
            factors = pencil.factor(far)
            self._F = -factors.solve(self._B)
            self._F[pencil.live & (not pencil.live.all())] = 0
            self._B = self._B + pencil.A @ self._F
            cost = cost.with_feedthrough(self._F)
            for _ in range(2):  # move the cross weight onto the differential states
                cost = replace(cost, N=-far * (pencil.E.T @ factors.solve(cost.N, transposed=True)))
        self._cost, self._neutral = cost, 0
        self._shifts = Shifts(pencil)

    def impulses(self) -> Array:
        """Return the state just after a unit impulse on each input, as columns."""
        pencil = self._open
        if pencil.mass is not None:
            return pencil.mass.solve(self._B)
        far = 1e3 * pencil.reach
        return -far * pencil.factor(far).solve(self._B)

    def optimum(self) -> Regulator:
        """Improve a stabilising gain until it stops changing."""
        K = self._first_gain()
        try:
            return self._iterate(self._guess(K), 1e-3)
        except (NotConverged, InputError):
            # The shortcuts may lose stability. Exact steps from a stabilising gain cannot.
            return self._iterate(K, _TOLERANCE)

    def loop(self, K: Array) -> Loop:
        """Evaluate a gain that stabilises."""
        direct = np.linalg.inv(np.eye(len(K)) + K @ self._F)
        K = direct @ K
        response = ImpulseResponse(self._closed(K), self._shifts, 10 * _TOLERANCE)
        transfer = response.transfer(K)
        cost = float(np.trace(self._costs(K, response)))
        return Loop(cost, lambda s: direct - transfer(s) @ direct, response.frequencies())

    def _guess(self, K: Array) -> Array:
        """Return the optimal gain of a small projected model, which saves Newton's slow start."""
        pencil, cost = self._open, self._cost
        terms = ImpulseResponse(self._closed(K), self._shifts, 1e-2).terms
        if not terms:
            return K
        V = principal_directions(np.hstack(terms), pencil.live)[:, :_GUESS]
        reader = V.T * pencil.live
        # One solve turns the descriptor system into an ordinary one, whatever its constraints.
        if pencil.mass is not None:
            small = reader @ pencil.mass.solve(np.hstack([pencil.A @ V, self._B]))
        else:
            shift = 1e-2 * pencil.reach
            solved = reader @ pencil.factor(shift).solve(np.hstack([pencil.E @ V, self._B]))
            small = la.lstsq(solved[:, : len(reader)], np.eye(len(reader)))[0]
            small = np.hstack([small + shift * np.eye(len(small)), small @ solved[:, len(small) :]])
        A, B = np.hsplit(small, [len(small)])
        Q, N = V.T @ cost.on_states(V), V.T @ cost.N
        return K + (optimal_gain(A, B, Q, cost.R, N, pencil.discrete)[0] - K @ V) @ reader

    def _iterate(self, K: Array, tolerance: float) -> Regulator:
        """Take Newton's steps, the first of them only to ``tolerance``.

        If ``X`` is the cost of the gain ``K``, and the next gain is ``K + Δ``, then the Riccati
        equation's residual at ``X`` is exactly ``−Δᵀ R Δ``.
        """
        for count in range(80):
            response = ImpulseResponse(self._closed(K), self._shifts, tolerance)
            better, R = self._improve(K, response)
            root = la.cholesky(R)
            residual = (la.norm(root @ (better - K), 2) / (la.norm(root @ better, 2) or 1)) ** 2
            # The gain is a step ahead of the residual. Where steps are dear, that has to do.
            enough = 1e-4 if self._shifts.load() > 0.5 or count > 10 else 1e-8
            if tolerance == _TOLERANCE and residual < enough:
                cost = float(np.trace(self._costs(K, response)))
                return Regulator(
                    better,
                    cost,
                    "newton-adi",
                    residual + response.remainder**2,
                    neutral=self._neutral,
                )
            K, tolerance = better, _TOLERANCE
        raise NotConverged(
            "The Riccati iteration does not converge. Perhaps a mode on the edge of stability has "
            "no weight in Q: give its states a positive weight."
        )

    def _closed(self, K: Array) -> Pencil:
        return Pencil(self._open.A, self._B, K, self._open.E, self._open.discrete)

    def _costs(self, K: Array, response: ImpulseResponse) -> Array:
        """Return the cost as a quadratic form in the sizes of the impulses."""
        terms = (Z.T @ self._cost.in_closed_loop(K, Z) for Z in response.terms)
        return sum(terms, np.zeros((len(K), len(K))))

    def _improve(self, K: Array, response: ImpulseResponse) -> tuple[Array, Array]:
        """Return the gain that is best against the cost-to-go of ``K``, and its input weight."""
        Y, R = response.costate(lambda Z: self._cost.in_closed_loop(K, Z)), self._cost.R
        if self._open.discrete:
            undo_bilinear = self._closed(K).closed(self._open.factor(-1.0), transposed=True)
            Y, R = math.sqrt(2) * self._open.A.T @ undo_bilinear(Y), R + self._costs(K, response)
        return la.solve(R, (Y + self._cost.N).T), R

    def _idle_modes(self, A: Array, B: Array, gap: float) -> Array:
        """Return a basis of a small system's states, without its neutral modes out of reach."""
        # A stand-in for the rest of the plant gives the test a size to measure these modes by.
        other = float(self._open.discrete) - min(float(gap), 1.0)
        wider, inputs = la.block_diag(A, other), np.vstack([B, np.ones(B.shape[1])])
        left = neutral_modes(wider, inputs, discrete=self._open.discrete).left[:-1]
        return la.null_space(left.T) if left.size else np.eye(len(A))

    def _first_gain(self) -> Array:
        """Return a gain that moves only the modes that are not stable, just enough."""
        left = self._open.transposed()
        even, units = balanced(left)
        found = search(even, 0)
        if not found.decided:
            raise NotConverged(
                "Too many eigenvalues lie near the edge of stability to find the unstable ones, "
                "which LQR for a large model starts from."
            )
        if not found.values.size:
            return np.zeros(self._B.T.shape)
        offsets = np.maximum(1e-4 * found.gaps, -1e-2 * found.level)
        bases = [polish(even, *near, 64)[1] for near in zip(found.values, offsets, strict=True)]
        Y = la.orth(np.hstack([part(b) for b in bases for part in (np.real, np.imag)]), 1e-8)
        Y = units[:, None] * Y
        # The modes' amplitudes are (reader @ x), and obey a small system of their own.
        reader, triangle = la.qr(left.E @ Y, mode="economic")
        Y = la.solve_triangular(triangle, Y.T, trans="T").T
        A, B = (left.A @ Y).T @ reader, Y.T @ self._B
        sizes = la.norm(Y, 2) * la.norm(self._B, axis=0)
        # Neutral modes that no input reaches are left where they are.
        edge = (
            np.abs(growth(la.eigvals(A), left.discrete))
            < math.sqrt(NEUTRAL) * abs(found.gaps).max()
        )
        if edge.any():
            idle = self._idle_modes(A, B / np.where(sizes > 0, sizes, 1), found.gaps.max())
            A, B, reader = idle.T @ A @ idle, idle.T @ B, reader @ idle
            self._neutral = len(edge) - len(A)
            if not len(A):
                return np.zeros(self._B.T.shape)
        require_stabilisable(A, B / np.where(sizes > 0, sizes, 1), left.discrete, 1e-12)
        identity = np.eye(len(A))
        A = A * (1 - found.level) if left.discrete else A - found.level * identity
        K, _ = optimal_gain(A, B, 0 * identity, self._cost.R, 0 * B, left.discrete)
        return K @ reader.T
