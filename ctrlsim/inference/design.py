"""What inference returns: a controller, how it was found, and how far it can be trusted."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim import __version__
from ctrlsim._checks import Array, as_matrix, as_vector, counted
from ctrlsim.errors import FileError, InputError
from ctrlsim.inference import storage
from ctrlsim.inference.findings import (
    ACTUATOR_GAINS,
    Check,
    Step,
    Subspace,
    Verdict,
    figures,
    table,
)
from ctrlsim.inference.law import Law
from ctrlsim.inference.recovery import Recovery, recovery
from ctrlsim.io.atomic import PathLike
from ctrlsim.plant import Plant, as_plant
from ctrlsim.plant.adapt import PlantLike, at_point_of

if TYPE_CHECKING:
    import control
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A state feedback, or a controller on sensors, with its verdict and its history.

    Attributes
    ----------
    K : ndarray or None
        The gain of ``u = u_ss − K (x − x_ss)``, (inputs, states). None where none was found, and
        with ``sensors=``: see `controller`, `sensors` and `y_ss`.
    x_ss, u_ss, dt, weights
        The plant's operating point, sampling time and inner product.
    method : str
    seed : int
    verdict : {"verified", "marginal", "refuted", "inconclusive", "unchecked"}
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
    margins : ndarray or None
        For each input, the least and the greatest factor on it alone with which the loop stays
        stable, (inputs, 2). It is estimated from what was learned, and is no part of the verdict.
    trimmed : bool
        Whether ``x_ss`` was found from a guess. Then it stands in for the plant's own.
    ignored : tuple of int
        The states that the verdict leaves out.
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
    margins: Array | None = None
    trimmed: bool = False
    ignored: tuple[int, ...] = ()

    @property
    def law(self) -> Law | None:
        """The feedback as ctrlsim's other parts take it; None where none was found."""
        return self._controller if self.K is None else Law.static(self.K, self.dt)

    @property
    def sensors(self) -> Array | None:
        """The matrix ``C`` of ``y − y_ss = C (x − x_ss)``; None for a state feedback."""
        return None if self._controller is None else self._controller.sensors

    @property
    def y_ss(self) -> Array | None:
        """What the sensors read at the steady state; None for a state feedback."""
        law = self._controller
        return None if law is None else law.readings(self.x_ss, self.u_ss)

    @property
    def controller(self) -> control.StateSpace | None:
        """The controller from ``y − y_ss`` to ``u − u_ss``. A state feedback reads ``x``."""
        return None if self.law is None else self.law.system()

    def save(self, path: PathLike, *, dt: float | None = None) -> None:
        """Write the design to a file.

        Parameters
        ----------
        path : path
            ``.npz`` or ``.mat`` for `load_design`, or ``.c`` for the controller in C99. One that
            reads sensors also gets its header ``.h``.
        dt : float, optional
            The period at which the C code of a continuous controller with states will be called.
            By default at most a twentieth of its shortest time constant.
        """
        is_c, law = storage.suffix(path) == ".c", self._controller
        if dt is not None and not (is_c and law and law.order and not self.dt):
            raise InputError("dt is only for the C code of a continuous controller with states.")
        if not is_c:
            storage.write(self, path, {} if law is None else {"y_ss": self.y_ss})
            return
        notes = [
            f"Verdict: {self.verdict}. {self.reason}",
            f"Method {self.method}, seed {self.seed}, ctrlsim {__version__}.",
        ]
        storage.write_c(self._law_to("export"), self.x_ss, self.u_ss, path, dt, notes)

    def to_control(self) -> control.NonlinearIOSystem:
        """Return the controller as a python-control system from ``x``, or the sensors, to ``u``.

        Returns
        -------
        control.StateSpace or control.NonlinearIOSystem
            The second where the law has a constant term. Its signals are whole values, unlike
            those of `controller`.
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
        neutral = self.verdict == "marginal" or bool(self.ignored)
        return recovery(plant, law, rate, directions, horizon, seed, neutral)

    def plot(self) -> Figure:
        """Draw the convergence, and return the matplotlib figure."""
        from ctrlsim.plot.convergence import plot_convergence

        return plot_convergence(self)

    def plot_sensors(self, plant: PlantLike | None = None, ax: Axes | None = None) -> Axes:
        """Mark the sensors on the plant's picture of the least stable mode that was learned.

        Parameters
        ----------
        plant : Plant, optional
            Needed if the design was loaded from a file.
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib axes
        """
        from ctrlsim.inference.sensors.marks import plot_sensors

        if self.sensors is None:
            raise InputError("This design has no sensors. Ask for some with stabilize(sensors=).")
        return plot_sensors(self._own_plant(plant), self.sensors, self._subspace, ax)

    def _law_to(self, verb: str) -> Law:
        if self.law is None:
            raise InputError(f"This design has no gain to {verb}. {self.reason}".strip())
        return self.law

    def _own_plant(self, plant: PlantLike | None) -> Plant:
        if plant is None and self._plant is None:
            raise InputError("This design does not hold its plant: pass it as the first argument.")
        plant = at_point_of(self, as_plant(self._plant if plant is None else plant))
        same = plant.x_ss.shape == self.x_ss.shape and plant.u_ss.shape == self.u_ss.shape
        if not (same and plant.dt == self.dt and np.allclose(plant.x_ss, self.x_ss)):
            raise InputError(
                f"{plant.name} is not this design's plant: its sizes, dt or steady state differ."
            )
        return plant

    def _law_rows(self) -> list[tuple[str, str]]:
        if self.K is not None:
            p, n = self.K.shape
            return [("gain", f"{p} × {n:,}, for u = u_ss − K (x − x_ss)")]
        if (law := self._controller) is None:
            return [("gain", "none")]
        p, m = law.D.shape
        ports = f"from {counted(m, 'sensor')} to {counted(p, 'input')}"
        return [
            ("control", f"a linear controller with {counted(law.order, 'state')}, {ports}"),
            ("sensors", law.describe_sensors(self._plant.state_names if self._plant else None)),
        ]

    def _margin_rows(self) -> list[tuple[str, str]]:
        if self.margins is None or self.law is None or not self.law.gain.any():
            return []
        low, high = self.margins[:, 0].max(), self.margins[:, 1].min()
        span = f"{low:.3g} to {high:.3g} times" if high < math.inf else f"{low:.3g} times or more"
        which = "the input" if len(self.margins) == 1 else "any one input"
        rows = [("margin", f"{which} may be {span} as strong as in the simulator (estimated)")]
        weak, strong = ACTUATOR_GAINS
        thin = np.flatnonzero((self.margins[:, 0] > weak) | (self.margins[:, 1] < strong))
        if thin.size:
            names = self._plant.input_names if self._plant else None
            listed = ", ".join(names[j] if names else f"u[{j}]" for j in thin)
            remedy = "other weights Q and R" if self.K is not None else "more or other sensors"
            thinness = f"The margin is thin: a small error in {listed} can make the loop unstable."
            rows.append(("warning", f"{thinness} Try {remedy}, or another actuator."))
        return rows

    def __str__(self) -> str:
        time = f"dt = {self.dt:g}" if self.dt else "continuous time"
        spent = f"{self.queries:,} to learn, {self.check_queries:,} to check"
        if self.samples != self.queries:
            spent += f" ({self.samples:,} samples)"
        if self.adjoint_calls:
            spent += f", and {self.adjoint_calls:,} calls of the adjoint"
        return table(
            ("verdict", f"{self.verdict}. {self.reason}"),
            ("method", f"{self.method}, seed {self.seed}, {time}"),
            *self._law_rows(),
            ("queries", spent),
            *(figures(self.check) if self.check else ()),
            *self._margin_rows(),
        )

    def __repr__(self) -> str:
        gain = "no gain" if self.K is None else f"K {self.K.shape[0]}×{self.K.shape[1]}"
        if (law := self._controller) is not None:
            gain = f"order {law.order} on {counted(law.D.shape[1], 'sensor')}"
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
        if design._controller is not None:
            design._controller.require_shapes(n, p)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        problem = f"it has no {error}" if isinstance(error, KeyError) else error
        raise FileError(f"The design in {path} is damaged: {problem}") from error
    return design
