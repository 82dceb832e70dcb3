"""Time the seven workloads in ctrlsim, by hand and in the peers, and check every answer.

    python benchmarks/simulators.py                      # all: about four minutes
    python benchmarks/simulators.py --with hand --only pid ball

A time is the CPU time from building the model to having the result, the best of several runs.
Imports are left out. It prints Markdown, and exits with 1 if ctrlsim or a peer answers wrongly.
"""

import argparse
import gc
import importlib
import os
import sys
import time
from collections.abc import Callable
from importlib.util import find_spec

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

from with_ctrlsim import forget_machine_code  # noqa: E402
from workloads import WORKLOADS  # noqa: E402

MODULES = {
    "ctrlsim": "with_ctrlsim",
    "hand": "by_hand",
    "pathsim": "with_pathsim",
    "bdsim": "with_bdsim",
    "control": "with_control",
    "jaxonomy": "with_jaxonomy",
}
PEERS = ("pathsim", "bdsim", "control", "jaxonomy")


def measure(
    runs: dict[str, Callable[[float], float]], end: float, budget: float
) -> dict[str, tuple[float, float]]:
    """Return each one's best time, and its answer.

    They take turns, so that a busy spell slows all alike, each while its budget of seconds lasts.
    """
    times: dict[str, list[float]] = {who: [] for who in runs}
    answers = {}
    for _ in range(10):
        for who, run in runs.items():
            if not times[who] or sum(times[who]) < budget:
                forget_machine_code()
                gc.collect()
                began = time.process_time()
                answers[who] = run(end)
                times[who].append(time.process_time() - began)
    return {who: (min(times[who]), answers[who]) for who in runs}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    others = list(MODULES)[1:]
    usual = [name for name in others if name != "jaxonomy" or find_spec(name)]
    parser.add_argument("--with", nargs="*", choices=others, default=usual, dest="others")
    parser.add_argument("--budget", type=float, default=3.0, help="seconds of repeats a cell")
    args = parser.parse_args()
    modules = {name: importlib.import_module(MODULES[name]) for name in ["ctrlsim", *args.others]}

    header = ["workload", *modules, "fastest peer ÷ ctrlsim", "ctrlsim ÷ hand"]
    print("Milliseconds, with the absolute error in brackets.\n")
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    wrong = False
    for name in args.only:
        end, reference, tolerance = WORKLOADS[name]
        times, cells = {}, [name]
        runs = {who: getattr(m, name) for who, m in modules.items() if hasattr(m, name)}
        measured = measure(runs, end, args.budget)
        for who in modules:
            if who not in measured:
                cells.append("n/a")
                continue
            seconds, answer = measured[who]
            error = abs(answer - reference)
            if error <= tolerance:
                times[who] = seconds
            wrong |= who not in times
            shown = f"{1e3 * seconds:,.{1 if seconds < 0.1 else 0}f} ({error:.0e})"
            cells.append(shown if who in times else f"{shown} WRONG")
        peers = [times[who] for who in PEERS if who in times]
        ours = times.get("ctrlsim")
        cells.append(f"{min(peers) / ours:.1f}" if peers and ours else "")
        cells.append(f"{ours / times['hand']:.2f}" if "hand" in times and ours else "")
        print(f"| {' | '.join(cells)} |", flush=True)
    return int(wrong)


if __name__ == "__main__":
    sys.exit(main())
