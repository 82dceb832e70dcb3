"""Linear feedback about an operating point."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ctrlsim._checks import Array, as_matrix, as_number, as_vector
from ctrlsim.blocks._parameters import common_width, label, limits, store
from ctrlsim.blocks.delays import Sampler
from ctrlsim.diagram import Block, Diagram, Port, Signal
from ctrlsim.errors import InputError

if TYPE_CHECKING:
    from ctrlsim.inference.law import HasGain, Law, LawLike


@dataclass(frozen=True, eq=False)
class FeedbackGain(Block):
    """State feedback: it reads the state ``x`` at its input, and gives ``u_ss − K (x − x_ss)``.

    Parameters
    ----------
    K : matrix or design, optional
        Of shape (inputs, states), with python-control's sign. A `Design`, or the result of `lqr`,
        also brings its steady state. Without ``K`` the output is ``u_ss``, until a block such as
        `ICIDesigner` sets one.
    x_ss, u_ss : array_like, optional
        The steady state and the input that holds it; by default 0. A run warns if ``x_ss`` is
        left out although the plant that feeds this block has another.
    lower, upper : float or array_like, optional
        Limits of the plant's input.
    """

    K: Any = None
    x_ss: Signal = None
    u_ss: Signal = None
    _: KW_ONLY
    lower: Signal = None
    upper: Signal = None
    _x_ss: Array = field(init=False, repr=False)
    _u_ss: Array = field(init=False, repr=False)
    _limited: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if hasattr(self.K, "K"):
            self._take_design(self.K)
        for name in ("x_ss", "u_ss"):
            if (value := getattr(self, name)) is not None:
                vars(self)[name] = as_vector(value, label(self, name))
        p, n = (None if value is None else value.size for value in (self.u_ss, self.x_ss))
        if self.K is not None:
            store(self, K=as_matrix(self.K, label(self, "K"), p, n))
            p, n = self.K.shape
        elif p is None:
            raise InputError(
                "FeedbackGain needs K or, if a designer is to set K later, x_ss and u_ss."
            )
        store(
            self,
            _x_ss=np.zeros(n or 0) if self.x_ss is None else self.x_ss,
            _u_ss=np.zeros(p or 0) if self.u_ss is None else self.u_ss,
            _limited=limits(self),
        )
        if (width := common_width(self, "lower", "upper")) not in (1, p):
            raise InputError(f"FeedbackGain has limits for {width} inputs, but drives {p}.")

    def _take_design(self, design: HasGain) -> None:
        if getattr(design, "sensors", None) is not None:
            raise InputError("This design reads sensors and has no gain K. Use blocks.Controller.")
        if design.K is None:
            raise InputError("FeedbackGain was given a design without a gain. Print it to see why.")
        store(self, K=design.K)
        for name in ("x_ss", "u_ss"):
            if getattr(self, name) is None:
                vars(self)[name] = getattr(design, name, None)

    def replace(self, **parameters: object) -> Self:
        if getattr(parameters.get("K"), "x_ss", None) is not None:
            parameters = {"x_ss": None, "u_ss": None, **parameters}  # A design brings its own.
        return super().replace(**parameters)

    def initial_state(self, diagram: Diagram) -> None:
        """It has no state, but as a run starts it sees which plant feeds it."""
        if self.x_ss is not None or self.K is None:
            return
        for name in (name for name, block in diagram.blocks.items() if block is self):
            source = diagram.wires.get(Port(name, "u"))
            if source and isinstance(diagram[source.block], Sampler):
                source = diagram.wires.get(Port(source.block, "u"))
            plant = getattr(diagram[source.block], "plant", None) if source else None
            if source and source.name == "x" and np.any(getattr(plant, "x_ss", 0)):
                warnings.warn(
                    f"{name} has no x_ss, so it acts on the distance from 0, which is not the "
                    f"steady state of {source.block}. Give it the design in place of its K, or "
                    "x_ss and u_ss.",
                    stacklevel=1,
                )

    def port_widths(self) -> Mapping[str, int]:
        return {"y": self._u_ss.size} | ({"u": self._x_ss.size} if self._x_ss.size else {})

    def output(self, u: Signal) -> Signal:
        demand = self._u_ss if self.K is None else self._u_ss - self.K @ (u - self._x_ss)
        return np.clip(demand, self.lower, self.upper) if self._limited else demand


@dataclass(frozen=True, eq=False)
class Controller(Block):
    """A design in a loop: ``u = u_ss + C z + D (y − y_ss)``, and ``z⁺ = A z + B (y − y_ss)``.

    It reads the design's sensors ``y``, or the state if the design is a state feedback, and gives
    the plant's input. Its own state ``z`` starts at 0, and is sampled as the design is.

    Parameters
    ----------
    design : design or matrix, optional
        A `Design`, the result of `lqr`, or a gain ``K``. Without it the output is ``u_ss``, until
        a block such as `ICIDesigner` sets one.
    x_ss, u_ss : array_like, optional
        The steady state and the input that holds it; by default the design's, or else 0.
    from_state : bool
        Take the plant's whole state as the input, and read the sensors from it.
    period : float, optional
        Run a continuous design at this sampling period, with its input held between the ticks.
    lower, upper : float or array_like, optional
        Limits of the plant's input.
    """

    design: LawLike = None
    _: KW_ONLY
    x_ss: Signal = None
    u_ss: Signal = None
    from_state: bool = False
    period: float | None = None
    lower: Signal = None
    upper: Signal = None
    x0: Array | None = field(init=False, repr=False)
    dt: float = field(init=False, repr=False)
    _A: Array = field(init=False, repr=False)
    _B: Array = field(init=False, repr=False)
    _C: Array | None = field(init=False, repr=False)
    _D: Array | None = field(init=False, repr=False)
    _y_ss: Array = field(init=False, repr=False)
    _u_ss: Array = field(init=False, repr=False)
    _limited: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        from ctrlsim.inference.law import Law

        law = self.design if isinstance(self.design, Law) else getattr(self.design, "law", None)
        point = {name: getattr(self, name) for name in ("x_ss", "u_ss")}
        point = {n: getattr(self.design, n, None) if v is None else v for n, v in point.items()}
        # The law's direct part is a gain, and the block for gains checks the sizes and the limits.
        K = self.design if law is None else law.gain[: len(law.C), : -law.order or None]
        try:
            gain = FeedbackGain(K, **point, lower=self.lower, upper=self.upper)
        except InputError as error:
            raise InputError(str(error).replace("FeedbackGain", "Controller")) from None
        dt = 0.0 if self.period is None else as_number(self.period, label(self, "period"), above=0)
        store(self, lower=gain.lower, upper=gain.upper, _limited=gain._limited, dt=dt, x0=None)
        store(self, _y_ss=gain._x_ss, _u_ss=gain._u_ss, _C=None, _D=None)
        if law is not None and law.sensors is not None:
            self._take_law(law)
        elif gain.K is not None:
            store(self, _D=-gain.K)
        if self.x0 is None:
            store(self, derivative=None, update=None)
        else:
            store(self, **{"derivative" if self.dt else "update": None})

    def _take_law(self, law: Law) -> None:
        if law.dt and self.dt and not math.isclose(law.dt, self.dt):
            raise InputError(
                f"This design is for dt={law.dt:g}, and its verdict holds for no other period. "
                "Leave Controller's period out."
            )
        if self.dt and not law.dt and law.order:
            law = law.sampled(self.dt)
        A, B, C, D = law.A, law.B, law.C, law.D
        if self.from_state:
            upper, lower = np.vsplit(-law.gain, [len(C)])
            (D, C), (B, A) = (np.hsplit(rows, [self._y_ss.size]) for rows in (upper, lower))
        else:
            store(self, _y_ss=law.readings(self._y_ss, self._u_ss))
        store(self, dt=law.dt or self.dt, _A=A, _B=B, _D=D if D.any() else None)
        if law.order:
            store(self, _C=C, x0=np.zeros(law.order))

    def replace(self, **parameters: object) -> Self:
        if getattr(parameters.get("design"), "x_ss", None) is not None:
            parameters = {"x_ss": None, "u_ss": None, **parameters}  # A design brings its own.
        return super().replace(**parameters)

    def port_widths(self) -> Mapping[str, int]:
        known = self.design is not None
        return {"y": self._u_ss.size} | ({"u": self._y_ss.size} if known else {})

    def feedthrough(self, port: str) -> tuple[str, ...]:
        return () if self._D is None else ("u",)

    def output(self, x: Array, u: Signal) -> Signal:
        demand = self._u_ss if self._C is None else self._u_ss + self._C @ np.ravel(x)
        if self._D is not None:
            demand = demand + self._D @ (u - self._y_ss)
        return np.clip(demand, self.lower, self.upper) if self._limited else demand

    def derivative(self, x: Array, u: Signal) -> Array:
        return self._A @ np.ravel(x) + self._B @ (u - self._y_ss)

    update = derivative
