import json
import platform
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.io
from support.command import COMMAND, ENVIRONMENT, A, B, command, radius

import ctrlsim as cs

MATRICES = f"import numpy as np\nA, B = np.array({A.tolist()}), np.array({B.tolist()})\n"
STEP = "def f(x, u):\n    return A @ x + B @ u\n"
POINT = "x_ss, u_ss, dt = np.zeros(3), np.zeros(2), 0.1\n"
PLANT = "import ctrlsim as cs\nplant = cs.Plant(f, np.zeros(3), np.zeros(2), 0.1)\n"
CLASS = """
class Solver:
    x_ss, u_ss, dt = np.zeros(3), np.zeros(2), 0.1
    def step(self, x, u):
        return A @ x + B @ u
solver = Solver()
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    scipy.io.savemat("model.mat", {"A": A - np.eye(3), "B": B})
    return tmp_path


def test_the_published_heat_flow_from_file_to_gain_and_figure(data_file, folder):
    model = data_file("hf2d5.mat")
    done = command("stabilize", model, "--dt", 0.1, "--out", "gain.npz", "--plot", "loops.png")
    design = cs.load_design("gain.npz")
    assert (done.status, design.verdict) == (0, "verified")
    for expected in ("before  1.022926  unstable", "written to gain.npz", str(design)):
        assert expected in done.out
    assert abs(cs.poles(cs.load_model(model, 0.1), design.K, k=1)[0]) < 1
    assert (folder / "loops.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_published_power_network_ends_verified_with_no_other_flag(data_file):
    done = command("stabilize", data_file("bips98_606.mat"), "--dt", 0.1, "--json")
    assert (done.status, done.json["verdict"], done.json["stable"]) == (0, "verified", True)


@pytest.mark.parametrize("dt", [0.0, 0.5])
def test_json_has_the_true_eigenvalues(dt):
    done = command(
        "stabilize", "model.mat", "--dt", dt, "--out", "g.mat", "--plot", "p.svg", "--json"
    )
    K, L = cs.load_design("g.mat").K, A - np.eye(3)
    for loop, gain in (("open_loop", 0 * K), ("closed_loop", K)):
        if dt:
            step = np.linalg.solve(np.eye(3) - dt * L, np.eye(3) - dt * B @ gain)
            assert done.json[loop]["modulus"] == pytest.approx(abs(np.linalg.eigvals(step)).max())
        else:
            worst = np.linalg.eigvals(L - B @ gain).real.max()
            assert done.json[loop]["real"] == pytest.approx(worst)
    assert (done.status, done.json["out"], done.json["plot"]) == (0, "g.mat", "p.svg")


def test_a_library_plant_takes_its_arguments():
    done = command("stabilize", "heat-flow", "--set", "n=9", "--dt", 0.2, "--json")
    assert (done.status, done.json["states"], done.json["dt"]) == (0, 81, 0.2)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (STEP + PLANT, ["my.py:plant"]),
        (STEP + PLANT + "if __name__ == '__main__': 1 / 0", ["my.py"]),
        (STEP + POINT, ["my.py:f"]),
        (STEP, ["my.py:f", "--x-ss", "0,0,0", "--u-ss", "0,0", "--dt", "0.1"]),
        (CLASS, ["my.py:solver"]),
        (CLASS, ["my.py:Solver"]),
        (CLASS, ["my.py:solver.step"]),
        (
            STEP + PLANT + "def make(n=0):\n    return n == 3 and plant",
            ["my.py:make", "--set", "n=3"],
        ),
        ("import control\nplant = control.ss(A, B, np.eye(3), 0, dt=0.1)", ["my.py"]),
    ],
)
def test_a_plant_in_the_users_file(folder, source, words):
    (folder / "my.py").write_text(MATRICES + source)
    assert command("stabilize", *words, "--out", "g.npz").status == 0
    assert radius(cs.load_design("g.npz").K) < 1


def test_files_land_where_they_were_asked_for_though_the_simulator_moves(folder):
    (folder / "case").mkdir()
    (folder / "my.py").write_text(MATRICES + STEP + PLANT + "import os; os.chdir('case')")
    assert command("stabilize", "my.py", "--out", "g.npz", "--journal", "j").status == 0
    assert {"g.npz", "j"} <= {path.name for path in folder.iterdir()}


def test_a_value_may_begin_with_a_minus(folder):
    (folder / "my.py").write_text("def f(x, u):\n    return [x[1] - 2, x[0] + 1 + u[0] + 1e-3]")
    flags = ["--x-ss", "-1,2", "--u-ss", "-1e-3", "--dt", 0, "--out", "g.npz"]
    assert command("stabilize", "my.py:f", *flags).status == 0
    assert cs.load_design("g.npz").x_ss.tolist() == [-1, 2]


@pytest.mark.parametrize(("flags", "hint"), [([], "--journal"), (["--journal", "j"], "resumes")])
def test_an_interrupt_says_how_to_resume(folder, flags, hint):
    (folder / "my.py").write_text(MATRICES + POINT + "def f(x, u): raise KeyboardInterrupt")
    done = command("stabilize", "my.py:f", *flags)
    assert done.status == 130
    assert hint in done.err


def test_the_figure_samples_a_field_from_end_to_end(folder):
    (folder / "my.py").write_text("x_ss, u_ss, dt = [0] * 60, 0, 1\nf = lambda x, u: x / 2 + u")
    assert command("stabilize", "my.py:f", "--plot", "p.svg").status == 0
    assert all(f"y[{i}]" in (folder / "p.svg").read_text() for i in (5, 25, 55))


def test_an_fmu(folder):
    from support.fmus import build_fmu

    done = command("stabilize", build_fmu(folder), "--dt", 0.05, "--json")
    assert (done.status, done.json["verdict"]) == (0, "verified")


def test_the_methods_flags_reach_it():
    flags = ["--method", "ici", "--max-queries", 9, "--seed", 3, "--no-verify"]
    done = command(
        "stabilize",
        "model.mat",
        "--dt",
        0.1,
        *flags,
        "--option",
        "tolerance=1e-5",
        "--out",
        "g.npz",
    )
    plant = cs.load_model("model.mat", 0.1)
    expected = cs.stabilize(plant, "ici", 9, verify=False, seed=3, tolerance=1e-5)
    assert done.status == 0
    np.testing.assert_array_equal(cs.load_design("g.npz").K, expected.K)
    flags = ["--Q", "1,2,3", "--R", "0.5", "--decay-rate", "0.4"]
    assert command("stabilize", "model.mat", "--dt", 0.1, *flags, "--out", "g.npz").status == 0
    expected = cs.stabilize(plant, Q=np.array([1.0, 2, 3]), R=0.5, decay_rate=0.4)
    np.testing.assert_array_equal(cs.load_design("g.npz").K, expected.K)


def test_a_hopeless_plant_ends_with_status_1():
    scipy.io.savemat("model.mat", {"A": np.diag([0.5, -1.0]), "B": [[0.0], [1.0]]})
    done = command("stabilize", "model.mat", "--dt", 0.1, "--json")
    assert done.status == 1
    assert done.json["verdict"] != "verified"


@pytest.mark.parametrize(
    ("source", "words", "message"),
    [
        ("", ["heat_flo"], "Did you mean 'heat_flow'"),
        ("", ["absent.mat"], "no file absent.mat"),
        ("", ["model.mat", "--dt", "-1"], "dt must be at least 0"),
        ("", ["model.mat", "--dt", "fast"], "invalid float value"),
        ("", ["model.mat", "--method", "best"], "no method 'best'"),
        ("", ["model.mat", "--option", "speed=1"], "no option 'speed'"),
        ("", ["model.mat", "--x-ss", "1,2,3"], "--x-ss does not apply"),
        ("", ["model.mat", "--out", "model.mat"], "would overwrite an input"),
        ("", ["model.mat", "--workers", "0"], "--workers must be"),
        ("", ["heat_flow", "--set", "m=3"], "no argument 'm'"),
        ("", ["heat_flow", "--frobnicate"], "unrecognized arguments"),
        (STEP, ["my:f"], "Did you mean my.py:f?"),
        (POINT + "def f(x, u):\n    return y", ["my.py:f"], "in my.py, line 5"),
        (STEP, ["my.py:g"], "has no 'g'"),
        (STEP, ["my.py:f"], "needs x_ss, u_ss, dt"),
        (STEP, ["my.py:A"], "is of type ndarray"),
        (STEP + PLANT, ["my.py", "--dt", "0.5"], "has its own operating point"),
        ("1 / 0", ["my.py"], "my.py, line 3: ZeroDivisionError"),
        ("def (", ["my.py"], "SyntaxError"),
        ("raise SystemExit(0)", ["my.py"], "__main__"),
        (POINT + "f = lambda x, u: x[5]", ["my.py:f"], "query 1 of my.py:f raised IndexError"),
        (POINT + "def f(x, u): raise SystemExit(0)", ["my.py:f"], "ended the program"),
        (POINT + "f = lambda x, u: x + np.nan", ["my.py:f"], "query 1"),
    ],
)
def test_bad_input_ends_with_status_2_and_a_message(folder, source, words, message):
    (folder / "my.py").write_text(MATRICES + source)
    done = command("stabilize", *words, "--json")
    assert done.status == 2
    assert message in done.err
    assert message in done.json["message"]
    assert "Traceback" not in done.err


@pytest.mark.parametrize(
    "words",
    [
        ["--out", "no/g.npz"],
        ["--out", "g.pickle"],
        ["--plot", "no/p.png"],
        ["--plot", "p.doc"],
        ["--journal", "no/j"],
    ],
)
def test_a_destination_is_checked_before_any_query(folder, words):
    (folder / "my.py").write_text(MATRICES + POINT + "f = lambda x, u: open('called', 'w')")
    assert command("stabilize", "my.py:f", *words).status == 2
    assert not (folder / "called").exists()


SLOW_SIMULATOR = """
import os, time
def f(x, u):
    print("a chatty simulator")
    os.write(1, b"and its compiled part")
    with open("calls.txt", "a") as calls:
        print(x.tolist(), u.tolist(), file=calls)
    if os.path.exists("hang") and len(open("calls.txt").readlines()) == 4:
        open("hanging", "w").close()
        time.sleep(600)
    return A @ x + B @ u
