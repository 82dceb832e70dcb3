"""Verdicts and gains on small ODEs, wrapped in the ways in which people wrap them.

Run ``python benchmarks/real_simulators.py [SEEDS]``. For the table of docs/real-simulators.md.
``random`` in place of SEEDS takes random ODEs, on which no threshold was chosen. Each plant gets
two runs: `stabilize`, and `verify` without feedback.
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.simulators import ODES, WRAPPERS, outcomes

COLUMNS = ("runs", "wrong", "verified", "stable", "differences work", "stabilize too")


def counted(case: tuple[str | int, str, int]) -> list[str]:
    return outcomes(*case)[0]


if __name__ == "__main__":
    wish = sys.argv[1] if sys.argv[1:] else "4"
    names, seeds = (range(1000, 1060), [0]) if wish == "random" else (ODES, range(int(wish)))
    cases = [(name, wrapper, seed) for seed in seeds for wrapper in WRAPPERS for name in names]
    counts = {wrapper: Counter[str]() for wrapper in (*WRAPPERS, "all")}
    with ProcessPoolExecutor() as pool:
        for case, found in zip(cases, pool.map(counted, cases, chunksize=4), strict=True):
            counts[case[1]].update(found)
            counts["all"].update(found)
            if "wrong" in found:
                print("wrong:", *case, file=sys.stderr)
    print("| wrapper |", " | ".join(COLUMNS), "|\n" + "|---" * (len(COLUMNS) + 1) + "|")
    for wrapper, count in counts.items():
        print(f"| {wrapper} |", " | ".join(str(count[column]) for column in COLUMNS), "|")
