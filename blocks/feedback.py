"""State feedback about an operating point."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ctrlsim._checks import Array, as_matrix, as_vector
from ctrlsim.blocks._parameters import common_width, label, limits, store
from ctrlsim.blocks.delays import Sampler
from ctrlsim.diagram import Block, Diagram, Port, Signal
from ctrlsim.errors import InputError

if TYPE_CHECKING:
    from ctrlsim.inference.law import HasGain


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
