"""Queries and orders of controllers on sensors, and of state feedback on other wakes.

Run ``python benchmarks/sensors.py [SEEDS]``, for the tables of docs/sensors.md and docs/auto.md.
Truth comes from `cs.poles` on the matrices, which the method never sees.
"""

import sys

import numpy as np

import ctrlsim as cs
from ctrlsim import library

CASES = [
    *((name, {}, 4) for name in ("heat_flow", "power_network", "tubular_reactor")),
    *((name, {}, 4) for name in ("crystal_clusters", "cylinder_wake")),
    ("heat_flow", {}, 1),
    ("heat_flow", {}, "outputs"),
    ("tubular_reactor", {}, "outputs"),
    *(("cylinder_wake", {"coarse": True, "reynolds": re}, None) for re in (80, 90, 100)),
    *(("cylinder_wake", {"reynolds": re}, None) for re in (80, 100)),
]


def span(values: list[int]) -> str:
    return f"{min(values)}–{max(values)}" if min(values) < max(values) else str(values[0])


def row(name: str, parameters: dict[str, object], sensors: int | str | None, seeds: range) -> str:
    model = getattr(library, name)(**parameters)
    box = cs.Plant(model, model.x_ss, model.u_ss, model.dt, model.weights, output=model.output)
    designs = [cs.stabilize(box, sensors=sensors, seed=seed) for seed in seeds]
    good = sum(d.verdict == "verified" and np.abs(cs.poles(model, d, 1)).max() < 1 for d in designs)
    totals, orders = [d.queries + d.check_queries for d in designs], [d.law.order for d in designs]
    return f"| {name} {parameters or ''} | {sensors} | {good} | {span(totals)} | {span(orders)} |"


if __name__ == "__main__":
    print(
        "| plant | sensors | verified and truly stable | all queries | order |\n" + "|---" * 5 + "|"
    )
    for case in CASES:
        print(row(*case, range(int(sys.argv[1]) if sys.argv[1:] else 5)), flush=True)
