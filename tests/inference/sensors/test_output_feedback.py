"""Controllers on sensors. The truth is the eigenvalues of the loop, built from the matrices."""

import control as ct
import numpy as np
import pytest
import scipy.linalg

import ctrlsim as cs
from ctrlsim import blocks, library


def rod(n, dt):
    """A rod that heats itself, with one unstable mode and two heaters."""
    A = n**2 / 10 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) + 2 * np.eye(n)
    place = np.linspace(0, 1, n)
    B = np.exp(-50 * (place[:, None] - [0.2, 0.7]) ** 2)
    if dt:
        A, B = np.hsplit(scipy.linalg.expm(dt * np.r_[np.c_[A, B], np.zeros((2, n + 2))])[:n], [n])
    rest = 300 + place

    def f(x, u):
        return bool(dt) * rest + A @ (x - rest) + B @ (u - 1)

    return cs.Plant(f, rest, [1, 1], dt, output=lambda x, u: [x[n // 3] ** 2, x[-4]]), A, B


def excess(design, A, B):
    law, C = design.controller, design.sensors
    values = np.linalg.eigvals(np.block([[A + B @ law.D @ C, B @ law.C], [law.B @ C, law.A]]))
    return max(abs(values)) - 1 if design.dt else max(values.real)


@pytest.mark.parametrize(("n", "dt"), [(12, 0), (12, 0.05), (60, 0), (300, 0.05)])
@pytest.mark.parametrize("kind", ["count", "states", "matrix", "outputs"])
def test_each_kind_of_sensors_gives_a_small_stable_controller(n, dt, kind):
    plant, A, B = rod(n, dt)
    given = {"count": 2, "states": [3, n - 5], "matrix": np.ones((1, n)) / n, "outputs": "outputs"}
    design = cs.stabilize(plant, sensors=given[kind])
    assert (design.verdict, design.K) == ("verified", None)
    assert design.queries + design.check_queries == plant.queries
    assert isinstance(design.controller, ct.StateSpace)
    assert design.controller.nstates <= 4
    assert excess(design, A, B) < 0
    assert cs.verify(plant, design).verdict == "verified"


def test_a_controller_with_the_wrong_sign_is_refuted():
    plant, *_ = rod(12, 0.05)
    design = cs.stabilize(plant, sensors=1)
    reversed_ = cs.Plant(lambda x, u: plant(x, 2 - u), plant.x_ss, plant.u_ss, 0.05)
    assert cs.verify(reversed_, design).verdict == "refuted"


@pytest.mark.parametrize("n", [4, 300])
def test_sensors_that_cannot_see_an_unstable_mode_are_named(n):
    poles = np.r_[1.2, np.linspace(0.1, 0.5, n - 1)]
    plant = cs.Plant(lambda x, u: poles * x + u, np.zeros(n), [0], 0.1)
    design = cs.stabilize(plant, sensors=[1, 2])
    assert design.verdict == "refuted"
    assert "sensors" in design.reason
    assert "1.2" in design.reason


@pytest.mark.parametrize("dt", [0, 0.05])
def test_the_controller_goes_wherever_a_gain_goes(dt, tmp_path):
    plant, A, B = rod(12, dt)
    design = cs.stabilize(plant, sensors=2)
    worst = cs.poles(plant, design, 1)[0]
    assert (abs(worst) - 1 if dt else worst.real) == pytest.approx(excess(design, A, B), abs=1e-6)
    assert design.recovery().radius > 1

    table = cs.compare(plant, {"small": design})
    assert table["small"].outcome == table["LQG"].outcome == "recovers"
    assert table["small"].order < table["LQG"].order == 12
    totals = [table[name].cost + table[name].noise_cost for name in ("LQG", "small")]
    assert table["LQR"].cost <= totals[0] <= totals[1]
    assert len(table.plot().legends[0].texts) == 4

    for name in ("law.npz", "law.mat"):
        design.save(tmp_path / name)
        assert excess(cs.load_design(tmp_path / name), A, B) == excess(design, A, B)

    d = cs.Diagram()
    d.add("plant", blocks.PlantBlock(plant, x0=plant.x_ss + 1))
    d.add("sensors", blocks.Gain(design.sensors))
    d.add("law", blocks.Controller(design))
    d.connect("plant.x", "sensors")
    d.connect("sensors", "law")
    d.connect("law", "plant.u")
    np.testing.assert_allclose(cs.simulate(d, 30)["plant.x"][:, -1], plant.x_ss, atol=1e-2)


def test_the_designer_wires_the_controller_into_the_loop():
    plant, A, B = rod(12, 0.05)
    d = cs.Diagram()
    d.add("plant", blocks.PlantBlock(plant, x0=plant.x_ss + 1))
    d.add("gain", blocks.Controller(x_ss=plant.x_ss, u_ss=plant.u_ss))
    d.add("designer", blocks.ICIDesigner(sensors=2, verify=True))
    d.connect("plant.x", "designer")
    d.connect("plant.x", "gain")
    d.connect("designer", "plant.u")
    result = cs.simulate(d, 40)
    assert result.designs["designer"].verdict == "verified"
    assert excess(result.designs["designer"], A, B) < 0
    np.testing.assert_allclose(result["plant.x"][:, -1], plant.x_ss, atol=1e-3)


@pytest.mark.parametrize(
    ("sensors", "message"),
    [(0, "at least 1"), (13, "at most 12"), ([12], "12"), (np.ones((2, 5)), "12"), ("all", "all")],
)
def test_bad_sensors_are_refused_before_any_query(sensors, message):
    plant, *_ = rod(12, 0.05)
    with pytest.raises(cs.InputError, match=message):
        cs.stabilize(plant, sensors=sensors)
    assert plant.queries == 0


@pytest.mark.parametrize(
    ("name", "sensors", "queries", "order"),
    [
        ("heat_flow", 4, 100, 4),
        ("heat_flow", 1, 100, 4),
        ("heat_flow", "outputs", 100, 4),
        ("tubular_reactor", 4, 100, 4),
        ("tubular_reactor", "outputs", 100, 4),
        pytest.param("power_network", 4, 600, 16, marks=pytest.mark.slow),
        pytest.param("crystal_clusters", 4, 700, 80, marks=pytest.mark.slow),
        pytest.param("cylinder_wake", 4, 1500, 32, marks=pytest.mark.slow),
    ],
)
def test_a_benchmark_is_stabilised_from_a_few_sensors(name, sensors, queries, order, data_file):
    if file := {"power_network": library.files.BIPS, "cylinder_wake": library.files.WAKE}.get(name):
        data_file(file.name)
    model = getattr(library, name)()
    plant = cs.Plant(model, model.x_ss, model.u_ss, model.dt, model.weights, output=model.output)
    design = cs.stabilize(plant, sensors=sensors)
    assert design.verdict == "verified"
    assert plant.queries <= queries
    assert design.controller.nstates <= order
    assert max(abs(cs.poles(model, design, 1))) < 1
