"""Algebraic loops: tear them open, and solve for the torn signals at every evaluation."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ctrlsim._checks import Array, dense
from ctrlsim.engine.compile.netlist import Group
from ctrlsim.engine.compile.variables import Var
from ctrlsim.errors import WiringError
from ctrlsim.numerics.differences import differences
from ctrlsim.numerics.lu import Solve
from ctrlsim.numerics.newton import newton

# Far below any solver's tolerance, so that its error control sees a smooth function.
TOLERANCE = 1e-12


class LoopError(WiringError):
    """An algebraic loop has no solution, or no single one."""


def torn_signals(group: Group) -> list[Var]:
    """Return the signals that are read before they are computed, in the group's order."""
    pending = {var for call in group for var in call.outs}
    torn: dict[Var, None] = {}
    for call in group:
        torn.update((var, None) for var in call.reads if var in pending)
        pending.difference_update(call.outs)
    return list(torn)


def describe(group: Group) -> str:
    """Name the loop by its ports."""
    inside = {var for call in group for var in call.outs}
    wires = dict.fromkeys(
        f"{var.label} -> {call.node.name}.{port}"
        for call in group
        for port, var in call.node.inputs.items()
        if var in inside and var in call.reads
    )
    return f"the algebraic loop {', '.join(wires)}"


class LoopSolver:
    """Solves ``z = g(z)`` by Newton's method, from the last solution and with the last Jacobian."""

    def __init__(self, group: Group, guess: Array) -> None:
        self.group, self.z = group, guess
        self.inverse: Array | None = None

    def __call__(self, g: Callable[[Array], Array]) -> Array:
        def residual(z: Array) -> Array:
            return g(z) - z

        failure = None
        for attempt in self._attempts(residual):
            try:
                z = self._newton(residual, attempt())
            except (ArithmeticError, ValueError) as error:
                z, failure = None, error
            if z is not None:
                self.z = z
                return z
            self.inverse = None
        if not np.isfinite(self._quietly(residual, self.z)).all():
            reason = "gives no finite value"
        elif isinstance(failure, np.linalg.LinAlgError):
            reason = "has no solution, or no single one"
        else:
            reason = "has no solution that could be found"
        raise LoopError(
            f"{describe(self.group)} {reason}. "
            "Check its signs and gains, or break it with a lag or a UnitDelay."
        ) from failure

    def scalar(self, g: Callable[[float], float]) -> float:
        """Solve for one torn number: by secants on floats if that goes well, else as above."""
        if self.inverse is not None:
            z, inverse = self.z.item(), self.inverse.item()
            with suppress(ArithmeticError, ValueError):
                r = g(z) - z
                for _ in range(12):
                    step = inverse * r
                    if abs(step) <= TOLERANCE * abs(z) and abs(inverse) < 1e9:
                        self.z[0], self.inverse[0, 0] = z - step, inverse
                        return z - step
                    z -= step
                    r, before = g(z) - z, r
                    if not abs(r) < abs(before):
                        break
                    inverse = step / (before - r)
        return self(lambda z: np.array([g(z.item())])).item()

    def _attempts(self, residual: Callable[[Array], Array]) -> list[Callable[[], Array]]:
        def hybrid(start: Array) -> Array:
            from scipy.optimize import root

            return root(residual, start).x

        z = self.z
        shifts = (1.0, -1.0, 100.0, -100.0)
        return [
            lambda: z,
            lambda: z + residual(z),
            *(lambda s=s: z + s * (1 + np.abs(z)) for s in shifts),  # type: ignore[misc]
            lambda: hybrid(z),
        ]

    @staticmethod
    def _quietly(residual: Callable[[Array], Array], z: Array) -> Any:
        try:
            return residual(z)
        except (ArithmeticError, ValueError):
            return np.nan

    def _newton(self, residual: Callable[[Array], Array], z: Array) -> Array | None:
        def linearise(z: Array) -> Solve:
            J = dense(differences(residual, z, central=True))
            self.inverse = np.linalg.inv(J)
            # The residual is g(z) − z, so its slope is known only relative to 1.
            if not np.abs(np.linalg.eigvals(J)).min() > 1e-9:
                raise np.linalg.LinAlgError
            return self.inverse.dot

        def settled(z: Array, r: Array, step: Array) -> bool:
            return bool((np.abs(step) <= TOLERANCE * np.abs(z)).all() or np.abs(r).max() <= 1e-30)

        known = None if self.inverse is None else self.inverse.dot
        z, converged, _ = newton(residual, linearise, z, settled, inverse=known, reuse=0.1)
        # Where no step helps, either rounding is all that is left, or it is no root.
        rounding = 0.0 if converged else 1e-10 * max(1e-3, np.abs(z).max())
        return z if converged or np.abs(residual(z)).max() <= rounding else None
