"""Every answer that has been paid for, so that no direction is asked twice."""

from __future__ import annotations

import math

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.check import thresholds as limits
from ctrlsim.inference.check.probe import Probe, rms
from ctrlsim.inference.protocol.session import Asking
from ctrlsim.numerics.vectors import orthogonalise

_ATTEMPTS, _JUMP = 4, 1e3
"""Tries at an input's step, and the most that it grows at each."""


class Known:
    """``B``, and ``A V`` for orthonormal rows ``V``. A query goes only where ``V`` does not reach.

    All is kept in the scales and at the step that the probe had when the first answer came. If
    the step changes much, or the scales of a large plant do, the answers are dropped.
    """

    def __init__(self, probe: Probe) -> None:
        self.probe = probe
        self._start()

    @property
    def complete(self) -> bool:
        """Whether every direction is known."""
        self._follow()
        return self.k == self.probe.size

    @property
    def missing(self) -> int:
        """The queries that the whole Jacobian would still take."""
        self._follow()
        count = self.probe.size - self.k + int(np.count_nonzero(~self._measured))
        return count * (1 + self.probe.central)

    def inputs(self, count: int | None = None) -> Asking[tuple[Array, Array]]:
        """Return ``B`` and the size of each column's error. Only ``count`` inputs are tried."""
        self._follow()
        yield from self._measure(np.flatnonzero(~self._measured[:count]).tolist())
        ratio = self._scale / self.probe.scale
        return ratio[:, None] * self._B, self._input_errors * rms(ratio)

    def apply(self, v: Array, u: Array, side: float = 1.0) -> Asking[tuple[Array, Array]]:
        """Return ``v``, perhaps as rounding changed it, and ``A v + B u``."""
        self._follow()
        probe = self.probe
        # Answers that are pieced together have more error, which a rough plant cannot afford.
        rough = probe.size > limits.DENSE and (probe.central or probe.stiff)
        if rough or probe.size > limits.KEPT_STATES:
            return (yield from probe.apply_each([(v, u, side)]))[0]
        pushed = (yield from self.inputs())[0] @ u if u.any() else 0.0
        ratio = probe.scale / self._scale
        rest, shares = orthogonalise(ratio * v, self._V[: self.k])
        answer, length = shares @ self._AV[: self.k], float(np.linalg.norm(rest))
        if self.k < probe.size and length > 1e-13 * np.linalg.norm(shares):
            yield from self._add([rest / length], side)
            answer = answer + length * self._AV[self.k - 1]
        return v, answer / ratio + pushed

    def whole(self) -> Asking[Array]:
        """Return ``[A B]``, after asking for all that is missing."""
        B, _ = yield from self.inputs()
        n = self.probe.size
        if self.k:
            rest = np.linalg.qr(self._V[: self.k].T, mode="complete")[0][:, self.k :].T
        else:
            rest = np.eye(n)
        yield from self._add(list(rest), 1.0)
        ratio = self._scale / self.probe.scale
        A = np.linalg.solve(self._V[:n], self._AV[:n]).T
        return np.hstack([ratio[:, None] * A / ratio, B])

    def _start(self) -> None:
        probe, p = self.probe, self.probe.session.u_ss.size
        self._scale, self._active = probe.scale, probe.active
        self._way = probe.step, probe.central
        self._V = self._AV = np.empty((0, probe.size))
        self._B, self._input_errors = np.zeros((probe.size, p)), np.zeros(p)
        self._measured, self.k = np.zeros(p, bool), 0
        self.input_steps = np.full(p, math.nan)

    def _follow(self) -> None:
        probe = self.probe
        same = probe.active is self._active and probe.central == self._way[1]
        if same and 1 / limits.SAME_SCALES < probe.step / self._way[0] < limits.SAME_SCALES:
            ratio = probe.scale / self._scale
            if probe.size <= limits.DENSE or ratio.max() <= limits.SAME_SCALES * ratio.min():
                return
            if not self.k:
                self._B, self._scale = self._B / ratio[:, None], probe.scale
                self._input_errors *= rms(1 / ratio)
                return
        self._start()

    def _add(self, directions: list[Array], side: float) -> Asking[None]:
        probe = self.probe
        ratio, still = self._scale / probe.scale, np.zeros(probe.session.u_ss.size)
        # The steps of a plant that may be measured whole stay as the survey chose them.
        kept = probe.size <= limits.DENSE
        points = [
            (ratio * v, still, side * (rms(ratio * v) / rms(v) if kept else 1)) for v in directions
        ]
        answers = yield from probe.apply_each(points)
        if (short := self.k + len(answers) - len(self._V)) > 0:
            more = np.empty((max(short, self.k), probe.size))
            self._V, self._AV = np.vstack([self._V, more]), np.vstack([self._AV, more])
        for v, (_, answer) in zip(directions, answers, strict=True):
            self._V[self.k], self._AV[self.k] = v, answer / ratio
            self.k += 1

    def _measure(self, todo: list[int]) -> Asking[None]:
        """Take one query an input, and more after too weak or strong an answer."""
        probe, session = self.probe, self.probe.session
        least = probe.step if probe.size <= limits.SMALL else limits.UNCONFIRMED_STEP
        steps = probe.input_scale * max(least, probe.step)
        # An input that does nothing must not be pushed ever harder.
        most = np.minimum(np.maximum(probe.input_scale, 1.0), probe.max_input)
        units, still, ratio = np.eye(len(steps)), np.zeros(probe.size), probe.scale / self._scale
        for attempt in range(_ATTEMPTS if todo else 0):
            answers = yield from probe.apply_each(
                [(still, units[j], steps[j] / probe.step) for j in todo]
            )
            self._measured[todo], again = True, []
            for j, (_, column) in zip(todo, answers, strict=True):
                steps[j] = min(steps[j], probe.max_input[j])
                if self._B[:, j].any() and not column.any():
                    continue  # The shorter step was lost to rounding.
                self._B[:, j], self.input_steps[j] = ratio * column, steps[j]
                self._input_errors[j] = probe.rounding * math.sqrt(probe.size) / steps[j]
                moved, wanted = rms(column) * steps[j], max(probe.step, math.sqrt(probe.rounding))
                weak = moved <= min(limits.LOST_DIGITS * probe.rounding, wanted / 10)
                weak = weak and bool(moved or not attempt) and steps[j] < limits.TOP * most[j]
                if weak or (session.dt and moved > max(1e-2, 30 * wanted)):
                    factor = min(wanted / moved if moved else math.inf, _JUMP)
                    steps[j] = min(factor * steps[j], limits.TOP * most[j])
                    again.append(j)
            todo = again
            if not todo or session.remaining < 2 * len(todo) + 2:
                break
