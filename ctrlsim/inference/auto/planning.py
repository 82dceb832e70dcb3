"""From a projection of the plant to a gain, and to the direction most worth a query."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlsim._checks import Array, Matrix, as_weight, dense
from ctrlsim.errors import InputError
from ctrlsim.inference.auto.reduced import Projection
from ctrlsim.inference.check.certificate import Mode, mode
from ctrlsim.inference.check.probe import Probe
from ctrlsim.inference.check.subspaces import real_direction
from ctrlsim.numerics.riccati import solve_lyapunov, solve_riccati
from ctrlsim.numerics.stability import Region
from ctrlsim.numerics.vectors import irregular

FRONTIER_DECAY = 0.2
"""What leaks to the frontier is taken to fade at this share of the fastest rate seen."""
FRONTIER_COST = 30.0
"""How much dearer a state on the frontier is than one whose future is known."""


@dataclass(frozen=True)
class Plan:
    """A gain, and what it leaves unknown.

    Attributes
    ----------
    K : ndarray or None
        In the probe's coordinates. None if the projection cannot be stabilised.
    directions : ndarray
        Columns along which the closed loop leaves the subspace, the strongest first.
    leak : float
        How much of the closed loop's motion is on the frontier, beside that within the subspace.
    rate : float
        The rate of the slow modes, which are the ones to learn.
    """

    K: Array | None
    directions: Array
    leak: float
    rate: float


@dataclass(frozen=True)
class Cost:
    """The user's weights: ``Q`` as a diagonal or a matrix, and ``R`` as a matrix."""

    Q: Matrix
    R: Array

    @classmethod
    def checked(cls, Q: Any, R: Any, states: int, inputs: int) -> Cost:
        """Check the weights as users give them; None is the identity."""
        Q = as_weight(Q, "Q", np.ones(states, bool))
        R = as_weight(R, "R", np.ones(inputs, bool), definite=True)
        return cls(Q, np.diag(R) if R.ndim == 1 else dense(R))

    def projected(self, probe: Probe, basis: Array) -> Array:
        """Return ``Q`` on a basis in the probe's coordinates."""
        states = np.column_stack([probe.embed(column) for column in basis.T])
        Q = states.T @ (self.Q[:, None] * states if self.Q.ndim == 1 else self.Q @ states)
        spectrum = np.linalg.eigvalsh(Q)
        if spectrum[0] < -1e-9 * abs(spectrum[-1]):
            raise InputError(
                "Q must be positive semidefinite, but some states have a negative cost."
            )
        return Q


def plan(model: Projection, region: Region, probe: Probe, cost: Cost | None) -> Plan:
    """Design by LQR on the subspace and its frontier, where the unknown dynamics are a dear lag."""
    k, f = model.H.shape[0], model.F.shape[1]
    rest = 1.0 if region.dt else 0.0
    fast, slow = _rates(model, region)
    lag = rest - FRONTIER_DECAY * fast
    lag = lag * region.edge if region.dt else lag + region.edge
    A = np.block([[model.H, np.zeros((k, f))], [model.leak, lag * np.eye(f)]])
    B, basis = np.vstack([model.G, model.spill]), np.hstack([model.V, model.F])
    Q, R = np.diag(np.r_[np.ones(k), np.full(f, FRONTIER_COST)]), np.eye(B.shape[1]) / slow**2
    if cost is not None:
        known = cost.projected(probe, basis)
        R = model.inputs.T @ cost.R @ model.inputs
        size = np.linalg.norm(known, 2) or 1e-6 * np.linalg.norm(R, 2) * slow**2
        # A trace of weight on every state keeps a mode that Q does not see from being ignored.
        Q = known + size * np.diag(np.r_[np.full(k, 1e-9), np.full(f, FRONTIER_COST)])
    try:
        K, gramian = _regulate(*_shifted(A, B, region, fast), Q, R, k, bool(region.dt))
    except (np.linalg.LinAlgError, ValueError):
        return Plan(
            None, _widest(model.F, np.hstack([model.leak / fast, model.spill])), math.inf, slow
        )
    strengths, turns = np.linalg.eigh(gramian[k:, k:])
    strong = np.flatnonzero(strengths >= 1e-2 * strengths.max(initial=0.0))[::-1]
    leak = math.sqrt(abs(strengths.sum()) / np.trace(gramian[:k, :k]))
    return Plan(model.inputs @ K @ basis.T, model.F @ turns[:, strong], leak, slow)


def modal_gain(A: Array, B: Array, region: Region, rate: float) -> Array | None:
    """Return a gain for a small exact model that acts at about ``rate``; None if there is none."""
    R = np.eye(B.shape[1]) * (np.linalg.norm(B, 2) / rate) ** 2
    try:
        return _regulate(*_shifted(A, B, region, rate), np.eye(len(A)), R, len(A), bool(region.dt))[
            0
        ]
    except (np.linalg.LinAlgError, ValueError):
        return None


@dataclass(frozen=True)
class Unreached:
    """A mode outside the region on which the inputs have shown no sure effect.

    ``reach`` bounds their effect on it. If that is ``negligible``, no gain can move the mode; if
    not, a query along ``direction`` will tell more.
    """

    mode: Mode
    reach: float
    negligible: bool
    direction: Array


