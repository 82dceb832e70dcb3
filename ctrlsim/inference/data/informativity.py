"""Data informativity for stabilisation: Proposition 1 of Werner and Peherstorfer (2025).

Data ``Y = A X + B U`` are informative if one gain stabilises every ``(A, B)`` that fits them. That
is so exactly when ``X`` has a right inverse ``G`` for which ``Y G`` is stable; then ``K = −U G``.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlsim._checks import Array, suggest
from ctrlsim._quiet import quiet
from ctrlsim.errors import InputError
from ctrlsim.numerics.riccati import RiccatiError, solve_riccati
from ctrlsim.numerics.stability import describe, growth, is_stable

ROUTES = ("riccati", "lmi")
EPS = float(np.finfo(float).eps)
RANK_TOLERANCE = 1e-11
"""Singular values of scaled data below this share of the largest are rounding error."""
_SCS_INTERRUPTED = -5
SECOND_OPINION_STATES = 20
"""Clarabel's time grows with the sixth power of the states, so it gets small problems only."""


@dataclass(frozen=True, eq=False)
class Finding:
    """What a data set says about stabilisation.

    Attributes
    ----------
    informative : bool or None
        None if the numerics could not decide.
    reason : str
    K : ndarray or None
        The gain, for ``u = −K x``.
    poles : ndarray or None
        The closed loop's eigenvalues or, without a gain, the modes that the data cannot move.
    inverse : ndarray or None
        The right inverse of ``X`` that gives the gain.
    """

    informative: bool | None
    reason: str
    K: Array | None = None
    poles: Array | None = None
    inverse: Array | None = None


def find_gain(
    X: Array,
    U: Array,
    Y: Array,
    dt: float,
    *,
    route: str = "riccati",
    cost: Array | None = None,
    precision: float | None = None,
    max_iterations: int | None = None,
) -> Finding:
    """Decide whether data are informative, and pick the best gain among those that they allow.

    "Not informative" rests on a rank test, and "informative" on the eigenvalues of ``Y G``.
    Neither rests on a solver's status.

    Parameters
    ----------
    X, U, Y : ndarray
        States, inputs, and next states or derivatives, one sample a column.
    dt : float
        0 for continuous time.
    route : {"riccati", "lmi"}
        Proposition 1(a) by a Riccati equation, or 1(b) by a semidefinite program. Both minimise
        the same cost.
    cost : ndarray, optional
        ``C``, one column a sample: the state ``X g`` under the input ``U g`` costs ``‖C g‖²`` a
        step. By default, the scaled states and inputs.
    precision : float, optional
        For data from which an offset was taken: their error, relative to all samples together. By
        default each sample has its own rounding. An input's effect below the error does not count.
    max_iterations : int, optional
        A limit for SCS. With it, no second solver is asked.
    """
    check_route(route)
    n = len(X)
    x_scale, u_scale = row_scales(X), row_scales(U)
    X, U, Y = X / x_scale, U / u_scale, Y / x_scale
    cost = np.vstack([X, U]) if cost is None else cost

    if (rank := rank_of(X)) < n:
        return Finding(False, f"The states in the data span {rank} of {n} dimensions.")
    inverse, free = right_inverses(X, U)
    A, B = Y @ inverse, Y @ free
    # In continuous time the unit of time is arbitrary, so choose one that suits the solvers.
    rate = 1.0 if dt else float(np.linalg.norm(np.hstack([A, B]), 2)) or 1.0
    A, B = A / rate, B / rate
    errors = precision * np.linalg.norm(Y) if precision else EPS * np.linalg.norm(Y, axis=0)
    rounding = 10 * float(np.linalg.norm(errors * np.hstack([inverse, free]).T)) / rate

    C, D = cost @ inverse, cost @ free
    if not free.size:
        candidates: Any = [np.zeros((0, n))]
    elif route == "riccati":
        candidates = _by_riccati(A, B, C, D, dt)
    else:
        candidates = _by_lmi(A, B, C, D, dt, max_iterations)
    for Z in candidates:
        if np.isfinite(Z).all() and is_stable(poles := np.linalg.eigvals(A + B @ Z), dt, rounding):
            G = (inverse + free @ Z) / x_scale.T
            if not _immovable(A, B, dt, rounding).size:
                reason = "One gain stabilises every linear system that fits the data."
                return Finding(True, reason, -u_scale * (U @ G), rate * poles, G)
    if rounding > 1e-4:
        return Finding(None, "The data are so ill-conditioned that rounding decides the answer.")
    if (stuck := rate * _immovable(A, B, dt, rounding)).size:
        reason = f"The data show no input that moves the unstable mode at {describe(stuck[0])}."
        return Finding(False, reason, poles=stuck)
    return Finding(None, f"The {route} route found no gain that passes the eigenvalue check.")


def right_inverses(X: Array, U: Array) -> tuple[Array, Array]:
    """Return ``X⁺`` and ``N`` such that ``X⁺ + N Z`` are the right inverses that differ in gain.

    ``N`` spans the part of the null space of ``X`` in which the input changes. In the rest of it,
    ``Y`` is only noise or projection error, which would pass for control authority.
    """
    sizes = row_scales(np.vstack([X, U]).T).T
    left, values, right = np.linalg.svd(X / sizes, full_matrices=False)
    inverse = (right.T / values) @ left.T
    unexplained = U / sizes
    for _ in range(2):
        unexplained = unexplained - (unexplained @ right.T) @ right
    _, strengths, directions = np.linalg.svd(unexplained, full_matrices=False)
    explained = np.linalg.norm((U / sizes) @ inverse) * values[0]
    real = strengths > max(RANK_TOLERANCE, 100 * EPS * explained)
    return inverse / sizes.T, directions[real].T / strengths[real] / sizes.T


