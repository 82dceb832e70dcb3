"""Linear model predictive control."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, Matrix, as_count, as_number, dense
from ctrlsim.blocks._parameters import as_signal, choice, label, store, weight
from ctrlsim.diagram import Block, Signal
from ctrlsim.errors import InputError, SimulationError
from ctrlsim.numerics.riccati import RiccatiError, solve_riccati

if TYPE_CHECKING:
    from osqp import OSQP

    from ctrlsim.analysis.linear.linearization import ModelLike

_PENALTY = 1e4
"""The price of passing a state's limit, beside the largest weight."""
_SETTINGS = {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 50_000, "verbose": False}


@dataclass(frozen=True, eq=False)
class MPC(Block):
    """Model predictive control: at each tick, the first input of the best plan within the limits.

    The plan minimises ``Σ (eₖᵀ Q eₖ + vₖᵀ R vₖ) + e_Nᵀ P e_N`` over ``N`` steps of the model, where
    ``e`` is the state less the ``reference``, and ``v`` the input less the one that holds that
    state best. The inputs are ``state`` and ``reference``, by default the model's steady state. The
    outputs are the plant's input ``y``, and ``feasible``, which is 0 if no plan kept the limits.

    Parameters
    ----------
    model : Plant, Linearization or python-control system
        It is linearised at its steady state.
    horizon : int
    Q, R, P : float, vector or matrix
        By default ``P`` is LQR's cost, so that without limits this is LQR.
    dt : float, optional
        The period, for a continuous model.
    input_limits, state_limits : (lower, upper), optional
        Numbers or vectors, which may be infinite. The state's hold from the next step on.
    infeasible : {"soften", "error"}
        If no plan keeps the state's limits: pass them by as little as possible, or end the run.
        The input's limits always hold.
    """

    model: ModelLike
    horizon: int
    Q: ArrayLike = 1.0
    R: ArrayLike = 1.0
    _: KW_ONLY
    P: ArrayLike | None = None
    dt: float = None  # type: ignore[assignment]
    input_limits: tuple[ArrayLike, ArrayLike] | None = None
    state_limits: tuple[ArrayLike, ArrayLike] | None = None
    infeasible: Literal["soften", "error"] = "soften"
    _problem: _Problem = field(init=False, repr=False)

    input_ports = ("state", "reference")
    output_ports = ("y", "feasible")

    def __post_init__(self) -> None:
        from scipy.linalg import expm

        from ctrlsim.analysis.linear.linearization import as_model

        choice(self, "infeasible", "soften", "error")
        point = as_model(self.model)
        A, B = dense(point.A), dense(point.B)
        if point.E is not None:
            A, B = (np.linalg.solve(dense(point.E), M) for M in (A, B))
        (n, p), dt = B.shape, point.dt or self.dt
        if not dt or (self.dt and self.dt != dt):
            raise InputError("MPC needs a dt for a continuous model; a sampled one has its own.")
        dt = as_number(dt, label(self, "dt"), above=0)
        if not point.dt:
            A, B = np.hsplit(expm(dt * np.block([[A, B], [np.zeros((p, n + p))]]))[:n], [n])
        Q = weight(self.Q, label(self, "Q"), n)
        R = weight(self.R, label(self, "R"), p, definite=True)
        try:
            P = solve_riccati(A, B, Q, R, discrete=True).P if self.P is None else self.P
        except RiccatiError:
            raise InputError("LQR has no solution for this model and Q, so give MPC a P.") from None
        P = weight(P, label(self, "P"), n)
        bounds = self._bounds("state_limits", point.x), self._bounds("input_limits", point.u)
        steps = as_count(self.horizon, label(self, "horizon"), 1)
        store(self, dt=dt, _problem=_Problem(A, B, Q, R, P, steps, point.x, point.u, *bounds))

    def _bounds(self, name: str, rest: Array) -> Array:
        given = getattr(self, name)
        try:
            lower, upper = (-np.inf, np.inf) if given is None else given
            sides = (-np.inf if lower is None else lower), (np.inf if upper is None else upper)
            bounds = np.array([np.broadcast_to(side, rest.size) for side in sides], float)
        except (TypeError, ValueError):
            bounds = np.full((2, 1), np.nan)
        if not (bounds[0] <= bounds[1]).all():
            raise InputError(
                f"{label(self, name)} must be (lower, upper), each one number or {rest.size}, and "
                "lower at most upper."
            )
        return bounds - rest

    def port_widths(self) -> Mapping[str, int]:
        n, p = self._problem.B.shape
        return {"state": n, "reference": n, "y": p, "feasible": 1}

    def input_defaults(self) -> Mapping[str, Signal]:
        return {"reference": self._problem.x_ss}

    def initial_state(self) -> _Solvers:
        return _Solvers()

    def output(self, x: _Solvers, state: Signal, reference: Signal) -> tuple[Signal, float]:
        problem = self._problem
        for soft in (False, True):
            if (u := x.first_input(problem, soft, state, reference)) is not None:
                return as_signal(problem.u_ss + np.clip(u, *problem.inputs)), float(not soft)
            if self.infeasible == "error":
                break
        raise SimulationError(f"MPC finds no plan that keeps the limits, from the state {state}.")


