import numpy as np
import pytest
import scipy.linalg
from support.plants import differences, eigenvalue_near, relative_error

import ctrlsim as cs
from ctrlsim import library
from ctrlsim.library.wake_fem import _mesh


@pytest.fixture
def wake():
    pytest.importorskip("skfem")
    return library.cylinder_wake_fem


def test_the_wake_is_unstable_at_90_near_the_published_pair(wake):
    pole = eigenvalue_near(wake(90, dt=0), 0.5 + 11j)
    assert pole.real > 0.2
    # The two meshes differ, and neither has converged.
    assert relative_error(pole, 0.42780 + 11.47550j) < 0.05


def test_the_wake_is_stable_at_20(wake):
    assert abs(cs.poles(wake(20, 0.8), k=1)[0]) < 1


def test_the_wake_meets_the_pressure_drop_of_schaefer_and_turek(wake):
    # Their case 2D-1 has a peak inflow of 0.3 and is our Re = 30; pressure goes with speed².
    points = _mesh(1.0)[0].T
    pressure = wake(30).x_ss[-len(points) :]
    front, back = (np.hypot(*(points - [x, 0.2]).T).argmin() for x in (0.15, 0.25))
    assert pressure[front] - pressure[back] == pytest.approx(0.11752 / 0.3**2, rel=0.01)


@pytest.mark.parametrize("resolution", [0.5, 0.77, 1, 1.3, 2, 3.1, 5])
def test_the_mesh_fills_the_channel_with_sound_triangles(resolution):
    points, triangles = _mesh(resolution)
    corners = (points[0] + 1j * points[1])[triangles]
    sides = corners - np.roll(corners, 1, axis=0)
    areas = np.abs((sides[0] * sides[1].conj()).imag) / 2
    assert 2.2 * 0.41 - areas.sum() == pytest.approx(np.pi * 0.05**2, rel=0.03)
    assert (areas / np.abs(sides).max(axis=0) ** 2).min() > 0.04


def growing_modes(plant):
    A, _, E = plant.jacobian()
    poles = scipy.linalg.eigvals(A.toarray(), E.toarray())
    return poles[np.isfinite(poles) & (poles.real > 0) & (abs(poles) < 1e6)]


@pytest.mark.parametrize(("machines", "seed"), [(1, 0), (2, 1), (5, 2), (20, 3)])
def test_the_exciter_undamps_one_swing(machines, seed):
    plant = library.swing_network(machines, dt=0, seed=seed)
    assert (plant.n_states, plant.n_inputs) == (8 * machines, min(machines, 4))
    assert np.abs(plant(plant.x_ss, plant.u_ss)).max() < 1e-10
    # Electromechanical swings lie near 1 Hz.
    assert abs(growing_modes(plant).imag) / (2 * np.pi) == pytest.approx([1, 1], abs=0.2)
    assert not growing_modes(library.swing_network(machines, dt=0, seed=seed, exciter_gain=5)).size


def test_a_large_network_keeps_its_voltages_and_its_unstable_swing():
    plant = library.swing_network(2000)
    assert np.hypot(*plant.x_ss[8000:].reshape(2, -1)) == pytest.approx(1, abs=0.1)
    assert abs(eigenvalue_near(plant, 1.004 + 0.063j)) > 1.002


def test_the_networks_derivative_keeps_its_nonlinear_constraints():
    plant = library.swing_network(3, dt=0)
    x = plant.x_ss + np.r_[0.1 * np.random.default_rng(0).standard_normal(12), np.zeros(12)]
    A, _, E = plant.jacobian(x)
    x[12:] -= np.linalg.solve(A.toarray()[12:, 12:], plant.rhs(x, plant.u_ss)[12:])
    derivative = plant(x, plant.u_ss)
    assert E @ derivative == pytest.approx(plant.rhs(x, plant.u_ss), abs=1e-10)
    assert (plant.jacobian(x).A @ derivative)[12:] == pytest.approx(0, abs=1e-9)
    assert np.abs(differences(plant, x)[0][:12, 12:]).max() < 1e-6
