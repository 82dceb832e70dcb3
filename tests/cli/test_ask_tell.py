import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from support import batches
from support.command import ENVIRONMENT, A, B, command, radius

import ctrlsim as cs

POINT = ["--x-ss", "0,0,0", "--u-ss", "0,0", "--dt", "0.1"]
BATCHES = [*POINT, "--method", "batches", "--no-verify"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    batches.install(monkeypatch)
    return tmp_path


def step(x, u):
    return A @ np.ravel(x) + B @ np.ravel(u)


def in_process(*arguments, **options):
    return cs.stabilize(cs.Plant(step, np.zeros(3), np.zeros(2)), *arguments, **options)


def simulate(query, answer):
    """Answer as an outside program would, with none of ctrlsim's readers."""
    if query.endswith(".txt"):
        np.savetxt(answer, step(*np.split(np.loadtxt(query), [3])))
    elif query.endswith(".json"):
        asked = json.loads(Path(query).read_text())
        y = step(asked["x"], asked["u"]).tolist()
        Path(answer).write_text(json.dumps({"id": asked["id"], "y": y}))
    elif query.endswith(".mat"):
        asked = scipy.io.loadmat(query)
        scipy.io.savemat(answer, {"id": asked["id"], "y": A @ asked["x"] + B @ asked["u"]})
    else:
        with np.load(query) as asked:
            np.savez(answer, y=step(asked["x"], asked["u"]))


@pytest.mark.parametrize("suffix", ["txt", "json", "mat", "npz"])
def test_the_loop_ends_with_the_gain_of_stabilize(folder, suffix):
    query, answer = f"q.{suffix}", f"a.{suffix}"
    done = command("ask", "j", query, *POINT)
    while (folder / query).exists():
        simulate(query, answer)
        assert command("tell", "j", answer).status == 0
        done = command("ask", "j", query, "--out", "g.npz")
    design = cs.load_design("g.npz")
    assert (done.status, design.verdict) == (0, "verified")
    np.testing.assert_allclose(design.K, in_process().K, rtol=1e-6)
    assert radius(design.K) < 1


def test_a_continuous_simulator_is_asked_for_runs(folder):
    flow = np.block([[A - np.eye(3), B], [np.zeros((2, 5))]])
    words = ["ask", "j", "q.txt", *POINT[:-1], 0, "--out", "g.npz", "--json"]
    while not command(*words).json["finished"]:
        *point, duration = np.loadtxt("q.txt")
        np.savetxt(
            "a.txt", ((scipy.linalg.expm(duration * flow) if duration else flow) @ point)[:3]
        )
        assert command("tell", "j", "a.txt").status == 0
    assert np.linalg.eigvals(A - np.eye(3) - B @ cs.load_design("g.npz").K).real.max() < 0


def test_independent_queries_go_out_together_and_come_back_in_any_order():
    words = ["ask", "j", "q{id}.txt", *BATCHES, "--out", "g.npz", "--json"]
    while queries := command(*words).json["open"]:
        assert len(queries) == 4
        for query in reversed(queries):
            simulate(query["file"], "a.txt")
            if query is queries[-1]:
                assert "Say with --id" in command("tell", "j", "a.txt").err
            assert command("tell", "j", "a.txt", "--id", query["id"]).status == 0
    np.testing.assert_array_equal(cs.load_design("g.npz").K, in_process("batches", verify=False).K)


@pytest.mark.parametrize(
    ("name", "contents", "message"),
    [
        ("a.txt", "1 2", "has 2 entries, but must have 3"),
        ("a.txt", "1\nNaN\n3", "has nan at index 1"),
        ("a.txt", "1\nSegmentation fault", "line 2: expected numbers"),
        ("a.txt", "", "holds no numbers"),
        ("a.json", '{"y": [1, 2', "damaged"),
        ("a.json", '{"id": 7, "y": [1, 2, 3]}', "has no query 7"),
        ("a.json", '{"id": "x", "y": [1, 2, 3]}', "whole number"),
    ],
)
def test_a_refused_answer_leaves_its_query_open(folder, name, contents, message):
    command("ask", "j", "q.txt", *BATCHES)
    query = (folder / "q.txt").read_text()
    (folder / name).write_text(contents)
    done = command("tell", "j", name)
    assert done.status == 2
    assert message in done.err
    assert "Query 1 written" in command("ask", "j", "q.txt").out
    assert (folder / "q.txt").read_text() == query


def test_an_answer_left_over_from_the_last_query_is_refused():
    command("ask", "j", "q.txt", *BATCHES)
    simulate("q.txt", "a.txt")
    command("tell", "j", "a.txt")
    assert "no open query" in command("tell", "j", "a.txt").err
    command("ask", "j", "q.txt")
    assert "has not changed since it answered query 1" in command("tell", "j", "a.txt").err


def test_a_wrong_answer_can_be_replaced(folder):
    command("ask", "j", "q.txt", *BATCHES)
    (folder / "a.txt").write_text("1.0D0, 2.0D0, 3.0D0")
    command("tell", "j", "a.txt")
    simulate("q.txt", "a.txt")
    assert "add --replace" in command("tell", "j", "a.txt", "--id", 1).err
    assert command("tell", "j", "a.txt", "--id", 1, "--replace").status == 0
    log = cs.load_log("j")
    np.testing.assert_array_equal(log.Y.T, [step(log.X, log.U)])


def test_the_first_call_needs_the_plant_and_later_ones_cannot_change_it(folder):
    assert "needs --x-ss, --u-ss, --dt" in command("ask", "j", "q.txt").err
    assert "no journal j" in command("tell", "j", "a.txt").err
    assert not list(folder.iterdir())
    command("ask", "j", "q.txt", *BATCHES)
    assert "belongs to another plant" in command("ask", "j", "q.txt", "--dt", 0.2).err


def test_query_format_1_stays_as_it_is(folder):
    command("ask", "j", "q.json", *BATCHES)
    kept = json.loads((Path(__file__).parent.parent / "data" / "query-1.json").read_text())
    assert json.loads((folder / "q.json").read_text()) == kept


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("awk"), reason="needs a shell with awk")
def test_a_shell_script_with_a_simulator_in_awk(folder):
    script = f"""
    ctrlsim() {{ "{sys.executable}" -m ctrlsim "$@"; }}
    while ctrlsim ask j q.txt --x-ss 0 --u-ss 0 --dt 1 --out g.npz && [ -e q.txt ]; do
        awk '{{v[NR] = $1}} END {{printf "%.17g\\n", 2 * v[1] + v[2]}}' q.txt > a.txt &&
            ctrlsim tell j a.txt || break
    done
    """
    subprocess.run(["sh", "-c", script], env=ENVIRONMENT, check=True)
    design = cs.load_design("g.npz")
    assert design.verdict == "verified"
    assert abs(2 - design.K.item()) < 1


