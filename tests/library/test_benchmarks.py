"""The five benchmarks against their reference values, which hold to the digits given."""

import numpy as np
import pytest
from scipy.io import loadmat
from support.plants import eigenvalue_near, relative_error

import ctrlsim as cs
from ctrlsim import library
from ctrlsim.library.catalogue import CATALOGUE


@pytest.fixture
def build(data_file):
    def make(name, **parameters):
        if file := CATALOGUE[name].file:
            data_file(file.name)
        return getattr(library, name)(**parameters)

    return make


@pytest.mark.parametrize(
    ("name", "states", "inputs", "outputs", "dt", "multiplier", "digits"),
    [
        ("heat_flow", 4489, 2, 4, 0.1, 1.022926, 6),
        ("power_network", 7135, 4, 4, 0.1, 1.00029455, 8),
        ("tubular_reactor", 3998, 2, 2, 0.01, 1.000662, 6),
        ("crystal_clusters", 4000, 3, 3, 0.1, 1.162654, 6),
        ("cylinder_wake", 6618, 6, 8, 0.0025, 1.001500, 6),
    ],
)
def test_size_and_multiplier(build, name, states, inputs, outputs, dt, multiplier, digits):
    plant = build(name)
    assert (plant.n_states, plant.n_inputs, plant.dt, plant.queries) == (states, inputs, dt, 0)
    assert plant.output(plant.x_ss, plant.u_ss).shape == (outputs,)
    assert np.abs(plant(plant.x_ss, plant.u_ss) - plant.x_ss).max() < 1e-10
    # A search of the wake's whole spectrum takes seconds, and is left to the slow test below.
    if name == "cylinder_wake":
        largest = eigenvalue_near(plant, 1 + dt * 11.5j)
    else:
        largest = cs.poles(plant, k=1)[0]
    assert round(abs(largest), digits) == multiplier


@pytest.mark.slow
def test_no_multiplier_of_the_wake_is_larger(build):
    assert round(abs(cs.poles(build("cylinder_wake"), k=1)[0]), 6) == 1.0015


@pytest.mark.parametrize(
    ("name", "eigenvalue", "digits"),
    [
        ("heat_flow", 0.224118, 6),
        ("power_network", 0.00294466, 8),
        ("tubular_reactor", 0.1132 + 1.0651j, 4),
        ("cylinder_wake", 0.42780 + 11.47550j, 5),
    ],
)
def test_unstable_eigenvalue_in_continuous_time(build, name, eigenvalue, digits):
    plant = build(name, dt=0)
    assert np.abs(plant(plant.x_ss, plant.u_ss)).max() < 1e-8
    assert np.round(eigenvalue_near(plant, 1.001 * eigenvalue), digits) == pytest.approx(eigenvalue)


def test_heat_flow_equals_the_published_file(data_file):
    published, plant = loadmat(data_file("hf2d5.mat")), library.heat_flow()
    for key in "EABC":
        assert abs(published[key].astype(float) - getattr(plant, key)).max() < 2e-12


def test_heat_flow_converges_as_its_grid_is_refined():
    # The source acts on each node and not on each area, so the error is of first order.
    coarse, fine, finer = (eigenvalue_near(library.heat_flow(0, n=n), 0.3) for n in (18, 35, 69))
    assert abs((coarse - fine) / (fine - finer)) == pytest.approx(2, abs=0.3)


def test_reactor_outlet():
    plant = library.tubular_reactor()
    assert plant.u_ss.tolist() == [1, 1]
    assert plant.output(plant.x_ss, plant.u_ss) == pytest.approx([0.236968, 1.160649], abs=5e-7)


def test_isothermal_reactor_matches_danckwerts_solution():
    Pe, Da = 8.0, 1.5
    plant = library.tubular_reactor(peclet=Pe, damkoehler=Da, heat_release=0)
    a = np.sqrt(1 + 4 * Da / Pe)
    ends = (1 + a) ** 2 * np.exp(a * Pe / 2) - (1 - a) ** 2 * np.exp(-a * Pe / 2)
    outlet = [4 * a * np.exp(Pe / 2) / ends, 1]
    # The boundary conditions are of first order in h = 1/2000.
    assert plant.output(plant.x_ss, plant.u_ss) == pytest.approx(outlet, rel=2e-3)


@pytest.mark.parametrize("damkoehler", [0.1, 0.16, 0.175, 0.2])
def test_reactor_finds_a_steady_state_on_both_sides_of_the_fold(damkoehler):
    plant = library.tubular_reactor(0, n=200, damkoehler=damkoehler)
    assert np.abs(plant(plant.x_ss, plant.u_ss)).max() < 1e-9
    assert (plant.x_ss > 0).all()


def test_reactor_finds_its_steady_state_on_a_much_finer_grid():
    plant = library.tubular_reactor(n=50_000)
    # The reference values have the error of a grid with h = 1/2000.
    assert plant.output(plant.x_ss, plant.u_ss) == pytest.approx([0.236968, 1.160649], rel=2e-3)


def test_crystal_follows_its_equations():
    rng = np.random.default_rng(0)
    (q, v), u = 0.3 * rng.standard_normal((2, 2000)), np.array([1.0, 2.0, 3.0])
    k = np.full(2000, 2.0)
    k[599], k[1599] = -1, -2
    F = np.r_[0, np.exp(k * (q - np.r_[q[1:], 0])) - 1]
    acceleration = F[:-1] - F[1:] - 0.5 * v - 0.01 * q + np.repeat(u, [600, 1000, 400])
    plant = library.crystal_clusters(0)
    assert relative_error(plant(np.r_[q, v], u), np.r_[v, acceleration]) < 1e-14
    means = [v[:600].mean(), v[600:1600].mean(), v[1600:].mean()]
    assert plant.output(np.r_[q, v], u) == pytest.approx(means)


def test_power_network_has_606_differential_states(build, data_file):
    marked = loadmat(data_file("bips98_606.mat"))["iv"].toarray().ravel() != 0
    assert marked.sum() == 606
    assert np.array_equal(build("power_network").weights > 0, marked)


def test_wake_steady_state(build):
    plant = build("cylinder_wake")
    assert np.linalg.norm(plant.x_ss) == pytest.approx(43.27188, abs=5e-6)
    assert np.array_equal(plant.weights > 0, np.arange(6618) < 5812)


def test_wake_at_reynolds_1_is_the_stored_flow(build, data_file):
    stored = loadmat(data_file(CATALOGUE["cylinder_wake"].file.name), variable_names=["v_ss_nse"])
    plant = build("cylinder_wake", reynolds=1)
    assert relative_error(plant.x_ss[:5812], stored["v_ss_nse"].ravel()) < 1e-6


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("heat_flow", "n", 2),
        ("heat_flow", "dt", -1),
        ("tubular_reactor", "peclet", 0),
        ("crystal_clusters", "repulsion", (1, 2, 3)),
        ("cylinder_wake", "reynolds", np.nan),
        ("cylinder_wake_fem", "resolution", 0.1),
        ("swing_network", "machines", 2.5),
        ("cart_pole", "length", -1),
    ],
)
def test_a_bad_parameter_is_named(name, key, value):
    with pytest.raises(cs.InputError, match=key):
        getattr(library, name)(**{key: value})
