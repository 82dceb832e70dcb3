"""A user's own state equations, without a class of their own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from ctrlsim._checks import Matrix, as_matrix, as_vector
from ctrlsim.blocks._parameters import (
    accepts,
    channel_list,
    function_of,
    label,
    port_names,
    signals,
    store,
)
from ctrlsim.blocks.delays import Clocked
from ctrlsim.diagram import Block, Signal
from ctrlsim.diagram.block import Channels, Method


class _Equations(Block):
    """A state equation ``f`` and an output equation ``g``."""

    f: Callable[..., Signal]
    g: Callable[..., Signal] | None
    x0: Signal
    names: Sequence[str] | None
    _direct: bool
    _g: Method

    def _check_equations(self) -> None:
        is_scalar = np.isscalar(self.x0)
        signals(self, "x0")
        if not is_scalar:
            store(self, x0=as_vector(self.x0, label(self, "x0")))
        arguments = ("t", "x", *self.input_ports)
        function_of(self, "f", arguments)
        direct = self.g is not None and not (callable(self.g) and accepts(self.g, 2))
        if direct:
            function_of(self, "g", arguments)
        store(self, _direct=direct, _g=self.g)
        channel_list(self, np.size(self.x0))

    @property
    def state_names(self) -> Sequence[str] | None:
        return self.names

    def channels(self, inputs: Channels) -> Channels:
        return {"y": tuple(self.names)} if self.names and self.g is None else {}

    @property
    def input_ports(self) -> tuple[str, ...]:
        return port_names(self, "inputs", "u", at_least=0)

    @property
    def output_ports(self) -> tuple[str, ...]:
        return ("y",)

    @property
    def output(self) -> Method:
        if self.g is None:
            return self._state
        return self._of_state_and_inputs if self._direct else self._of_state

    def _state(self, x: Signal) -> Signal:
        return x

    def _of_state(self, t: float, x: Signal) -> Signal:
        return self._g(t, x)

    def _of_state_and_inputs(self, t: float, x: Signal, *inputs: Signal) -> Signal:
        return self._g(t, x, *inputs)


@dataclass(frozen=True, eq=False)
class ODE(_Equations):
    """A differential equation: ``mass x' = f(t, x, u)``, ``y = g(t, x)``.

    Parameters
    ----------
    f : callable
        ``f(t, x, u)``; with several inputs ``f(t, x, u1, u2, …)``, and with none ``f(t, x)``.
    x0 : float or array_like
        The initial state. ``x`` is a float if this is one, and a 1-D array otherwise.
    g : callable, optional
        By default ``y = x``. Write ``g(t, x, u)`` only if the output depends on the input at once.
    inputs : int or sequence of str
        The number of inputs, or their names.
    mass : matrix, optional
        Constant, dense or sparse. If it is singular, the equations are differential-algebraic.
    f_jacobian : callable, optional
        It takes the arguments of ``f``, and returns the derivatives ``(A, B)`` of ``f`` by ``x``
        and by the inputs. A sparse ``A`` makes a large stiff model fast.
    names : sequence of str, optional
        A name for each state, by which results, plots and linear models know it.
    """

    f: Callable[..., Signal]
    x0: Signal
    g: Callable[..., Signal] | None = None
    _: KW_ONLY
    inputs: int | Sequence[str] = 1
    mass: Matrix | None = None
    f_jacobian: Callable[..., tuple[Matrix, Matrix]] | None = None
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        self._check_equations()
        if self.mass is None:
            store(self, mass_matrix=None)
        else:
            n = np.size(self.x0)
            store(self, mass=as_matrix(self.mass, label(self, "mass"), n, n))
        if self.f_jacobian is None:
            store(self, jacobian=None)
        else:
            function_of(self, "f_jacobian", ("t", "x", *self.input_ports))

    def derivative(self, t: float, x: Signal, *inputs: Signal) -> Signal:
        return self.f(t, x, *inputs)

    def mass_matrix(self) -> Matrix:
        return self.mass

    def jacobian(self, t: float, x: Signal, *inputs: Signal) -> tuple[Matrix, Matrix] | None:
        return self.f_jacobian(t, x, *inputs) if self.f_jacobian else None


@dataclass(frozen=True, eq=False)
class DifferenceEquation(_Equations, Clocked):
    """A difference equation: ``x[k + 1] = f(t, x[k], u[k])``, ``y[k] = g(t, x[k])``.

    For a linear equation in past inputs and outputs, give `TransferFunction` a ``dt``.

    Parameters
    ----------
    f, x0, g, inputs, names
        As for `ODE`.
    dt, offset : float
        The sampling period, and the time of the first tick.
    """

    f: Callable[..., Signal]
    x0: Signal
    g: Callable[..., Signal] | None = None
    _: KW_ONLY
    dt: float
    offset: float = 0.0
    inputs: int | Sequence[str] = 1
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        self._check_clock()
        self._check_equations()

    def update(self, t: float, x: Signal, *inputs: Signal) -> Signal:
        return self.f(t, x, *inputs)