@pytest.mark.slow
def test_a_simulator_that_fails_far_out_is_asked_nearer():
    failures = 0
    while command("ask", "run", "q.txt", *POINT, "--out", "gain.npz") and Path("q.txt").exists():
        if np.abs(np.loadtxt("q.txt")).max() > 0.02:
            failures += 1
            assert command("tell", "run", "--failed").status == 0
        else:
            simulate("q.txt", "a.txt")
            command("tell", "run", "a.txt")
    design = cs.load_design("gain.npz")
    assert failures
    assert design.verdict == "verified"
    assert design.check.tested[1] < 0.04
    assert radius(design.K) < 1


def test_the_steady_state_itself_may_not_fail():
    command("ask", "run", "q.txt", *POINT)
    assert "cannot do without query 1" in command("tell", "run", "--failed").err


def test_a_controller_on_sensors_is_learned_from_outside():
    flags = [*POINT, "--sensors", "0,2", "--input-limits=-5,5", "--out", "law.mat"]
    while command("ask", "run", "q.txt", *flags) and Path("q.txt").exists():
        simulate("q.txt", "a.txt")
        command("tell", "run", "a.txt")
    design = cs.load_design("law.mat")
    law = design.controller
    loop = np.block([[A, B @ law.C], [law.B @ design.sensors, law.A]])
    assert design.verdict == "verified"
    assert max(abs(np.linalg.eigvals(loop))) < 1
