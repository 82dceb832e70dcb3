import sys

import control
import numpy as np
import pytest
import scipy.io
from support.command import A, B, command

import ctrlsim as cs

MODEL = ("model.mat", "--discrete", "--dt", 0.1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("model.mat", {"A": A, "B": B})
    return tmp_path


def test_a_gain_is_learned_for_the_weights_and_set_beside_lqr(folder):
    done = command("compare", *MODEL, "--Q", "1,2,3", "--R", 5, "--json", "--out", "table.csv")
    _, learned, best = done.json["rows"]
    X = control.dlqr(A, B, np.diag([1, 2, 3]), 5 * np.eye(2))[1]
    assert done.status == 0
    assert best["cost"] == pytest.approx(np.trace(B.T @ X @ B))
    assert learned["cost_ratio"] == pytest.approx(1, abs=1e-3)
    assert (folder / "table.csv").read_text().startswith("name,stable,")


def test_saved_gains_are_compared_and_an_unstable_one_sets_the_status(folder):
    for name, K in (("good", control.dlqr(A, B, np.eye(3), np.eye(2))[0]), ("idle", 0 * B.T)):
        cs.Design(K, np.zeros(3), np.zeros(2), 0.1, np.ones(3), "ici").save(f"{name}.npz")
    done = command("compare", *MODEL, "--gain", "good.npz", "--gain", "idle.npz", "--plot", "a.png")
    lines = [line.split()[:2] for line in done.out.splitlines()]
    assert done.status == 1
    assert ["good", "yes"] in lines
    assert ["idle", "no"] in lines
    assert (folder / "a.png").read_bytes().startswith(b"\x89PNG")


def test_files_are_found_and_written_here_though_the_simulator_moves(folder, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (folder / "case").mkdir()
    source = "import os; os.chdir('case')\nx_ss, u_ss, dt = 0, 0, 1\nf = lambda x, u: 2 * x + u"
    (folder / "my.py").write_text(source)
    cs.stabilize(cs.Plant(lambda x, u: 2 * x + u, 0, 0, dt=1)).save("g.npz")
    assert command("compare", "my.py:f", "--gain", "g.npz", "--out", "table.csv").status == 0
    assert (folder / "table.csv").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--out", "table.xls"), ".csv"),
        (("--R", 0), "R must be positive"),
        (("--duration", 0), "duration must be greater"),
        (("--gain", "gain.npz", "--seed", 1), "--gain loads one"),
    ],
)
def test_bad_flags_are_named(flags, message):
    done = command("compare", *MODEL, *flags)
    assert done.status == 2
    assert message in done.err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heat_flow", "tubular_reactor"])
def test_sixty_queries_come_within_a_tenth_of_lqrs_cost(name):
    _, learned, best = command("compare", name, "--max-queries", 60, "--json").json["rows"]
    assert learned["queries"] <= 60 < 3990 < best["queries"]
    assert 1 - 1e-6 < learned["cost_ratio"] < 1.1
