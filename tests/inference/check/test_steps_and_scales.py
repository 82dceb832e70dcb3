"""Plants whose short steps tell less than the whole truth."""

import numpy as np
import pytest
import scipy.linalg

import ctrlsim as cs


def radius(A, B, K):
    return abs(np.linalg.eigvals(np.atleast_2d(A) - np.atleast_2d(B) @ K)).max()


def pendulum(x, u):
    return np.array([x[1], -9.81 * np.sin(x[0]) - 0.1 * x[1] + u[0]])


UPRIGHT = np.array([[1, 0.05], [0.4905, 0.995]]), np.array([[0], [0.05]])


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-8])
def test_an_inner_solver_that_sleeps_through_short_steps(tolerance):
    def f(x, u):
        z = 1.0
        while abs(z**3 + z - 2 * x[0]) > tolerance:
            z -= (z**3 + z - 2 * x[0]) / (3 * z * z + 1)
        return x + 0.1 * (1 - x + 4 * (z - 1) + u)

    plant = cs.Plant(f, [1.0], [0.0])
    assert cs.verify(plant, 0).verdict != "verified"
    design = cs.stabilize(plant)
    assert design.verdict == "verified"
    assert radius(1.1, 0.1, design.K) < 1


@pytest.mark.parametrize(("a", "k", "verdict"), [(0.9, -1, "refuted"), (1.1, 0.5, "verified")])
def test_feedback_that_is_lost_beside_a_large_steady_input(a, k, verdict):
    single = cs.Plant(lambda x, u: a * x + (float(np.float32(u[0])) - 1000), [0], [1000])
    double = cs.Plant(lambda x, u: 1e-6 + a * (x - 1e-6) + (u - 1e5), [1e-6], [1e5])
    assert cs.verify(single, k).verdict == cs.verify(double, k).verdict == verdict


def test_single_precision_inside_a_double_precision_plant():
    def f(x, u):
        return x + 0.05 * pendulum(x.astype(np.float32), u.astype(np.float32)).astype(float)

    design = cs.stabilize(cs.Plant(f, [np.pi, 0], [0], 0.05))
    assert design.verdict == "verified"
    assert radius(*UPRIGHT, design.K) < 1


def test_an_actuator_limit_is_not_taken_for_a_second_slope():
    plant = cs.Plant(lambda x, u: 300 + 1.1 * (x - 300) + np.clip(u, -0.05, 0.05), [300], [0])
    assert cs.verify(plant, 0.5).verdict == "verified"


@pytest.mark.parametrize("others", [1, 30])
def test_a_trace_concentration_beside_large_states(others):
    c = 1e-9

    def f(x, u):
        ratio = x[0] / c
        return x + 0.05 * np.r_[c * (ratio * np.log(ratio) + u), 1e5 - x[1:] + u]

    plant = cs.Plant(f, np.r_[c, np.full(others, 1e5)], [0], 0.05)
    assert cs.verify(plant, 0).verdict == "refuted"
    design = cs.stabilize(plant)
    A, B = np.diag(np.r_[1.05, np.full(others, 0.95)]), 0.05 * np.r_[c, np.ones(others)][:, None]
    assert design.verdict == "verified"
    assert radius(A, B, design.K) < 1


def test_what_a_root_finder_leaves_is_still_a_steady_state():
    plant = cs.Plant(lambda x, u: x + 0.05 * pendulum(x, u), [3.1415927, 1e-8], [0], 0.05)
    assert radius(*UPRIGHT, cs.stabilize(plant).K) < 1
    assert cs.stabilize(cs.Plant(pendulum, [1e-8, 1e-8], [0], 0)).verdict == "verified"


def test_a_very_short_sampling_time_hides_no_drift():
    with pytest.raises(cs.PlantError, match="not a steady state"):
        cs.stabilize(cs.Plant(lambda x, u: x + 1e-7 * (5 - x + u), [1], [0], 1e-7))


def test_a_continuous_integrator_with_a_weight_of_zero_is_checked():
    plant = cs.Plant(lambda x, u: [u[0] - x[0], x[0]], [0, 0], [0], 0, weights=[1, 0])
    assert cs.verify(plant, 0).verdict == "inconclusive"


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("rest", [0.0, 1.0])
def test_integrators_are_given_feedback(order, rest):
    step = scipy.linalg.expm(0.01 * np.eye(order + 1, k=1))
    A, B, x_ss = step[:-1, :-1], step[:-1, -1:], np.full(order, rest)
    design = cs.stabilize(cs.Plant(lambda x, u: x_ss + A @ (x - x_ss) + B @ u, x_ss, [0], 0.01))
    assert design.verdict == "verified"
    assert radius(A, B, design.K) < 1


def test_an_input_that_is_lost_in_rounding_is_not_called_hopeless():
    def f(x, u):
        return (300 + 1.01 * (x - 300) + 1e-6 * u).astype(np.float32)

    design = cs.stabilize(cs.Plant(f, [300], [0]))
    assert "No input had an effect that could be seen" in design.reason
    assert "No gain can help" not in design.reason


def test_curvature_does_not_tilt_a_driven_verdict():
    plant = cs.Plant(lambda x, u: 1 + (1 + 1e-5) * (x - 1) + 100 * (x - 1) ** 2 + u, [1], [0])
    assert "verified" not in {cs.verify(plant, 0, driven=True, seed=s).verdict for s in range(40)}


def test_the_adjoint_gives_way_to_queries_for_a_repeated_eigenvalue():
    plant = cs.Plant(lambda x, u: 2 * x + u, [0, 0], [0, 0], adjoint=lambda w: (2 * w, w))
    design = cs.stabilize(plant, adjoint=True)
    assert design.verdict == "verified"
    assert radius(2 * np.eye(2), np.eye(2), design.K) < 1
