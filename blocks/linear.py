"""Linear systems, continuous (``dt=0``) or sampled. The engine merges those that are connected."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, Matrix, as_array, as_matrix, as_vector, is_sparse
from ctrlsim.blocks import _realisation
from ctrlsim.blocks._parameters import channels, label, numbers, signals, store
from ctrlsim.blocks.delays import Clocked
from ctrlsim.diagram import Matrices, Signal
from ctrlsim.errors import InputError


@dataclass(frozen=True, eq=False)
class StateSpace(Clocked):
    """A linear system: ``E x' = A x + B u``, ``y = C x + D u``; with ``dt > 0``, ``E x⁺ = …``.

    Parameters
    ----------
    A, B, C, D, E : matrix
        Sparse ones stay so. By default ``C`` and ``E`` are the identity, and ``D`` is zero. A
        singular ``E`` makes some states algebraic.
    x0 : array_like, optional
        The initial state, by default 0.
    dt, offset : float
        The sampling period, and the time of the first tick.
    """

    A: Matrix
    B: Matrix
    C: Matrix | None = None
    D: Matrix | None = None
    _: KW_ONLY
    E: Matrix | None = None
    x0: Signal = None
    dt: float = 0.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        self._check_clock(may_be_continuous=True)
        A = as_matrix(self.A, label(self, "A"))
        n = A.shape[0]
        if A.shape != (n, n):
            raise InputError(f"{label(self, 'A')} must be square, but has shape {A.shape}.")
        store(self, A=A, B=as_matrix(self.B, label(self, "B"), n))
        if self.C is not None:
            store(self, C=as_matrix(self.C, label(self, "C"), columns=n))
        if self.E is not None:
            store(self, E=as_matrix(self.E, label(self, "E"), n, n))
        if self.D is not None:
            widths = self.port_widths()
            D = self.D if is_sparse(self.D) else as_array(self.D, label(self, "D"))
            if D.ndim or D:  # A bare 0 fits every shape.
                D = as_matrix(D, label(self, "D"), widths["y"], widths["u"])
            store(self, D=D if abs(D).sum() else None)
        if self.x0 is not None:
            x0 = as_array(self.x0, label(self, "x0"))
            store(self, x0=as_vector(x0 if x0.ndim else np.full(n, x0), label(self, "x0"), n))

    def port_widths(self) -> Mapping[str, int]:
        return {"u": self.B.shape[1], "y": (self.A if self.C is None else self.C).shape[0]}

    def matrices(self) -> Matrices:
        C = identity_like(self.A) if self.C is None else self.C
        return Matrices(self.A, self.B, C, self.D, self.E)


def identity_like(A: Matrix) -> Matrix:
    """Return the identity of the size of ``A``, sparse if that is."""
    if not is_sparse(A):
        return np.eye(A.shape[0])
    import scipy.sparse

    return scipy.sparse.eye_array(A.shape[0], format="csr")


@dataclass(frozen=True, eq=False, kw_only=True)
class Filter(Clocked):
    """A linear block with one input and one output, which acts on each channel of a wide signal."""

    initial: Signal = 0.0
    width: int | None = None
    x0: Array | None = field(init=False, repr=False)
    _system: Matrices = field(init=False, repr=False)
    _width: int = field(init=False, repr=False)

    dt = 0.0
    offset = 0.0
    input_ports = ("u",)
    output_ports = ("y",)

    def _realise(self, system: Matrices, x0: Array | None = None) -> None:
        """Keep one channel's system, which starts from ``x0`` or at rest under ``initial``."""
        signals(self, "initial")
        width = channels(self, "initial")
        if isinstance(self.initial, np.ndarray) or self.initial:
            if x0 is not None:
                raise InputError(f"Give {label(self, 'y0')} or its initial, not both.")
            x0 = np.kron(np.full(width, self.initial), self._state_at_rest(system))
        elif x0 is not None:
            x0 = np.tile(x0, width)
        store(self, x0=x0, _system=_realisation.side_by_side(system, width), _width=width)

    def _state_at_rest(self, system: Matrices) -> Array:
        """Return the steady state under a unit input."""
        leak = system.A - np.eye(len(system.A)) if self.dt else system.A
        rate = np.abs(np.linalg.eigvals(leak))
        if rate.size and rate.min() <= 1e-13 * (1.0 if self.dt else rate.max()):
            raise InputError(
                f"{type(self).__name__} integrates, so it cannot be at rest under the input "
                "initial. Leave that out, or use a TransferFunction with y0."
            )
        return np.linalg.solve(leak, -system.B[:, 0])

    def widened(self, width: int) -> Self | None:
        return self.replace(width=width) if self.width is None and self._width == 1 else None

    def port_widths(self) -> Mapping[str, int]:
        return {"u": self._width, "y": self._width}

    def matrices(self) -> Matrices:
        return self._system

    def _require_proper(self, zeros: int, poles: int) -> None:
        if zeros > poles:
            advice = (
                "It would need future inputs: multiply the denominator by z."
                if self.dt
                else "Add a filter: multiply the denominator by (tf s + 1), for a small tf."
            )
            raise InputError(
                f"{type(self).__name__} is improper: its numerator has degree {zeros} and its "
                f"denominator degree {poles}. {advice}"
            )


