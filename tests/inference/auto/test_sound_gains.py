"""The default gain is one that could be deployed. The yardstick is LQR on the true matrices."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
from support.random_plants import Case, random_case, soundness

import ctrlsim as cs
from ctrlsim import library


def case(A, B):
    A, B = np.array(A, float), np.array(B, float)
    plant = cs.Plant(lambda x, u: A @ x + B @ u, 0 * A[0], 0 * B[0], dt=0)
    return Case("given", plant, A, B, np.ones(len(A)), True)


def rod(n):
    place = np.linspace(0, 1, n)
    A = n**2 / 50 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) + np.eye(n)
    return case(A, np.exp(-8 * (place[:, None] - np.linspace(0.3, 0.7, 6)) ** 2))


def column():
    """Lags that end in a slow integrator, as a distillation column's level does."""
    A = np.diag(-np.geomspace(3, 0.1, 30)) + np.eye(30, k=-1) * np.geomspace(3, 0.1, 30)
    A[-1, -1] = 0
    return case(A, np.eye(30)[:, [0, 25]])


@pytest.mark.parametrize(
    "build",
    [
        lambda: case([[0.3, 1], [0, -1]], [[0, 0.01], [1, 1]]),
        lambda: rod(30),
        lambda: rod(120),
        column,
    ],
)
def test_the_gain_bears_actuator_errors_and_leaves_no_pole_barely_inside(build):
    given = build()
    design = cs.stabilize(given.plant)
    assert design.verdict == "verified"
    assert soundness(given, design) == [
        "exact",
        "within a Jacobian and 30",
        "LQR is sound",
        "ours too",
    ]


def test_similar_actuators_do_not_fight():
    given = case([[0.3, 1], [0, -1]], [[0, 0.01], [1, 1]])
    best = ct.lqr(given.A, given.B, np.eye(2), np.eye(2))[0]
    assert np.linalg.norm(cs.stabilize(given.plant).K, 2) < 3 * np.linalg.norm(best, 2)


@pytest.mark.parametrize("modes", [10, 60])
def test_a_stable_flexible_beam_gets_no_gain(modes):
    omegas = np.arange(1, modes + 1) ** 2.0
    A = scipy.linalg.block_diag(*([[0, 1], [-(w**2), -0.01 * w]] for w in omegas))
    design = cs.stabilize(case(A, np.tile([[0], [1]], (modes, 1))).plant)
    assert design.verdict == "verified"
    assert not design.K.any()
    assert design.queries + design.check_queries <= 2 * modes + 1 + 30


@pytest.mark.parametrize("kind", ["plain", "oscillatory", "non-normal"])
@pytest.mark.parametrize("states", [4, 50, 150])
def test_an_exact_plant_costs_little_more_than_its_jacobian(kind, states):
    given = random_case(states, kind, states)
    design = cs.stabilize(given.plant)
    assert design.verdict == "verified"
    assert given.plant.queries <= sum(given.B.shape) + 30


def test_limits_bound_the_queries_and_shift_the_work_to_the_larger_actuator():
    seen = []

    def f(x, u):
        seen.append(u.copy())
        return 1.2 * x + u.sum() - 1

    limits = [0.499, -100], [0.501, 100]
    design = cs.stabilize(cs.Plant(f, [0], [0.5, 0.5], dt=0.1), input_limits=limits)
    assert design.verdict == "verified"
    assert (np.min(seen, axis=0) >= limits[0]).all()
    assert (np.max(seen, axis=0) <= limits[1]).all()
    assert abs(design.K[0, 0]) < 1e-2 * abs(design.K[1, 0])


def test_limits_that_exclude_the_steady_input_are_refused():
    with pytest.raises(cs.InputError, match="input_limits"):
        cs.stabilize(cs.Plant(lambda x, u: 2 * x + u, [0], [0], dt=1), input_limits=(1, 2))


def test_the_reported_margin_is_the_true_one_and_a_thin_one_is_warned_of():
    # x⁺ = (a − g k) x is stable for g between (a − 1) / k and (a + 1) / k.
    for a, thin in ((1.5, False), (12, True)):
        design = cs.stabilize(cs.Plant(lambda x, u, a=a: a * x + u, [0], [0], dt=1))
        np.testing.assert_allclose(design.margins[0], np.r_[a - 1, a + 1] / design.K[0], rtol=1e-2)
        assert ("margin is thin" in str(design)) == thin


@pytest.mark.slow
def test_the_coarse_wake_costs_less_than_half_a_jacobian(data_file):
    data_file(library.files.COARSE_WAKE.name)
    model = library.cylinder_wake(coarse=True)
    plant = cs.Plant(model, model.x_ss, model.u_ss, model.dt, model.weights)
    design = cs.stabilize(plant)
    assert design.verdict == "verified"
    assert plant.queries <= 1500
    assert max(abs(cs.poles(model, design, 1))) < 1
