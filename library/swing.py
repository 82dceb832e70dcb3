"""A generated multi-machine power system, with a swing that an exciter undamps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from ctrlsim._checks import Array, Matrix, as_count, as_number
from ctrlsim.plant import DescriptorPlant
from ctrlsim.plot.style import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Per unit of one machine's rating, and seconds.
_SYNCHRONOUS = 2 * np.pi * 50
_X, _X_TRANSIENT = 1.8, 0.3
_T_FIELD, _T_EXCITER = 6.0, 0.1


def swing_network(
    machines: int = 100, *, dt: float = 0.01, exciter_gain: float = 100.0, seed: int = 0
) -> DescriptorPlant:
    """Return a generated power network: 8 states a machine, up to 4 inputs.

    This is not the published `power_network`. It is a nonlinear DAE of index 1. Each machine has
    the one-axis model with an exciter, and feeds a load bus; the load buses form a ring with
    cross-links, tied to a stiff grid at every fifth. The first machine is heavily loaded, at the
    end of a long line, and has a high-gain exciter: the textbook cause of a growing swing.

    The state is the rotor angles, the speed deviations (rad/s), the transient voltages, the field
    voltages, and then the real and the imaginary parts of the bus voltages, which are algebraic.
    The inputs add to the voltage set-points of the first machine and of three more spread round
    the ring. The outputs are those machines' speed deviations.

    Parameters
    ----------
    machines : int
        The number of machines.
    dt : float
        The sampling time; 0 means continuous time.
    exciter_gain : float
        The gain of the first machine's exciter. At 5 the network is stable.
    seed : int
        The seed for the lines, loads and inertias.

    Returns
    -------
    DescriptorPlant

    Examples
    --------
    >>> from ctrlsim import library
    >>> library.swing_network(10).n_states
    80
    """
    m = as_count(machines, "machines", 1)
    rng = np.random.default_rng(as_count(seed, "seed"))
    power, feeder = rng.uniform(0.5, 0.7, m), rng.uniform(0.1, 0.2, m)
    inertia, damping, gain = rng.uniform(3, 7, m), rng.uniform(10, 20, m), np.full(m, 20.0)
    power[0], feeder[0], inertia[0], damping[0] = 1.2, 0.6, 3.5, 2.0
    gain[0] = as_number(exciter_gain, "exciter_gain", above=0)
    Y, from_grid = _network(feeder, power * rng.uniform(0.9, 1.1, m), rng)

    # Choosing the machines' currents makes the load flow linear; the set-points then follow.
    current = power * np.exp(0.5j * feeder * power)
    V = spsolve(Y.tocsc(), from_grid + np.r_[current, np.zeros(m)])
    internal = V[:m] + 1j * _X_TRANSIENT * current
    emf = np.abs(internal)
    field = emf + (_X - _X_TRANSIENT) * (emf - (V[:m] * emf / internal).real) / _X_TRANSIENT
    x_ss = np.concatenate([np.angle(internal), np.zeros(m), emf, field, V.real, V.imag])

    grid = _Grid(
        Y + sp.diags_array(np.r_[np.full(m, 1 / (1j * _X_TRANSIENT)), np.zeros(m)]),
        from_grid,
        2 * inertia / _SYNCHRONOUS,
        damping / _SYNCHRONOUS,
        gain,
        (internal * current.conj()).real,
        np.abs(V[:m]) + field / gain,
    )
    rest = _Remainder(grid, grid.jacobian(x_ss))
    driven = np.unique(np.arange(4) * m // 4)
    B, C = np.zeros((8 * m, driven.size)), np.zeros((driven.size, 8 * m))
    B[3 * m + driven, range(driven.size)] = gain[driven] / _T_EXCITER
    C[range(driven.size), m + driven] = 1.0
    plant = DescriptorPlant(
        rest.A,
        B,
        E=sp.diags_array(np.repeat([1.0, 0.0], 4 * m)),
        g=rest,
        g_jacobian=rest.jacobian,
        C=sp.csr_array(C),
        x_ss=x_ss,
        dt=dt,
        name="swing_network",
    )
    plant.input_names = [f"voltage set-point {i + 1}" for i in driven]
    plant.output_names = [f"speed {i + 1}" for i in driven]
    plant.picture = partial(_picture, m)
    plant.places = np.full((plant.n_states, 2), np.nan)
    plant.places[: 4 * m, 0] = np.tile(np.arange(1, m + 1), 4)
    return plant


def _network(feeder: Array, load: Array, rng: np.random.Generator) -> tuple[Matrix, Array]:
    """Return the admittances of the machine and load buses, and the stiff grid's currents."""
    m = feeder.size
    buses = np.arange(m)
    linked = buses[::3]
    across = (linked + rng.integers(2, 10, linked.size)) % m
    start = np.r_[buses, m + buses, m + linked]
    end = m + np.r_[buses, (buses + 1) % m, across]
    y = 1 / ((0.05 + 1j) * np.r_[feeder, rng.uniform(0.1, 0.3, m + linked.size)])
    lines = sp.coo_array(
        (np.r_[y, y, -y, -y], (np.r_[start, end, start, end], np.r_[start, end, end, start])),
        shape=(2 * m, 2 * m),
    )
    tie = np.r_[np.zeros(m), buses % 5 == 0] / 0.05j
    return sp.csr_array(lines + sp.diags_array(tie + np.r_[np.zeros(m), load])), tie


