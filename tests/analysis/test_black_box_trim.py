import numpy as np
import pytest
from scipy.optimize import newton_krylov

import ctrlsim as cs


def pendulum(x, u):
    return x + 0.05 * np.array([x[1], -9.81 * np.sin(x[0]) - 0.1 * x[1] + u[0]])


def ring(n):
    feed = 1 + 0.1 * np.sin(2 * np.pi * np.arange(n) / n)

    def f(x, u):
        return x + 0.1 * (np.roll(x, 1) - 2 * x + np.roll(x, -1) + x**2 - feed - 3 * (x - 1) + u)

    return cs.Plant(f, np.ones(n), [0], 0.1)


@pytest.mark.parametrize("n", [800, 20_000])
def test_a_large_black_box_takes_no_more_calls_than_newton_krylov(n):
    ours, theirs = ring(n), ring(n)
    point = cs.trim(ours)
    expected = newton_krylov(lambda x: theirs(x, [0]) - x, np.ones(n))
    assert ours.queries <= 1.5 * theirs.queries
    np.testing.assert_allclose(point.x, expected, atol=1e-4)  # SciPy stops at 6e-6
    np.testing.assert_allclose(ours(point.x, point.u), point.x, atol=1e-9)


def test_a_large_black_box_with_a_held_state():
    point = cs.trim(plant := ring(800), hold_x={0: 1.05})
    assert point.x[0] == 1.05
    assert plant.queries < 400
    np.testing.assert_allclose(plant(point.x, point.u), point.x, atol=1e-8)


def test_single_precision_is_trimmed_as_far_as_it_goes():
    plant = cs.Plant(lambda x, u: pendulum(x, u).astype(np.float32), [0, 0], [0], 0.05)
    assert cs.trim(plant, hold_x={0: 0.4}).u == pytest.approx([9.81 * np.sin(0.4)], rel=1e-5)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_falling_mass_is_not_sent_far_and_its_input_is_to_be_freed(dt):
    asked = []

    def f(x, u):
        asked.append(x)
        return bool(dt) * x + (dt or 1) * np.array([x[1], u[0] - 9.81])

    plant = cs.Plant(f, [1, 0], [0], dt)
    with pytest.raises(cs.PlantError, match=r"free it by holding a state \(hold_x=\)"):
        cs.trim(plant)
    assert np.abs(asked).max() < 100
    assert cs.trim(plant, hold_x={0: 1}).u == pytest.approx([9.81])


def test_a_budget_that_runs_out_leaves_the_best_point():
    with pytest.raises(cs.PlantError, match="7 queries ran out") as caught:
        cs.trim(plant := ring(800), max_queries=7)
    assert plant.queries == 7
    moves = [np.abs(plant(x, [0]) - x).max() for x in (caught.value.point.x, plant.x_ss)]
    assert moves[0] < moves[1] / 5


def test_a_tolerance_ends_the_search_sooner():
    loose, tight = ring(800), ring(800)
    assert cs.trim(loose, tolerance=1e-4).residual <= 1e-4
    assert cs.trim(tight).residual < 1e-9
    assert loose.queries < tight.queries


def test_a_design_from_a_guess_brings_its_steady_state_along():
    plant = cs.Plant(pendulum, [2.9, 0.1], [0], 0.05)
    design = cs.stabilize(plant, trim=True)
    assert design.verdict == "verified"
    assert design.queries + design.check_queries == plant.queries
    assert design.x_ss == pytest.approx([np.pi, 0], abs=1e-9)
    assert cs.verify(plant, design).verdict == "verified"
    assert abs(cs.poles(plant, design)[0]) == pytest.approx(design.check.radius, abs=1e-6)
    assert cs.compare(plant, design)["auto"].outcome == "recovers"
    assert design.recovery(plant).radius > 1


def test_a_field_and_a_complex_state():
    def field(x, u):
        assert x.shape == (2, 30, 30)
        return 0.5 * x + 0.6 * x.mean() + u[0]

    design = cs.stabilize(cs.Plant(field, np.zeros((2, 30, 30)), [0], 1))
    assert design.verdict == "verified"
    assert abs(1.1 - design.K.sum()) < 1
    plant = cs.Plant(lambda z, u: 1j + (0.8 + 0.8j) * (z - 1j) + u, np.array([0.9j]), [0], 1)
    design = cs.stabilize(plant, trim=True)
    assert plant.unflatten(design.x_ss) == pytest.approx([1j])
    assert max(abs(np.linalg.eigvals([[0.8, -0.8], [0.8, 0.8]] - np.eye(2, 1) @ design.K))) < 1
