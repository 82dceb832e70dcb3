"""The experiments of Werner and Peherstorfer (2025), as functions that a worker can run."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.analysis import linearize, poles
from ctrlsim.analysis.spectrum.pencil import Pencil
from ctrlsim.cli.loops import closed_loop
from ctrlsim.engine import simulate
from ctrlsim.errors import SimulationError
from ctrlsim.inference import stabilize
from ctrlsim.library.catalogue import CATALOGUE
from ctrlsim.numerics.lu import LU
from ctrlsim.plant import Plant

METHODS = {"ici": "ICI", "one": "one trajectory", "several": "several trajectories"}
GRID = (4, 6, 8, 10, 12, 14, 16, 20, 24, 30, 40, 50, 70, 100, 150, 200, 250, 300)
"""The numbers of queries at which a gain is judged, beside the paper's own."""
TOLERANCES = {"fine": 1e-6, "coarse": 1e-2}
_FRAMES = 400


@dataclass(frozen=True)
class Benchmark:
    """One of the paper's plants, and what the paper reports of it.

    Attributes
    ----------
    queries : dict
        What each method needed; None if 300 were not enough.
    trajectories : int
        How many "several" are. For the power network the paper does not say: we take one an input.
    samples : int or None
        What ICI took in continuous time, if the paper tried that.
    stand_in : str or None
        The generated plant to use where the published file cannot be had.
    """

    queries: dict[str, int | None]
    trajectories: int
    samples: int | None = None
    stand_in: str | None = None
    reconstruction: bool = False


def _queries(*counts: int | None) -> dict[str, int | None]:
    return dict(zip(METHODS, counts, strict=True))


PAPER = {
    "heat_flow": Benchmark(_queries(14, 22, 24), 4, samples=28),
    "power_network": Benchmark(_queries(20, None, None), 4, stand_in="swing_network"),
    "tubular_reactor": Benchmark(_queries(8, 12, 12), 2, samples=6, reconstruction=True),
    "crystal_clusters": Benchmark(_queries(16, 70, 30), 3, reconstruction=True),
    "cylinder_wake": Benchmark(_queries(10, 250, 120), 6, stand_in="cylinder_wake_fem"),
}


Record: TypeAlias = dict[str, Any]
"""An experiment's settings or its outcome, as JSON holds them."""


def perform(kind: str, **arguments: Any) -> Record:
    """Run one experiment."""
    experiments: dict[str, Callable[..., Record]] = {
        "trial": trial,
        "runs": runs,
        "convergence": convergence,
    }
    return experiments[kind](**arguments)


def trial(benchmark: str, plant: str, method: str, seed: int, limit: int) -> Record:
    """Judge one method with one seed, at the paper's counts and up to the queries that it needs.

    Stability comes and goes as queries are added, and a gain from four can be stable by chance. So
    a count is enough only if the gain is stable there and at the next count too.
    """
    paper, model = PAPER[benchmark], build(plant)

    @cache
    def stable(queries: int) -> bool:
        # A budget changes what a method does, so each count gets a run of its own.
        options: Record = {"trajectories": paper.trajectories} if method == "several" else {}
        name = "ici" if method == "ici" else "continf"
        return _judge(plant).is_stable(stabilize(model, name, queries, False, seed, **options).K)

    own, ici = paper.queries[method] or GRID[-1], paper.queries["ici"] or GRID[-1]
    counts = [n for n in sorted({*GRID, own}) if n <= limit]
    pairs = zip(counts, [*counts[1:], counts[-1]], strict=True)
    return {
        "at_paper_count": stable(own) if own <= limit else None,
        "at_ici_count": stable(ici),
        "needed": next((n for n, then in pairs if stable(n) and stable(then)), None),
    }


