import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

from ctrlsim.numerics.riccati import RiccatiError, _by_doubling, solve_riccati


def test_the_double_integrator_has_its_textbook_gain():
    A, B = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]])
    assert_allclose(solve_riccati(A, B, np.eye(2), np.eye(1), discrete=False).K, [[1, 3**0.5]])


@pytest.mark.parametrize("discrete", [False, True])
def test_doubling_agrees_with_the_schur_method(discrete):
    rng = np.random.default_rng(0)
    A, B, N = rng.normal(size=(8, 8)) / 2, rng.normal(size=(8, 2)), rng.normal(size=(8, 2)) / 10
    schur = la.solve_discrete_are if discrete else la.solve_continuous_are
    wanted = schur(A, B, np.eye(8), np.eye(2), s=N)
    assert_allclose(_by_doubling(A, B, np.eye(8), np.eye(2), N, discrete), wanted, rtol=1e-7)


@pytest.mark.parametrize("discrete", [False, True])
def test_an_unstable_mode_out_of_reach_has_no_solution(discrete):
    with pytest.raises(RiccatiError):
        solve_riccati(np.diag([2.0, 3]), np.eye(2, 1), np.eye(2), np.eye(1), discrete=discrete)
