"""Machine code gives what Python gives."""

import importlib.util
import itertools
import math
from pathlib import Path
from types import SimpleNamespace

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.random_diagrams import driven, random_diagram
from support.wiring import series

import ctrlsim as cs
from ctrlsim import blocks as b
from ctrlsim.engine.backends import llvm
from ctrlsim.engine.run.native import Native

spec = importlib.util.spec_from_file_location(
    "long_models", Path(__file__).parents[3] / "benchmarks" / "long_models.py"
)
spec.loader.exec_module(models := importlib.util.module_from_spec(spec))


@pytest.mark.parametrize("flows", [False, True])
@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(s, marks=pytest.mark.slow) for s in range(12, 60))]
)
def test_random_diagrams_agree_on_every_back_end(seed, flows):
    d, t = driven(random_diagram(seed, flows)), np.linspace(0.0007, 2, 60)
    plain, traced, native = (
        cs.simulate(d, 2, t, 1e-9, backend=name) for name in ("plain", "python", "native")
    )
    assert native.backend == ("native", "", {})
    for result in (traced, native):
        for name in plain:
            assert_allclose(result[name], plain[name], atol=1e-6 if flows else 1e-12, err_msg=name)
    assert flows or native.events == plain.events


@pytest.mark.parametrize("name", models.WORKLOADS)
def test_a_workload_matches_its_hand_written_loop(name):
    build, loop, _ = models.WORKLOADS[name]
    length = {"buck": 0.05, "drive": 0.05, "attitude": 10}.get(name, 2)
    result = cs.simulate(build(), length, np.linspace(0, length, 1001), backend="native")
    assert result.backend == ("native", "", {})
    assert_allclose(result["y"], loop(length), atol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"solver": "rk4", "step": 0.003}, {"solver": "euler", "step": 1e-4}]
)
def test_every_tick_and_step_is_logged(options):
    result = cs.simulate(
        series(b.Step(0.1), b.Sampler(0.01), b.LowPass(2)), 1, backend="native", **options
    )
    assert np.isin(np.arange(101) / 100, result.t).all()
    assert_allclose(result["out"], 1 - np.exp(-2 * (result.t - 0.1).clip(0)), atol=1e-4)


def test_only_a_long_run_is_compiled():
    assert cs.simulate(models.pendulum(), 0.5).backend == ("python", "the run is short", {})
    assert cs.simulate(models.pendulum(), 200, [200]).backend.name == "native"
    d = series(b.Sine(1, 20), b.ODE(lambda t, x, u: u - x**3, 0.0))
    assert cs.simulate(d, 2000, [2000]).backend.name == "native"


def test_a_block_that_cannot_be_traced_is_called_and_named():
    d = series(
        b.Noise(0.01, seed=1), b.Function(lambda u: math.gamma(3 + np.tanh(u))), b.LowPass(3)
    )
    native, python = (cs.simulate(d, 3, [1, 2, 3], backend=name) for name in ("native", "python"))
    assert len(native.backend.called) == 2
    assert_allclose(native["out"], python["out"], rtol=1e-7)


def test_an_error_names_its_block_and_keeps_the_result_so_far():
    d = series(b.Clock(), b.Sampler(0.01), b.Function(lambda t: max(0.0, math.sqrt(2 - t))))
    with pytest.raises(cs.SimulationError, match=r"t = 2\.01.*out") as caught:
        cs.simulate(d, 3, backend="native")
    assert caught.value.result.t[-1] == 2
    assert caught.value.result.backend.name == "native"


def test_a_stop_and_a_changed_closure_are_followed():
    rate = np.ones(1)
    d = series(b.Constant(1), b.Function(lambda u: rate[0] * u), b.Integrator())
    d.connect("out", d.add("stop", b.Stop(upper=5)))
    run = cs.Simulation(d, backend="native")
    run.run(1)
    rate[0] = 2
    assert (run.run(9).t[-1], run.result.stopped_by) == (pytest.approx(3), "stop")


