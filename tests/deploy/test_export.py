"""Exported C and FMUs, compiled and run, against `simulate`."""

import ctypes
import shutil
import subprocess
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.command import command
from support.random_diagrams import driven, random_diagram

import ctrlsim as cs
from ctrlsim import blocks as b
from ctrlsim import library

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O1"]


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(s, marks=pytest.mark.slow) for s in range(quick, slow))]


def compiled(folder, outputs, real=np.float64):
    """Return law_step as a function of the inputs."""
    subprocess.run(
        ["cc", *STRICT, "-shared", "-fPIC", "law.c", "-o", "law.so", "-lm"], cwd=folder, check=True
    )
    law, state = ctypes.CDLL(str(folder / "law.so")), ctypes.create_string_buffer(b"\xff" * 2**21)
    law.law_init(state)

    def step(*inputs):
        given, found = np.hstack(inputs).astype(real), np.empty(outputs, real)
        law.law_step(state, *(ctypes.c_void_p(array.ctypes.data) for array in (given, found)))
        return found

    return step


@pytest.mark.parametrize("seed", seeds(16, 80))
def test_c_agrees_with_simulate(tmp_path, seed):
    d, ports = random_diagram(seed), ["out", "b0.y", "b2.y"]
    cs.export(d, tmp_path / "law.c", "in", ports)
    result, step = cs.simulate(driven(d), 3, np.arange(301) / 100), compiled(tmp_path, 3)
    found = np.transpose([step(u) for u in result["source"]])
    assert_allclose(found, [result[port] for port in ports], rtol=1e-12, atol=1e-12)
    assert (tmp_path / "law.c").read_text().count("#include") == 2


def test_float_and_names_that_look_like_code(tmp_path):
    d, name = cs.Diagram(), 'int x;*\\ "é" ??'
    d.connect(d.add(name, b.PID(2, 1, dt=0.1, upper=3)), d.add("math", b.Function(np.sin)))
    cs.export(d, tmp_path / "law.c", name, "math", real="float")
    step = compiled(tmp_path, 1, np.float32)
    assert_allclose(
        [step(1)[0] for _ in range(15)], np.sin(np.minimum(2 + np.arange(15) / 10, 3)), 1e-5
    )
    assert "sinf(" in (tmp_path / "law.c").read_text()


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (b.Integrator(), "part is continuous"),
        (b.Function(lambda u: float(str(u))), "output of part cannot be traced"),
    ],
)
def test_a_block_that_cannot_go_is_refused_by_name(tmp_path, block, message):
    d = cs.Diagram()
    d.connect(d.add("in", b.Sampler(0.1)), d.add("part", block))
    with pytest.raises(cs.InputError, match=message):
        cs.export(d, tmp_path / "law.c", "in", "part")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("seed", seeds(4, 24))
def test_an_fmu_is_valid_and_agrees_when_fmpy_runs_it(tmp_path, seed):
    fmpy = pytest.importorskip("fmpy")
    from fmpy.validation import validate_fmu

    d, path, t = random_diagram(seed, flows=True), str(tmp_path / "law.fmu"), np.arange(101) / 50
    cs.export(d, path, "in", ["out", "b0.y"], fmi=2 + seed % 2)
    assert validate_fmu(path) == []
    zipfile.ZipFile(path).extract("sources/model.c", tmp_path)
    subprocess.run(["cc", *STRICT, "-fsyntax-only", tmp_path / "sources/model.c"], check=True)
    d.connect(d.add("source", b.Constant(0.4)), "in")
    ours = cs.simulate(d, 2, t, 1e-9)
    theirs = fmpy.simulate_fmu(path, stop_time=2, output_interval=0.02, start_values={"in": 0.4})
    assert_allclose([theirs["out"], theirs["b0.y"]], [ours["out"], ours["b0.y"]], atol=1e-5)


def test_an_fmu_takes_its_inputs_at_each_communication_point(tmp_path):
    pytest.importorskip("fmpy")
    inner, outer = cs.Diagram(), cs.Diagram()
    inner.connect(inner.add("pi", b.PID(1, 2, dt=0.1)), inner.add("y", b.LowPass(3)))
    cs.export(inner, tmp_path / "law.fmu", "pi", "y")
    outer.connect(outer.add("r", b.Sine()), outer.add("y", b.FMU(tmp_path / "law.fmu")))
    inner.connect(inner.add("r", b.Sine()), "pi")
    t = np.arange(31) / 10
    assert_allclose(cs.simulate(outer, 3, t)["y"], cs.simulate(inner, 3, t)["y"], atol=1e-6)


def test_the_command_exports_what_a_file_builds(tmp_path):
    (tmp_path / "model.py").write_text(
        "import ctrlsim as cs\ndef law(kp=1):\n    d = cs.Diagram()\n"
        "    d.add('pi', cs.blocks.PID(kp, dt=0.1))\n    return d\n"
    )
    flags = ["--inputs", "pi", "--outputs", "pi", "--set", "kp=3"]
    assert command("export", f"{tmp_path}/model.py:law", tmp_path / "law.c", *flags).status == 0
    assert compiled(tmp_path, 1)(2) == 6


@pytest.mark.parametrize("by", ["export", "save"])
def test_the_heat_flow_is_held_by_compiled_c_from_one_sensor(tmp_path, by):
    plant, d = library.heat_flow(), cs.Diagram()
    design = cs.stabilize(plant, sensors=1)
    d.add("plant", b.PlantBlock(plant))
    d.add("sensor", b.Gain(design.sensors))
    d.connect("plant.x", "sensor", d.add("law", b.Controller(design)), "plant.u")
    if by == "export":
        cs.export(d, tmp_path / "law.c", "law", "law")
    else:
        design.save(tmp_path / "law.c")
    step, x = compiled(tmp_path, 2), plant.x_ss + 1
    for _ in range(500):
        x = plant(x, step(design.sensors @ x))
    assert abs(x - plant.x_ss).max() < 1e-4
