import gc
import os
import pickle
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support.fmus import INTERFACES, build_fmu, describe

from ctrlsim.errors import FileError, InputError, PlantError
from ctrlsim.io.fmu.fmu_plant import load_fmu

pytest.importorskip("fmpy", reason="needs fmpy, from the extra 'fmu'")
versions = pytest.mark.parametrize("version", [2, 3])
interfaces = pytest.mark.parametrize("interface", list(INTERFACES))
STEPPED = ["co-simulation"]


def pendulum(x, u, k=9.81):
    return np.array([x[1], k * np.sin(x[0]) + u])


def sampled(x, u, dt):
    run = solve_ivp(lambda t, x: pendulum(x, u), (0, dt), x, "DOP853", rtol=1e-13, atol=1e-20)
    return run.y[:, -1]


@versions
def test_model_exchange_gives_a_continuous_plant(tmp_path, version):
    plant = load_fmu(build_fmu(tmp_path, version), parameters={"k": 4})
    assert (plant.dt, plant.n_states, plant.n_inputs, plant.queries) == (0, 2, 1, 0)
    for x, u in [([0.3, -1], 2), ([1, 5], -1)]:
        assert_allclose(plant(x, [u]), pendulum(x, u, k=4))
        assert_allclose(plant.output(x, [u]), [x[0] + 2 * u, x[0], 0])


@versions
@interfaces
def test_a_sampled_query_holds_the_input_and_forgets_earlier_queries(tmp_path, version, interface):
    plant = load_fmu(build_fmu(tmp_path, version, [interface]), dt=0.1)
    for x, u in [([0.3, -1], 2), ([1e-6, 0], 0), ([0.3, -1], 2)]:
        assert_allclose(plant(x, [u]), sampled(x, u, 0.1), rtol=1e-7)


@versions
def test_a_sampled_query_passes_through_a_bounce(tmp_path, version):
    plant = load_fmu(build_fmu(tmp_path, version, defines=["BALL"]), dt=0.6)
    impact = np.sqrt(2 / 9.81)
    speed, flight = 0.8 * 9.81 * impact, 0.6 - impact
    expected = [speed * flight - 9.81 * flight**2 / 2, speed - 9.81 * flight]
    assert_allclose([plant([1, 0], [0]), plant([1, 0], [0])], [expected] * 2, rtol=1e-8)


def test_a_sampled_query_passes_through_time_events(tmp_path):
    plant = load_fmu(build_fmu(tmp_path, defines=["TIMER"]), dt=0.8)
    assert_allclose([plant([0, 1], [0]), plant([0, 1], [0])], [[3.8, 1]] * 2)


def test_a_state_that_jumps_has_no_derivative(tmp_path):
    plant = load_fmu(build_fmu(tmp_path, defines=["BALL"]))
    with pytest.raises(PlantError, match="jumps from this state"):
        plant([-1, -1], [0])


def test_start_values_and_nominal_values_are_used(tmp_path):
    plant = load_fmu(build_fmu(tmp_path), parameters={"x0": np.pi, "reversed": True})
    assert_allclose(plant.x_ss, [np.pi, 0])
    assert_allclose(plant.weights, [1, 0.01])
    assert_allclose(plant([0, 0], [3]), [0, -3])


def test_co_simulation_takes_the_proposed_step_or_asks_for_one(tmp_path):
    assert load_fmu(build_fmu(tmp_path / "a", 2, STEPPED, step=0.02)).dt == 0.02
    with pytest.raises(InputError, match="give a dt"):
        load_fmu(build_fmu(tmp_path / "b", 2, STEPPED))


def test_an_fmu_without_reset_is_instantiated_again(tmp_path):
    plant = load_fmu(build_fmu(tmp_path, 2, STEPPED, ["NO_RESET"]), dt=0.1)
    assert_allclose([plant([1, 0], [1]) for _ in range(2)], [sampled([1, 0], 1, 0.1)] * 2)


@versions
@pytest.mark.parametrize(
    ("states", "message"), [("hidden", "declares no states"), ("calculated", "not let its state")]
)
def test_an_fmu_whose_state_cannot_be_set_is_refused(tmp_path, version, states, message):
    with pytest.raises(PlantError, match=rf"{message}.*blocks\.FMU"):
        load_fmu(build_fmu(tmp_path, version, STEPPED, states=states), dt=0.1)


