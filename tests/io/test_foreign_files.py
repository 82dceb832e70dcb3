"""Files as other tools write them. The logs hold x⁺ = [1.05 0.1; 0 0.9] x + [0; 1] u."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.command import command

import ctrlsim as cs
from ctrlsim._checks import dense

FILES = Path(__file__).parents[1] / "data" / "foreign"
MODEL = [[0.5, 10], [0, -200]]


@pytest.mark.parametrize(
    ("name", "A"),
    [
        *((f"mm_{kind}", MODEL) for kind in ("fortran_D", "integer_banner", "plus", "space")),
        ("mm_fortran_3digit", [[0.5e-100, 10], [0, -200]]),
        ("mm_sym_full", [[0.5, 10], [10, 0]]),
        ("emoji7.mat", [[1, 1], [0, -1]]),
        ("emoji73.mat", [[1, 1], [0, -1]]),
    ],
)
def test_a_matrix_is_read_as_it_was_written(name, A):
    if name == "emoji73.mat":
        pytest.importorskip("h5py")
    assert_allclose(dense(cs.load_model(FILES / name).A), A, rtol=1e-15)


@pytest.mark.parametrize("entry", ["1 1 0,5", "1 1 0.5x", "1 1 0.5 7", "1 1", "1.5 1 2", "3 1 2"])
def test_a_matrix_entry_that_is_not_read_to_its_end_is_refused_by_line(tmp_path, entry):
    banner = "%%MatrixMarket matrix coordinate real general\n"
    (tmp_path / "A.mtx").write_text(f"{banner}2 2 2\n2 2 1\n{entry}\n")
    (tmp_path / "B.mtx").write_text(f"{banner}2 1 1\n2 1 1\n")
    with pytest.raises(cs.FileError, match="line 4"):
        cs.load_model(tmp_path)


def test_a_decimal_comma_in_a_matrix_is_refused():
    with pytest.raises(cs.FileError, match="line 3"):
        cs.load_model(FILES / "mm_comma")


@pytest.mark.parametrize(
    ("name", "inputs", "dt"),
    [
        ("om_comma_shift.csv", "u", 0.1),
        ("om_last_row_twice.csv", "u", 0.1),
        ("plotjuggler.csv", "/u", 0.1),
        ("millis_jitter.csv", "u", 100),
        ("modelica_res.mat", "u", 0.1),
        ("labview.lvm", "u", 0.1),
        ("keysight.csv", "3", 0.1),
    ],
)
def test_a_tools_log_gives_the_plant(name, inputs, dt):
    log = cs.load_log(FILES / name, inputs=inputs)
    model = cs.infer(log).model
    assert log.dt == pytest.approx(dt, rel=1e-3)
    assert_allclose(np.c_[model.A, model.B], [[1.05, 0.1, 0], [0, 0.9, 1]], atol=1e-4)


def test_commas_inside_brackets_stay_in_their_names():
    assert cs.load_log(FILES / "om_comma_last.csv", inputs="u").states == ("der(a,1)", "b")


def test_a_rough_clock_without_a_name_is_asked_about():
    with pytest.raises(cs.FileError, match="--time"):
        cs.load_log(FILES / "noheader_jitter.csv", inputs="4")
    assert cs.load_log(FILES / "noheader_jitter.csv", inputs="4", time="1").states == ("2", "3")


@pytest.mark.parametrize("row", ["0.2,1,2,3", "0.2,1"])
def test_a_row_that_does_not_fit_its_header_is_refused(tmp_path, row):
    (tmp_path / "log.csv").write_text(f"t,x,u\n0,1,2\n0.1,2,3\n{row}\n0.3,1,2\n0.4,5,1\n")
    with pytest.raises(cs.FileError, match="line 4"):
        cs.load_log(tmp_path / "log.csv", inputs="u")


def test_a_workbook_is_read():
    openpyxl = pytest.importorskip("openpyxl")
    log = cs.load_log(FILES / "log.xlsx", inputs="Q1")
    rows = openpyxl.load_workbook(FILES / "log.xlsx").active.values
    numbers = np.array([row for row in rows if isinstance(row[1], int | float)], object)
    assert log.states == ("T1",)
    assert_allclose(log.X[0], numbers[:-1, 1].astype(float))


def test_an_uneven_clock_is_resampled_on_request(tmp_path):
    t = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.15, 200))
    np.savetxt(tmp_path / "log.txt", np.c_[t, 2 * t + 1, 0 * t + 3], header="time x u")
    with pytest.raises(cs.FileError, match="resample"):
        cs.load_log(tmp_path / "log.txt", inputs="u")
    log = cs.load_log(tmp_path / "log.txt", inputs="u", resample=0.1)
    assert_allclose(log.Y - log.X, 0.2)


def test_an_answer_that_octave_saved_as_text_is_taken(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("ask", "run", "query.mat", "--x-ss", "1,2", "--u-ss", "0", "--dt", "0.1")
    Path("answer.mat").write_text(
        "# Created by Octave 8\n# name: y\n# type: matrix\n# rows: 2\n# columns: 1\n 1\n 2\n\n\n"
        "# name: id\n# type: scalar\n1\n\n\n"
    )
    assert command("tell", "run", "answer.mat").status == 0
    assert_allclose(cs.load_log("run").Y.ravel(), [1, 2])
