"""A linear control law: a gain on the state, or a dynamic controller on sensors."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_matrix, as_number, as_vector, dense
from ctrlsim.errors import InputError
from ctrlsim.plant import Plant

if TYPE_CHECKING:
    import control

SAMPLE_SHARE = 0.05
"""Holding for this share of a time constant costs under two degrees of phase there."""


@dataclass(frozen=True, eq=False)
class Law:
    """``z⁺ = A z + B y`` and ``u = C z + D y``, for ``y = sensors x + direct u``.

    All signals are deviations from the steady state, and ``z⁺`` is ``z'`` if ``dt`` is 0. A state
    feedback has no ``z`` and no ``sensors``: its ``y`` is ``x``, and its ``D`` is ``−K``.

    Attributes
    ----------
    y_ss : ndarray or None
        Given if ``y`` stands for the plant's own outputs, of which ``sensors`` and ``direct`` are
        the slopes: their values at the steady state.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float
    sensors: Array | None = None
    direct: Array | None = None
    y_ss: Array | None = None

    @classmethod
    def static(cls, K: Array, dt: float) -> Law:
        """Return the state feedback ``u = −K x``."""
        p, n = K.shape
        return cls(np.zeros((0, 0)), np.zeros((0, n)), np.zeros((p, 0)), -K, dt)

    @property
    def order(self) -> int:
        """The number of the controller's own states."""
        return len(self.A)

    @cached_property
    def gain(self) -> Array:
        """The law as one static gain ``G``: ``(u, z⁺) = −G (x, z)``. For a state feedback, ``K``.

        So the closed loop is ``diag(A, 0) − diag(B, I) G``, for the plant's ``A`` and ``B``.
        """
        if self.sensors is None:
            return -self.D
        m, p = self.D.T.shape
        direct = np.zeros((m, p)) if self.direct is None else self.direct
        u = np.linalg.solve(np.eye(p) - self.D @ direct, np.hstack([self.D @ self.sensors, self.C]))
        return -np.vstack([u, np.hstack([self.B @ self.sensors, self.A]) + self.B @ direct @ u])

    def act(self, plant: Plant, x: Array, z: Array) -> tuple[Array, Array]:
        """Return the plant's input and ``z⁺``, from its real outputs. This is not a query.

        The state ``x`` and the input are whole values, not deviations.
        """
        u = plant.u_ss - self.gain[: plant.n_inputs] @ np.concatenate([x - plant.x_ss, z])
        if self.sensors is None:
            return u, z
        if self.y_ss is None:
            y = self.sensors @ (x - plant.x_ss)
            y = y if self.direct is None else y + self.direct @ (u - plant.u_ss)
        else:
            y = plant.output(x, u) - self.y_ss
        return plant.u_ss + self.C @ z + self.D @ y, self.A @ z + self.B @ y

    def readings(self, x_ss: Array, u_ss: Array) -> Array:
        """Return what the law reads at the steady state."""
        if self.y_ss is not None:
            return self.y_ss
        y = x_ss if self.sensors is None else self.sensors @ x_ss
        return y if self.direct is None else y + self.direct @ u_ss

    def sampled(self, dt: float | None) -> Law:
        """Return a continuous law for readings that are held for ``dt``; by default briefly."""
        import scipy.linalg

        r, m = self.B.shape
        if dt is None:
            fastest = np.abs(np.linalg.eigvals(self.A)).max() or 1.0
            dt = 10.0 ** math.floor(math.log10(SAMPLE_SHARE / fastest))
        dt = as_number(dt, "dt", above=0)
        step = scipy.linalg.expm(
            dt * np.vstack([np.hstack([self.A, self.B]), np.zeros((m, r + m))])
        )
        return dataclasses.replace(self, A=step[:r, :r], B=step[:r, r:], dt=dt)

    def describe_sensors(self, names: Sequence[str] | None = None) -> str:
        """Say what the law reads, given the states' names."""
        if self.sensors is None:
            return "the whole state"
        if self.y_ss is not None:
            return "the plant's outputs"
        if (states := single_states(self.sensors)) is None:
            return "the rows of the matrix that was given"
        return ", ".join(names[i] if names else f"x[{i}]" for i in states)

    def require_shapes(self, states: int, inputs: int) -> None:
        """Refuse a law on sensors whose matrices are not finite, or do not fit together."""
        r, m = self.order, len(as_matrix(self.sensors, "the sensors", columns=states))
        shapes = {
            "A": (r, r),
            "B": (r, m),
            "C": (inputs, r),
            "D": (inputs, m),
            "direct": (m, inputs),
        }
        for name, shape in shapes.items():
            if (matrix := getattr(self, name)) is not None:
                as_matrix(matrix, f"the controller's {name}", *shape)
        if self.y_ss is not None:
            as_vector(self.y_ss, "y_ss", m)

    def system(self) -> control.StateSpace:
        """Return the law as a python-control system, from deviations to deviations."""
        import control

        p, m = self.D.shape
        letter = "x" if self.sensors is None else "y"
        return control.ss(
            *(self.A, self.B, self.C, self.D),
            dt=self.dt,
            inputs=[f"{letter}[{i}]" for i in range(m)],
            outputs=[f"u[{i}]" for i in range(p)],
            states=[f"z[{i}]" for i in range(self.order)],
        )

    def to_control(self, x_ss: Array, u_ss: Array) -> control.NonlinearIOSystem:
        """Return the law between whole signals: a ``StateSpace`` if it has no constant term."""
        import control

        linear, y_ss = self.system(), self.readings(x_ss, u_ss)
        if not (np.any(u_ss - self.D @ y_ss) or np.any(self.B @ y_ss)):
            return linear
        return control.nlsys(
            partial(_affine, self.A, self.B, y_ss, np.zeros(self.order)) if self.order else None,
            partial(_affine, self.C, self.D, y_ss, u_ss),
            dt=self.dt,
            inputs=linear.input_labels,
            outputs=linear.output_labels,
            states=linear.state_labels or None,
        )


