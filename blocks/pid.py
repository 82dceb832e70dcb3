"""The PID controller, continuous or sampled, with limits, anti-windup and setpoint weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, Self

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.blocks._modes import DIRECTIONS, UNSEEN
from ctrlsim.blocks._parameters import as_signal, channels, choice, limits, signals, store
from ctrlsim.blocks._pid_law import PIDLaw
from ctrlsim.diagram import Signal
from ctrlsim.diagram.block import Method
from ctrlsim.errors import InputError

_OPTIONAL = ("b", "c", "x0", "initial", "tracking")
_SLACK = 1e-10


@dataclass(frozen=True, eq=False)
class PID(PIDLaw):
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
    reset : {"rising", "falling", "either"}, optional
        Adds the input ``reset``. When it rises above 0, or falls back to it, the integral term
        jumps to ``x0``, and the derivative term to 0.
    track : bool
        Adds the input ``track``, for the signal that really drives the plant. In place of
        ``anti_windup``, the integral's rate gains ``(track − unlimited) / tracking``. A reset then
        sets the integral so that the output goes on from the last value of ``track``, with no bump.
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
    reset: Literal["rising", "falling", "either"] | None = None
    track: bool = False
    _may_have_slid: bool = field(default=False, init=False, repr=False)

    output_ports = ("y",)

    def __post_init__(self) -> None:
        self._check_clock(may_be_continuous=True)
        choice(self, "anti_windup", "conditional", "back-calculation", None)
        choice(self, "reset", None, *DIRECTIONS)
        choice(self, "track", False, True)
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
        if (self.reset or self.track) and not integrates:
            raise InputError("PID's reset and track act on its integral. Give it a ki, or an x0.")
        protection = self.anti_windup if limited and integrates else None
        store(
            self,
            _width=channels(self, "kp", "ki", "kd", "tf", "lower", "upper", *given),
            _weighted=self.b is not None or self.c is not None,
            _b=1.0 if self.b is None else self.b,
            _c=1.0 if self.c is None else self.c,
            _integrates=integrates,
            _filters=_any(self.kd != 0) or self.initial is not None,
            _limited=limited,
            _protection="track" if self.track else protection,
            _lag=lag + (lag == 0),  # Any lag serves a channel that has no derivative.
        )
        store(self, _tracking=self._tracking_time(), _slack=0.0)
        if self._switches:
            # A loop that comes to rest just on a limit would otherwise switch on its own noise.
            size = np.maximum(*(np.nan_to_num(abs(v), posinf=0) for v in (self.lower, self.upper)))
            store(self, _slack=as_signal(_SLACK * np.where(size > 0, size, 1.0)))

    def _tracking_time(self) -> Signal:
        if self.tracking is not None:
            if self.anti_windup != "back-calculation" and not self.track:
                raise InputError('PID\'s tracking needs anti_windup="back-calculation", or track.')
            signals(self, "tracking", above=self.dt / 2)  # Any less is unstable when sampled.
            return self.tracking
        if self._protection not in ("back-calculation", "track"):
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
            zeroed = gain in parameters and not np.any(np.asarray(parameters[gain]))
            if zeroed and np.any(getattr(self, gain)) and getattr(self, start) is None:
                parameters = {start: 0.0, **parameters}
        twin = super().replace(**parameters)
        store(twin, _may_have_slid=self._switches or self._may_have_slid)
        return twin

    def widened(self, width: int) -> Self | None:
        return self.replace(width=width) if self.width is None and self._width == 1 else None

    @property
    def input_ports(self) -> tuple[str, ...]:
        return self._signal_ports + ("reset",) * bool(self.reset) + ("track",) * self.track

    @property
    def _signal_ports(self) -> tuple[str, ...]:
        return ("setpoint", "measurement") if self._weighted else ("u",)

    def port_widths(self) -> Mapping[str, int]:
        return dict.fromkeys((*self.input_ports, "y"), self._width) | {"reset": 1}

    def feedthrough(self, port: str) -> tuple[str, ...] | None:
        if _any(self.kp * self._b != 0) or _any(self.kd * self._c != 0):
            return self._signal_ports if self.reset or self.track else None
        return ("measurement",) if _any(self.kp != 0) or _any(self.kd != 0) else ()

    def initial_state(self) -> Signal:
        if not self._integrates and not self._filters:
            return None
        starts = (0.0 if value is None else value for value in (self.x0, self.initial))
        return self._joined(*(np.full(self._width, value) for value in starts))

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

    @property
    def crossings(self) -> Method | None:
        if not self._switches:
            return self._trigger if self.reset and not self.dt else None
        return self._guard_of_two if self._weighted else self._guard_of_one

    @property
    def crossing_direction(self) -> int | tuple[int, ...]:
        return (DIRECTIONS[self.reset], *(1,) * (self._width * self._switches)) if self.reset else 1

    @property
    def on_crossing(self) -> Method | None:
        if not self.reset or self.dt:
            return None
        return self._take_over if self.track else self._reset

    @property
    def mode0(self) -> float:
        return UNSEEN if self.reset and self.dt else 0.0

    @property
    def settle(self) -> Method | None:
        if self.reset and self.dt:
            return self._take_over_at_tick if self.track else self._reset_at_tick
        if not self._switches:
            return self._stop_sliding if self._may_have_slid and self._integrates else None
        return self._settle_two if self._weighted else self._settle_one


def _any(condition: bool | Array) -> bool:
    return bool(condition.any() if isinstance(condition, np.ndarray) else condition)