def runs(benchmark: str, plant: str, continuous: bool, steps: int | None) -> Record:
    """Simulate the plant without and with ICI's gain, after the same disturbance.

    The gain is that of seed 0 at the paper's count or, if it is not stable there, at the next count
    of the grid at which it is.
    """
    paper, entry = PAPER[benchmark], CATALOGUE[plant]
    model = build(plant, continuous)
    first = (paper.samples if continuous else paper.queries["ici"]) or 0
    for count in [first, *(n for n in GRID if first < n <= 100)]:
        budget: Record = {"samples" if continuous else "max_queries": count}
        design = stabilize(model, "ici", verify=False, **budget)
        if stable := _judge(plant, continuous).is_stable(design.K):
            break
    horizon = min(entry.horizon, steps * model.dt) if steps and model.dt else entry.horizon
    start = model.x_ss + entry.disturbance(model)
    loops = [_simulate(model, K, start, horizon) for K in (None, design.K)]
    facts = {"queries": design.queries, "samples": design.samples, "stable": stable}
    return {"facts": facts, "loops": loops}


def convergence(benchmark: str, plant: str) -> Record:
    """Return ICI's history over 60 queries, for a fine and a coarse tolerance."""
    designs = {
        label: stabilize(build(plant), "ici", 60, False, tolerance=tolerance, stop=0)
        for label, tolerance in TOLERANCES.items()
    }
    facts = {
        label: {
            "dimension": design.history[-1].dimension,
            "reprojected": sum(step.event == "reproject" for step in design.history),
            "stable": _judge(plant).is_stable(design.K),
        }
        for label, design in designs.items()
    }
    return {"facts": facts, "histories": {label: d.history for label, d in designs.items()}}


@cache
def build(plant: str, continuous: bool = False) -> Plant:
    """Return a library plant, which each process builds once."""
    return CATALOGUE[plant].build(0.0 if continuous else None)


class Judge:
    """Tells from the true closed loop's eigenvalues whether a gain stabilises a plant."""

    def __init__(self, plant: Plant) -> None:
        self._model = linearize(plant)
        loop = Pencil.of(self._model)
        # Beside the open loop's worst pole, and not on it, where the factors would be singular.
        self._shift = complex(poles(self._model, k=1)[0]) + 0.01 * (plant.dt or 1.0)
        self._near = loop.factor(self._shift)
        self._mass = LU(loop.E) if plant.dt else None

    def is_stable(self, K: Array | None) -> bool:
        """Only the full search of `poles` can say yes; a quick one may find grounds for no."""
        if K is None:
            return False
        loop = Pencil.of(self._model, K)
        if any(loop.growth(np.array(pole)) > 1e-6 for pole in self._likely_poles(loop)):
            return False
        return bool(loop.growth(poles(self._model, K, k=1))[0] < 0)

    def _likely_poles(self, loop: Pencil) -> Iterator[complex]:
        """Yield the largest pole and the one nearest to the open loop's, if they come quickly."""
        if (mass := self._mass) is not None:
            yield from _dominant(lambda x: mass.solve(loop.times(x)), loop.n, float)
        solve, kind = loop.closed(self._near), complex if self._shift.imag else float
        for value in _dominant(lambda x: solve(loop.E @ x), loop.n, kind):
            yield self._shift + 1 / value


@cache
def _judge(plant: str, continuous: bool = False) -> Judge:
    return Judge(build(plant, continuous))


def _dominant(apply: Callable[[Array], Array], n: int, kind: type) -> list[complex]:
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    operator = LinearOperator((n, n), lambda x: apply(x.reshape(n, 1)), dtype=kind)
    start = np.random.default_rng(0).standard_normal(n)
    with suppress(ArpackError):
        return list(eigs(operator, 1, v0=start, maxiter=3, tol=1e-8, return_eigenvectors=False))
    return []


def _simulate(plant: Plant, K: Array | None, start: Array, horizon: float) -> Record:
    diagram = closed_loop(plant, K, start)
    times, failed = np.linspace(0, horizon, _FRAMES + 1), False
    try:
        with np.errstate(all="ignore"):
            result = simulate(
                diagram, horizon, times, record=["plant.x", "plant.y"], progress=False
            )
    except SimulationError as error:
        result, failed = error.result, True
    x, y = result["plant.x"], np.atleast_2d(result["plant.y"])
    return {"t": result.t, "y": y, "x": x, "blew_up": failed}