@dataclass(frozen=True, eq=False)
class TransferFunction(Filter):
    """A transfer function: ``Y = num(s) / den(s) U``; with ``dt > 0``, in ``z``.

    Parameters
    ----------
    num, den : array_like
        The coefficients, highest power first: ``[1, 3, 2]`` is ``s² + 3s + 2``.
    y0 : array_like, optional
        The initial conditions ``y(0), y'(0), …`` of the response to no input; those left out are
        0. If it is sampled, ``y[0], y[1], …``. To give a state vector, use `StateSpace`.
    initial : float or array_like
        A constant input before the start, under which the block has come to rest.
    width : int, optional
        The number of channels, each filtered alone. By default, the width of the input.
    dt, offset : float
        The sampling period, and the time of the first tick.
    """

    num: ArrayLike
    den: ArrayLike
    _: KW_ONLY
    y0: ArrayLike | None = None
    dt: float = 0.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        self._check_clock(may_be_continuous=True)
        num, den = self._polynomial("num"), self._polynomial("den")
        if not den:
            raise InputError(f"{label(self, 'den')} is zero. Give a coefficient that is not.")
        self._require_proper(len(num) - 1, len(den) - 1)
        num, den = [b / den[0] for b in num], [a / den[0] for a in den]
        x0, sampled = None, self.dt > 0
        if self.y0 is not None:
            y0, order = as_vector(self.y0, label(self, "y0")), len(den) - 1
            if not 0 < y0.size <= order:
                raise InputError(
                    f"{label(self, 'y0')} has {y0.size} entries, but its order is {order}."
                )
            x0 = _realisation.state_for_response(
                den, np.pad(y0, (0, order - y0.size)), sampled=sampled
            )
        self._realise(_realisation.observable_form(num, den, sampled=sampled), x0)

    def _polynomial(self, name: str) -> list[float]:
        """Return the coefficients without leading zeros."""
        given = getattr(self, name)
        plain = type(given) in (list, tuple) and all(type(c) in (int, float) for c in given)
        if plain and given and math.isfinite(sum(given)):  # Long chains of lags build faster.
            coefficients = [float(c) for c in given]
        else:
            coefficients = as_vector(given, label(self, name)).tolist()
        if not coefficients:
            raise InputError(f"{label(self, name)} is empty. Give at least one coefficient.")
        vars(self)[name] = tuple(coefficients)
        while coefficients and not coefficients[0]:
            del coefficients[0]
        return coefficients


@dataclass(frozen=True, eq=False)
class ZeroPoleGain(Filter):
    """A transfer function by its roots: ``Y = gain ∏(s − zeros) / ∏(s − poles) U``.

    Complex roots come in conjugate pairs. It runs as sections of second order, so a high order
    costs no accuracy.

    Parameters
    ----------
    zeros, poles : array_like
    gain : float
    initial, width, dt, offset : optional
        As for `TransferFunction`.
    """

    zeros: ArrayLike
    poles: ArrayLike
    gain: float = 1.0
    _: KW_ONLY
    dt: float = 0.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        self._check_clock(may_be_continuous=True)
        numbers(self, "gain")
        zeros, poles = self._factors("zeros"), self._factors("poles")
        self._require_proper(np.size(self.zeros), np.size(self.poles))
        self._realise(_realisation.cascade(zeros, poles, self.gain, sampled=self.dt > 0))

    def _factors(self, name: str) -> list[list[float]]:
        given = getattr(self, name)
        try:
            roots = np.array(given, dtype=complex, ndmin=1)
        except (TypeError, ValueError):
            roots = np.array([np.nan])
        if roots.ndim > 1 or not np.isfinite(roots).all():
            raise InputError(f"{label(self, name)} must be finite numbers, not {given!r:.80}.")
        if (factors := _realisation.real_factors(roots)) is None:
            raise InputError(f"{label(self, name)} must be real, or come in conjugate pairs.")
        vars(self)[name] = roots
        return factors
