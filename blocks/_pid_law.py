"""The PID controller's equations. Its parameters and its choice among them are in ``pid``."""

from __future__ import annotations

import numpy as np

from ctrlsim.blocks._modes import RATE_MARGIN, change, is_edge, jumped
from ctrlsim.blocks.delays import Clocked
from ctrlsim.diagram import Change, Signal

_SLIDING = 2.0
_ON_LIMIT = 1e-8


class PIDLaw(Clocked):
    """The state is the integral term, then the derivative's filtered input; either may be absent.

    The inputs are the error, or the setpoint and the measurement; then ``reset`` and ``track``.
    """

    kp: Signal
    ki: Signal
    kd: Signal
    lower: Signal
    upper: Signal
    x0: Signal
    reset: str | None
    _width: int
    _weighted: bool
    _b: Signal
    _c: Signal
    _integrates: bool
    _filters: bool
    _limited: bool
    _protection: str | None
    _lag: Signal
    _tracking: Signal
    _slack: Signal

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
        if self._protection == "track":
            rate = rate + (inputs[-1] - self._demand(x, inputs)) / self._tracking
        elif self._protection is not None:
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

    def _stop_sliding(self, x: Signal, mode: Signal, *inputs: Signal) -> Change | None:
        """Put the integral back in the state, after an edit has ended conditional integration."""
        new_x = x.copy()
        new_x[: self._width] -= np.where(abs(mode) == _SLIDING, self._direct(x, inputs), 0.0)
        return change(mode, 0.0 * mode, x, new_x)

    def _guard_of_one(
        self, x: Signal, mode: Signal, u: Signal, u_rate: Signal, *reset: float
    ) -> Signal:
        guard = self._guard(x, mode, (u,), (u_rate,))
        return np.hstack((*reset, guard)) if reset else guard

    def _guard_of_two(
        self,
        x: Signal,
        mode: Signal,
        setpoint: Signal,
        measurement: Signal,
        setpoint_rate: Signal,
        measurement_rate: Signal,
        *reset: float,
    ) -> Signal:
        guard = self._guard(x, mode, (setpoint, measurement), (setpoint_rate, measurement_rate))
        return np.hstack((*reset, guard)) if reset else guard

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

    # A reset restarts both terms. With ``track``, the output goes on from that signal's last value.

    def _restarted(self, x: Signal, inputs: tuple[Signal, ...], target: Signal) -> Signal:
        if target is None:
            integral = 0.0 if self.x0 is None else self.x0
        else:
            integral = target - self.kp * self._error(self._b, inputs)
        return self._joined(integral + np.zeros(self._width), self._error(self._c, inputs))

    def _trigger(self, reset: float) -> float:
        return reset

    def _reset(self, x: Signal, index: int, *inputs: Signal) -> Change | None:
        return Change(x=self._restarted(x, inputs, None), mode=0.0) if index == 0 else None

    def _take_over(self, x: Signal, track_before: Signal, *inputs: Signal) -> Change:
        return Change(x=self._restarted(x, inputs, track_before))

    def _reset_at_tick(self, x: Signal, mode: float, *inputs: Signal) -> Change | None:
        return self._at_edge(x, mode, inputs[-1], self._restarted(x, inputs, None))

    def _take_over_at_tick(
        self, x: Signal, mode: float, track_before: Signal, *inputs: Signal
    ) -> Change | None:
        return self._at_edge(x, mode, inputs[-2], self._restarted(x, inputs, track_before))

    def _at_edge(self, x: Signal, was: float, reset: float, new_x: Signal) -> Change | None:
        fires = is_edge(self.reset, was, reset > 0) > 0
        return change(was, 1.0 * (reset > 0), x, np.where(fires, new_x, x))


def _slip(side: Signal, drift: Signal, rate: Signal) -> Signal:
    """Return what is at most 0 while the demand can slide along a limit."""
    return np.maximum(side * drift, -side * (drift + rate))
