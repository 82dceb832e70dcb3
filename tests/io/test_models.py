import gzip
import pickle
import struct
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support.command import A, B
from support.matlab import save_v73

import ctrlsim as cs
from ctrlsim import library
from ctrlsim._checks import dense
from ctrlsim.io.named_arrays import read_variables

E = np.array([[2.0, 0.1, 0.0], [0.0, 1.0, 0.0], [0.3, 0.0, 4.0]])
X, U = np.array([1.0, -2.0, 3.0]), np.array([0.7, -1.0])
SPARSE = {"A": sp.csc_array(A), "B": sp.csc_array(B), "E": sp.csc_array(E)}


def v5(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)
    return path


@pytest.fixture(params=[v5, save_v73], ids=["v5", "v7.3"])
def mat(request, tmp_path):
    return lambda variables: request.param(tmp_path / "model.mat", variables)


def assert_is_the_model(plant, E=E):
    expected = np.linalg.solve(E - 0.1 * A, E @ X + 0.1 * B @ U)
    np.testing.assert_allclose(plant(X, U), expected, rtol=1e-13)


@pytest.mark.parametrize(
    "variables",
    [
        {"A": A, "B": B, "E": E},
        SPARSE,
        {"a": A, "b": B, "e": E, "note": "lower case"},
        {"sys": {"A": A, "B": B, "E": E, "D": sp.csc_array((3, 2))}},
        {"Problem": {"A": SPARSE["A"], "name": "x", "aux": {"B": B, "E": E}}},
        {"A": A, "B": B, "E": E, "a": 3.0, "c": 340.0, "d": 0.5},
    ],
    ids=["dense", "sparse", "lower", "struct", "aux", "strays"],
)
def test_a_mat_file_needs_no_flag(mat, variables):
    assert_is_the_model(cs.load_model(mat(variables), dt=0.1))


def test_an_empty_e_is_the_identity_and_no_dt_is_continuous(mat):
    plant = cs.load_model(mat({"A": A, "B": B, "E": np.empty((0, 0))}))
    assert plant.dt == 0
    np.testing.assert_allclose(plant(X, U), A @ X + B @ U)


def test_variables_can_be_named(mat):
    path = mat({"fem": {"stiff": A, "mass": E}, "load": B})
    assert_is_the_model(cs.load_model(path, 0.1, A="fem.stiff", B="LOAD", E="fem.mass"))
    with pytest.raises(cs.FileError, match=r"no matrix A.*fem.stiff \(3×3\).*--A NAME"):
        cs.load_model(path)
    with pytest.raises(cs.FileError, match=r"Did you mean 'fem.stiff'"):
        cs.load_model(path, A="fem.stif")


def test_outputs_include_the_feedthrough(mat):
    C, D = np.array([[1.0, 2.0, 3.0]]), np.array([[4.0, 5.0]])
    for options in ({}, {"discrete": True, "dt": 1}):
        plant = cs.load_model(mat({"A": A, "B": B, "C": C, "D": D}), **options)
        np.testing.assert_allclose(plant.output(X, U), C @ X + D @ U)


def test_s36_integers_become_floats(tmp_path):
    stored = {"A": np.array([[0, 20], [20, 3]], np.uint8), "B": np.ones((2, 1), np.uint8)}
    matrix = cs.load_model(v5(tmp_path / "m.mat", stored)).A
    np.testing.assert_array_equal(dense(matrix @ matrix), [[400, 60], [60, 409]])


def test_s38_version_7_3_is_not_transposed(tmp_path):
    S = sp.csc_array(([7.0], ([1], [2])), shape=(4, 3))
    found = read_variables(
        save_v73(tmp_path / "m.mat", {"M": np.array([[1, 2, 3], [4, 5, 6]]), "S": S})
    )
    np.testing.assert_array_equal(found["M"], [[1, 2, 3], [4, 5, 6]])
    assert sp.issparse(found["S"])
    assert (found["S"].shape, found["S"].nnz, found["S"][1, 2]) == ((4, 3), 1, 7)


@pytest.mark.parametrize("layout", ["dense", "csr", "csc", "coo"])
def test_npz(tmp_path, layout):
    parts = {"A": A}
    if layout != "dense":
        sp.save_npz(tmp_path / "a.npz", sp.csr_array(A).asformat(layout))
        with np.load(tmp_path / "a.npz") as saved:
            parts = {f"A_{name}": value for name, value in saved.items()}
    np.savez_compressed(tmp_path / "model.npz", **parts, B=B, E=E)
    assert_is_the_model(cs.load_model(tmp_path / "model.npz", 0.1))


@pytest.mark.parametrize("pattern", ["{}.mtx", "rail.{}", "rail_{}.mtx", "{}.mtx.gz"])
def test_a_folder_of_matrix_market_files(tmp_path, pattern):
    (tmp_path / "README").write_text("A model.")
    for name, matrix in {**SPARSE, "B": B}.items():
        opener = gzip.open if pattern.endswith("gz") else open
        with opener(tmp_path / pattern.format(name), "wb") as file:
            scipy.io.mmwrite(file, matrix)
    assert_is_the_model(cs.load_model(tmp_path, 0.1))


