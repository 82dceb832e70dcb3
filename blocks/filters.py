"""Everyday filters. Each acts on every channel of a wide signal."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from ctrlsim._checks import Array, as_count
from ctrlsim.blocks._parameters import label, numbers
from ctrlsim.blocks._realisation import cascade, observable_form, tustin
from ctrlsim.blocks.linear import Filter
from ctrlsim.diagram import Matrices
from ctrlsim.errors import InputError


@dataclass(frozen=True, eq=False, kw_only=True)
class _Analogue(Filter):
    """A filter that is defined in continuous time, and may be sampled."""

    dt: float = 0.0
    offset: float = 0.0

    def _build(self, system: Matrices, omega: float = 0.0) -> None:
        """Realise the filter. If it is sampled, its response at ``omega`` is kept exactly."""
        self._check_clock(may_be_continuous=True)
        if omega * self.dt >= math.pi:
            raise InputError(
                f"{label(self, 'omega')} ({omega:g} rad/s) must be below the Nyquist frequency "
                f"π / dt ({math.pi / self.dt:g} rad/s). Sample faster."
            )
        step = 2 * math.tan(omega * self.dt / 2) / omega if omega else self.dt
        self._realise(tustin(system, step) if self.dt else system)


@dataclass(frozen=True, eq=False)
class Derivative(_Analogue):
    """A filtered derivative: ``Y = s / (tf s + 1) U``.

    An input that does not start at ``initial`` (0) is seen as a step, and gives a kick.

    Parameters
    ----------
    tf : float
        The filter's time constant.
    initial, width : optional
        As for `TransferFunction`.
    dt, offset : float
        With a ``dt`` it is sampled by backward Euler, ``s = (z − 1) / (dt z)``, and ``tf`` may be
        0.
    """

    tf: float

    def __post_init__(self) -> None:
        self._check_clock(may_be_continuous=True)
        numbers(self, "tf", at_least=0, above=None if self.dt else 0)
        # The state is the filtered input, so that it keeps the input's size however small tf is.
        rate = np.array([[1 / (self.tf + self.dt)]])
        A, B = (1 - self.dt * rate, self.dt * rate) if self.dt else (-rate, rate)
        self._realise(Matrices(A, B, -rate, rate))


@dataclass(frozen=True, eq=False)
class LeadLag(_Analogue):
    """A lead or a lag: ``Y = gain (lead s + 1) / (lag s + 1) U``.

    Parameters
    ----------
    lead, lag : float
        Time constants.
    gain : float
    initial, width : optional
        As for `TransferFunction`.
    dt, offset : float
        With a ``dt`` it is sampled by Tustin's method, ``s = (2 / dt) (z − 1) / (z + 1)``.
    """

    lead: float
    lag: float
    gain: float = 1.0

    def __post_init__(self) -> None:
        numbers(self, "lead", "gain")
        numbers(self, "lag", above=0)
        num = [self.gain * self.lead / self.lag, self.gain / self.lag]
        self._build(observable_form(num, [1.0, 1 / self.lag]))


@dataclass(frozen=True, eq=False)
class LowPass(_Analogue):
    """A Butterworth low-pass filter: ``|Y/U|² = 1 / (1 + (w / omega)^(2 order))``.

    Of first order, it is ``Y = omega / (s + omega) U``.

    Parameters
    ----------
    omega : float
        The corner, in rad/s.
    order : int
    initial, width : optional
        As for `TransferFunction`.
    dt, offset : float
        With a ``dt`` it is sampled by Tustin's method, prewarped to be exact at ``omega``.
    """

    omega: float
    order: int = 1

    def __post_init__(self) -> None:
        numbers(self, "omega", above=0)
        order = as_count(self.order, label(self, "order"), 1)
        angles = (math.pi * (k + 0.5) / order for k in range(order // 2))
        poles = [[1.0, 2 * math.sin(angle), 1.0] for angle in angles] + [[1.0, 1.0]] * (order % 2)
        A, B, C, _, _ = cascade([], poles[::-1], 1.0)
        self._build(Matrices(self.omega * A, self.omega * B, C), self.omega)


@dataclass(frozen=True, eq=False)
class Notch(_Analogue):
    """A notch: ``Y = (s² + 2 depth zeta omega s + omega²) / (s² + 2 zeta omega s + omega²) U``.

    Its gain at ``omega`` is ``depth``. At full depth, its −3 dB band is ``2 zeta omega`` wide.

    Parameters
    ----------
    omega : float
        In rad/s.
    zeta, depth : float
    initial, width : optional
        As for `TransferFunction`.
    dt, offset : float
        With a ``dt`` it is sampled by Tustin's method, prewarped to be exact at ``omega``.
    """

    omega: float
    zeta: float = 0.5
    depth: float = 0.0

    def __post_init__(self) -> None:
        numbers(self, "omega", "zeta", above=0)
        numbers(self, "depth", at_least=0)
        band, square = 2 * self.zeta * self.omega, self.omega**2
        system = observable_form([1.0, self.depth * band, square], [1.0, band, square])
        self._build(system, self.omega)


@dataclass(frozen=True, eq=False)
class MovingAverage(Filter):
    """The mean of the last samples: ``y[k] = (u[k] + … + u[k − samples + 1]) / samples``.

    Parameters
    ----------
    dt, offset : float
        The sampling period, and the time of the first tick.
    samples : int
    initial, width : optional
        As for `TransferFunction`.
    """

    dt: float = field()
    samples: int
    _: KW_ONLY
    offset: float = 0.0

    def __post_init__(self) -> None:
        import scipy.sparse as sp

        self._check_clock()
        count = as_count(self.samples, label(self, "samples"), 1)
        n = count - 1
        shift = sp.eye_array(n, k=-1, format="csr") if n > 1 else np.zeros((n, n))
        mean = np.full((1, count), 1 / count)
        self._realise(Matrices(shift, np.eye(n, 1), mean[:, 1:], mean[:, :1]))

    def _state_at_rest(self, system: Matrices) -> Array:
        return np.ones(self.samples - 1)
