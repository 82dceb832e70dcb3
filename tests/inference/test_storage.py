import ctypes
import dataclasses
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from support.command import A, B

import ctrlsim as cs
from ctrlsim.inference.findings import Check, Step, Subspace
from ctrlsim.inference.law import Law

DATA = Path(__file__).parent.parent / "data"
DESIGN = cs.Design(
    K=np.array([[1 / 3, -2.5, 1e-300]]),
    x_ss=np.array([1.0, 2.0, -np.pi]),
    u_ss=np.array([0.25]),
    dt=0.1,
    weights=np.array([1.0, 0.0, 2.0]),
    method="auto",
    seed=2**70,
    verdict="verified",
    reason="The radius is ≤ 0.9.",
    queries=4,
    check_queries=9,
    samples=4,
    check=Check("verified", "", 9, 1e-3, radius=0.9),
    history=(Step(1, "learn", 1, distance=0.5), Step(13, "check", 2, bound=1e-4)),
    _subspace=Subspace(np.ones((3, 1)), np.array([[2.0]]), np.array([[3.0]]), np.array([[4.0]])),
)
LAW = Law(
    A=np.array([[0.5, 0.25], [0.0, -0.125]]),
    B=np.array([[1.0, 2.0], [3.0, 4.0]]),
    C=np.array([[1 / 3, -1.0]]),
    D=np.zeros((1, 2)),
    dt=0.1,
    sensors=np.array([[0.0, 0.0, 1.0], [2.0, 0.0, 0.0]]),
    direct=np.array([[0.0], [0.5]]),
    y_ss=np.array([7.0, 8.0]),
)
SENSED = dataclasses.replace(DESIGN, K=None, _controller=LAW, margins=np.array([[0.5, np.inf]]))
IDLE = Law(np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((1, 0)), LAW.D, 0.1, LAW.sensors)


def assert_same(found, expected):
    assert type(found) is type(expected) or isinstance(expected, np.floating | np.integer)
    if dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".NPZ"])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"K": None, "check": None, "history": (), "_subspace": None, "reason": ""},
        {"K": None, "_controller": LAW},
        {"K": None, "_controller": IDLE},
    ],
    ids=["whole", "no gain", "sensors", "no feedback"],
)
def test_a_design_comes_back_whole(tmp_path, suffix, changes):
    design = dataclasses.replace(DESIGN, **changes)
    design.save(tmp_path / f"gain{suffix}")
    assert_same(cs.load_design(tmp_path / f"gain{suffix}"), design)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("method", ["auto", "ici"])
def test_a_learned_design_comes_back_without_its_plant(tmp_path, suffix, method):
    design = cs.stabilize(cs.Plant(lambda x, u: A @ x + B @ u, np.zeros(3), np.zeros(2)), method)
    design.save(tmp_path / f"gain{suffix}")
    assert_same(
        cs.load_design(tmp_path / f"gain{suffix}"), dataclasses.replace(design, _plant=None)
    )


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_format_1_still_opens(suffix):
    assert_same(cs.load_design(DATA / f"design-1{suffix}"), DESIGN)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_format_2_still_opens(suffix):
    assert_same(cs.load_design(DATA / f"design-2{suffix}"), SENSED)


def test_matlab_finds_the_controller_in_a_struct(tmp_path):
    SENSED.save(tmp_path / "g.mat")
    saved = scipy.io.loadmat(tmp_path / "g.mat", simplify_cells=True)
    np.testing.assert_array_equal(saved["controller"]["B"], LAW.B)
    np.testing.assert_array_equal(saved["y_ss"], [7, 8])
    assert saved["K"].size == 0


@pytest.mark.parametrize(
    "damage", [{"controller.B": np.ones((3, 2))}, {"controller.A": [[np.nan]]}]
)
def test_a_damaged_controller_is_refused(tmp_path, damage):
    with np.load(DATA / "design-2.npz") as file:
        np.savez(tmp_path / "g.npz", **{**file, **damage})
    with pytest.raises(cs.FileError, match="damaged: the controller's"):
        cs.load_design(tmp_path / "g.npz")


