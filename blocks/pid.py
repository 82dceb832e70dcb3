"""The PID controller, continuous or sampled, with limits, anti-windup and setpoint weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, Self

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.blocks._modes import RATE_MARGIN, change, jumped
from ctrlsim.blocks._parameters import as_signal, channels, choice, label, limits, signals, store
from ctrlsim.blocks.delays import Clocked
from ctrlsim.diagram import Change, Signal
from ctrlsim.diagram.block import Method
from ctrlsim.errors import InputError

_OPTIONAL = ("b", "c", "x0", "initial", "tracking")
_SLIDING = 2.0
_ON_LIMIT = 1e-8
_SLACK = 1e-10


@dataclass(frozen=True, eq=False)
class PID(Clocked):
    """A PID controller on the error ``u``: ``Y = (kp + ki / s + kd s / (tf s + 1)) U``.

    With a setpoint weight ``b`` or ``c``, the inputs are ``setpoint`` (r) and ``measurement`` (m)::

        Y = kp (b R − M) + ki / s (R − M) + kd s / (tf s + 1) (c R − M)

    With ``dt > 0`` the integral is by forward Euler, ``1/s = dt / (z − 1)``, and the derivative
    by backward Euler, ``s = (z − 1) / (dt z)``.

    Parameters
    ----------
    kp, ki, kd : float or array_like
        The gains. Vectors give one independent controller a channel.
    tf : float or array_like
        The time constant of the derivative's filter. A continuous derivative needs one.
    lower, upper : float or array_like, optional
        Limits of the output.
    anti_windup : {"conditional", "back-calculation", None}
        What the integral does at a limit. "conditional": it stops while it would drive the output
        further out. "back-calculation": its rate gains ``(limited − unlimited) / tracking``.
    tracking : float or array_like, optional
        By default ``sqrt(Ti Td)``, or ``Ti`` if there is no derivative, where ``Ti = kp / ki`` and
        ``Td = kd / kp``.
    b, c : float or array_like, optional
        The setpoint weights; one that is left out is 1. ``c=0`` avoids the derivative kick.
    x0, initial : float or array_like, optional
        The integral term at the start, and the derivative's input (``u``, or ``c r − m``) before
        the start; by default 0. A term whose gain is 0 has no state unless this is given for it:
        give it if that gain is to be raised from 0 during a run.
    dt, offset : float
        The sampling period, and the time of the first tick.
    width : int, optional
        The number of channels. By default, the width of the parameters or of the input.
    """

    kp: Signal
    ki: Signal = 0.0
    kd: Signal = 0.0
    tf: Signal = 0.0
    _: KW_ONLY
    lower: Signal = None
    upper: Signal = None
    anti_windup: Literal["conditional", "back-calculation"] | None = "conditional"
    tracking: Signal = None
    b: Signal = None
    c: Signal = None
    x0: Signal = None
    initial: Signal = None
    dt: float = 0.0
    offset: float = 0.0
    width: int | None = None
    _width: int = field(init=False, repr=False)
    _weighted: bool = field(init=False, repr=False)
    _b: Signal = field(init=False, repr=False)
    _c: Signal = field(init=False, repr=False)
    _integrates: bool = field(init=False, repr=False)
    _filters: bool = field(init=False, repr=False)
    _limited: bool = field(init=False, repr=False)
    _protection: str | None = field(init=False, repr=False)
    _lag: Signal = field(init=False, repr=False)
    _tracking: Signal = field(init=False, repr=False)
    _slack: Signal = field(init=False, repr=False)
    _may_have_slid: bool = field(default=False, init=False, repr=False)

    output_ports = ("y",)
    crossing_direction = 1

    def __post_init__(self) -> None:
        self._check_clock(may_be_continuous=True)
        choice(self, "anti_windup", "conditional", "back-calculation", None)
        given = [name for name in _OPTIONAL if getattr(self, name) is not None]
        signals(self, "tf", at_least=0)
        signals(self, "kp", "ki", "kd", *given)
        limited = limits(self)
        lag = self.tf + self.dt
        if _any((self.kd != 0) & (lag == 0)):
            raise InputError(
                "PID's derivative is improper without a filter. Give it a time constant tf "
                "greater than 0, such as a tenth of kd / kp."
            )
        integrates = _any(self.ki != 0) or self.x0 is not None
        store(
            self,
            _width=channels(self, "kp", "ki", "kd", "tf", "lower", "upper", *given),
            _weighted=self.b is not None or self.c is not None,
            _b=1.0 if self.b is None else self.b,
            _c=1.0 if self.c is None else self.c,
            _integrates=integrates,
            _filters=_any(self.kd != 0) or self.initial is not None,
            _limited=limited,
            _protection=self.anti_windup if limited and integrates else None,
            _lag=lag + (lag == 0),  # Any lag serves a channel that has no derivative.
        )
        store(self, _tracking=self._tracking_time(), _slack=0.0)
        if self._switches:
            # A loop that comes to rest just on a limit would otherwise switch on its own noise.
            size = np.maximum(*(np.nan_to_num(abs(v), posinf=0) for v in (self.lower, self.upper)))
            store(self, _slack=as_signal(_SLACK * np.where(size > 0, size, 1.0)))

    def _tracking_time(self) -> Signal:
        if self.tracking is not None:
            if self.anti_windup != "back-calculation":
                raise InputError(f'{label(self, "tracking")} needs anti_windup="back-calculation".')
            signals(self, "tracking", above=self.dt / 2)  # Any less is unstable when sampled.
            return self.tracking
        if self._protection != "back-calculation":
            return None
        ki = np.where(self.ki == 0, np.nan, self.ki)
        time = np.where(self.kd == 0, abs(self.kp / ki), np.sqrt(abs(self.kd / ki)))
        time = np.maximum(np.where(self.ki == 0, np.inf, time), self.dt)
        if not time.all():
            raise InputError("PID has no kp from which to choose a tracking time. Give tracking=.")
        return as_signal(time)

    def replace(self, **parameters: object) -> Self:
        # A gain may be set to 0 during a run, where its term must keep its state.
        for gain, start in (("ki", "x0"), ("kd", "initial")):
            zeroed = np.any(getattr(self, gain)) and not np.any(np.asarray(parameters.get(gain, 1)))
            if zeroed and getattr(self, start) is None:
                parameters = {start: 0.0, **parameters}
        twin = super().replace(**parameters)
        store(twin, _may_have_slid=self._switches or self._may_have_slid)
        return twin

    def widened(self, width: int) -> Self | None:
        return self.replace(width=width) if self.width is None and self._width == 1 else None

    @property
    def input_ports(self) -> tuple[str, ...]:
        return ("setpoint", "measurement") if self._weighted else ("u",)

    def port_widths(self) -> Mapping[str, int]:
        return dict.fromkeys((*self.input_ports, "y"), self._width)

    def feedthrough(self, port: str) -> tuple[str, ...] | None:
        if _any(self.kp * self._b != 0) or _any(self.kd * self._c != 0):
            return None
        return ("measurement",) if _any(self.kp != 0) or _any(self.kd != 0) else ()

    # The state is the integral term, then the derivative's filtered input; either may be absent.

    def initial_state(self) -> Signal:
        if not self._integrates and not self._filters:
            return None
        starts = (0.0 if value is None else value for value in (self.x0, self.initial))
        return self._joined(*(np.full(self._width, value) for value in starts))

    def _joined(self, integral: Signal, filtered: Signal) -> Signal:
        if self._integrates and self._filters:
            return np.hstack((integral, filtered))
        return integral if self._integrates else filtered

    def _part(self, x: Signal, index: int) -> Signal:
        n = self._width
        return x[index] if n == 1 else x[index * n : (index + 1) * n]

    def _integral(self, x: Signal) -> Signal:
        return self._part(x, 0) if self._integrates else 0.0

    def _filtered(self, x: Signal) -> Signal:
        return self._part(x, 1 if self._integrates else 0)

    def _error(self, weight: Signal, inputs: tuple[Signal, ...]) -> Signal:
        return weight * inputs[0] - inputs[1] if self._weighted else inputs[0]

    def _slope(self, x: Signal, inputs: tuple[Signal, ...]) -> Signal:
        if not self._filters:
            return 0.0
        return (self._error(self._c, inputs) - self._filtered(x)) / self._lag

    def _direct(self, x: Signal, inputs: tuple[Signal, ...]) -> Signal:
        """Return the proportional and derivative terms together."""
        proportional = self.kp * self._error(self._b, inputs)
        return proportional + self.kd * self._slope(x, inputs) if self._filters else proportional

    def _demand(self, x: Signal, inputs: tuple[Signal, ...]) -> Signal:
        return self._direct(x, inputs) + self._integral(x)

    def _output(self, x: Signal, *inputs: Signal) -> Signal:
        demand = self._demand(x, inputs)
        return np.clip(demand, self.lower, self.upper) if self._limited else demand

    def _rates(self, x: Signal, *inputs: Signal) -> Signal:
        rate = self.ki * self._error(1.0, inputs)
        if self._protection is not None:
            demand = self._demand(x, inputs)
            excess = demand - np.clip(demand, self.lower, self.upper)
            if self._protection == "back-calculation":
                rate = rate - excess / self._tracking
            else:
                outward = np.where(rate > 0, demand >= self.upper, demand <= self.lower)
                rate = np.where(outward, 0.0, rate)
        return self._joined(rate, self._slope(x, inputs))

    def _next(self, x: Signal, *inputs: Signal) -> Signal:
        return x + self.dt * self._rates(x, *inputs)

    def _static(self, *inputs: Signal) -> Signal:
        return self._output(None, *inputs)

    @property
    def _has_state(self) -> bool:
        return self._integrates or self._filters

    @property
    def _switches(self) -> bool:
        return self._protection == "conditional" and not self.dt

    @property
    def output(self) -> Method:
        if self._switches:
            return self._output_in_mode
        return self._output if self._has_state else self._static

    @property
    def derivative(self) -> Method | None:
        if self.dt or not self._has_state:
            return None
        return self._rates_in_mode if self._switches else self._rates

    @property
    def update(self) -> Method | None:
        return self._next if self.dt and self._has_state else None

    # Continuous conditional integration has three kinds of mode, signed by the limit in question:
    # 0 within the limits, ±1 beyond one, and ±2 sliding along one. It slides when the demand would
    # leave the limits with the integral running, but return with it stopped. The integral is then
    # just what holds the demand constant, so meanwhile its place in the state holds the demand.

    def _output_in_mode(self, x: Signal, mode: Signal, *inputs: Signal) -> Signal:
        return np.where(abs(mode) == _SLIDING, self._integral(x), self._output(x, *inputs))

    def _rates_in_mode(self, x: Signal, mode: Signal, *inputs: Signal) -> Signal:
        rate = self.ki * self._error(1.0, inputs)
        stopped = (mode * rate > 0) | (abs(mode) == _SLIDING)
        return self._joined(np.where(stopped, 0.0, rate), self._slope(x, inputs))

    def _motion(
        self, x: Signal, inputs: tuple[Signal, ...], slopes: tuple[Signal, ...]
    ) -> tuple[Signal, Signal]:
        """Return the slope of the direct terms, and that of the integral if it runs."""
        drift = self.kp * self._error(self._b, slopes)
        if self._filters:
            bend = (self._error(self._c, slopes) - self._slope(x, inputs)) / self._lag
            drift = drift + self.kd * bend
        return drift, self.ki * self._error(1.0, inputs)

    def _guard(
        self, x: Signal, mode: Signal, inputs: tuple[Signal, ...], slopes: tuple[Signal, ...]
    ) -> Signal:
        demand, side = self._demand(x, inputs), np.sign(mode)
        drift, rate = self._motion(x, inputs, slopes)
        slope = drift + np.where(mode * rate > 0, 0.0, rate)
        over, under = demand - self.upper, self.lower - demand
        leaving = np.maximum(np.minimum(over, slope), np.minimum(under, -slope))
        returning = np.minimum(np.where(mode > 0, -over, -under), -side * slope)
        slipping = _slip(side, drift, rate) - 2 * RATE_MARGIN * abs(rate)
        guard = np.where(mode == 0, leaving, np.where(abs(mode) == _SLIDING, slipping, returning))
        return guard - self._slack

    def _choose_mode(
        self,
        x: Signal,
        mode: Signal,
        inputs: tuple[Signal, ...],
        before: tuple[Signal, ...],
        slopes: tuple[Signal, ...],
    ) -> Change | None:
        direct, direct_before = self._direct(x, inputs), self._direct(x, before)
        integral = self._integral(x) - np.where(abs(mode) == _SLIDING, direct_before, 0.0)
        demand = direct + integral
        over, under = demand - self.upper, self.lower - demand
        side, excess = np.where(over > under, 1.0, -1.0), np.maximum(over, under)
        drift, rate = self._motion(x, inputs, slopes)
        slides = (
            (abs(excess) <= _ON_LIMIT * (abs(direct) + abs(integral)) + 2 * self._slack)
            & (_slip(side, drift, rate) < RATE_MARGIN * abs(rate))
            & np.logical_not(
                jumped(direct_before + integral, demand) & jumped(direct_before, direct)
            )
        )
        new_mode = side * np.where(slides, _SLIDING, 1.0 * (excess > 0))
        new_x = x.copy()
        new_x[: self._width] = np.where(
            slides, np.where(side > 0, self.upper, self.lower), integral
        )
        return change(mode, new_mode, x, new_x)

    @property
    def crossings(self) -> Method | None:
        if not self._switches:
            return None
        return self._guard_of_two if self._weighted else self._guard_of_one

    @property
    def settle(self) -> Method | None:
        if not self._switches:
            return self._stop_sliding if self._may_have_slid and self._integrates else None
        return self._settle_two if self._weighted else self._settle_one

    def _stop_sliding(self, x: Signal, mode: Signal, *inputs: Signal) -> Change | None:
        """Put the integral back in the state, after an edit has ended conditional integration."""
        new_x = x.copy()
        new_x[: self._width] -= np.where(abs(mode) == _SLIDING, self._direct(x, inputs), 0.0)
        return change(mode, 0.0 * mode, x, new_x)

    def _guard_of_one(self, x: Signal, mode: Signal, u: Signal, u_rate: Signal) -> Signal:
        return self._guard(x, mode, (u,), (u_rate,))

    def _guard_of_two(
        self,
        x: Signal,
        mode: Signal,
        setpoint: Signal,
        measurement: Signal,
        setpoint_rate: Signal,
        measurement_rate: Signal,
    ) -> Signal:
        return self._guard(x, mode, (setpoint, measurement), (setpoint_rate, measurement_rate))

    def _settle_one(
        self, x: Signal, mode: Signal, u: Signal, u_before: Signal, u_rate: Signal
    ) -> Change | None:
        return self._choose_mode(x, mode, (u,), (u_before,), (u_rate,))

    def _settle_two(
        self,
        x: Signal,
        mode: Signal,
        setpoint: Signal,
        measurement: Signal,
        setpoint_before: Signal,
        measurement_before: Signal,
        setpoint_rate: Signal,
        measurement_rate: Signal,
    ) -> Change | None:
        before, slopes = (setpoint_before, measurement_before), (setpoint_rate, measurement_rate)
        return self._choose_mode(x, mode, (setpoint, measurement), before, slopes)


def _slip(side: Signal, drift: Signal, rate: Signal) -> Signal:
    """Return what is at most 0 while the demand can slide along a limit."""
    return np.maximum(side * drift, -side * (drift + rate))


def _any(condition: bool | Array) -> bool:
    return bool(condition.any() if isinstance(condition, np.ndarray) else condition)
