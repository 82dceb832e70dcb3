import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctrlsim.inference.data.informativity import find_gain
from ctrlsim.numerics.stability import is_stable

ROUTES = ["riccati", "lmi"]


def random_data(seed, n, p, samples):
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((n, n)) / np.sqrt(n), rng.standard_normal((n, p))
    X, U = rng.standard_normal((n, samples)), rng.standard_normal((p, samples))
    return A, B, X, U, A @ X + B @ U


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("route", ROUTES)
def test_data_that_identify_the_plant_give_its_lqr_gain(route, dt):
    A, B, X, U, Y = random_data(0, 4, 2, 9)
    expected = (control.dlqr if dt else control.lqr)(A, B, np.eye(4), np.eye(2))[0]
    finding = find_gain(X, U, Y, dt, route=route, cost=np.vstack([X, U]))
    # SCS is a first-order solver, and stops at about four digits.
    assert np.allclose(finding.K, expected, atol=1e-8 if route == "riccati" else 2e-3)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(-1, 2), st.sampled_from([0, 1]))
def test_the_routes_agree_and_their_gains_stabilise(seed, n, spare, dt):
    A, B, X, U, Y = random_data(seed, n, 2, max(n + spare, 1))
    findings = [find_gain(X, U, Y, dt, route=route) for route in ROUTES]
    assert findings[0].informative is findings[1].informative is not None
    for finding in findings:
        assert finding.K is None or is_stable(np.linalg.eigvals(A - B @ finding.K), dt)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("input_column", [[0, 0], [1, 0]])
def test_an_unstable_continuous_mode_out_of_reach_is_not_informative(route, input_column):
    X, U = np.array([[1.0, 0, 0], [0, 1, 0]]), np.array([[0.0, 0, 1]])
    Y = np.diag([1, 2]) @ X + np.c_[input_column] @ U
    finding = find_gain(X, U, Y, 0, route=route)
    assert finding.informative is False
    assert finding.poles[0] == pytest.approx(2)


@pytest.mark.parametrize("dt", [0, 1])
def test_the_lmi_is_not_fooled_by_an_unsymmetric_certificate(dt):
    # Some unsymmetric X Θ with a positive symmetric part would "prove" this spiral stable.
    A, B = np.array([[1.0, 5], [-5, 1]]), np.array([[0.0], [1]])
    X, U = np.array([[1.0, 0, 0], [0, 1, 0]]), np.array([[0.0, 0, 1]])
    K = find_gain(X, U, A @ X + B @ U, dt, route="lmi").K
    assert is_stable(np.linalg.eigvals(A - B @ K), dt)
    assert find_gain(X, 0 * U, A @ X, dt, route="lmi").informative is False


@pytest.mark.parametrize("iterations", [1, 5, 10, 25])
def test_a_solver_that_is_cut_short_never_says_not_informative(iterations):
    A, B = np.array([[1.1, 1], [0, 1.2]]), np.array([[0.0], [1]])
    U, X = np.array([[1.0, -1, 2, 0, -2, 1]]), np.array([[1.0], [0]])
    for u in U.T:
        X = np.column_stack([X, A @ X[:, -1] + B @ u])
    finding = find_gain(X[:, :-1], U, X[:, 1:], 1, route="lmi", max_iterations=iterations)
    assert finding.informative is not False
    assert (finding.K is None) == (finding.informative is None)
    assert finding.K is None or is_stable(np.linalg.eigvals(A - B @ finding.K), 1)


@pytest.mark.parametrize(("pole", "dt"), [(1, 1), (-1, 1), (0, 0)])
def test_a_mode_on_the_edge_is_not_stable(pole, dt):
    X = np.array([[0.3, 0.7]])
    assert find_gain(X, np.zeros((1, 2)), pole * X, dt).informative is False
