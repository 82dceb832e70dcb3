import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest
from support.batches import dask_client
from support.command import ENVIRONMENT, A, B, radius

import ctrlsim as cs
from ctrlsim import blocks


def decay():
    """x' = k x, with a lambda in the loop."""
    d = cs.Diagram()
    d.add("x", blocks.Integrator(x0=1.0))
    d.add("rate", blocks.Gain(-1.0))
    d.add("same", blocks.Function(lambda u: u))
    d.connect("x", "rate", "same", "x")
    return d


def noisy():
    d = cs.Diagram()
    d.add("a", blocks.Noise(dt=0.1, seed=0))
    d.add("b", blocks.Noise(dt=0.1, seed=0))
    return d


@pytest.mark.parametrize(
    "start",
    [
        nullcontext,
        lambda: ThreadPoolExecutor(2),
        pytest.param(dask_client, marks=pytest.mark.slow),
    ],
    ids=["processes", "threads", "dask"],
)
def test_results_are_right_and_do_not_depend_on_the_workers(start):
    grid = {"rate.k": [-1.0, -2.0, 0.5], "x.x0": [1.0, 3.0]}
    alone = cs.sweep(decay(), grid, t_end=1.0, workers=1)
    with start() as executor:
        where = {"workers": 2} if executor is None else {"executor": executor}
        shared = cs.sweep(decay(), grid, t_end=1.0, **where)
    assert [tuple(run.parameters.values()) for run in shared][:3] == [(-1, 1), (-1, 3), (-2, 1)]
    for one, other in zip(alone, shared, strict=True):
        k, x0 = other.parameters.values()
        assert other.value["x"][-1] == pytest.approx(x0 * np.exp(k), rel=1e-5)
        np.testing.assert_array_equal(other.value["x"], one.value["x"])


def test_each_noise_block_gets_a_seed_of_its_own():
    both = cs.sweep(
        noisy(), seeds=[0, 1, 0], t_end=1, workers=1, measure=lambda r: (r["a"], r["b"])
    )
    (a0, b0), (a1, _), (again, _) = both.values
    np.testing.assert_array_equal(a0, again)
    assert not np.isin(a0, [b0, a1]).any()


@pytest.mark.parametrize("start", [nullcontext, pytest.param(dask_client, marks=pytest.mark.slow)])
def test_a_design_over_settings_and_seeds(start):
    plant = cs.Plant(lambda x, u: A @ x + B @ u, np.zeros(3), np.zeros(2))
    settings = [{"method": "ici", "max_queries": 10}, {"method": "auto"}]
    with start() as executor:
        where = {"workers": 1} if executor is None else {"executor": executor}
        runs = cs.sweep(cs.stabilize, settings, seeds=2, plant=plant, **where)
    assert [run.value.seed for run in runs] == [0, 1, 0, 1]
    for run in runs:
        np.testing.assert_array_equal(
            run.value.K, cs.stabilize(plant, **run.parameters, seed=run.seed).K
        )
        assert radius(run.value.K) < 1


def test_good_runs_survive_an_error_a_crash_and_a_value_that_cannot_travel():
    class Odd(Exception):
        def __init__(self, a, b):
            super().__init__(a + b)

    def work(n):
        if n == 2:
            os._exit(1)
        if n == 4:
            raise Odd("two ", "parts")
        return threading.Lock() if n == 5 else 6 // n

    with pytest.warns(UserWarning, match="4 of 7 runs failed.*'n': 0.*ZeroDivisionError"):
        runs = cs.sweep(work, {"n": range(7)}, workers=2)
    assert runs.values == [None, 6, None, 2, None, None, 1]
    causes = ("by zero", "process died", "two parts", "cannot be sent")
    assert all(cause in str(run.error) for cause, run in zip(causes, runs.failed, strict=True))


def test_ctrl_c_keeps_the_finished_runs():
    def work(n):
        if n == 2:
            raise KeyboardInterrupt
        return n

    seen = []
    with pytest.raises(KeyboardInterrupt) as stop:
        cs.sweep(work, {"n": range(5)}, workers=1, on_run=seen.append)
    assert stop.value.result.values == [run.value for run in seen] == [0, 1]


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "import ctrlsim as cs\nprint('start')\ndef f(n): return 2 * n\n"
        "print(cs.sweep(f, {'n': [1, 2, 3]}, workers=2).values)"
    )
    words = [sys.executable, tmp_path / "script.py"]
    done = subprocess.run(words, env=ENVIRONMENT, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("start\n[2, 4, 6]\n", "")


LOCK = threading.Lock()


@pytest.mark.parametrize(
    ("subject", "options", "message"),
    [
        (decay, {"parameters": {"rat.k": [1]}, "t_end": 1}, "Did you mean 'rate'"),
        (decay, {"parameters": {"rate.gain": [1]}, "t_end": 1}, "rate has no parameter 'gain'"),
        (decay, {"parameters": {"k": [1]}, "t_end": 1}, "block.name"),
        (decay, {"parameters": {"rate.k": [1]}}, "t_end"),
        (decay, {"parameters": {"rate.k": 1}, "t_end": 1}, "list of values"),
        (decay, {"parameters": {"rate.k": []}, "t_end": 1}, "not 0"),
        (decay, {"seeds": 3, "t_end": 1}, "No block of the diagram has a seed"),
        (lambda: cs.Plant(print, [0], [0]), {}, r"sweep\(cs.stabilize"),
        (lambda: lambda n: n, {"parameters": {"n": [1]}, "seeds": 2}, "argument 'seed'"),
        (lambda: lambda n: LOCK, {"parameters": {"n": [1, 2]}, "workers": 2}, "cannot be sent"),
    ],
)
def test_a_mistake_is_an_error_before_any_run(subject, options, message):
    with pytest.raises(cs.InputError, match=message):
        cs.sweep(subject(), **options)