def unreached(model: Projection, region: Region, error: float) -> Unreached | None:
    """Return the well-known mode that the inputs reach least, if that is in doubt.

    For a unit left eigenvector ``w`` of ``A``, ``wᴴ B = wᴴ (B − (λ − A) V c)`` for any ``c``. So
    ``‖wᴴ B‖`` is at most what the subspace shows of it, plus what leaks on the way.
    """
    H, found = model.H, []
    eigenvalues = np.linalg.eigvals(H)
    size = float(np.abs(H).max()) or 1.0
    margins = np.minimum(10 * error, 1e-6 * np.abs(eigenvalues) + 1e-12 * size)
    outside = eigenvalues[(region.excess(eigenvalues) > -margins) & (eigenvalues.imag >= 0)]
    for value in outside[:20]:
        known = mode(H, model.leak, value)
        if known.residual > max(1e-2 * float(region.excess(value)), 1e-9 * size, 10 * error):
            continue
        left, strengths, right = np.linalg.svd(value * np.eye(len(H)) - H)
        # Small singular values also come from stiffness; only repeated eigenvalues add vectors.
        close = 1e-6 * abs(value) + 1e-14 * size
        repeats = np.count_nonzero(np.abs(eigenvalues - value) <= close)
        null = np.arange(len(H)) >= len(H) - np.clip(
            np.count_nonzero(strengths <= close), 1, repeats
        )
        effects = np.linalg.svd(left[:, null].conj().T @ model.G, compute_uv=False)
        shown = effects[-1] if len(effects) == null.sum() else 0.0
        # A mode that one irregular mixture of the inputs misses is missed by each of them.
        mixture = irregular(model.G.shape[1] + 1)[1:]
        c = right[~null].conj().T @ (
            left[:, ~null].conj().T @ (model.G @ mixture) / strengths[~null]
        )
        gap = strengths[~null].min(initial=size)
        leaks = np.column_stack(
            [model.spill @ mixture + model.leak @ c, model.leak @ known.vector / gap]
        )
        lengths = np.linalg.norm(leaks, axis=0)
        reach, blur = shown + lengths.sum(), max(1e-8, 10 * error * (np.linalg.norm(c) + 1 / gap))
        # An effect that is tiny, yet far above its uncertainty, is real: the units may hide it.
        real = shown > 100 * (lengths.sum() + error * (np.linalg.norm(c) + 1 / gap)) + 1e-13
        negligible = bool(reach <= min(blur, 1e-5) and not real)
        if negligible or shown < min(1e-3, 3 * lengths.sum()):
            direction = model.F @ real_direction(leaks[:, np.argmax(lengths)])
            found.append(Unreached(known, float(reach), negligible, direction))
    return min(found, key=lambda entry: (not entry.negligible, entry.reach), default=None)


def _rates(model: Projection, region: Region) -> tuple[float, float]:
    """Return the fastest rate seen, and the one at which the gain should act; a step is 1 long."""
    change = np.vstack([model.H - np.eye(len(model.H)) * bool(region.dt), model.leak])
    shift = 1 - region.edge if region.dt else region.decay_rate
    fast = max(float(np.linalg.norm(change, 2)), shift)
    if region.dt:
        fast = min(fast, 1.0) if fast > 1e-7 else 0.1
        return fast, fast
    eigenvalues = np.linalg.eigvals(model.H)
    inside = region.excess(eigenvalues) < -1e-9 * fast
    relevant = max(
        np.abs(eigenvalues[~inside]).max(initial=shift),
        np.abs(eigenvalues[inside]).min(initial=fast),
    )
    return fast or 1.0, min(fast, 10 * relevant) or 1.0


def _shifted(A: Array, B: Array, region: Region, rate: float) -> tuple[Array, Array]:
    """Return a system that is stable if this one decays as asked, with room for the check."""
    edge = Region(region.dt, 1.05 * region.decay_rate).edge
    return (A / edge, B / edge) if region.dt else ((A - edge * np.eye(len(A))) / rate, B / rate)


def _regulate(
    A: Array, B: Array, Q: Array, R: Array, k: int, discrete: bool
) -> tuple[Array, Array]:
    """Return the LQR gain, and the loop's Gramian for noise in the inputs and the known states."""
    root = np.linalg.cholesky(R)
    whitened = np.linalg.solve(root, B.T).T * math.sqrt(size := np.abs(Q).max())
    noise = B @ B.T / (np.linalg.norm(B, 2) ** 2 or 1.0) + np.diag(np.arange(len(A)) < k)
    unit = np.eye(B.shape[1])
    gain = solve_riccati(A, whitened, Q / size, unit, discrete=discrete, goal=math.inf).K
    gramian = solve_lyapunov(A - whitened @ gain, noise, discrete=discrete)
    if not (np.isfinite(gramian).all() and np.trace(gramian[:k, :k]) > 0):
        raise np.linalg.LinAlgError
    return math.sqrt(size) * np.linalg.solve(root.T, gain), gramian


def _widest(F: Array, outside: Array) -> Array:
    return F @ np.linalg.svd(outside, full_matrices=False)[0] if outside.size else F
