import control as ct
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.linalg import expm
from support.wiring import TIGHT, at, wire

import ctrlsim as cs
from ctrlsim import blocks as b

A, B, C, D = np.array([[0.5, 1], [-0.4, -0.2]]), np.array([[0], [1.0]]), np.array([[1.0, 0]]), 0.3
K = np.arange(12)


def estimation_error(estimator, times, dt=0):
    diagram = wire(
        "u > plant > sensor.u1 > estimator.measurement > out.u2",
        "u > estimator.u",
        "u > sensor.u2",
        "plant > out.u1",
        u=b.Sine(),
        plant=b.StateSpace(A, B, x0=[1, -1], dt=dt),
        sensor=b.Function(lambda x, u: x[0] + D * u, 2),
        estimator=estimator,
        out=b.Sum("+-"),
    )
    return at(diagram, times, **TIGHT)


@pytest.mark.parametrize("form", [ct.ss, b.StateSpace])
def test_an_observers_error_decays_with_its_poles_whatever_the_input(form):
    L = ct.place(A.T, C.T, [-2, -3]).T
    expected = [expm((A - L @ C) * t) @ [1, -1] for t in K / 4]
    assert_allclose(estimation_error(b.Observer(form(A, B, C, D), L), K / 4).T, expected, atol=1e-7)


def test_a_deadbeat_observer_is_exact_after_two_ticks():
    L = np.reshape(ct.acker(A.T, C.T, [0, 0]), (2, 1))
    error = estimation_error(b.Observer(ct.ss(A, B, C, D, 1), L), K, dt=1)
    assert abs(error[:, 1]).max() > 0.1
    assert_allclose(error[:, 2:], 0, atol=1e-12)


def test_an_observer_keeps_a_sparse_mass_matrix():
    model = b.StateSpace(2 * A, 2 * B, C, D, E=2 * scipy.sparse.eye_array(2))
    L = ct.place(A.T, C.T, [-2, -3]).T
    expected = expm(A - L @ C) @ [1, -1]
    assert_allclose(estimation_error(b.Observer(model, 2 * L), 1)[:, 0], expected, atol=1e-6)


def test_the_stationary_gains_agree_with_python_control():
    continuous = b.KalmanFilter(ct.ss(A, B, C, D), 2, 0.1, G=B)
    L = ct.lqe(A, B, C, 2, 0.1)[0]
    assert_allclose(continuous.L, L)
    assert_allclose(estimation_error(continuous, 1)[:, 0], expm(A - L @ C) @ [1, -1], atol=1e-7)
    sampled = b.KalmanFilter(ct.ss(A, B, C, D, 1), 2, 0.1, G=B)
    L = ct.dlqe(A, B, C, 2, 0.1)[0]
    assert_allclose(A @ sampled.L, L)
    expected = (np.eye(2) - np.linalg.solve(A, L) @ C) @ np.linalg.matrix_power(A - L @ C, 3)
    assert_allclose(estimation_error(sampled, 3, dt=1)[:, 0], expected @ [1, -1], atol=1e-12)


def filtered(model, source, times):
    kalman = b.KalmanFilter(model, 0, 2, P0=1)
    diagram = wire("u > out.u", "m > out.measurement", u=b.Constant(0), m=source, out=kalman)
    return at(diagram, times, **TIGHT)


def test_a_time_varying_filter_of_a_constant_is_its_running_mean():
    # The prior counts as R / P0 = 2 measurements of 0.
    found = filtered(b.StateSpace(1, 0, dt=1), b.Sine(), K)
    assert_allclose(found, np.cumsum(np.sin(K)) / (K + 3), atol=1e-12)
    assert_allclose(filtered(b.StateSpace(0, 0), b.Sine(), K), (1 - np.cos(K)) / (K + 2), atol=1e-7)


def test_an_unseen_unstable_mode_is_refused():
    with pytest.raises(cs.InputError, match="does not see a mode"):
        b.KalmanFilter(b.StateSpace(np.diag([1, -1]), [1, 1], [0, 1]), 1, 1)
