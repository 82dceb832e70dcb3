import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import ctrlsim as cs
from ctrlsim import blocks
from ctrlsim.io.results import SavedResult, load_result

T = np.array([0.0, 0.5, 1.0])
ODD_NAMES = ['=HYPERLINK("x").y', "a,b.y", "a b.y", "a_b.y", "'quoted.y", "température/é.y", "t.y"]
KEPT = SavedResult(
    T,
    {"ramp.y": T / 3, "wide.y": np.outer([1, -2], T)},
    [(0.5, "ramp", 0, True)],
    [(1.0, "boss", "set gain.k")],
)


@pytest.fixture(scope="module")
def result():
    d = cs.Diagram()
    d.add("clock", blocks.Clock())
    d.add("wide", blocks.Gain([[1 / 3], [-2.0]]))
    d.connect("clock", "wide")
    return cs.simulate(d, 1.0, t_eval=T)


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat"])
def test_a_saved_result_is_read_back_exactly(tmp_path, result, suffix):
    result.save(tmp_path / f"run{suffix}")
    saved = load_result(tmp_path / f"run{suffix}")
    assert saved.names == result.names
    np.testing.assert_array_equal(saved.t, T, strict=True)
    for name in ("clock", "wide.y"):
        np.testing.assert_array_equal(saved[name], result[name], strict=True)


def test_other_programs_read_the_files(tmp_path, result):
    for suffix in ("csv", "npz", "mat"):
        result.save(tmp_path / f"run.{suffix}")
    expected = np.outer([1 / 3, -2], T)
    with np.load(tmp_path / "run.npz") as file:
        np.testing.assert_allclose(file["wide.y"], expected)
    np.testing.assert_allclose(scipy.io.loadmat(tmp_path / "run.mat")["wide_y"], expected)
    np.testing.assert_allclose(cs.load_log(tmp_path / "run.csv")["wide.y[1]"], expected[1])
    pandas = pytest.importorskip("pandas")
    frame = result.to_pandas()
    np.testing.assert_allclose(frame[["wide.y[0]", "wide.y[1]"]].T, expected)
    pandas.testing.assert_frame_equal(frame, pandas.read_csv(tmp_path / "run.csv", index_col="t"))


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat"])
@pytest.mark.parametrize("samples", [0, 1, 3])
def test_any_name_and_any_length_survive(tmp_path, suffix, samples):
    signals = {name: T[:samples] + i for i, name in enumerate(ODD_NAMES)}
    signals["wide.y"] = np.full((2, samples), np.nan)
    SavedResult(T[:samples], signals, [], []).save(tmp_path / f"run{suffix}")
    saved = load_result(tmp_path / f"run{suffix}")
    assert (saved.names, saved.events) == (tuple(signals), [])
    for name, values in signals.items():
        np.testing.assert_array_equal(saved[name], values, strict=True)


def test_a_name_is_never_a_formula_in_a_csv_header(tmp_path):
    SavedResult(T, dict.fromkeys(ODD_NAMES, T), [], []).save(tmp_path / "run.csv")
    with open(tmp_path / "run.csv", encoding="utf-8") as file:
        header = next(csv.reader(file))
    assert header[:3] == ["t", '\'=HYPERLINK("x").y', "a,b.y"]


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat"])
def test_format_1_still_opens(suffix):
    saved = load_result(Path(__file__).parent.parent / "data" / f"result-1{suffix}")
    np.testing.assert_array_equal(saved["wide"], KEPT["wide"])
    if suffix != ".csv":
        assert (saved.events, saved.rewirings) == (KEPT.events, KEPT.rewirings)


def test_another_file_is_refused(tmp_path):
    np.savez(tmp_path / "new.npz", content="ctrlsim result", format=2)
    with pytest.raises(cs.FileError, match="has format 2"):
        load_result(tmp_path / "new.npz")
    with pytest.raises(cs.FileError, match="but a ctrlsim design"):
        load_result(Path(__file__).parent.parent / "data" / "design-1.npz")
