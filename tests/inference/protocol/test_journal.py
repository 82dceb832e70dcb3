import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from support import batches
from support.command import A, B

import ctrlsim as cs
from ctrlsim import library
from ctrlsim.inference.protocol.driver import drive
from ctrlsim.inference.protocol.fingerprint import fingerprint
from ctrlsim.inference.protocol.journal import Journal
from ctrlsim.inference.protocol.session import Request
from ctrlsim.io.record_file import RecordFile

DATA = Path(__file__).parents[2] / "data"


@pytest.fixture(autouse=True)
def known_method(monkeypatch):
    batches.install(monkeypatch)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.journal"


def linear(A=A, B=B, x_ss=(0, 0, 0), dt=0.1):
    return cs.Plant(lambda x, u: x_ss + A @ (x - x_ss) + B @ u, x_ss, np.zeros(2), dt)


def run(plant, journal=None, **settings):
    settings = {"method": "batches", "verify": False, **settings}
    learner = cs.Learner(plant.x_ss, plant.u_ss, plant.dt, plant.weights, **settings)
    drive(learner, plant, journal=journal)
    return learner.design()


@pytest.mark.parametrize("method", ["batches", "ici", "auto"])
def test_after_a_crash_the_same_call_resumes_and_repeats_nothing(path, method):
    calls = []

    def simulator(x, u):
        calls.append((x, u))
        if len(calls) == 3 and method == "auto":
            raise KeyboardInterrupt  # After a mere error, this method tries a shorter step.
        if len(calls) == 3:
            raise OSError("the licence server is down")
        return A @ x + B @ u

    plant = cs.Plant(simulator, np.zeros(3), np.zeros(2))
    with pytest.raises(KeyboardInterrupt if method == "auto" else cs.PlantError):
        run(plant, path, method=method)
    design, undisturbed = run(plant, path, method=method), run(linear(), method=method)
    np.testing.assert_array_equal(design.K, undisturbed.K)
    assert len(calls) == undisturbed.queries + 1 == design.queries + 1


def test_a_continuous_run_resumes_with_its_count_of_calls(path):
    first = run(library.lorenz(), path, method="ici")
    again = run(plant := library.lorenz(), path, method="ici")
    np.testing.assert_array_equal(again.K, first.K)
    assert (plant.queries, again.queries, again.samples) == (0, first.queries, first.samples)


def test_a_journal_that_is_torn_anywhere_loses_only_the_torn_answer(path):
    expected, whole = run(linear(), path).K, path.read_bytes()
    with RecordFile(path) as file:
        ends = [r.offset + 8 * 8 + 4 for r in file.records if r["record"] == "answer"]
    for size in [0, 5, 18, 30, *range(ends[0] - 9, ends[1] + 2, 23), len(whole) - 1]:
        for litter in (b"", bytes(50)) if size >= 18 else (b"",):
            path.write_bytes(whole[:size] + litter)
            np.testing.assert_array_equal(run(plant := linear(), path).K, expected)
            assert plant.queries == sum(end > size for end in ends)
            assert path.read_bytes() == whole


