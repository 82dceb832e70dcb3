import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import batches
from support.command import A, B

import ctrlsim as cs
from ctrlsim import library
from ctrlsim._parallel import local_processes


@pytest.fixture(autouse=True)
def known_method(monkeypatch):
    batches.install(monkeypatch)


def run(plant, **options):
    return cs.stabilize(plant, "batches", verify=False, **options)


def plants():
    return cs.Plant(lambda x, u: A @ x + B @ u, np.zeros(3), np.zeros(2)), library.heat_flow(n=9)


@pytest.mark.parametrize(
    "start",
    [
        ThreadPoolExecutor,
        local_processes,
        pytest.param(batches.dask_client, marks=pytest.mark.slow),
    ],
)
def test_an_executor_changes_neither_the_gain_nor_the_count(start):
    with start(2) as executor:
        for alone, shared in zip(plants(), plants(), strict=True):
            np.testing.assert_array_equal(run(shared, executor=executor).K, run(alone).K)
            assert shared.queries == alone.queries == 12


def test_independent_queries_really_run_side_by_side():
    meeting = threading.Barrier(4, timeout=30)
    plant = cs.Plant(lambda x, u: 0 * meeting.wait() + x, np.zeros(3), np.zeros(2))
    with ThreadPoolExecutor(4) as executor:
        assert run(plant, executor=executor).queries == 12


def test_a_failure_loses_no_other_answer_of_its_batch(tmp_path):
    calls = []

    def simulator(x, u):
        calls.append(x)
        if len(calls) == 1:
            raise RuntimeError("diverged")
        return A @ x + B @ u

    plant = cs.Plant(simulator, np.zeros(3), np.zeros(2))
    with ThreadPoolExecutor(1) as executor:
        with pytest.raises(cs.PlantError, match="query 1 of plant raised RuntimeError: diverged"):
            run(plant, executor=executor, journal=tmp_path / "j")
        assert plant.queries == 4
        design = run(plant, executor=executor, journal=tmp_path / "j")
    np.testing.assert_array_equal(design.K, run(plants()[0]).K)
    assert plant.queries == len(calls) == 13


def test_a_plant_that_cannot_travel_is_refused_before_any_query():
    lock = threading.Lock()
    plant = cs.Plant(lambda x, u: lock and x, np.zeros(3), np.zeros(2))
    with local_processes(2) as executor, pytest.raises(cs.InputError, match="cannot be sent"):
        run(plant, executor=executor)
    with pytest.raises(cs.InputError, match="executor must be"):
        run(plant, executor=4)
    assert plant.queries == 0
