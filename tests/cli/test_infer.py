import numpy as np
import pytest
import scipy.io
from support.command import A, B, command, radius, trajectory

import ctrlsim as cs


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def write_csv(name, t, x, u):
    np.savetxt(name, np.vstack([t, x, u]).T, delimiter=",", header="t,a,b,c,u1,u2", comments="")


def test_every_format_gives_the_same_stabilising_gain(folder):
    t, x, u = trajectory()
    write_csv("log.csv", t, x, u)
    german = (folder / "log.csv").read_text().upper().replace(",", ";").replace(".", ",")
    (folder / "excel.csv").write_text("Versuch 3\n\n" + german, encoding="utf-16")
    scipy.io.savemat("log.mat", {"run": {"t": t, "x": x.T, "u": u.T}})
    np.savez("log.npz", t=t, x=x, u=u)
    expected = cs.infer(x[:, :-1], u[:, :-1], x[:, 1:], dt=0.1).K
    assert radius(expected) < 1
    for name in ("log.csv", "excel.csv", "log.mat", "log.npz"):
        done = command(
            "infer", name, "--inputs", "u1,u2" if "csv" in name else "u", "--out", "g.npz"
        )
        design = cs.load_design("g.npz")
        assert (done.status, design.dt) == (0, 0.1)
        np.testing.assert_allclose(design.K, expected, rtol=1e-9)


def test_two_short_logs_are_enough_where_one_is_not(folder):
    for seed in (0, 1):
        write_csv(f"{seed}.csv", *trajectory(3, seed))
    write_csv("2.csv", *trajectory(3, 2))
    alone = command("infer", "0.csv", "--inputs", "u*", "--out", "g.npz", "--json")
    assert (alone.status, alone.json["informative"]) == (1, False)
    assert alone.json["advice"]
    assert not (folder / "g.npz").exists()
    together = command("infer", "0.csv", "1.csv", "2.csv", "--inputs", "u*", "--json")
    assert (together.status, together.json["trajectories"]) == (0, 3)
    assert radius(np.array(together.json["K"])) < 1


def test_a_noisy_log_about_a_steady_state():
    t, x, u = trajectory(30)
    noise = np.random.default_rng(1).uniform(-1e-4, 1e-4, x.shape)
    write_csv("log.csv", t, x + noise + [[300], [1], [-2]], u + 5)
    flags = ["--x-ss", "300,1,-2", "--u-ss", "5,5", "--noise", "3e-4", "--largest-noise", "--json"]
    done = command("infer", "log.csv", "--inputs", "u1,u2", *flags)
    assert (done.status, done.json["x_ss"]) == (0, [300, 1, -2])
    assert done.json["largest_noise"] > 3e-4
    assert radius(np.array(done.json["K"])) < 1


def test_derivatives_give_a_continuous_gain():
    _, x, u = trajectory()
    np.savez("log.npz", x=x, u=u, dx=A @ x + B @ u)
    done = command("infer", "log.npz", "--inputs", "u", "--next-states", "dx", "--dt", 0, "--json")
    assert np.linalg.eigvals(A - B @ np.array(done.json["K"])).real.max() < 0


def test_a_journals_answers_are_a_log():
    scipy.io.savemat("model.mat", {"A": A, "B": B, "Ts": 0.1})
    command("stabilize", "model.mat", "--discrete", "--journal", "run.journal")
    done = command("infer", "run.journal", "--json")
    assert (done.status, done.json["dt"]) == (0, 0.1)
    assert radius(np.array(done.json["K"])) < 1


def test_without_inputs_the_signals_are_listed():
    write_csv("log.csv", *trajectory())
    done = command("infer", "log.csv")
    assert done.status == 2
    assert "--inputs. The signals are: a, b, c, u1, u2" in done.err


def test_an_estimated_steady_state_is_printed_with_the_gain():
    t, x, u = trajectory()
    write_csv("log.csv", t, x + np.array([[20], [3], [-1]]), u + 5)
    lines = command("infer", "log.csv", "--inputs", "u*", "--u-ss", "5,5").out.splitlines()
    assert lines[-2:] == ["x_ss  20  3  -1", "u_ss  5  5"]
