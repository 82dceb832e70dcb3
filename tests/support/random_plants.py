"""Seeded random plants whose matrices the tests know and the methods do not."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse

import ctrlsim as cs

KINDS = (
    "plain",
    "non-normal",
    "oscillatory",
    "badly scaled",
    "barely stable",
    "barely unstable",
    "not stabilisable",
    "stable",
    "nonlinear",
    "noisy",
    "float32",
    "idle inputs",
)


@dataclass
class Case:
    kind: str
    plant: cs.Plant
    A: np.ndarray
    B: np.ndarray
    units: np.ndarray
    comfortable: bool

    def excess(self, K=None):
        """The closed loop's least stable eigenvalue, less the boundary: negative if stable."""
        closed = self.A if K is None else self.A - self.B @ (K * self.units)
        eigenvalues = np.linalg.eigvals(closed)
        return float(abs(eigenvalues).max() - 1 if self.plant.dt else eigenvalues.real.max())


def random_case(seed, kind=None, states=None):
    rng = np.random.default_rng([seed, 2025])
    kind = kind or KINDS[seed % len(KINDS)]
    dt = 0.0 if rng.random() < 0.3 else 0.1
    n = states or int(rng.choice([2, 4, 8, 20, 50, 150]))
    p = int(rng.integers(1, 4))
    A = _modal(rng, kind, n, dt)
    B = rng.standard_normal((n, p))
    if kind == "not stabilisable":
        B[: 2 if A[1, 0] else 1] = 0
    if kind == "non-normal":
        A += np.triu(rng.standard_normal((n, n)), 2) * rng.uniform(0.3, 2) / np.sqrt(n)
    if rng.random() < 0.8:
        turn = np.linalg.qr(rng.standard_normal((n, n)))[0]
        A, B = turn @ A @ turn.T, turn @ B
    if kind == "idle inputs":
        B = np.column_stack([np.zeros(n), B, 3 * B[:, 0]])
    units = 10 ** rng.uniform(-4, 4, n) if kind == "badly scaled" else np.ones(n)
    offset = rng.random() < 0.5
    x_ss, u_ss = offset * units * rng.standard_normal(n), offset * rng.standard_normal(B.shape[1])
    bend = rng.standard_normal((n, n)) / np.sqrt(n)
    curved = kind == "nonlinear" or (kind in ("badly scaled", "float32") and rng.random() < 0.5)
    noise = 10 ** rng.uniform(-12, -7) * (kind == "noisy")

    def f(x, u):
        z = (x - x_ss) / units
        y = A @ z + B @ (u - u_ss) + noise * rng.standard_normal(n)
        if curved:
            y += np.tanh(bend @ z) ** 2 + np.sin(z) - z
        y = units * y + (x_ss if dt else 0)
        return y.astype(np.float32) if kind == "float32" else y

    plant = cs.Plant(f, x_ss, u_ss, dt)
    return Case(kind, plant, A, B, units, _comfortable(A, B, dt))


def _modal(rng, kind, n, dt):
    """Return a block-diagonal matrix whose first modes decide the kind."""
    rates = -(10 ** rng.uniform(-0.7, 1.2, n))
    unstable = int(rng.integers(1, min(n, 3) + 1))
    if kind == "barely stable":
        rates[0] = -(10 ** rng.uniform(-6, -2))
    elif kind == "barely unstable":
        rates[0] = 10 ** rng.uniform(-6, -2)
    elif kind != "stable":
        rates[:unstable] = rng.uniform(0.1, 2, unstable)
    blocks, i = [], 0
    while i < n:
        if i + 1 < n and rng.random() < (0.95 if kind == "oscillatory" else 0.3):
            omega = rng.uniform(0.5, 25 if kind == "oscillatory" else 5)
            blocks.append(np.array([[rates[i], omega], [-omega, rates[i]]]))
        else:
            blocks.append(np.array([[rates[i]]]))
        i += len(blocks[-1])
    return scipy.linalg.block_diag(*[scipy.linalg.expm(dt * b) if dt else b for b in blocks])


def _comfortable(A, B, dt):
    """Whether LQR on the true matrices finds a gain at a moderate cost."""
    solve = scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are
    try:
        P = solve(A, B, np.eye(len(A)), np.eye(B.shape[1]))
    except (np.linalg.LinAlgError, ValueError):
        return False
    return bool(0 < np.linalg.eigvalsh(P).min() <= np.linalg.norm(P, 2) < 1e6)


def is_stabilisable(case):
    """Hautus's test."""
    size = np.linalg.norm(np.c_[case.A, case.B], 2)
    return all(
        scipy.linalg.svdvals(np.c_[case.A - z * np.eye(len(case.A)), case.B])[-1] > 1e-13 * size
        for z in np.linalg.eigvals(case.A)
        if (abs(z) >= 1 if case.plant.dt else z.real >= 0)
    )


def is_wrong(case, design):
    """Whether a design's verdict contradicts the true eigenvalues."""
    if design.verdict == "verified":
        return case.excess(design.K) >= 0
    if design.verdict == "marginal":
        return case.excess(design.K) > 1e-6
    if design.verdict == "refuted" and design.K is None:
        return case.kind != "not stabilisable" and is_stabilisable(case)
    return design.verdict == "refuted" and case.excess(design.K) < 0


def compleib(folder, most_states=150):
    """Yield the continuous plants of Leibfritz's COMPleib, from the MAT files under a folder."""
    for file in sorted(Path(folder).rglob("*.mat")):
        data = scipy.io.loadmat(file)
        A, B = (scipy.sparse.csr_array(data[key]).toarray().astype(float) for key in ("A", "B2"))
        if len(A) <= most_states:
            plant = cs.Plant(lambda x, u, A=A, B=B: A @ x + B @ u, 0 * A[0], 0 * B[0], 0)
            yield Case("COMPleib", plant, A, B, np.ones(len(A)), _comfortable(A, B, 0))


def soundness(case, design):
    """Set a design beside LQR with Q = R = I. Return words to count."""
    found = []
    if case.kind not in ("noisy", "float32"):
        most = sum(case.B.shape) + 30
        found += [
            "exact",
            *["within a Jacobian and 30"] * (design.queries + design.check_queries <= most),
        ]
    A, B, dt = case.A, case.B, case.plant.dt
    solve = scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are
    R = np.eye(B.shape[1])
    try:
        P = solve(A, B, np.diag(case.units**2), R)
    except (np.linalg.LinAlgError, ValueError):
        return found
    best = (np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A) if dt else B.T @ P) / case.units

    def bears(K):
        factors = [1 + (gain - 1) * one for one in R for gain in (0.8, 1.25)]
        return all(case.excess(each[:, None] * K) < 0 for each in factors)

    if case.excess() > -1e-12 and case.excess(best) < -1e-12 and bears(best):
        found.append("LQR is sound")
        if (
            design.K is not None
            and bears(design.K)
            and case.excess(design.K) < case.excess(best) / 20
        ):
            found.append("ours too")
    return found
