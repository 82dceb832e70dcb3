"""Long runs beside loops that numba has compiled, and what one addition costs a plain loop.

Run ``python benchmarks/long_runs.py [NAME ...]``, for the tables of docs/speed.md. ctrlsim's time
is from building the diagram to the result, its compiling included. numba's compiling is left out.
"""

import gc
import sys
import time
from collections.abc import Callable

import control as ct
import numba
import numpy as np
from long_models import ROWS, WORKLOADS, wired
from with_ctrlsim import forget_machine_code

import ctrlsim as cs
from ctrlsim import blocks as b


def timed(work: Callable[[], object]) -> tuple[float, object]:
    forget_machine_code()
    gc.collect()
    start = time.process_time()
    answer = work()
    return time.process_time() - start, answer


def workload(name: str) -> str:
    build, loop, length = WORKLOADS[name]
    compiled, times = numba.njit(loop), np.linspace(0, length, ROWS + 1)
    compiled(float(length))
    theirs, expected = timed(lambda: compiled(float(length)))
    ours, result = timed(lambda: cs.simulate(build(), length, times, record="y"))
    error = np.abs(result["y"] - expected).max()
    return f"| {name} | {theirs:.2f} | {ours:.2f} | {ours / theirs:.1f} | {error:.0e} |"


def pi_loop(*extra: cs.Block, plant: object = None, watch: cs.Block | None = None) -> cs.Diagram:
    parts = {"r": b.Sine(), "e": b.Sum("+-"), "pi": b.PID(2, 1, dt=1e-3)}
    parts |= {f"more{i}": block for i, block in enumerate(extra)}
    parts["y"] = plant or b.TransferFunction([1], [1, 2, 1])
    d = wired(parts, f"r e.u1 {' '.join(list(parts)[2:])} e.u2")
    if watch is not None:
        d.connect("y", d.add("watch", watch))
    return d


def stepped(edit: bool) -> None:
    run = cs.Simulation(pi_loop())
    while run.step() < 5:
        if edit:
            run.edit(cs.SetParameter("pi", "kp", 2 + run.t / 100))


def cliffs() -> dict[str, Callable[[], object]]:
    def run(
        *extra: cs.Block, plant: object = None, watch: object = None, **options: object
    ) -> Callable[[], object]:
        return lambda: cs.simulate(pi_loop(*extra, plant=plant, watch=watch), 5, **options)

    curved = b.ODE(lambda t, x, u: u - x - x**3, 0.0)
    system = ct.nlsys(
        lambda t, x, u, p: [x[1], u[0] - x[0] - 2 * x[1]],
        lambda t, x, u, p: x[:1],
        inputs=1,
        outputs=1,
        states=2,
    )
    return {
        "nothing": run(),
        "RateLimit": run(b.RateLimit(1.5)),
        "a lag of 10 µs, and a nonlinear plant": run(b.LowPass(1e5), plant=curved),
        "step() at each tick": lambda: stepped(False),
        "the same, with a SetParameter": lambda: stepped(True),
        "Backlash": run(b.Backlash(0.01)),
        "Quantizer": run(b.Quantizer(2**-10)),
        "a Stop that is never hit": run(watch=b.Stop(upper=9)),
        "a python-control nlsys": run(plant=system),
        "13 states": run(
            plant=b.StateSpace(np.eye(13, k=-1) - np.eye(13), np.eye(13, 1), np.eye(1, 13, 1))
        ),
        "rk4": run(solver="rk4", step=1e-3),
        "Delay": run(b.Delay(0.0104)),
        "t_eval off the ticks": run(t_eval=np.linspace(0, 5, 3001)),
    }


if __name__ == "__main__":
    print("| workload | loop, s | ctrlsim, s | ratio | largest difference |\n" + "|---" * 5 + "|")
    for name in WORKLOADS:
        if name in sys.argv or not sys.argv[1:]:
            print(workload(name), flush=True)
    if "cliffs" in sys.argv or not sys.argv[1:]:
        rounds = [{name: timed(work)[0] for name, work in cliffs().items()} for _ in range(5)]
        seconds = {name: min(each[name] for each in rounds) for name in rounds[0]}
        print(f"\n| added to a loop of {seconds['nothing']:.3f} s | times |\n|---|---|")
        for name, taken in list(seconds.items())[1:]:
            print(f"| {name} | {taken / seconds['nothing']:.1f} |")
