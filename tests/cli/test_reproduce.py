import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import ctrlsim as cs
from ctrlsim import library
from ctrlsim.cli import main
from ctrlsim.cli.reproduce import experiments as reproduce_runs

STORED = Path(__file__).parents[1] / "data" / "reproduction-1.json"


def reproduce(capsys, folder, *words):
    status = main(["reproduce", "--quick", "--json", "--workers=1", f"--out={folder}", *words])
    return status, json.loads(capsys.readouterr().out)


def broken(*arguments, **options):
    raise RuntimeError("no experiment should run")


def test_the_table_holds_what_stabilize_and_poles_give(tmp_path, capsys):
    status, report = reproduce(capsys, tmp_path, "tubular_reactor", "--table-only")
    plant = library.tubular_reactor()
    K = cs.stabilize(plant, "ici", 8, verify=False).K
    assert status == 0
    assert [row["paper"] for row in report["table"]] == [8, 12, 12]
    assert report["table"][0]["stable_at_paper_count"] == (abs(cs.poles(plant, K)[0]) < 1)
    assert "tubular reactor (reconstruction)" in (tmp_path / "table.md").read_text()
    assert (tmp_path / "queries.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_resumes_and_keeps_what_it_has_when_the_rest_fails(tmp_path, capsys, monkeypatch):
    shutil.copy(STORED, tmp_path / "results.json")
    monkeypatch.setattr(reproduce_runs, "trial", broken)
    status, report = reproduce(capsys, tmp_path, "heat_flow", "--table-only", "--seeds=2")
    stored = json.loads(STORED.read_text())["results"].values()
    assert status == 1
    assert len(report["failures"]) == 3
    assert [row["needed"] for row in report["table"]] == [[trial["needed"]] for trial in stored]


@pytest.mark.parametrize(
    ("text", "message"), [("{", "damaged"), ('{"format": 2, "results": {}}', "newer")]
)
def test_results_that_cannot_be_read_are_left_alone(tmp_path, capsys, text, message):
    (tmp_path / "results.json").write_text(text)
    status, report = reproduce(capsys, tmp_path, "heat_flow")
    assert status == 2
    assert message in report["message"]
    assert (tmp_path / "results.json").read_text() == text


def test_an_unknown_plant_gets_the_nearest_name(tmp_path, capsys):
    assert "Did you mean 'heat_flow'" in reproduce(capsys, tmp_path, "heatflow")[1]["message"]


def test_without_the_published_file_a_labelled_stand_in_runs(tmp_path, capsys, monkeypatch):
    monkeypatch.delenv("CTRLSIM_DATA", raising=False)
    monkeypatch.setenv("CTRLSIM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("CTRLSIM_OFFLINE", "1")
    words = ["reproduce", "power_network", "--quick", "--table-only", "--workers=1"]
    assert main([*words, f"--out={tmp_path}"]) == 0
    printed = capsys.readouterr()
    assert "swing_network (generated stand-in)" in printed.out
    assert "bips98_606.mat" in printed.err


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_judge_agrees_with_dense_eigenvalues(dt):
    plant = library.heat_flow(dt, n=8)
    judge, (A, B, E) = reproduce_runs.Judge(plant), plant.jacobian()
    verdicts = set()
    for size in (*-np.geomspace(0.1, 1e3, 9), 0, 0.3, 1e3):
        K = size * np.ones(B.T.shape) / 64
        poles = np.linalg.eigvals(np.linalg.solve(E.toarray(), A.toarray() - B @ K))
        stable = np.abs(poles).max() < 1 if dt else poles.real.max() < 0
        assert judge.is_stable(K) == stable
        verdicts.add(stable)
    assert verdicts == {True, False}


@pytest.mark.slow
def test_workers_give_the_same_table_and_every_figure(tmp_path, capsys):
    _, alone = reproduce(capsys, tmp_path / "alone", "tubular_reactor", "--table-only")
    status, shared = reproduce(capsys, tmp_path, "tubular_reactor", "--workers=2")
    assert status == 0
    assert shared["table"] == alone["table"]
    assert len(shared["figures"]) == 3
    assert all((tmp_path / name).stat().st_size > 10_000 for name in shared["figures"])
