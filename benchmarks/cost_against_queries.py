"""How close does a learned gain come to LQR? Prints the tables of docs/lqr-comparison.md.

    python benchmarks/cost_against_queries.py --figure docs/cost-against-queries.png

The first table runs `ctrlsim compare` on each benchmark, each in a process of its own. The second
gives the cost of method="auto" over LQR's, for each budget of queries.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import subprocess
import sys

import ctrlsim as cs
from ctrlsim import library
from ctrlsim.analysis.lq.cost import Cost
from ctrlsim.analysis.lq.regulator import pose
from ctrlsim.plot import style

PLANTS = ("heat_flow", "power_network", "tubular_reactor", "crystal_clusters", "cylinder_wake")
BUDGETS = (10, 15, 20, 30, 40, 60, 100, 150)
FIGURES = ("decay_rate", "cost", "cost_ratio", "peak_input", "disk_margin")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells: object) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def comparison(name: str) -> None:
    """Print the command's rows for one plant, with its CPU time and its peak memory."""
    command = [sys.executable, "-m", "ctrlsim", "compare", name, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        usage = os.wait4(process.pid, 0)[2]
    seconds = usage.ru_utime + usage.ru_stime
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    _, learned, best = json.loads(output)["rows"]
    spent = f"{seconds:.0f} s, {megabytes:,.0f} MB"
    for found, first, last in ((learned, f"`{name}`", spent), (best, "", "")):
        figures = (
            "-" if found[key] is None else f"{found[key]:#.4g}".rstrip(".") for key in FIGURES
        )
        counts = (found["queries"], found["check_queries"])
        queries = " + ".join(f"{count:,}" for count in counts if count)
        row(first, found["name"], *figures, queries, found["outcome"], last)


def cost_ratios(plant: cs.Plant, seeds: int) -> list[float]:
    """Return the worst ratio over the seeds for each budget; infinite if a loop is unstable."""
    model = cs.linearize(plant)
    problem = pose(model, Cost.of(model, 1, 1))
    least = problem.optimum().cost

    def ratio(budget: int, seed: int) -> float:
        design = cs.stabilize(plant, max_queries=budget, verify=False, seed=seed, Q=1, R=1)
        if design.K is None or abs(cs.poles(model, design, k=1)[0]) >= 1:
            return math.inf
        return problem.loop(design.K).cost / least

    return [max(ratio(budget, seed) for seed in range(seeds)) for budget in BUDGETS]


def draw(ratios: dict[str, list[float]], path: str) -> None:
    fig, ax = style.figure(size=(7.5, 4.2))
    floor = 1e-3
    for (name, values), marker in zip(ratios.items(), "os^vD", strict=False):
        excess = [max(value - 1, floor) if value < math.inf else math.nan for value in values]
        ax.loglog(BUDGETS, excess, marker=marker, label=name)
    ax.axhline(0.1, color="black", linewidth=0.8, linestyle="--")
    ax.minorticks_off()
    ax.set_xticks(BUDGETS, map(str, BUDGETS))
    ax.yaxis.set_major_formatter(
        lambda value, _: f"{'≤ ' if value <= floor else ''}{100 * value:g}%"
    )
    ax.set(xlabel="queries allowed", ylabel="cost above LQR's", title="Unstable gains are left out")
    fig.legend(loc="outside right center", frameon=False)
    style.save(fig, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plants", nargs="+", choices=PLANTS, default=PLANTS)
    parser.add_argument("--only", choices=("compare", "queries"), help="print one table")
    parser.add_argument("--seeds", type=int, default=1, help="show the worst of this many seeds")
    parser.add_argument("--figure", metavar="FILE", help="draw the second table")
    args = parser.parse_args()
    plants = {}
    for name in args.plants:
        try:
            plants[name] = getattr(library, name)()
        except cs.FileError as error:
            print(f"Leaving out {name}: {error}", file=sys.stderr)

    if args.only != "queries":
        titles = ("decay rate", "cost", "cost / LQR", "peak input", "disk margin")
        heading("plant", "gain", *titles, "queries", "nonlinear run", "CPU time, memory")
        for name in plants:
            comparison(name)
    if args.only != "compare":
        heading("queries allowed", *BUDGETS)
        ratios = {}
        for name, plant in plants.items():
            ratios[name] = cost_ratios(plant, args.seeds)
            row(f"`{name}`", *(f"{r:.3f}" if r < math.inf else "unstable" for r in ratios[name]))
        if args.figure:
            draw(ratios, args.figure)


if __name__ == "__main__":
    main()
