"""The blocks that a subsystem gets inside it when it is enabled or triggered."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ctrlsim._checks import as_number
from ctrlsim.diagram.block import Block, Signal, method_of
from ctrlsim.diagram.edits import Change
from ctrlsim.errors import WiringError

GATE = "(gate)"
"""The name of the block whose output is 1 while the others run."""


@dataclass(frozen=True)
class Gate(Block):
    """1 while the input is above 0."""

    def port_widths(self) -> Mapping[str, int]:
        return {"u": 1}

    def output(self, mode: float) -> float:
        return 1.0 * mode

    def crossings(self, u: float) -> float:
        return u

    def settle(self, mode: float, u: float) -> Change | None:
        return Change(mode=1.0 * (u > 0))


@dataclass(frozen=True)
class SampledGate(Block):
    """1 at the ticks at which the input is above 0, or at which it is seen to have an ``edge``."""

    dt: float
    dt_offset: float
    edge: str | None
    x0: float = -1.0  # whether it was high; not known yet

    def port_widths(self) -> Mapping[str, int]:
        return {"u": 1}

    def output(self, x: float, u: float) -> float:
        high = 1.0 * (u > 0)
        rose, fell = high * (x == 0), (1.0 - high) * (x > 0)
        if self.edge in ("rising", "falling"):
            return rose if self.edge == "rising" else fell
        return rose + fell if self.edge else high

    def update(self, u: float) -> float:
        return 1.0 * (u > 0)


@dataclass(frozen=True)
class Hold(Block):
    """The input while the gate is open, and then its last value."""

    x0: float = 0.0

    def output(self, x: Signal, mode: float, u: Signal) -> Signal:
        return np.where(mode > 0, u, x + 0.0 * u)

    def derivative(self, u: Signal) -> Signal:
        return 0.0 * u

    def settle(self, mode: float, gate: float, u_before: Signal) -> Change | None:
        if mode > 0 and gate <= 0:
            return Change(x=u_before, mode=0.0)
        return Change(mode=gate)


@dataclass(frozen=True)
class SampledHold(Block):
    """The same, from tick to tick."""

    dt: float
    dt_offset: float
    x0: float = 0.0

    def output(self, x: Signal, gate: float, u: Signal) -> Signal:
        return np.where(gate > 0, u, x)

    update = output


def switches(
    blocks: list[Block], enable: str | None, trigger: str | None, dt: float | None
) -> tuple[Block, Block]:
    """Return the gate for a subsystem of these blocks, and what holds each of its outputs."""
    known = enable in (None, "hold", "reset") and trigger in (None, "rising", "falling", "either")
    if not known or bool(enable) == bool(trigger):
        raise WiringError(
            'Give a Subsystem enable="hold" or "reset"; or else trigger="rising", "falling" or '
            '"either". For both, put one inside the other.'
        )
    clocks = {(b.dt, getattr(b, "dt_offset", 0.0)) for b in blocks if getattr(b, "dt", None)}  # type: ignore[attr-defined]
    flows = any(_flows(block) for block in blocks if not getattr(block, "dt", None))
    if dt is not None:
        clocks.add((as_number(dt, "Subsystem's dt", above=0), 0.0))
    if trigger and (flows or len(clocks) != 1):
        raise WiringError(
            "A triggered subsystem has no continuous states, and one sampling period: give its "
            "blocks the same dt, or the subsystem itself if they have none."
        )
    if dt is None and (flows or not clocks):
        return Gate(), Hold()
    period, offset = min(clocks) if dt is None else (dt, 0.0)
    return SampledGate(period, offset, trigger), Hold() if flows else SampledHold(period, offset)


def _flows(block: Block) -> bool:
    matrices = method_of(block, "matrices")
    return bool(np.shape(matrices()[0])[0] if matrices else method_of(block, "derivative"))