@dataclass(frozen=True, eq=False)
class _Problem:
    """The plan's unknowns are the states ``1 … N``, then the inputs, and then any slacks."""

    A: Array
    B: Array
    Q: Array
    R: Array
    P: Array
    steps: int
    x_ss: Array
    u_ss: Array
    states: Array
    inputs: Array

    def matrices(self, soft: bool) -> tuple[Matrix, Matrix]:
        """Return the cost's matrix, and that of the dynamics and the limits."""
        import scipy.sparse as sp

        N, (n, p) = self.steps, self.B.shape
        each, slacks = sp.eye_array(N * n), sp.eye_array(N * n, N * n * soft)
        moves = each - sp.kron(sp.eye_array(N, k=-1), self.A), -sp.kron(sp.eye_array(N), self.B)
        rows = [[*moves, None], [each, None, slacks], [None, sp.eye_array(N * p), None]]
        weights = [
            *[self.Q] * (N - 1),
            self.P,
            *[self.R] * N,
            _PENALTY * self.price * slacks.T @ slacks,
        ]
        return sp.csc_matrix(sp.triu(sp.block_diag(weights))), sp.csc_matrix(sp.block_array(rows))

    @property
    def price(self) -> float:
        """The largest weight."""
        return max(float(np.abs(M).max()) for M in (self.Q, self.R, self.P))

    def vectors(self, soft: bool, state: Signal, reference: Signal) -> dict[str, Array]:
        """Return the cost's linear term and the constraints' sides, by OSQP's names."""
        N, n, goal = self.steps, len(self.A), reference - self.x_ss
        holding = np.linalg.lstsq(self.B, goal - self.A @ goal)[0]
        pulls = np.tile(self.Q @ goal, N - 1), self.P @ goal, np.tile(self.R @ holding, N)
        start = np.r_[self.A @ (state - self.x_ss), np.zeros((N - 1) * n)]
        lower, upper = (
            np.r_[start, np.tile(x, N), np.tile(u, N)]
            for x, u in zip(self.states, self.inputs, strict=True)
        )
        return {"q": -np.concatenate([*pulls, np.zeros(N * n * soft)]), "l": lower, "u": upper}


class _Solvers:
    """One run's solvers. Each starts from its last plan."""

    def __init__(self) -> None:
        self._kept: dict[bool, tuple[_Problem, OSQP]] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return _Solvers, ()

    def first_input(
        self, problem: _Problem, soft: bool, state: Signal, reference: Signal
    ) -> Array | None:
        import osqp

        vectors = problem.vectors(soft, state, reference)
        known, solver = self._kept.get(soft, (None, None))
        if solver is None or known is not problem:
            solver, (cost, constraints) = osqp.OSQP(), problem.matrices(soft)
            solver.setup(P=cost, A=constraints, **vectors, **_SETTINGS)
            self._kept[soft] = problem, solver
        solver.update(**vectors)
        found = solver.solve(raise_error=False)
        if found.info.status == "interrupted":
            raise KeyboardInterrupt
        if not found.info.status.startswith("solved"):
            del self._kept[soft]
            return None
        n, p = problem.B.shape
        return found.x[problem.steps * n :][:p]