"""


def test_after_kill_9_the_same_command_resumes_and_ends_with_the_same_gain(folder):
    (folder / "my.py").write_text(MATRICES + POINT + SLOW_SIMULATOR)
    (folder / "hang").touch()
    words = ["stabilize", "my.py:f", "--journal", "run.journal", "--out", "g.npz", "--json"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*COMMAND, *words], env=ENVIRONMENT, **quiet) as child:
        try:
            while not (folder / "hanging").exists() and child.poll() is None:
                time.sleep(0.02)
            assert "in use by another run" in command(*words).err
        finally:
            child.kill()
    resumed = subprocess.run([*COMMAND, *words], env=ENVIRONMENT, capture_output=True, check=True)
    calls = (folder / "calls.txt").read_text().splitlines()
    (folder / "calls.txt").unlink()
    (folder / "hang").unlink()
    undisturbed = command("stabilize", "my.py:f", "--out", "whole.npz", "--json")
    expected = (folder / "calls.txt").read_text().splitlines()
    assert calls == expected[:4] + expected[3:]
    np.testing.assert_array_equal(cs.load_design("g.npz").K, cs.load_design("whole.npz").K)
    report = undisturbed._replace(out=resumed.stdout).json
    assert (report["verdict"], report["queries"]) == ("verified", undisturbed.json["queries"])


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names OpenBLAS's kernels for x86")
def test_a_journal_resumes_on_a_processor_that_rounds_differently():
    words = [*COMMAND, "stabilize", "tubular_reactor", "--journal", "j", "--json"]
    first, second = (
        json.loads(subprocess.check_output(words, env={**ENVIRONMENT, "OPENBLAS_CORETYPE": kernel}))
        for kernel in ("Sandybridge", "Nehalem")
    )
    assert (second["verdict"], second["queries"]) == ("verified", first["queries"])
    assert second["calls"] <= 1  # The query that recognises the plant.


@pytest.mark.slow
def test_the_users_file_reaches_local_workers_and_a_cluster(folder, monkeypatch):
    from support import batches

    batches.install(monkeypatch)
    (folder / "my.py").write_text(MATRICES + STEP + POINT)
    gains = []
    with batches.dask_client() as client:
        for flags in ([], ["--workers", 2], ["--scheduler", client.scheduler.address]):
            words = ["my.py:f", "--method", "batches", "--no-verify", "--out", "g.npz"]
            assert command("stabilize", *words, *flags).status == 0
            gains.append(cs.load_design("g.npz").K)
    np.testing.assert_array_equal(gains[1:], [gains[0]] * 2)
