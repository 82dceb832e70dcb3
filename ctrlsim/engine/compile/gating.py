"""Make a block of an enabled or triggered subsystem stand still while its gate is shut."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ctrlsim._checks import Matrix, dense
from ctrlsim.diagram import Change, Signal
from ctrlsim.diagram.switches import Hold
from ctrlsim.engine.compile.nodes import Call, Node
from ctrlsim.engine.compile.variables import Var
from ctrlsim.errors import WiringError


@dataclass(frozen=True, eq=False)
class Gated:
    """A block's ``method``, with the gate and the state before its own arguments.

    A state that is reset goes back to ``x0`` and ``mode0``.
    """

    method: Callable[..., Signal] | None
    x0: Signal = None
    mode0: Signal = None

    def derivative(self, gate: float, x: Signal, *arguments: Signal) -> Signal:
        """Return the rate, which is 0 while the gate is shut."""
        return np.where(gate > 0, self.method(*arguments), 0.0)  # type: ignore[misc]

    def update(self, gate: float, x: Signal, *arguments: Signal) -> Signal:
        """Return the next state."""
        if gate > 0:
            return self.method(*arguments)  # type: ignore[misc]
        return x if self.x0 is None else self.x0 + 0.0 * x

    def react(self, gate: float, x: Signal, *arguments: Signal) -> Change | None:
        """Return what ``settle`` or ``on_crossing`` asks for."""
        if gate > 0:
            return None if self.method is None else self.method(*arguments)
        return None if self.x0 is None else Change(x=self.x0 + 0.0 * x, mode=self.mode0)


@dataclass(frozen=True, eq=False)
class _Linear:
    matrices: tuple[Matrix, ...]

    def combine(self, *values: Signal) -> Signal:
        return sum(M @ np.atleast_1d(v) for M, v in zip(self.matrices, values, strict=True))


def gate(node: Node, signal: Var, resets: bool) -> None:
    """Rewrite a node's equations, so that they act only while ``signal`` is above 0."""
    state, remembers = node.state, node.derived("_before") and not isinstance(node.block, Hold)
    if (
        node.delay
        or node.mass is not None
        or (state and state.opaque)
        or (remembers and not node.dt)
    ):
        raise WiringError(
            f"{node.name} cannot be halted, so it cannot be inside an enabled or triggered "
            "subsystem. Move it out, or use its sampled form."
        )
    x0 = np.copy(state.value)[()] if state and resets else None
    mode0 = node.first_mode() if resets and "mode" in node.extras else None

    def wrapped(call: Call | None, how: str, kind: str, x0: Signal = None) -> Call:
        method = call and call.fn
        if call and call.matrices is not None:
            method = _Linear(
                tuple(M if state and state.wide else dense(M) for M in call.matrices)
            ).combine
        arguments = [signal, state or signal, *(call.args if call else ())]
        new = Call(
            node, kind, getattr(Gated(method, x0, mode0), how), arguments, call.outs if call else []
        )
        node.calls.append(new)
        return new

    if node.dynamics and state:
        kind = node.dynamics.kind
        node.dynamics, node.jacobian = wrapped(node.dynamics, kind, kind, x0), None
    if node.on_crossing:
        node.on_crossing = wrapped(node.on_crossing, "react", "on_crossing")
    if node.settle or (x0 is not None and not node.dt):
        node.settle = wrapped(node.settle, "react", "settle", x0)
