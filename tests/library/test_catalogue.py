"""What must hold for every plant of the library."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support.plants import apply_jacobian, relative_error

from ctrlsim import library
from ctrlsim.library.catalogue import CATALOGUE


@pytest.fixture(scope="module", params=CATALOGUE)
def entry(request, data_file):
    entry = CATALOGUE[request.param]
    if entry.file:
        data_file(entry.file.name)
    if entry.name == "cylinder_wake_fem":
        pytest.importorskip("skfem")
    return entry


@pytest.fixture(scope="module")
def plant(entry):
    return entry.build(0.002)


def test_the_catalogue_lists_the_whole_library():
    assert sorted(CATALOGUE) == library.__all__


def test_the_entry_describes_the_plant(entry, plant):
    assert (plant.name, plant.n_states, plant.n_inputs) == (entry.name, entry.states, entry.inputs)
    assert plant(plant.x_ss, plant.u_ss) == pytest.approx(plant.x_ss, abs=1e-10)


def test_the_jacobian_matches_differences_away_from_the_steady_state(entry, plant):
    dx, du = entry.disturbance(plant), np.full(plant.n_inputs, 0.01)
    x, u, h = plant.x_ss + 5 * dx, plant.u_ss, 1e-3
    slope = (plant(x + h * dx, u + h * du) - plant(x - h * dx, u - h * du)) / (2 * h)
    assert relative_error(apply_jacobian(plant, x, dx, du), slope) < 1e-6


def test_the_adjoint_is_the_transpose(entry, plant):
    w = np.random.default_rng(0).standard_normal(plant.n_states)
    dx, du = entry.disturbance(plant), np.ones(plant.n_inputs)
    by_x, by_u = plant.adjoint(w)
    assert by_x @ dx + by_u @ du == pytest.approx(w @ apply_jacobian(plant, None, dx, du))


def test_a_used_plant_pickles(entry, plant):
    before = plant.queries
    x = plant.x_ss + entry.disturbance(plant)
    assert plant.queries == before
    answer = plant(x, plant.u_ss)
    assert np.array_equal(pickle.loads(pickle.dumps(plant))(x, plant.u_ss), answer)


def test_the_picture_shows_the_state(entry, plant):
    def pixels(x):
        figure = plt.figure(figsize=(4, 3), dpi=50)
        plant.plot_state(x, figure.add_subplot())
        figure.canvas.draw()
        image = np.array(figure.canvas.buffer_rgba())
        plt.close(figure)
        return image

    assert not np.array_equal(pixels(None), pixels(plant.x_ss + 20 * entry.disturbance(plant)))


@pytest.mark.slow
def test_the_disturbance_grows_within_the_horizon(entry):
    plant = entry.build(1.0 if entry.name == "power_network" else None)
    if not plant.dt:
        plant = entry.build(entry.horizon / 200)
    x, sizes = plant.x_ss + entry.disturbance(plant), []
    for _ in range(round(entry.horizon / plant.dt)):
        sizes.append(np.sqrt(plant.weights @ (x - plant.x_ss) ** 2))
        x = plant(x, plant.u_ss)
    assert max(sizes[len(sizes) // 2 :]) > 3 * min(sizes[: len(sizes) // 2])
