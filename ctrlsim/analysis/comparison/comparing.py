"""Set gains beside LQR."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_number
from ctrlsim._progress import progress_bar
from ctrlsim.analysis.comparison.closed import Closed
from ctrlsim.analysis.comparison.summary import Comparison, Row
from ctrlsim.analysis.linear.augmented import idle_states, without
from ctrlsim.analysis.linear.linearization import as_model
from ctrlsim.analysis.lq.cost import Cost, Weight
from ctrlsim.analysis.lq.regulator import pose
from ctrlsim.analysis.spectrum.eigenvalues import as_gain
from ctrlsim.errors import InputError
from ctrlsim.numerics.differences import DENSE_LIMIT
from ctrlsim.numerics.scales import typical_norm
from ctrlsim.plant import Plant, as_plant
from ctrlsim.plant.adapt import PlantLike, at_point_of

OPEN_LOOP, LQG, LQR = "open loop", "LQG", "LQR"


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
    noise: float | None = None,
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
        state by 1% of its ``scale``: by default the largest entry of ``x_ss``, or 1 if that is 0.
    duration : float, optional
        How long they last. By default five time constants of the slowest stable loop, and up to
        twenty for one that has yet to recover; but at most 1,000 steps of a large plant, and 20,000
        (3,000 if continuous) of a small one.
    progress : bool, optional
        Whether to show a progress bar; by default only on a terminal.
    noise : float, optional
        For controllers on sensors: the size of each sensor's white noise, beside a unit one on each
        input. By default a tenth of what they read under LQR. The row "LQG" is then added: the
        full-order optimum for that noise, on the first such controller's sensors.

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
    for gain in given.values():
        plant = at_point_of(gain, plant)
    start = None if x0 is None else plant.flatten(x0, "x0") - plant.x_ss
    if start is not None and not (start * plant.weights).any():
        raise InputError("x0 is the steady state, so the runs would show nothing. Move it.")
    most_steps = math.inf
    if duration is None:
        most_steps = 1000 if plant.n_states > DENSE_LIMIT else 20_000 if plant.dt else 3000
    else:
        duration = as_number(duration, "duration", above=0)
    noise = None if noise is None else as_number(noise, "noise", above=0)

    with progress_bar("Comparing", 2 * len(given) + 8, progress) as show:
        model = as_model(plant)
        ignored = sorted({i for gain in given.values() for i in getattr(gain, "ignored", ())})
        model = without(model, idle_states(model, ignored))
        cost = Cost.of(model, Q, R, N, C)
        problem = pose(model, cost)
        optimum = problem.optimum()
        loops, noise = _loops(Closed(plant, model, cost, optimum.K), given, noise)
        figures: dict[str, dict[str, Any]] = {}
        for done, (name, loop) in enumerate(loops.items(), start=2):
            show(done)
            figures[name] = loop.figures(problem, optimum.neutral)

        start = _kick(plant, problem.impulses()) if start is None else start
        if duration is None:
            duration = 5 / min(
                (f["decay_rate"] for f in figures.values() if f["stable"]), default=1
            )
            if plant.dt:
                duration = plant.dt * float(np.clip(duration / plant.dt, 30, most_steps))
        for done, (name, loop) in enumerate(loops.items(), start=2 + len(loops)):
            show(done)
            longest = duration * (4 if most_steps < math.inf and figures[name]["stable"] else 1)
            run, least = loop.run(start, duration, longest, most_steps), figures[LQR]["cost"]
            figures[name] |= {
                "run": run,
                "outcome": run.outcome(figures[name]["decay_rate"]),
                "peak_input": float(np.abs(run.inputs).max()),
                "cost_ratio": figures[name]["cost"] / least if least > 0 else math.nan,
            }

    for name in {LQR, LQG} & set(loops) - set(given):
        figures[name]["queries"] = plant.n_states + plant.n_inputs
    for name, gain in given.items():
        spent = {count: getattr(gain, count, None) for count in ("queries", "check_queries")}
        figures[name] = figures.get(name, {}) | spent
    names = dict.fromkeys([OPEN_LOOP, *given, *loops])
    rows = tuple(Row(name, **figures[name]) for name in names)
    return Comparison(plant.name, plant.dt, rows, optimum, noise)


def _loops(
    best: Closed, given: dict[str, Any], noise: float | None
) -> tuple[dict[str, Closed], float]:
    """Return the open loop, the given ones, LQG if any reads sensors, and LQR; and the noise."""
    loops = {OPEN_LOOP: best.under(0 * best.gain)}
    laws = [gain.law for gain in given.values() if getattr(gain, "sensors", None) is not None]
    noise = (noise or best.usual_noise(laws[0].sensors)) if laws else math.nan
    for name, gain in given.items():
        if getattr(gain, "sensors", None) is not None:
            loops[name] = best.through(gain.law, noise)
        elif getattr(gain, "K", gain) is not None:
            loops[name] = best.under(as_gain(gain, best.model, f"the gain {name!r}"))
    if laws and LQG not in given and (filtered := best.filtered(laws[0].sensors, noise)):
        loops[LQG] = filtered
    return loops | {LQR: best}, noise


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


def _kick(plant: Plant, impulses: Array) -> Array:
    # Unequal shares, since equal ones can cancel in a symmetric plant.
    x: Array = impulses @ (1 / np.arange(1, plant.n_inputs + 1))
    counted = plant.weights > 0
    x = x if x[counted].any() else 1.0 * counted
    sizes = typical_norm(plant.x_ss[counted], None, np.inf) if plant.scale is None else plant.scale
    return x * 0.01 / np.abs(x / sizes)[counted].max()