def test_other_programs_read_the_files(tmp_path):
    DESIGN.save(tmp_path / "g.npz")
    DESIGN.save(tmp_path / "g.mat")
    with np.load(tmp_path / "g.npz", allow_pickle=False) as file:
        plain = dict(file)
    for saved in (plain, scipy.io.loadmat(tmp_path / "g.mat")):
        np.testing.assert_array_equal(saved["K"], DESIGN.K)
        assert (saved["dt"], saved["format"], saved["u_ss"]) == (0.1, 2, 0.25)
    assert scipy.io.loadmat(tmp_path / "g.mat")["x_ss"].shape == (3, 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 3}, "has format 3.*Upgrade"),
        ({"K": np.ones((2, 2))}, "damaged: K has shape"),
        ({"verdict": "fine"}, "damaged: verdict"),
        ({"x_ss": None}, "damaged: it has no 'x_ss'"),
        ({"content": None}, "does not hold a ctrlsim design"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(tmp_path, changes, message):
    with np.load(DATA / "design-1.npz") as file:
        entries = {name: value for name, value in {**file, **changes}.items() if value is not None}
    np.savez(tmp_path / "g.npz", **entries)
    with pytest.raises(cs.FileError, match=message):
        cs.load_design(tmp_path / "g.npz")


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_c_function_compiles_and_agrees(tmp_path):
    reason = "*/ #error é /* ??/\n*\\\n/"
    dataclasses.replace(DESIGN, reason=reason).save(tmp_path / "2nd rig-é.c")
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *strict, "2nd rig-é.c", "-o", "gain.so"], cwd=tmp_path, check=True)
    x, u = np.array([0.3, -1.7, 1e299]), np.empty(1)
    ctypes.CDLL(str(tmp_path / "gain.so")).gain_2nd_rig_control(x.ctypes, u.ctypes)
    np.testing.assert_allclose(u, DESIGN.u_ss - DESIGN.K @ (x - DESIGN.x_ss), rtol=1e-15)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("law", [LAW, IDLE, dataclasses.replace(LAW, dt=0.0)])
def test_a_controller_in_c_answers_as_python_control_does(tmp_path, law):
    import control

    design = dataclasses.replace(SENSED, _controller=law, dt=law.dt)
    design.save(tmp_path / "law.c", dt=None if law.dt else 0.1)
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *strict, "law.c", "-o", "law.so"], cwd=tmp_path, check=True)
    code, state, u = ctypes.CDLL(str(tmp_path / "law.so")), np.ones(2), np.empty((20, 1))
    y = np.random.default_rng(0).normal(size=(20, 2))
    code.law_init(state.ctypes)
    for reading, demand in zip(y, u, strict=True):
        code.law_step(state.ctypes, reading.ctypes, demand.ctypes)
    sampled = design.controller if law.dt else control.c2d(design.controller, 0.1)
    times = 0.1 * np.arange(20)
    expected = control.forced_response(sampled, times, (y - design.y_ss).T, squeeze=False).outputs
    np.testing.assert_allclose(u, design.u_ss + expected.T, atol=1e-13)
    if law.dt:
        whole = control.input_output_response(design.to_control(), times, y.T, squeeze=False)
        np.testing.assert_allclose(u, whole.outputs.T, atol=1e-13)


def test_python_control_closes_the_same_loop():
    import control

    x = np.array([0.3, -1.7, 4.0])
    expected = DESIGN.u_ss - DESIGN.K @ (x - DESIGN.x_ss)
    np.testing.assert_allclose(DESIGN.to_control().output(0, [], x), expected)
    linear = dataclasses.replace(DESIGN, x_ss=np.zeros(3), u_ss=np.zeros(1)).to_control()
    plant = control.ss(A, B[:, :1], np.eye(3), 0, dt=0.1)
    np.testing.assert_allclose(control.feedback(plant, linear, sign=1).A, A - B[:, :1] @ DESIGN.K)


def test_what_cannot_be_exported_is_named(tmp_path):
    with pytest.raises(cs.InputError, match="no gain"):
        dataclasses.replace(DESIGN, K=None).save(tmp_path / "g.c")
    with pytest.raises(cs.FileError, match=r"end the name in \.npz or \.mat or \.c"):
        DESIGN.save(tmp_path / "g.pickle")
    assert not list(tmp_path.iterdir())
