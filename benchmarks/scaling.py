"""Show how ctrlsim's time grows with the blocks and with the steps, and time its import.

    python benchmarks/scaling.py

Times are CPU times from building the diagram to having the result, the best of five. Every signal
is recorded, and every answer is checked.
"""

import gc
import math
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.util import find_spec
from itertools import pairwise

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import with_ctrlsim
from scipy.special import gammainc

import ctrlsim as cs
from ctrlsim import blocks


def chain(parts: list[cs.Block], end: float, expected: float) -> None:
    d = cs.Diagram()
    names = [d.add(f"b{i}", block) for i, block in enumerate(parts)]
    d.connect(d.add("r", blocks.Step()), *names)
    found = cs.simulate(d, end)[names[5]][-1]
    if not math.isclose(found, expected, abs_tol=1e-4):
        sys.exit(f"wrong answer: {found} in place of {expected}")


def lags(count: int) -> None:
    chain([blocks.TransferFunction([1], [1, 1]) for _ in range(count)], 5, gammainc(6, 5))


def limited_lags(count: int) -> None:
    pairs = [
        (blocks.Saturation(-2, 2), blocks.TransferFunction([1], [1, 1])) for _ in range(count // 2)
    ]
    chain([block for pair in pairs for block in pair], 5, gammainc(3, 5))


def delays(count: int) -> None:
    pairs = [(blocks.Gain(0.5), blocks.UnitDelay(0.01)) for _ in range(count // 2)]
    chain([block for pair in pairs for block in pair], 2, 0.125)


def best(run: Callable[[int], object], sizes: list[int]) -> list[float]:
    """Return the best time at each size. The sizes take turns, so that a busy spell slows all."""
    times = [math.inf] * len(sizes)
    for _ in range(5):
        for i, size in enumerate(sizes):
            with_ctrlsim.forget_machine_code()
            gc.collect()
            began = time.process_time()
            run(size)
            times[i] = min(times[i], time.process_time() - began)
    return times


def import_time(statement: str) -> float:
    times = []
    for _ in range(5):
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run([sys.executable, "-c", statement], check=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        times.append(after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)
    return min(times)


def main() -> None:
    cases: list[tuple[str, Callable[[int], object], int]] = [
        ("blocks: lags in series", lags, 100),
        ("blocks: lags and saturations", limited_lags, 100),
        ("blocks: gains and unit delays", delays, 100),
        ("steps: discrete", lambda steps: with_ctrlsim.discrete(steps / 1000), 10_000),
        ("steps: pendulum", lambda steps: with_ctrlsim.pendulum(steps / 1000), 1_000),
    ]
    print(
        "| what grows | sizes | milliseconds | growth for each factor of ten |\n|---|---|---|---|"
    )
    for label, run, smallest in cases:
        sizes = [smallest, 10 * smallest, 100 * smallest]
        times = best(run, sizes)
        cells = (
            label,
            " / ".join(f"{size:,}" for size in sizes),
            " / ".join(f"{1e3 * t:,.0f}" for t in times),
            " / ".join(f"{b / a:.1f}" for a, b in pairwise(times)),
        )
        print(f"| {' | '.join(cells)} |", flush=True)

    statements = [
        "import ctrlsim",
        "from ctrlsim import Diagram, simulate; from ctrlsim.blocks import PID",
    ]
    statements += ["import pathsim"] if find_spec("pathsim") else []
    print("\n| a new interpreter that runs | milliseconds |\n|---|---|")
    for statement in statements:
        print(f"| `{statement}` | {1e3 * import_time(statement):.0f} |", flush=True)


if __name__ == "__main__":
    main()
