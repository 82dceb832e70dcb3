"""What inference returns: a controller, how it was found, and how far it can be trusted."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim import __version__
from ctrlsim._checks import Array, as_matrix, as_vector
from ctrlsim.errors import FileError, InputError
from ctrlsim.inference import storage
from ctrlsim.inference.findings import Check, Step, Subspace, Verdict, figures, table
from ctrlsim.inference.law import Law
from ctrlsim.inference.recovery import Recovery, recovery
from ctrlsim.io.atomic import PathLike, as_path, atomic_write
from ctrlsim.io.c99 import feedback_source
from ctrlsim.plant import Plant, as_plant
from ctrlsim.plant.adapt import PlantLike

if TYPE_CHECKING:
    import control
    from matplotlib.figure import Figure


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
    _plant: Plant | None = None
    _controller: Law | None = None

    @property
    def law(self) -> Law | None:
        """The feedback as ctrlsim's other parts take it; None where none was found."""
        return self._controller if self.K is None else Law.static(self.K, self.dt)

    def save(self, path: PathLike) -> None:
        """Write the design to a file.

        Parameters
        ----------
        path : path
            ``.npz`` or ``.mat`` for `load_design`, or ``.c`` for the controller as a C99 function.
        """
        if storage.suffix(path) != ".c":
            storage.write(self, path)
            return
        timing = f"Call it every {self.dt!r} units of time, and hold u in between."
        notes = [
            f"Verdict: {self.verdict}. {self.reason}",
            f"Method {self.method}, seed {self.seed}, ctrlsim {__version__}.",
            timing if self.dt else "It is for continuous time: call it much faster than the loop.",
        ]
        K = self._law_to("export").gain
        with atomic_write(path) as file:
            source = feedback_source(as_path(path).stem, K, self.x_ss, self.u_ss, notes)
            file.write(source.encode("ascii"))

    def to_control(self) -> control.NonlinearIOSystem:
        """Return the controller as a python-control system from the state to the input.

        Returns
        -------
        control.StateSpace or control.NonlinearIOSystem
            The second where the law has a constant term.
        """
        return self._law_to("export").to_control(self.x_ss, self.u_ss)

    def identify(self, plant: PlantLike | None = None) -> control.StateSpace:
        """Return a reduced model of the plant, for one more query an input.

        Parameters
        ----------
        plant : Plant, optional
            Needed if the design was loaded from a file.

        Returns
        -------
        control.StateSpace
            From the inputs' deviations to the outputs'.
        """
        from ctrlsim.inference.paper.identify import identify

        return identify(self._subspace, self._own_plant(plant))

    def recovery(
        self,
        plant: PlantLike | None = None,
        *,
        directions: ArrayLike | None = None,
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
        plant, law = self._own_plant(plant), self._law_to("try")
        rate = self.check.decay_rate if self.check else math.nan
        return recovery(plant, law.gain, rate, directions, horizon, seed)

    def plot(self) -> Figure:
        """Draw the convergence, and return the matplotlib figure."""
        from ctrlsim.plot.convergence import plot_convergence

        return plot_convergence(self)

    def _law_to(self, verb: str) -> Law:
        if self.law is None:
            raise InputError(f"This design has no gain to {verb}. {self.reason}".strip())
        return self.law

    def _own_plant(self, plant: PlantLike | None) -> Plant:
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
        time = f"dt = {self.dt:g}" if self.dt else "continuous time"
        spent = f"{self.queries:,} to learn, {self.check_queries:,} to check"
        if self.samples != self.queries:
            spent += f" ({self.samples:,} samples)"
        if self.adjoint_calls:
            spent += f", and {self.adjoint_calls:,} calls of the adjoint"
        gain = "none"
        if self.K is not None:
            gain = f"{self.K.shape[0]} × {self.K.shape[1]:,}, for u = u_ss − K (x − x_ss)"
        return table(
            ("verdict", f"{self.verdict}. {self.reason}"),
            ("method", f"{self.method}, seed {self.seed}, {time}"),
            ("gain", gain),
            ("queries", spent),
            *(figures(self.check) if self.check else ()),
        )

    def __repr__(self) -> str:
        gain = "no gain" if self.K is None else f"K {self.K.shape[0]}×{self.K.shape[1]}"
        spent = f"{self.queries} + {self.check_queries} queries"
        return f"<Design by {self.method}: {gain}, {self.verdict}, {spent}>"


def with_plant(design: Design, plant: Plant) -> Design:
    """Return a design that holds its plant, for `Design.recovery` and `Design.identify`."""
    return dataclasses.replace(design, _plant=plant)


def inputs_tried(design: Design) -> Array:
    """Return the sizes of the inputs' deviations in the data that a design keeps, but for 0."""
    tried = np.empty(0) if design._subspace is None else np.abs(design._subspace.U)
    return tried[tried > 0]


def load_design(path: PathLike) -> Design:
    """Read a design that `Design.save` wrote. Nothing in the file is executed.

    Parameters
    ----------
    path : path
        A ``.npz`` or ``.mat`` file.

    Returns
    -------
    Design
        Whole, but for its plant.

    Examples
    --------
    >>> import ctrlsim as cs
    >>> cs.stabilize(cs.Plant(lambda x, u: 2 * x + u, [0], [0], dt=1)).save("gain.npz")
    >>> cs.load_design("gain.npz").verdict
    'verified'
    """
    entries = storage.read(path)
    try:
        design = storage.record(Design, entries)
        n, p = as_vector(design.x_ss, "x_ss").size, as_vector(design.u_ss, "u_ss").size
        as_vector(design.weights, "weights", n)
        if design.K is not None:
            as_matrix(design.K, "K", p, n)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        problem = f"it has no {error}" if isinstance(error, KeyError) else error
        raise FileError(f"The design in {path} is damaged: {problem}") from error
    return design
