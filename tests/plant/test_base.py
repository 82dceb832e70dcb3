import matplotlib.pyplot as plt
import numpy as np
import pytest

import ctrlsim as cs


def test_only_calls_are_counted():
    plant = cs.Plant(lambda x, u: 2 * x + u, [0, 0], [0], output=[[1, 1]])
    assert plant.output([1, 2], [0]).tolist() == [3]
    assert (plant.queries, plant.jacobian()) == (0, None)
    assert plant([1, 2], 1).tolist() == [3, 5]
    assert plant.queries == 1


def test_a_function_that_works_in_place_cannot_harm_the_caller():
    plant = cs.Plant(lambda x, u: np.add(x, 1, out=x), [0.0], [0.0])
    assert plant(plant.x_ss, plant.u_ss).tolist() == [1]
    assert plant.x_ss.tolist() == [0]


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (lambda x, u: [1, 2, 3], "3 entries"),
        (lambda x, u: [0, np.nan], "nan at index 1"),
        (lambda x, u: None, "real numbers"),
        (lambda x, u: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_bad_answer_names_the_query(f, cause):
    with pytest.raises(cs.PlantError, match=f"query 1 of rig.*{cause}"):
        cs.Plant(f, [0, 0], [0], name="rig")([0, 0], [0])


@pytest.mark.parametrize("weights", [[1, -1], [0, 0], [1]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(cs.InputError, match="weights"):
        cs.Plant(lambda x, u: x, [0, 0], [0], weights=weights)


def test_any_plant_has_a_line_plot():
    ax = cs.Plant(lambda x, u: x, np.zeros(3), [0]).plot_state([3, 1, 2])
    assert ax.lines[0].get_ydata().tolist() == [3, 1, 2]
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("f", "hint"),
    [
        (lambda t, x, u: x, "with 2 states and 1 input, the sizes"),
        (lambda x, u: [x[1], x[0] + u], r"write u\[0\]"),
    ],
)
def test_common_slips_in_f_are_explained(f, hint):
    with pytest.raises(cs.PlantError, match=hint):
        cs.Plant(f, [0, 0], [0])([0, 0], [0])