def test_sampled_matrices_are_never_taken_for_continuous_ones(mat):
    path = mat({"A": A, "B": B, "E": E, "Ts": 0.5})
    with pytest.raises(cs.FileError, match=r"Ts = 0.5.*--discrete.*--continuous"):
        cs.load_model(path, 0.1)
    assert_is_the_model(cs.load_model(path, 0.1, discrete=False))
    plant = cs.load_model(path, discrete=True)
    plant(X, U)
    plant = pickle.loads(pickle.dumps(plant))
    assert plant.dt == 0.5
    np.testing.assert_allclose(E @ plant(X, U), A @ X + B @ U)
    np.testing.assert_allclose(plant.adjoint(X)[0], np.linalg.solve(E, A).T @ X)
    with pytest.raises(cs.FileError, match=r"sampled with Ts = 0.5, not 0.1"):
        cs.load_model(path, 0.1, discrete=True)


def test_a_mass_matrix_called_m_is_not_passed_over(mat):
    path = mat({"A": A, "B": B, "M": E})
    with pytest.raises(cs.FileError, match="--E M"):
        cs.load_model(path, 0.1)
    assert_is_the_model(cs.load_model(path, 0.1, E="M"))
    assert_is_the_model(cs.load_model(path, 0.1, E="none"), np.eye(3))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"one": {"A": A, "B": B}, "two": {"A": A, "B": B}}, "several models: one.A, two.A"),
        ({"A": A}, "no matrix B"),
        ({"A": B, "B": B}, "must be square"),
        ({"A": A, "B": B[:2]}, r"B in .* has shape \(2, 2\)"),
        ({"A": A * np.nan, "B": B}, "A in .* has nan at index 0, 0"),
        ({"A": A * 1j, "B": B}, "complex numbers"),
        ({"A": "text", "B": B}, "holds text"),
    ],
)
def test_a_bad_model_is_named(mat, variables, message):
    with pytest.raises(cs.FileError, match=message):
        cs.load_model(mat(variables))


def test_a_file_that_is_cut_short_is_refused(mat):
    path = mat(SPARSE)
    whole = path.read_bytes()
    for size in (0, 10, 130, len(whole) // 2, len(whole) - 9):
        path.write_bytes(whole[:size])
        with pytest.raises(cs.FileError):
            cs.load_model(path)


def test_a_damaged_byte_in_an_uncompressed_file_never_crashes_the_reader(tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", {"s": {"A": sp.csc_array([[2.0]]), "B": 1.0, "n": "ab"}})
    whole, refused = (tmp_path / "m.mat").read_bytes(), 0
    for place in range(128, len(whole)):
        if place % 4 < 2:
            (tmp_path / "m.mat").write_bytes(whole[:place] + b"\x08" + whole[place + 1 :])
            try:
                cs.load_model(tmp_path / "m.mat")
            except cs.FileError:
                refused += 1
    assert refused > 20


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "model.npz", A=np.array(Trap(tmp_path / "sprung"), dtype=object), B=B)
    with pytest.raises(cs.FileError, match="unpickles nothing"):
        cs.load_model(tmp_path / "model.npz")
    assert not (tmp_path / "sprung").exists()


def test_an_index_out_of_range_is_refused(tmp_path):
    parts = {
        "data": [1.0],
        "indices": [99],
        "indptr": [0, 1, 1, 1],
        "shape": [3, 3],
        "format": "csr",
    }
    np.savez(tmp_path / "m.npz", B=B, **{f"A_{name}": value for name, value in parts.items()})
    with pytest.raises(cs.FileError, match="damaged"):
        cs.load_model(tmp_path / "m.npz")


def test_sizes_past_the_limits_are_refused_from_what_the_file_declares(tmp_path):
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + bytes(64))
    head = b"MATLAB 5.0".ljust(124) + b"\x00\x01IM"
    (tmp_path / "big.mat").write_bytes(head + 2 * (struct.pack("<II", 15, len(packed)) + packed))
    with pytest.raises(cs.FileError, match=r"too large.*bytes when unpacked"):
        cs.load_model(tmp_path / "big.mat")
    title = "%%MatrixMarket matrix coordinate real general\n"
    (tmp_path / "A.mtx").write_text(f"{title}2000000000 2000000000 1\n1 1 1\n")
    with pytest.raises(cs.FileError, match=r"too large.*20,000,000"):
        cs.load_model(tmp_path)
    h5py = pytest.importorskip("h5py")
    with h5py.File(save_v73(tmp_path / "big.mat", {"B": B}), "a") as file:
        file.create_dataset("A", (10**5, 10**5), float, chunks=True)
    with pytest.raises(cs.FileError, match="too large"):
        cs.load_model(tmp_path / "big.mat")


def test_the_published_heat_flow_equals_its_closed_form(data_file):
    plant, closed_form = cs.load_model(data_file("hf2d5.mat"), 0.1), library.heat_flow()
    x = np.random.default_rng(0).normal(size=4489)
    np.testing.assert_allclose(plant(x, U), closed_form(x, U), atol=1e-10)
    np.testing.assert_allclose(plant.output(x, U), closed_form.output(x, U), atol=1e-10)


def test_the_published_power_network_loads_with_no_flag(data_file):
    plant = cs.load_model(data_file("bips98_606.mat"), 0.1)
    assert (plant.n_states, plant.n_inputs, np.count_nonzero(plant.weights)) == (7135, 4, 606)
    assert abs(cs.poles(plant, k=1)[0]) == pytest.approx(1.00029455, abs=1e-8)