def single_states(sensors: Array) -> Array | None:
    """Return the states that the sensors read, if each reads just one, as it is."""
    states = np.abs(sensors).argmax(axis=1)
    alone = np.count_nonzero(sensors) == len(sensors)
    return states if alone and (sensors[np.arange(len(sensors)), states] == 1).all() else None


def _affine(
    M: Array, N: Array, y_ss: Array, rest: Array, t: float, z: Array, y: Array, params: object
) -> Array:
    return rest + M @ np.asarray(z, float) + N @ (np.asarray(y) - y_ss)


class HasGain(Protocol):
    """A design, or the result of `lqr` or `infer`."""

    @property
    def K(self) -> Array | None: ...


LawLike: TypeAlias = ArrayLike | Law | HasGain | None
"""What may stand for a controller. None and 0 are no feedback."""


def as_law(controller: LawLike, plant: Plant, name: str = "K") -> Law:
    """Return a gain, a design or the result of `lqr` as a law that fits the plant."""
    p, n = plant.n_inputs, plant.n_states
    law = getattr(controller, "law", None) or controller
    if not isinstance(law, Law):
        K = getattr(law, "K", law)
        if K is None and law is not None:
            raise InputError("This design has no gain. Print it to see why.")
        idle = K is None or (np.isscalar(K) and K == 0)
        return Law.static(np.zeros((p, n)) if idle else dense(as_matrix(K, name, p, n)), plant.dt)
    if law.sensors is None:
        return Law.static(as_matrix(law.gain, name, p, n), plant.dt)
    if (len(law.C), law.sensors.shape[1]) != (p, n):
        raise InputError(
            f"The controller is for {law.sensors.shape[1]} states and {len(law.C)} inputs, "
            f"but {plant.name} has {n} and {p}."
        )
    if law.order and not np.isclose(law.dt, plant.dt, rtol=1e-9, atol=0):
        raise InputError(f"The controller has dt={law.dt:g}, but {plant.name} has {plant.dt:g}.")
    return law
