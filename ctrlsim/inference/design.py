"""What inference returns: a gain, how it was found, and how far it can be trusted."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.errors import InputError
from ctrlsim.inference.report import check_report, design_report
from ctrlsim.plant import Plant, as_plant

if TYPE_CHECKING:
    from ctrlsim.inference.recovery import Recovery

Verdict: TypeAlias = Literal["verified", "refuted", "inconclusive", "unchecked"]


@dataclass(frozen=True)
class Step:
    """One row of a design's history. A figure that the method does not have is NaN.

    Attributes
    ----------
    queries : int
        All calls of the plant so far.
    event : str
        What the step was for: ``"excite"``, ``"feedback"``, ``"reproject"``, ``"learn"`` or
        ``"check"``.
    dimension : int
        The dimension of the subspace.
    distance : float
        The state's distance from the steady state.
    projection_error : float
        The share of the newest answer that lies outside the subspace.
    gain_change : float
        The relative change of the gain.
    bound : float
        During a check: the bound on the failure probability reached so far.
    """

    queries: int
    event: str
    dimension: int
    distance: float = math.nan
    projection_error: float = math.nan
    gain_change: float = math.nan
    bound: float = math.nan


@dataclass(frozen=True, eq=False)
class Subspace:
    """A design's data, as deviations from the steady state in the coordinates of a basis.

    ``V`` (states, r) is orthonormal in the plant's weights; ``X`` and ``Y`` are (r, samples)
    and ``U`` is (inputs, samples).
    """

    V: Array
    X: Array
    U: Array
    Y: Array


@dataclass(frozen=True)
class Check:
    """The outcome of the stability check.

    Attributes
    ----------
    verdict : {"verified", "refuted", "inconclusive"}
    reason : str
        The grounds of the verdict, in a sentence.
    queries : int
        The calls of the plant that the check spent.
    failure_probability : float
        The most probable it is that a loop that is not stable gets the verdict "verified".
    radius : float
        The estimated spectral radius of the closed loop; NaN in continuous time.
    decay_rate : float
        The estimated decay rate of the closed loop, per unit of time; negative if it grows.
    """

    verdict: Verdict
    reason: str
    queries: int
    failure_probability: float
    radius: float = math.nan
    decay_rate: float = math.nan

    def __str__(self) -> str:
        return check_report(self)


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A state feedback ``u = u_ss − K (x − x_ss)``, with its verdict and its history.

    Attributes
    ----------
    K : ndarray or None
        The gain, (inputs, states); None where none was found.
    x_ss, u_ss, dt, weights
        The plant's operating point, sampling time and inner product.
    method : str
    seed : int
    verdict : {"verified", "refuted", "inconclusive", "unchecked"}
    reason : str
        The grounds of the verdict, or why there is no gain.
    queries, check_queries : int
        The calls of the plant for learning and for checking. Together they are all its calls.
    samples : int
        The data points learned from. Fewer than ``queries`` where calls went into integrating a
        continuous plant.
    adjoint_calls : int
    check : Check or None
        The check's figures.
    history : tuple of Step
    """

    K: Array | None
    x_ss: Array
    u_ss: Array
    dt: float
    weights: Array
    method: str
    seed: int = 0
    verdict: Verdict = "unchecked"
    reason: str = ""
    queries: int = 0
    check_queries: int = 0
    samples: int = 0
    adjoint_calls: int = 0
    check: Check | None = None
    history: tuple[Step, ...] = ()
    _subspace: Subspace | None = None
    _plant: Plant | None = field(default=None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design to ``.npz`` or ``.mat``, or the controller to a C99 file ``.c``."""
        from ctrlsim.inference.storage import save_design

        save_design(self, path)

    def to_control(self) -> Any:
        """Return the controller as a python-control system from the state to the input."""
        from ctrlsim.inference.storage import to_control

        return to_control(self)

    def identify(self, plant: Any = None) -> Any:
        """Return a reduced python-control ``StateSpace``, for one more query an input.

        A design that was loaded from a file needs its ``plant``.
        """
        from ctrlsim.inference.paper.identify import identify

        return identify(self, self._own_plant(plant))

    def recovery(
        self,
        plant: Any = None,
        *,
        directions: Any = None,
        horizon: float | None = None,
        seed: int = 0,
    ) -> Recovery:
        """Estimate, by runs of the nonlinear closed loop, how large a disturbance it recovers from.

        Parameters
        ----------
        plant : Plant, optional
            Needed if the design was loaded from a file.
        directions : array_like, optional
            The disturbances' directions, as columns; each is tried both ways. By default those in
            which the inputs push, and two random ones.
        horizon : float, optional
            The time in which a disturbance must shrink 1,000 times. By default 15 time constants.
        seed : int

        Returns
        -------
        Recovery
            With ``radius``, ``failed`` and ``queries``.
        """
        from ctrlsim.inference.recovery import recovery

        return recovery(self, self._own_plant(plant), directions, horizon, seed)

    def plot(self) -> Any:
        """Draw the convergence, and return the matplotlib figure."""
        from ctrlsim.plot.convergence import plot_convergence

        return plot_convergence(self)

    def _own_plant(self, plant: Any) -> Plant:
        if plant is None and self._plant is None:
            raise InputError("This design does not hold its plant: pass it as the first argument.")
        plant = as_plant(self._plant if plant is None else plant)
        same = plant.x_ss.shape == self.x_ss.shape and plant.u_ss.shape == self.u_ss.shape
        if not (same and plant.dt == self.dt and np.allclose(plant.x_ss, self.x_ss)):
            raise InputError(
                f"{plant.name} is not this design's plant: its sizes, dt or steady state differ."
            )
        return plant

    def __str__(self) -> str:
        return design_report(self)

    def __repr__(self) -> str:
        gain = "no gain" if self.K is None else f"K {self.K.shape[0]}×{self.K.shape[1]}"
        spent = f"{self.queries} + {self.check_queries} queries"
        return f"<Design by {self.method}: {gain}, {self.verdict}, {spent}>"
