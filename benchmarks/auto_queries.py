"""Queries that the default method needs on the five benchmarks, over seeds 0 to 9.

Run ``python benchmarks/auto_queries.py [NAME ...]``. It prints the table of docs/auto.md. Truth
comes from `cs.poles` on the matrices, which the method never sees.
"""

import statistics
import sys
import time
from typing import Any

import numpy as np

import ctrlsim as cs
from ctrlsim import library

BUDGETS = {
    "heat_flow": (8, 14),
    "power_network": (16, 30),
    "tubular_reactor": (4, 6),
    "crystal_clusters": (16, 24),
    "cylinder_wake": (8, 10),
}
SEEDS = range(10)


class BlackBox:
    """A plant's function alone, with a clock on it."""

    def __init__(self, model: cs.Plant) -> None:
        self.model, self.seconds = model, 0.0
        self.plant = cs.Plant(self, model.x_ss, model.u_ss, model.dt, model.weights)
        self._truths: dict[bytes, bool] = {}

    def __call__(self, x: Any, u: Any) -> Any:
        start = time.process_time()
        answer = self.model(x, u)
        self.seconds += time.process_time() - start
        return answer

    def stabilize(self, **options: Any) -> tuple[cs.Design, float]:
        """Return a design, and the CPU time that the method spent outside the plant."""
        self.seconds, start = 0.0, time.process_time()
        design = cs.stabilize(self.plant, **options)
        return design, time.process_time() - start - self.seconds

    def is_stable(self, design: cs.Design) -> bool:
        if design.K is None:
            return False
        key = design.K.tobytes()
        if key not in self._truths:
            self._truths[key] = bool(np.abs(cs.poles(self.model, design.K, 1)).max() < 1)
        return self._truths[key]


def column(name: str) -> dict[str, str]:
    box, (low, high) = BlackBox(getattr(library, name)()), BUDGETS[name]
    cells = {}
    for label, budget in (("fewer", low), ("more", high)):
        runs = [box.stabilize(max_queries=budget, verify=False, seed=seed) for seed in SEEDS]
        cells[f"stable with {label} queries"] = (
            f"{sum(box.is_stable(d) for d, _ in runs)} at {budget}"
        )
    designing = statistics.median(seconds for _, seconds in runs)
    fewest = high
    while box.is_stable(box.stabilize(max_queries=fewest - 1, verify=False)[0]):
        fewest -= 1
    cells["stable at every count from"] = str(fewest)
    runs = [box.stabilize(seed=seed) for seed in SEEDS]
    totals = sorted(d.queries + d.check_queries for d, _ in runs)
    good = sum(d.verdict == "verified" and box.is_stable(d) for d, _ in runs)
    return cells | {
        "unaided: verified and truly stable": str(good),
        "unaided: queries to learn, median": f"{statistics.median(d.queries for d, _ in runs):g}",
        "unaided: all queries, median": f"{statistics.median(totals):g}",
        "unaided: all queries, range": f"{totals[0]}–{totals[-1]}",
        "own CPU seconds: design": f"{designing:.2f}",
        "own CPU seconds: design and check": f"{statistics.median(s for _, s in runs):.2f}",
    }


if __name__ == "__main__":
    names = sys.argv[1:] or list(BUDGETS)
    columns = [column(name) for name in names]
    print("| |", " | ".join(name.replace("_", " ") for name in names), "|")
    print("|---" * (len(names) + 1) + "|")
    for row in columns[0]:
        print(f"| {row} |", " | ".join(cells[row] for cells in columns), "|")
