"""What `infer` returns."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ctrlsim._checks import Array, counted
from ctrlsim.errors import InputError
from ctrlsim.inference.data.informativity import (
    rank_of,
    row_scales,
)
from ctrlsim.inference.data.robust import Ellipsoid
from ctrlsim.inference.data.samples import (
    Records,
)
from ctrlsim.inference.design import Design
from ctrlsim.numerics.stability import describe

if TYPE_CHECKING:
    from control import InputOutputSystem, StateSpace
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Inference:
    """What recorded data say about the feedback ``u = u_ss − K (x − x_ss)``.

    Attributes
    ----------
    informative : bool or None
        Whether one gain stabilises every linear system that fits the data; None if undecided.
    K : ndarray or None
        The gain, (inputs, states). Beside ``informative=None`` it is only a candidate.
    reason : str
        The grounds of the answer, and what it assumes.
    advice : str
        What to measure next; empty if nothing is missing.
    x_ss, u_ss, dt
        The steady state, given or estimated, and the sampling time.
    samples : int
    dimension : int
        The dimension over which the answer holds. If that is less than the number of states,
        nothing is claimed about the rest.
    poles : ndarray or None
        The fitted closed loop's eigenvalues, worst first.
    noise : ndarray or None
        The bound on each state's noise that was given, or else the misfit's generous size; None
        for exact data.
    confidence : float or None
        For random noise: how sure it is that ``K`` stabilises the plant. 0 means below a half.
    """

    informative: bool | None
    K: Array | None
    reason: str
    advice: str
    x_ss: Array
    u_ss: Array
    dt: float
    samples: int
    dimension: int
    poles: Array | None
    noise: Array | None
    _data: Records
    _basis: Array | None
    _proportions: Array | None
    confidence: float | None = None
    _fitted: Records | None = None
    _log: Records | None = None
    _names: tuple[Sequence[str], Sequence[str]] = ((), ())

    @property
    def model(self) -> StateSpace:
        """The system that fits best, from ``u − u_ss`` to ``x − x_ss``."""
        import control

        A, B = (self._fitted or self._data.projected(self._basis)).matrices()
        return control.ss(A, B, np.eye(len(A)) if self._basis is None else self._basis, 0, self.dt)

    def plot(self) -> Figure:
        """Draw the log beside what the model predicts, and return the matplotlib figure."""
        from ctrlsim.plot.fit import plot_fit

        data, log, model = self._data, self._log or self._data, self.model
        ages, steps = data.ages(), _horizon(model.poles(), self.dt, int(data.ages().max()) + 1)
        X, Z = model.C.T @ data.X, model.C.T @ data.Y
        predicted = model.A @ X + model.B @ data.U
        # Centring has taken different means off the states and off the next states.
        for k in np.flatnonzero(ages % steps):
            predicted[:, k] += model.A @ (predicted[:, k - 1] - Z[:, k - 1])
        predicted = log.Y + model.C @ predicted - data.Y
        return plot_fit(log.Y, predicted, log.U, self.dt, steps, *self._names)

    def largest_noise(self) -> float | Array:
        """Return the largest ``noise`` for which the data are informative; 0 if there is none.

        It is one number, unless ``noise`` was given state by state: then it keeps the proportions.
        """
        unit = np.ones(self.x_ss.size) if self._proportions is None else self._proportions
        data, level = self._data.projected(self._basis), 0.0
        if rank_of(data.X / row_scales(data.X)) == len(data.X):
            shape = self._data.noise_shape(unit, self._basis)
            level = Ellipsoid(data.X, data.U, data.Y, self.dt, shape).largest()
        return level if self._proportions is None else level * unit

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the gain as `Design.save` does. No plant checked it, so it is "unchecked"."""
        self._design().save(path)

    def to_control(self) -> InputOutputSystem:
        """Return the controller as a python-control system from the state to the input."""
        return self._design().to_control()

    def _design(self) -> Design:
        if self.K is None:
            raise InputError(f"There is no gain to export. {self.reason} {self.advice}".strip())
        point = (self.x_ss, self.u_ss, self.dt, np.ones(self.x_ss.size))
        return Design(self.K, *point, method="infer", reason=self.reason, samples=self.samples)

    @property
    def _answer(self) -> str:
        answer = {True: "informative", False: "not informative", None: "undecided"}
        part = f" over {self.dimension} of {self.x_ss.size:,} dimensions"
        return answer[self.informative] + (part if self.dimension < self.x_ss.size else "")

    def __repr__(self) -> str:
        gain = "no gain" if self.K is None else f"K {self.K.shape[0]}×{self.K.shape[1]}"
        return f"<Inference from {counted(self.samples, 'sample')}: {self._answer}, {gain}>"

    def __str__(self) -> str:
        samples = counted(self.samples, "sample")
        lines = [f"{self._answer.capitalize()}, from {samples}.", self.reason]
        if self.poles is not None:
            lines.append(f"Least stable pole of the fitted loop: {describe(self.poles[0])}.")
        return "\n".join(filter(None, [*lines, self.advice]))


def _horizon(poles: Array, dt: float, longest: int) -> int:
    """Return for how many steps a prediction runs by itself: until an error would have doubled."""
    radius = float(np.abs(poles).max())
    if not dt:
        return 1
    return longest if radius <= 1 else int(np.clip(math.log(2) / math.log(radius), 1, longest))
