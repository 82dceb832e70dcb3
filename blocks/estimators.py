"""Estimate a linear model's state from its input and a measurement of its output."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, Matrix, as_array, as_matrix, dense
from ctrlsim.blocks._parameters import label, store
from ctrlsim.blocks.arithmetic import thin_as_dense, times
from ctrlsim.blocks.linear import StateSpace, identity_like
from ctrlsim.diagram import Block, Signal
from ctrlsim.errors import InputError
from ctrlsim.numerics.riccati import RiccatiError, solve_riccati

_MAX_KALMAN_STATES = 2000


class _Estimator(Block):
    """The model, the ports and the prediction that both estimators share."""

    model: Any
    x0: Signal
    dt: float
    _A: Matrix
    _B: Matrix
    _C: Matrix
    _D: Matrix | None
    _E: Matrix | None
    _start: Array

    input_ports = ("u", "measurement")
    output_ports = ("y",)

    def _read_model(self) -> None:
        model = self.model
        if not hasattr(model, "A") or not hasattr(model, "B"):
            raise InputError(
                f"{label(self, 'model')} must be a linear model, not {type(model).__name__}. Give "
                "a StateSpace, of this package or of python-control, or the result of linearize."
            )
        dt = getattr(model, "dt", 0)
        if dt is True:
            raise InputError(f"{label(self, 'model')} has dt=True. Give it its sampling period.")
        if hasattr(model, "rhs") and (dt or model.g is not None):
            raise InputError(f"{label(self, 'model')} is a plant. Give linearize(plant) instead.")
        C, D, E = (getattr(model, name, None) for name in "CDE")
        try:
            checked = StateSpace(model.A, model.B, C, D, E=E, x0=self.x0, dt=dt or 0.0)
        except InputError as error:
            raise InputError(str(error).replace("StateSpace", type(self).__name__)) from None
        A, B, C, D, E = checked.matrices()
        store(
            self,
            dt=checked.dt,
            _A=A,
            _B=thin_as_dense(B),
            _C=C,
            _D=None if D is None else thin_as_dense(D),
            _E=None if E is None or not abs(E - identity_like(E)).sum() else E,
            _start=np.zeros(A.shape[0]) if checked.x0 is None else checked.x0,
        )

    def port_widths(self) -> Mapping[str, int]:
        return {"u": self._B.shape[1], "measurement": self._C.shape[0], "y": self._A.shape[0]}

    def _innovation(self, x: Array, u: Signal, measurement: Signal) -> Array:
        error = measurement - self._C @ x
        return error if self._D is None else error - times(self._D, u)

    def _predicted(self, x: Array, u: Signal) -> Array:
        return self._A @ x + times(self._B, u)


@dataclass(frozen=True, eq=False)
class Observer(_Estimator):
    """A Luenberger observer: ``E x̂' = A x̂ + B u + L (measurement − C x̂ − D u)``, ``y = x̂``.

    Parameters
    ----------
    model : linear model
        A `StateSpace`, python-control's, or the result of `linearize`. If it is sampled, so is
        the observer, and the equation gives the next estimate. Sparse matrices stay sparse.
        For a linearisation, the signals are deviations from its operating point.
    L : matrix
        Of shape (states, outputs), such as ``control.place(A.T, C.T, poles).T``.
    x0 : array_like, optional
        The first estimate, by default 0.
    """

    model: Any
    L: Matrix
    _: KW_ONLY
    x0: Signal = None

    def __post_init__(self) -> None:
        self._read_model()
        store(self, L=as_matrix(self.L, label(self, "L"), *self._C.shape[::-1]))
        if self._E is None:
            store(self, mass_matrix=None)
        elif self.dt:
            raise InputError(f"{label(self, 'model')} is sampled and has an E. Use .to_control().")

    def initial_state(self) -> Array:
        return self._start

    def mass_matrix(self) -> Matrix:
        return self._E

    def derivative(self, x: Array, u: Signal, measurement: Signal) -> Array:
        return self._predicted(x, u) + self.L @ self._innovation(x, u, measurement)

    update = derivative

    def output(self, x: Array) -> Array:
        return x


@dataclass(frozen=True, eq=False)
class KalmanFilter(_Estimator):
    """A Kalman filter for ``x' = A x + B u + G w``, ``measurement = C x + D u + v``; ``y = x̂``.

    In continuous time, ``x̂' = A x̂ + B u + L e``, with the innovation
    ``e = measurement − C x̂ − D u`` and ``L = P Cᵀ R⁻¹``. For a sampled model the output is the
    estimate after this tick's measurement, ``x̂ + L e`` with ``L = P Cᵀ (C P Cᵀ + R)⁻¹``.

    Parameters
    ----------
    model : linear model
        As for `Observer`, without ``E``, and with at most 2,000 states.
    Q, R : float, vector or matrix
        The covariances of ``w`` and ``v``; in continuous time, their intensities. A number or a
        vector is the diagonal.
    G : matrix, optional
        Where the disturbance enters; by default at every state.
    P0 : float, vector or matrix, optional
        The covariance of the first estimate. With it, ``P`` follows the Riccati equation in time.
        Without it, the filter is the stationary one.
    x0 : array_like, optional
        The first estimate, by default 0.

    Attributes
    ----------
    L, P : ndarray
        The stationary gain and covariance (before the measurement), or those at the start.
    """

    model: Any
    Q: ArrayLike
    R: ArrayLike
    _: KW_ONLY
    G: Matrix | None = None
    P0: ArrayLike | None = None
    x0: Signal = None
    L: Array = field(init=False, repr=False)
    P: Array = field(init=False, repr=False)
    _W: Array = field(init=False, repr=False)
    _R: Array = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._read_model()
        outputs, n = self._C.shape
        if n > _MAX_KALMAN_STATES or self._E is not None:
            raise InputError(
                f"KalmanFilter keeps a dense covariance, so its model may have no E and at most "
                f"{_MAX_KALMAN_STATES:,} states. Use .to_control() on it, or an Observer."
            )
        G = np.eye(n) if self.G is None else dense(as_matrix(self.G, label(self, "G"), n))
        store(
            self,
            _A=dense(self._A),
            _C=dense(self._C),
            _W=G @ self._covariance("Q", G.shape[1]) @ G.T,
            _R=self._covariance("R", outputs, definite=True),
        )
        P = self._stationary() if self.P0 is None else self._covariance("P0", n)
        store(self, P=P, L=self._gain(P))

    def _covariance(self, name: str, size: int, *, definite: bool = False) -> Array:
        matrix = as_array(getattr(self, name), label(self, name))
        if matrix.ndim < 2:
            matrix = np.diag(matrix if matrix.ndim else np.full(size, matrix))
        matrix = as_matrix(matrix, label(self, name), size, size)
        rounding = 1e-10 * abs(matrix).max()
        if abs(matrix - matrix.T).max() > rounding:
            raise InputError(f"{label(self, name)} is a covariance, so it must be symmetric.")
        least = np.linalg.eigvalsh(matrix)[0]
        if least <= 0 if definite else least < -rounding:
            kind = "positive definite" if definite else "positive semidefinite"
            raise InputError(f"{label(self, name)} must be {kind}, but has eigenvalue {least:g}.")
        return (matrix + matrix.T) / 2

    def _stationary(self) -> Array:
        try:
            return solve_riccati(self._A.T, self._C.T, self._W, self._R, discrete=bool(self.dt)).P
        except RiccatiError:
            raise InputError(
                "KalmanFilter has no stable stationary solution: the measurement does not see a "
                "mode that is not stable, or the noise Q does not reach an undamped one. Measure "
                "more, add to Q, or give P0 for a time-varying filter."
            ) from None

    def _gain(self, P: Array) -> Array:
        seen = self._C @ P
        return np.linalg.solve(seen @ self._C.T + self._R if self.dt else self._R, seen).T

    # A time-varying filter's state is the estimate, and then the covariance row by row.

    def initial_state(self) -> Array:
        return self._start if self.P0 is None else np.hstack((self._start, self.P.ravel()))

    def _unpacked(self, x: Array) -> tuple[Array, Array, Array]:
        if self.P0 is None:
            return x, self.P, self.L
        n = self._start.size
        P = x[n:].reshape(n, n)
        P = (P + P.T) / 2
        return x[:n], P, self._gain(P)

    def feedthrough(self, port: str) -> tuple[str, ...]:
        if not self.dt:
            return ()
        return ("measurement",) if self._D is None else ("u", "measurement")

    def output(self, x: Array, u: Signal, measurement: Signal) -> Array:
        if not self.dt:
            return x[: self._start.size]
        estimate, _, L = self._unpacked(x)
        return estimate + L @ self._innovation(estimate, u, measurement)

    def derivative(self, x: Array, u: Signal, measurement: Signal) -> Array:
        estimate, P, L = self._unpacked(x)
        rate = self._predicted(estimate, u) + L @ self._innovation(estimate, u, measurement)
        if self.P0 is None:
            return rate
        spread = self._A @ P + P @ self._A.T + self._W - L @ self._R @ L.T
        return np.hstack((rate, spread.ravel()))

    def update(self, x: Array, u: Signal, measurement: Signal) -> Array:
        estimate, P, L = self._unpacked(x)
        predicted = self._predicted(estimate + L @ self._innovation(estimate, u, measurement), u)
        if self.P0 is None:
            return predicted
        kept = np.eye(len(P)) - L @ self._C  # Joseph's form stays positive under rounding.
        P = kept @ P @ kept.T + L @ self._R @ L.T
        return np.hstack((predicted, (self._A @ P @ self._A.T + self._W).ravel()))
