"""The extended Kalman filter."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_count, as_number, as_vector, dense
from ctrlsim.blocks._parameters import label, store, weight
from ctrlsim.diagram import Block, Signal
from ctrlsim.errors import InputError
from ctrlsim.numerics.differences import differences
from ctrlsim.numerics.scales import state_scales
from ctrlsim.plant import Plant, as_plant

if TYPE_CHECKING:
    from ctrlsim.plant.adapt import PlantLike


@dataclass(frozen=True, eq=False)
class ExtendedKalmanFilter(Block):
    """Kalman's filter on a nonlinear plant, linearised at the estimate in every step.

    With ``H`` and ``F`` the slopes of the plant's output ``h`` and of its step ``f``::

        L = P Hᵀ (H P Hᵀ + R)⁻¹      y = x + L (measurement − h(x, u))
        x⁺ = f(y, u)                 P⁺ = F (I − L H) P Fᵀ + Q

    The inputs are ``u`` and ``measurement``. The output ``y`` is the corrected estimate.

    Parameters
    ----------
    plant : Plant or python-control system
        The filter's calls count as its queries.
    Q, R, P0 : float, vector or matrix
        The covariances of one step's disturbance, of the measurement, and of the first estimate.
    x0 : array_like, optional
        The first estimate; by default the steady state.
    dt : float, optional
        The period, for a continuous plant.
    substeps : int
        The Runge–Kutta steps that such a plant takes in a period. A stiff one needs more.
    direct : bool
        Whether the plant's output depends on ``u``. If not, the estimate may feed ``u``.
    """

    plant: PlantLike
    Q: ArrayLike
    R: ArrayLike
    P0: ArrayLike = 1.0
    _: KW_ONLY
    x0: Signal = None
    dt: float = None  # type: ignore[assignment]
    substeps: int = 1
    direct: bool = False
    _plant: Plant = field(init=False, repr=False)
    _covariances: tuple[Array, ...] = field(init=False, repr=False)

    input_ports = ("u", "measurement")

    def __post_init__(self) -> None:
        plant = as_plant(self.plant)
        dt, n = plant.dt or self.dt, plant.n_states
        if not dt or (self.dt and self.dt != dt):
            raise InputError(
                "ExtendedKalmanFilter needs a dt for a continuous plant; a sampled one has its own."
            )
        as_count(self.substeps, label(self, "substeps"), 1)
        x0 = plant.x_ss if self.x0 is None else as_vector(self.x0, label(self, "x0"), n)
        seen = plant.output(x0, plant.u_ss)
        if not (self.direct or np.array_equal(plant.output(x0, plant.u_ss + 0.1), seen)):
            raise InputError(f"The output of {plant.name} depends on its input: give direct=True.")
        covariances = tuple(
            weight(getattr(self, name), label(self, name), size, definite=name == "R")
            for name, size in (("Q", n), ("R", seen.size), ("P0", n))
        )
        dt = as_number(dt, label(self, "dt"), above=0)
        store(self, dt=dt, x0=x0, _plant=plant, _covariances=covariances)

    def port_widths(self) -> Mapping[str, int]:
        return {
            "u": self._plant.n_inputs,
            "measurement": len(self._covariances[1]),
            "y": self.x0.size,
        }

    def feedthrough(self, port: str) -> tuple[str, ...] | None:
        return None if self.direct else ("measurement",)

    # The state is the estimate before the measurement, and then its covariance row by row.

    def initial_state(self) -> Array:
        return np.r_[self.x0, self._covariances[2].ravel()]

    def _slope(self, f: Callable[[Array], Array], x: Array) -> Array:
        sizes = np.maximum(np.abs(x), state_scales(self._plant.x_ss, self._plant.scale))
        return dense(differences(f, x, True, sizes))

    def _corrected(self, x: Array, u: Array, measurement: Signal) -> tuple[Array, Array]:
        n, R, plant = self.x0.size, self._covariances[1], self._plant
        estimate, P = x[:n], x[n:].reshape(n, n)
        H = (
            self._slope(lambda x: plant.output(x, u), estimate)
            if plant.C is None
            else dense(plant.C)
        )
        L = np.linalg.solve(H @ P @ H.T + R, H @ P).T
        kept = np.eye(n) - L @ H  # Joseph's form stays positive under rounding.
        return estimate + L @ (
            measurement - plant.output(estimate, u)
        ), kept @ P @ kept.T + L @ R @ L.T

    def _step(self, x: Array, u: Array) -> Array:
        f, h = self._plant, self.dt / self.substeps
        if f.dt:
            return f(x, u)
        for _ in range(self.substeps):
            a = f(x, u)
            b = f(x + h / 2 * a, u)
            c = f(x + h / 2 * b, u)
            x = x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c, u))
        return x

    def output(self, x: Array, u: Signal, measurement: Signal) -> Array:
        return self._corrected(x, np.atleast_1d(u), measurement)[0]

    def update(self, x: Array, u: Signal, measurement: Signal) -> Array:
        u = np.atleast_1d(u)
        estimate, P = self._corrected(x, u, measurement)
        F = self._slope(lambda x: self._step(x, u), estimate)
        return np.r_[self._step(estimate, u), (F @ P @ F.T + self._covariances[0]).ravel()]