def test_a_corner_is_found_in_machine_code():
    road = b.Lookup([0, 503, 503.25, 503.5, 1000], [0, 0, 0.1, 0, 0])
    d = series(b.Constant(10), b.Integrator(), road, b.Integrator())
    assert cs.simulate(d, 100, backend="native")["out"][-1] == pytest.approx(0.0025, rel=1e-4)


def test_a_sweep_over_parameters_compiles_once():
    llvm._compiled.cache_clear()
    d = series(b.Step(0.1), b.PID(3, 0.7, dt=0.01), b.LowPass(3))
    name = list(d)[1]
    for kp in (0.3, 1.7, 4.1):
        d.set(name, kp=kp)
        cs.simulate(d, 1, backend="native")
    assert llvm._compiled.cache_info().misses == 1


def sampled_lag(plant=None):
    return series(b.Sine(), b.Sampler(1e-3), plant or b.LowPass(2))


@pytest.mark.parametrize("ends", [[0.5, 1000], range(1, 201)], ids=["short, then long", "many"])
def test_a_run_in_stages_is_done_in_machine_code(ends, monkeypatch):
    batches, advance = [], Native.advance
    monkeypatch.setattr(Native, "advance", lambda *a: batches.append(advance(*a)) or batches[-1])
    run = cs.Simulation(sampled_lag(), record="out")
    for end in ends:
        result = run.run(end)
    assert sum(steps for steps, _ in batches) > 0.7 * 1000 * end
    whole = cs.simulate(sampled_lag(), end, record="out")
    assert result["out"][-1] == pytest.approx(whole["out"][-1], rel=1e-9)


def test_a_run_that_is_stepped_tick_by_tick_is_not_compiled_and_gives_the_same():
    times = np.arange(1001) / 1000
    run = cs.Simulation(sampled_lag(), t_eval=times)
    assert [run.step() for _ in times[1:]] == times[1:].tolist()
    assert run.result.backend.name == "python"
    assert_allclose(run.result["out"], cs.simulate(sampled_lag(), 1, times)["out"], atol=1e-13)


@pytest.mark.parametrize("output", [None, lambda t, x, u, p: p["c"] * x[:1]])
def test_a_python_control_system_is_traced_and_its_parameters_followed(output):
    system = ct.nlsys(
        lambda t, x, u, p: [p.get("rate", 0) * u[0]], output,
        inputs=1, outputs=1, states=1, params={"rate": 1, "c": 1},
    )  # fmt: skip
    run = cs.Simulation(series(b.Constant(1), system), backend="native")
    run.run(1)
    system.params["rate"] = 2
    run.run(2)
    system.params = {"rate": 4, "c": 1}
    run.run(3)
    system.updfcn = lambda t, x, u, p: [8]
    result = run.run(4)
    assert result.backend == ("native", "", {})
    assert result["out"][-1] == pytest.approx(1 + 2 + 4 + 8)


def test_parameters_in_a_namespace_are_traced_and_followed():
    p = SimpleNamespace(motor=SimpleNamespace(gain=1.0))
    d = series(b.Constant(1), b.ODE(lambda t, x, u: p.motor.gain * u, 0.0))
    run = cs.Simulation(d, backend="native")
    run.run(1)
    p.motor.gain = 2.0
    result = run.run(2)
    assert result.backend == ("native", "", {})
    assert result["out"][-1] == pytest.approx(3)


def test_a_slow_machine_moves_to_machine_code_at_the_same_times(monkeypatch):
    def entries(seconds_a_batch):
        times, advance, clock = [], Native.advance, itertools.count(0, seconds_a_batch)
        with monkeypatch.context() as patch:
            patch.setattr("ctrlsim.engine.run.scheduler.monotonic", lambda: next(clock))
            patch.setattr(Native, "advance", lambda *a: times.append(a[0].flow.t) or advance(*a))
            run = cs.Simulation(series(b.Sine(), b.Sampler(1.7e-3), b.Sampler(1e-3), b.LowPass(2)))
            for end in range(1, 41):
                run.run(end)
        return times

    assert entries(0) == entries(1) != []
