"""Set gains beside LQR."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_number, as_vector
from ctrlsim._progress import progress_bar
from ctrlsim.analysis.comparison import trial
from ctrlsim.analysis.comparison.summary import Comparison, Row
from ctrlsim.analysis.linear.linearization import as_model
from ctrlsim.analysis.lq.cost import Cost, Weight
from ctrlsim.analysis.lq.margins import disk_margin
from ctrlsim.analysis.lq.regulator import pose
from ctrlsim.analysis.spectrum.eigenvalues import as_gain, poles
from ctrlsim.analysis.spectrum.pencil import Pencil
from ctrlsim.errors import InputError
from ctrlsim.numerics.differences import DENSE_LIMIT
from ctrlsim.plant import Plant, as_plant
from ctrlsim.plant.adapt import PlantLike

OPEN_LOOP, LQR = "open loop", "LQR"


def compare(
    plant: PlantLike,
    gains: Any = None,
    Q: Weight = None,
    R: Weight = None,
    N: Weight = None,
    *,
    C: Weight = None,
    x0: ArrayLike | None = None,
    duration: float | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Set gains beside the open loop and beside LQR with the same weights.

    This uses the plant's model, and calls the plant some thousand times for the nonlinear runs.

    Parameters
    ----------
    plant : Plant or python-control system
    gains : mapping, Design or array_like
        Designs or gains by name, or a single one.
    Q, R, N, C : optional
        The weights of the cost, as for `lqr`.
    x0 : array_like, optional
        Where the nonlinear runs start. By default, after an impulse on the inputs that moves the
        state by 1% of the largest entry of ``x_ss``, or by 0.01 if ``x_ss`` is 0.
    duration : float, optional
        How long they last. By default five time constants of the slowest stable loop, and up to
        twenty for one that has yet to recover; but at most 1,000 steps of a large plant, and 20,000
        (3,000 if continuous) of a small one.
    progress : bool, optional
        Whether to show a progress bar; by default only on a terminal.

    Returns
    -------
    Comparison
        A table with a `Row` for each loop. Print it, ``plot()`` it, or ``save()`` it.

    Examples
    --------
    >>> import ctrlsim as cs
    >>> plant = cs.Plant(lambda x, u: 1.5 * x + u, x_ss=[0], u_ss=[0], dt=0.1)
    >>> table = cs.compare(plant, {"mine": [[1.0]]})
    >>> table["mine"].outcome, round(table["mine"].cost_ratio, 2)
    ('recovers', 1.01)
    """
    plant = as_plant(plant)
    given = _by_name(gains, plant)
    start = None if x0 is None else as_vector(x0, "x0", plant.n_states) - plant.x_ss
    if start is not None and not (start * plant.weights).any():
        raise InputError("x0 is the steady state, so the runs would show nothing. Move it.")
    most_steps = math.inf
    if duration is None:
        most_steps = 1000 if plant.n_states > DENSE_LIMIT else 20_000 if plant.dt else 3000
    else:
        duration = as_number(duration, "duration", above=0)

    with progress_bar("Comparing", 2 * len(given) + 6, progress) as show:
        model = as_model(plant)
        loops = {OPEN_LOOP: np.zeros(model.B.T.shape)}
        loops |= {
            name: as_gain(gain, model, f"the gain {name!r}")
            for name, gain in given.items()
            if getattr(gain, "K", gain) is not None
        }
        problem = pose(model, Cost.of(model, Q, R, N, C))
        optimum = problem.optimum()
        loops[LQR] = optimum.K
        figures: dict[str, dict[str, Any]] = {}
        for done, (name, K) in enumerate(loops.items(), start=2):
            show(done)
            values = poles(model, K)
            rate = _decay_rate(values, plant.dt)
            figures[name] = {"poles": values, "decay_rate": rate, "stable": rate > 0}
            if rate > 0:
                loop = problem.loop(K)
                figures[name] |= {"cost": loop.cost, "disk_margin": disk_margin(loop)}
            else:
                figures[name] |= {"cost": math.inf, "disk_margin": 0.0}

        start = _kick(plant, problem.impulses()) if start is None else start
        if duration is None:
            duration = 5 / min(
                (f["decay_rate"] for f in figures.values() if f["stable"]), default=1
            )
            if plant.dt:
                duration = plant.dt * float(np.clip(duration / plant.dt, 30, most_steps))
        for done, (name, K) in enumerate(loops.items(), start=2 + len(loops)):
            show(done)
            longest = duration * (4 if most_steps < math.inf and figures[name]["stable"] else 1)
            run = trial.run(plant, Pencil.of(model, K), start, duration, longest, most_steps)
            least = figures[LQR]["cost"]
            figures[name] |= {
                "K": K,
                "run": run,
                "outcome": run.outcome(figures[name]["decay_rate"]),
                "peak_input": float(np.abs(run.inputs).max()),
                "cost_ratio": figures[name]["cost"] / least if least > 0 else math.nan,
            }

    figures[LQR]["queries"] = plant.n_states + plant.n_inputs
    for name, gain in given.items():
        spent = {count: getattr(gain, count, None) for count in ("queries", "check_queries")}
        figures[name] = figures.get(name, {}) | spent
    rows = tuple(Row(name, **figures[name]) for name in (OPEN_LOOP, *given, LQR))
    return Comparison(plant.name, plant.dt, rows, optimum)


def _by_name(gains: Any, plant: Plant) -> dict[str, Any]:
    if not isinstance(gains, Mapping):
        gains = {} if gains is None else {getattr(gains, "method", "gain"): gains}
    for name, gain in gains.items():
        if name in (OPEN_LOOP, LQR):
            raise InputError(
                f"The comparison has its own row {name!r}. Give your gain another name."
            )
        if not math.isclose(getattr(gain, "dt", plant.dt), plant.dt):
            raise InputError(
                f"The gain {name!r} was designed for dt={gain.dt:g}, but {plant.name} has "
                f"dt={plant.dt:g}. To compare it all the same, pass its K."
            )
    return {str(name): gain for name, gain in gains.items()}


def _decay_rate(values: Array, dt: float) -> float:
    """Return the worst eigenvalue's decay per unit of time; 0 if rounding hides its sign."""
    if not values.size or (dt and values[0] == 0):
        return math.inf
    if dt:
        return 0.0 if abs(abs(values[0]) - 1) < 1e-13 else -math.log(abs(values[0])) / dt
    return 0.0 if abs(values[0].real) < 1e-13 * np.abs(values).max() else -float(values[0].real)


def _kick(plant: Plant, impulses: Array) -> Array:
    # Unequal shares, since equal ones can cancel in a symmetric plant.
    x: Array = impulses @ (1 / np.arange(1, plant.n_inputs + 1))
    counted = plant.weights > 0
    x = x if x[counted].any() else 1.0 * counted
    size = np.abs(plant.x_ss[counted]).max()
    return x * 0.01 * (size or 1.0) / np.abs(x[counted]).max()
