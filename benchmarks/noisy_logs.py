"""How often `infer` is wrong on noisy logs, and how its cost grows with their length.

Run ``python benchmarks/noisy_logs.py [COUNT]``, for the figures of docs/from-data.md.
"""

import sys
import tempfile
import time
import tracemalloc
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.signal

import ctrlsim as cs

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.noisy_logs import outcomes


def cost(rows: int, folder: str) -> tuple[float, float]:
    """Return the seconds and the megabytes that reading and judging a log take."""
    rng, path = np.random.default_rng(0), Path(folder) / "log.csv"
    u = rng.standard_normal(rows)
    x = [scipy.signal.lfilter([0, 1], [1, -a], u) + rng.normal(300, 0.1, rows) for a in (0.5, 0.99)]
    np.savetxt(path, np.c_[np.arange(rows), *x, u], "%.8g", ",", header="t,a,b,u", comments="")
    start = time.process_time()
    cs.infer(cs.load_log(path, inputs="u"))
    seconds = time.process_time() - start
    tracemalloc.start()
    cs.infer(cs.load_log(path, inputs="u"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 2000)
    print(dict(Counter(word for seed in seeds for word in outcomes(seed))))
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10_000, 100_000, 1_000_000):
            print("{:,} rows: {:.2f} s, {:.0f} MB".format(rows, *cost(rows, folder)))
