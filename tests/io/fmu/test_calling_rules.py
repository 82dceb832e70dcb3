"""The FMI standard's rules on instances, their end, and what may be called when."""

import gc
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.command import command
from support.fmus import build_fmu

import ctrlsim as cs
from ctrlsim import blocks

fmpy = pytest.importorskip("fmpy", reason="needs fmpy, from the extra 'fmu'")
pytestmark = pytest.mark.parametrize("version", [2, 3])
steps = pytest.mark.parametrize("dt", [0, 0.1])


def rig(path, dt, *inputs):
    d = cs.Diagram()
    for k, u in enumerate(inputs):
        d.add(f"fmu{k}", blocks.FMU(path, dt, parameters={"u": u, "reversed": 0}))
    return d


@steps
def test_an_fmu_with_global_state_runs_twice_and_side_by_side(tmp_path, version, dt):
    plain = cs.simulate(rig(build_fmu(tmp_path / "a", version), dt, 1, -2), 0.5)
    path = build_fmu(tmp_path / "b", version, defines=["ONCE"])
    d = rig(path, dt, 1, -2)
    plants = [cs.load_fmu(path, dt) for _ in range(2)]
    for result in (cs.simulate(d, 0.5), cs.simulate(d, 0.5)):
        for name in ("fmu0.y", "fmu1.y"):
            assert_allclose(result[name], plain[name], rtol=1e-12)
    assert_allclose(*(plant([0.1, 0], [1]) for plant in plants))


@steps
def test_instances_are_terminated_and_freed_when_a_run_ends(tmp_path, version, dt, monkeypatch):
    gc.collect()  # Other tests' plants would write into the trace as they are freed.
    monkeypatch.setenv("FMU_TRACE", str(trace := tmp_path / "trace"))
    d = rig(build_fmu(tmp_path, version), dt, 1)
    result = cs.simulate(d, 0.5)
    calls = trace.read_text()
    assert calls.count("i") == calls.count("t") == calls.count("f") > 0
    assert result.t[-1] == 0.5


def test_an_fmu_that_ends_itself_ends_the_run_with_its_last_step(tmp_path, version):
    path = build_fmu(tmp_path, version, ["co-simulation"], ["ENDS"])
    result = cs.simulate(rig(path, 0.1, 1), 1)
    theirs = fmpy.simulate_fmu(
        str(path), False, stop_time=1, output_interval=0.1, start_values={"u": 1}
    )
    assert result.stopped_by == "fmu0"
    assert result.t[-1] == pytest.approx(0.3)
    assert_allclose(result["fmu0.y"], theirs["y"][:4])


def test_a_time_event_at_the_very_end_is_handled(tmp_path, version):
    result = cs.simulate(rig(build_fmu(tmp_path, version, defines=["TIMER"]), 0, 0), 0.5)
    assert result["fmu0.count"][-1] == 2


def test_an_fmu_is_told_of_completed_steps_and_gets_the_event_it_asks_for(tmp_path, version):
    path = build_fmu(tmp_path, version, defines=["STEPPED"])
    result = cs.simulate(rig(path, 0, 1), 1, max_step=0.01)
    first = np.argmax(result["fmu0.count"] > 0)
    assert 0.5 < result["fmu0.body.angle"][first] < 0.55  # within one step


@steps
def test_nothing_is_called_after_a_fatal_error(tmp_path, version, dt):
    # The FMU would abort this process.
    path = build_fmu(tmp_path, version, defines=["FATAL"])
    with pytest.raises(cs.CtrlsimError, match=r"(?i)fatal"):
        cs.simulate(rig(path, dt, 1, 2000), 0.5)
    plant = cs.load_fmu(path, dt, interface="co-simulation" if dt else None)
    before = plant([0.1, 0], [1])
    with pytest.raises(cs.PlantError):
        plant([0.1, 0], [2000])
    assert_allclose(plant([0.1, 0], [1]), before)


def test_loading_on_threads_keeps_the_working_folder(tmp_path, version, monkeypatch):
    build_fmu(tmp_path, version)
    monkeypatch.chdir(tmp_path)
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda _: cs.load_fmu("model.fmu")([0, 1], [2]), range(48)))
    assert os.getcwd() == str(tmp_path)
    assert_allclose(answers, [[1, 2]] * 48)


def test_the_command_takes_an_fmus_options(tmp_path, version):
    states = {2: "x0,x1", 3: "x"}[version]
    path = build_fmu(tmp_path, version, states="hidden")
    flags = ["--dt", "0.05", "--interface", "co-simulation", "--inputs", "u", "--outputs", "y"]
    assert "--states" in command("stabilize", path, *flags).err
    assert command("stabilize", path, *flags, "--states", states).status == 0
    assert "no FMU" in command("stabilize", "heat_flow", "--states", states).err