@dataclass(frozen=True)
class _Grid:
    """The right-hand side: four equations a machine, then Kirchhoff's law at each bus."""

    Y: Matrix
    from_grid: Array
    inertia: Array
    damping: Array
    gain: Array
    power: Array
    set_point: Array

    def _split(self, x: Array) -> tuple[Array, ...]:
        angle, speed, emf, field = x[: x.size // 2].reshape(4, -1)
        real, imaginary = x[x.size // 2 :].reshape(2, -1)
        return np.exp(1j * angle), speed, emf, field, real + 1j * imaginary

    def __call__(self, x: Array) -> Array:
        rotor, speed, emf, field, V = self._split(x)
        terminal = V[: emf.size] / rotor
        electrical = -emf * terminal.imag / _X_TRANSIENT
        demagnetising = (_X / _X_TRANSIENT - 1) * (emf - terminal.real)
        mismatch = self.from_grid - self.Y @ V
        mismatch[: emf.size] += emf * rotor / (1j * _X_TRANSIENT)
        return np.concatenate(
            [
                speed,
                (self.power - electrical - self.damping * speed) / self.inertia,
                (field - emf - demagnetising) / _T_FIELD,
                (self.gain * (self.set_point - np.abs(terminal)) - field) / _T_EXCITER,
                mismatch.real,
                mismatch.imag,
            ]
        )

    def jacobian(self, x: Array) -> Matrix:
        rotor, _, emf, _, V = self._split(x)
        m, cos, sin = emf.size, rotor.real, rotor.imag
        V = V[:m]
        terminal = V / rotor
        swing, flux = 1 / (_X_TRANSIENT * self.inertia), (_X / _X_TRANSIENT - 1) / _T_FIELD
        regulator = -self.gain / (_T_EXCITER * np.abs(V))
        angle, speed, transient, field, real, imaginary = 0, 1, 2, 3, 4, 6
        diagonals = {
            (angle, speed): 1.0,
            (speed, angle): -swing * emf * terminal.real,
            (speed, speed): -self.damping / self.inertia,
            (speed, transient): swing * terminal.imag,
            (speed, real): -swing * emf * sin,
            (speed, imaginary): swing * emf * cos,
            (transient, angle): flux * terminal.imag,
            (transient, transient): -1 / _T_FIELD - flux,
            (transient, field): 1 / _T_FIELD,
            (transient, real): flux * cos,
            (transient, imaginary): flux * sin,
            (field, field): -1 / _T_EXCITER,
            (field, real): regulator * V.real,
            (field, imaginary): regulator * V.imag,
            (real, angle): emf * cos / _X_TRANSIENT,
            (real, transient): sin / _X_TRANSIENT,
            (imaginary, angle): emf * sin / _X_TRANSIENT,
            (imaginary, transient): -cos / _X_TRANSIENT,
        }
        rows, columns = (m * np.array(list(diagonals)).T[:, :, None] + np.arange(m)).reshape(2, -1)
        Y = self.Y.tocoo()
        values = [np.broadcast_to(value, m) for value in diagonals.values()]
        values += [-Y.data.real, Y.data.imag, -Y.data.imag, -Y.data.real]
        rows = np.r_[rows, (m * np.c_[[real, real, imaginary, imaginary]] + Y.row).ravel()]
        columns = np.r_[columns, (m * np.c_[[real, imaginary, real, imaginary]] + Y.col).ravel()]
        return sp.csr_array((np.concatenate(values), (rows, columns)), shape=(8 * m, 8 * m))


@dataclass(frozen=True)
class _Remainder:
    """What is left of the right-hand side once its linearisation ``A`` is taken out."""

    grid: _Grid
    A: Matrix

    def __call__(self, x: Array) -> Array:
        return self.grid(x) - self.A @ x

    def jacobian(self, x: Array) -> Matrix:
        return self.grid.jacobian(x) - self.A


def _picture(m: int, ax: Axes, x: Array) -> None:
    number = np.arange(1, m + 1)
    ax.plot(number, x[:m], ".", color=COLOURS[0], label="rotor angle (rad)")
    ax.plot(number, x[m : 2 * m], "x", color=COLOURS[1], ms=4, label="speed deviation (rad/s)")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="machine")
    ax.legend()