def test_damage_before_the_end_is_refused_and_nothing_is_cut(path):
    run(linear(), path)
    damaged = bytearray(path.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    path.write_bytes(damaged)
    with pytest.raises(cs.FileError, match="damaged at byte"):
        run(linear(), path)
    assert path.read_bytes() == damaged


@pytest.mark.parametrize(
    ("contents", "message"),
    [(b"my thesis", "not a ctrlsim journal"), (b"ctrlsim journal 2\n", "has format 2")],
)
def test_another_kind_of_file_is_left_alone(path, contents, message):
    path.write_bytes(contents)
    with pytest.raises(cs.FileError, match=message):
        run(linear(), path)
    assert path.read_bytes() == contents


@pytest.mark.parametrize(
    ("plant", "settings", "message"),
    [
        (linear(x_ss=(0, 1, 0)), {}, "another plant: its x_ss differs"),
        (linear(dt=0.2), {}, "another plant: it has dt=0.1"),
        (cs.Plant(lambda x, u: x, [0], [0]), {}, "another plant: its x_ss has shape"),
        (linear(), {"seed": 1}, "other settings: it has seed=0, and this run has seed=1"),
        (linear(), {"max_queries": 50}, "other settings: it has max_queries=None"),
    ],
)
def test_another_operating_point_or_setting_is_refused_without_a_query(
    path, plant, settings, message
):
    run(linear(), path)
    before = path.read_bytes()
    with pytest.raises(cs.FileError, match=message):
        run(plant, path, **settings)
    assert (plant.queries, path.read_bytes()) == (0, before)


def factored(A):
    lu = splu(sp.csc_array(np.linalg.inv(A)))
    return cs.Plant(lambda x, u: lu.solve(x) + B @ u, np.zeros(3), np.zeros(2))


NEARLY_A = A + np.diag([0, 1e-3, 0])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (linear(), linear(A=NEARLY_A)),
        (linear(), linear(B=1.001 * B)),
        (factored(A), factored(NEARLY_A)),
        (cs.DescriptorPlant(A, B, dt=0.1), cs.DescriptorPlant(A + 0.01, B, dt=0.1)),
        (library.heat_flow(n=9), library.heat_flow(n=9, source=0.5)),
        (library.cart_pole(dt=0.02), library.cart_pole(dt=0.02, gravity=9.0)),
    ],
)
def test_another_plant_with_the_same_steady_state_is_refused(path, first, second):
    run(first, path)
    with pytest.raises(cs.FileError, match="belongs to another plant"):
        run(second, path)
    assert second.queries == 1


@pytest.mark.parametrize(
    "build",
    [
        linear,
        lambda: factored(A),
        lambda: library.tubular_reactor(n=20),
        lambda: library.cart_pole(dt=0.02),
    ],
)
def test_a_plant_is_known_again_without_a_query(build):
    assert fingerprint(build()) == fingerprint(build()) is not None


def test_the_same_plant_in_mended_code_costs_one_query_once(path):
    def curved(x, u):
        return A @ np.sin(x) + B @ u

    expected = run(cs.Plant(curved, np.zeros(3), np.zeros(2)), path).K
    for cost in (1, 0):
        plant = cs.Plant(lambda x, u: curved(x, u).copy(), np.zeros(3), np.zeros(2))
        np.testing.assert_array_equal(run(plant, path).K, expected)
        assert plant.queries == cost


def test_rounding_on_another_machine_is_tolerated(path):
    x_ss = np.array([300.0, 1e-3, 0.0])
    expected = run(linear(x_ss=x_ss), path).K
    plant = linear(x_ss=x_ss * (1 + 1e-14))
    np.testing.assert_allclose(run(plant, path).K, expected, rtol=1e-12)
    assert plant.queries == 1


def test_a_second_writer_is_refused(path):
    with Journal(path), pytest.raises(cs.FileError, match="in use by another run"):
        run(linear(), path)
    assert run(linear(), path).queries == 12


def test_a_release_that_asks_other_queries_uses_what_fits_and_keeps_the_rest(path, monkeypatch):
    @dataclass(frozen=True)
    class Later(batches.Batches):
        def learn(self, session):
            yield from session.ask([Request(np.ones(3), np.ones(2))])
            yield from super().learn(session)

    run(linear(), path)
    batches.install(monkeypatch, Later)
    with pytest.warns(UserWarning, match="Query 1 is not the one in"):
        design = run(plant := linear(), path)
    assert (design.queries, plant.queries) == (13, 1)
    assert cs.load_log(path).X.shape == (3, 13)


def test_format_1_still_opens_and_resumes(path):
    log = cs.load_log(DATA / "journal-1.journal")
    np.testing.assert_allclose(log.Y, A @ log.X + B @ log.U, atol=1e-15)
    assert (log.X.shape, log.dt) == ((3, 12), 0.1)
    shutil.copy(DATA / "journal-1.journal", path)
    np.testing.assert_allclose(run(plant := linear(), path).K, run(linear()).K)
    assert plant.queries <= 1