def rank_of(M: Array) -> int:
    """Return the numerical rank of a matrix whose columns may differ in size."""
    if not M.size:
        return 0
    values = np.linalg.svd(M / row_scales(M.T).T, compute_uv=False)
    return int(np.sum(values > RANK_TOLERANCE * values[0]))


def row_scales(M: Array) -> Array:
    """Return each row's largest magnitude as a column, with 1 for a row of zeros."""
    scales = np.abs(M).max(axis=1, keepdims=True, initial=0.0)
    return np.where(scales > 0, scales, 1.0)


def triangle(M: Array) -> Array:
    """Return a triangular ``R`` with ``‖R g‖ = ‖M g‖`` for all ``g``."""
    return np.asarray(np.linalg.qr(M, mode="r"))


def check_route(route: str) -> None:
    """Refuse an unknown route."""
    if route not in ROUTES:
        raise InputError(f"There is no route {route!r}. {suggest(route, ROUTES)}")


def solve_quietly(problem: Any, solver: str, **settings: Any) -> None:
    """Run a cvxpy problem for its values alone, which the caller must check."""
    import cvxpy as cp

    with quiet(), suppress(cp.SolverError):
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=settings)
        solution = chain.solve_via_data(problem, data, solver_opts=settings)
        # SCS catches Ctrl-C itself, and reports it as a status.
        if isinstance(solution, dict) and solution["info"]["status_val"] == _SCS_INTERRUPTED:
            raise KeyboardInterrupt
        problem.unpack_results(solution, chain, inverse)


def _immovable(A: Array, B: Array, dt: float, rounding: float) -> Array:
    """Return the modes that are not stable and fail the Hautus test, worst first."""
    poles = np.linalg.eigvals(A)
    poles = poles[np.argsort(-growth(poles, dt))]
    poles = poles[(growth(poles, dt) >= -rounding) & (poles.imag >= 0)]
    reach = [np.linalg.norm(np.hstack([A - z * np.eye(len(A)), B]), -2) for z in poles]
    return poles[np.array(reach) <= rounding]


def _by_riccati(A: Array, B: Array, C: Array, D: Array, dt: float) -> Any:
    """Yield the ``Z`` that minimises the sum of ``‖(C + D Z) x‖²`` along ``A + B Z``."""
    A, B, C, shift, unit = _normalised(A, B, C, D)
    with suppress(RiccatiError):
        best = solve_riccati(A, B, C.T @ C, np.eye(B.shape[1]), discrete=bool(dt), goal=1e-6)
        yield shift - unit @ best.K


def _by_lmi(A: Array, B: Array, C: Array, D: Array, dt: float, max_iterations: int | None) -> Any:
    """Yield each solver's ``Z`` from the paper's inequalities, with ``Θ = X⁺ P + N L``.

    Then ``X Θ = P`` is symmetric by construction, and ``Y Θ = A P + B L``. The inequalities are
    homogeneous, so they ask for a margin of 1; a small margin would drown in the solver's
    tolerance. With it, the objective is the cost that the Riccati route minimises.
    """
    import cvxpy as cp

    A, B, C, shift, unit = _normalised(A, B, C, D)
    # In coordinates in which the state's cost is ‖x‖², the scale of the data no longer matters.
    T = triangle(C)
    A, B = np.linalg.solve(T.T, (T @ A).T).T, T @ B
    (n, m), identity = B.shape, np.eye(len(A))
    P, W = cp.Variable((n, n), symmetric=True), cp.Variable((m, m), symmetric=True)
    L = cp.Variable((m, n))
    YΘ = A @ P + B @ L
    decay = cp.bmat([[P - identity, YΘ], [YΘ.T, P]]) if dt else -(YΘ + YΘ.T) - identity
    attempts: list[tuple[str, dict[str, Any]]] = [
        ("SCS", {"max_iters": max_iterations or 5000, "eps": 1e-6})
    ]
    if max_iterations is None and n <= SECOND_OPINION_STATES:
        attempts.append(("CLARABEL", {}))
    for solver, settings in attempts:
        problem = cp.Problem(
            cp.Minimize(cp.trace(P) + cp.trace(W)), [decay >> 0, cp.bmat([[W, L], [L.T, P]]) >> 0]
        )
        solve_quietly(problem, solver, **settings)
        if P.value is None or L.value is None or not np.isfinite(P.value).all():
            continue
        if np.linalg.eigvalsh(P.value)[0] > 0:
            yield shift + unit @ np.linalg.solve(P.value, L.value.T).T @ T


def _normalised(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, ...]:
    """Substitute ``Z = shift + unit Z̃``, after which the cost is ``‖C x‖² + ‖Z̃ x‖²``."""
    size = np.linalg.norm(C, 2) or 1.0
    # A trace of cost on everything keeps the weights definite where the given cost is not.
    floor = 1e-9 * np.eye(sum(B.shape))
    R = triangle(np.vstack([np.hstack([D, C]) / size, floor]))
    m = B.shape[1]
    unit = np.linalg.inv(R[:m, :m])
    shift = -unit @ R[:m, m:]
    return A + B @ shift, B @ unit, R[m:, m:], shift, unit