def test_an_fmu_that_ignores_the_state_it_is_given_is_caught(tmp_path):
    plant = load_fmu(build_fmu(tmp_path, 2, STEPPED, ["OWN_START"]), dt=0.1)
    with pytest.raises(PlantError, match="x1 was set to 1e-09, but is 0"):
        plant([0, 1e-9], [0])


def test_states_can_be_named_and_set_through_parameters(tmp_path):
    path = build_fmu(tmp_path, 2, STEPPED, ["OWN_START"], states="hidden")
    plant = load_fmu(path, dt=0.1, states={"x0": "start0", "x1": "start1"})
    assert_allclose(plant([0.2, 1], [1]), sampled([0.2, 1], 1, 0.1))


@versions
@interfaces
def test_a_failure_quotes_the_fmu_and_the_next_query_works(tmp_path, version, interface):
    plant = load_fmu(build_fmu(tmp_path, version, [interface]), dt=0.1)
    with pytest.raises(PlantError, match=r"model\.fmu.*the motor has burnt out"):
        plant([0, 0], [2000])
    assert_allclose(plant([1, 0], [1]), sampled([1, 0], 1, 0.1))


def test_the_plant_can_be_pickled_and_shared_by_threads(tmp_path):
    plant = pickle.loads(pickle.dumps(load_fmu(build_fmu(tmp_path, 3, STEPPED), dt=0.1)))
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda u: plant([0.1, 0], [u]), range(12)))
    assert_allclose(answers, [sampled([0.1, 0], u, 0.1) for u in range(12)])


def test_the_unpacked_folder_goes_with_the_plant(tmp_path, monkeypatch):
    path = build_fmu(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    plant = load_fmu(path)
    assert len(os.listdir(tmp_path)) == 2
    del plant
    gc.collect()
    gc.collect()
    assert os.listdir(tmp_path) == ["model.fmu"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"kk": 1}}, "no variable 'kk'. Did you mean 'k'"),
        ({"parameters": {"y": 1}}, "y of model.fmu cannot be set"),
        ({"parameters": {"k": [1, 2]}}, "takes 1 values, not 2"),
        ({"inputs": ["y"]}, "y is not an input"),
        ({"inputs": ["reversed"]}, "inputs are real"),
        ({"x_ss": [0, 0, 0]}, "x_ss has 3 entries, but must have 2"),
        ({"interface": "cosimulation"}, "Did you mean 'co-simulation'"),
    ],
)
def test_bad_options_are_named(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        load_fmu(build_fmu(tmp_path), **options)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"readme.txt": ""}, "no modelDescription.xml"),
        ({"modelDescription.xml": "<fmi"}, "cannot be read"),
        (
            {"modelDescription.xml": describe(2, INTERFACES), "binaries/other/model.dll": ""},
            "no binary for this computer.*it has: other",
        ),
    ],
)
def test_a_broken_archive_is_explained(tmp_path, members, message):
    with zipfile.ZipFile(tmp_path / "bad.fmu", "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    with pytest.raises(FileError, match=message):
        load_fmu(tmp_path / "bad.fmu")


def test_a_binary_that_does_not_load_leaves_the_working_folder_alone(tmp_path):
    with zipfile.ZipFile(build_fmu(tmp_path)) as good, zipfile.ZipFile(tmp_path / "b", "w") as bad:
        for name in good.namelist():
            bad.writestr(name, b"not code" if name.startswith("binaries") else good.read(name))
    before = os.getcwd()
    with pytest.raises(FileError, match="cannot be started"):
        load_fmu(tmp_path / "b")
    assert os.getcwd() == before


def test_missing_and_foreign_files_are_named(tmp_path):
    with pytest.raises(FileError, match="no file"):
        load_fmu(tmp_path / "none.fmu")
    (tmp_path / "text.fmu").write_text("hello")
    with pytest.raises(FileError, match="not an FMU"):
        load_fmu(tmp_path / "text.fmu")
