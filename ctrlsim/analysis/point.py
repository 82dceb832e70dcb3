"""A steady state, as `trim` returns it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from ctrlsim._checks import Array, suggest
from ctrlsim.errors import InputError

Named: TypeAlias = dict[str, float | Array]


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """A steady state. Pass it to `linearize` as ``at=``, or to `simulate` as ``start=``.

    Attributes
    ----------
    x, u, y : ndarray
        The states, the inputs and the outputs.
    states, inputs, outputs : dict
        The same by name: in a diagram, by block and by port.
    t : float
        The time at which a diagram's sources were read.
    residual : float
        The largest error of an equation, relative to the size of its terms.
    held, delayed : dict
        In a diagram: the sampled outputs by port, and each dead time with the value that fills it.
    """

    x: Array
    u: Array
    y: Array
    states: Named
    inputs: Named
    outputs: Named
    t: float
    residual: float
    held: Named | None = None
    delayed: dict[str, tuple[float, float | Array]] = field(default_factory=dict)

    def _inputs_for(self, ports: list[str]) -> Named:
        """Return the inputs by name, if ``ports`` has every one that is not zero."""
        for name, value in self.inputs.items():
            if name not in ports and np.any(value):
                raise InputError(
                    f"The operating point needs its input at {name}. Add that to the inputs. "
                    f"{suggest(name, ports)}"
                )
        return {name: value for name, value in self.inputs.items() if name in ports}

    def __repr__(self) -> str:
        with np.printoptions(precision=6, threshold=12, suppress=True):
            return f"<OperatingPoint: x={self.x}, u={self.u}, y={self.y}>"
