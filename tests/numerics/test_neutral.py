import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

from ctrlsim.numerics.neutral import neutral_modes, solve_riccati_beside

TANKS = [[1.2, 0.1, 0], [0, 0.9, 0.1], [0, 0.1, 0.9]], [[1], [0.1], [-0.1]]
WHEEL = [[1, 0.02, 0], [0, 1, 0], [0, 0, 1]], [[0], [0.02], [-0.2]]
CHAIN = [[1, 1, 0], [0, 0, 1], [0, 0, 0]], [[1], [0], [0]]
SWING = [[1, 1, 0], [0, 0, 2], [0, -2, 0]], [[1], [0], [0]]
CASES = [(TANKS, True, 1), (WHEEL, True, 1), (CHAIN, False, 2), (SWING, False, 2)]


@pytest.mark.parametrize(("system", "discrete", "count"), CASES)
@pytest.mark.parametrize("seed", range(3))
def test_the_gain_is_the_limit_of_discounted_lqr(system, discrete, count, seed):
    T = la.qr(np.random.default_rng(seed).standard_normal((3, 3)))[0] if seed else np.eye(3)
    A, B, Q, R = T @ system[0] @ T.T, T @ system[1], np.diag([1.0, 2, 3]), np.eye(1)
    neutral = neutral_modes(A, B, discrete=discrete)
    assert neutral.values.size == count
    K = solve_riccati_beside(neutral, A, B, Q, R, discrete=discrete).K
    if discrete:
        P = la.solve_discrete_are((1 - 1e-6) * A, (1 - 1e-6) * B, Q, R)
        expected = la.solve(R + B.T @ P @ B, B.T @ P @ A)
    else:
        expected = B.T @ la.solve_continuous_are(A - 2e-3 * np.eye(3), B, Q, R, balanced=False)
    assert_allclose(K, expected, atol=1e-2 * abs(K).max())  # the discount's own effect


@pytest.mark.parametrize(
    ("A", "B"),
    [
        ([[1e-3, 1e-3, 0], [0, -0.1, 0.1], [0, 0, -1e4]], [[0], [0], [1e4]]),
        ([[0, 1e-6], [0, -1e4]], [[0], [1]]),
        ([[1e-6, 0], [0, -1e4]], [[0], [1]]),
        ([[0, 1], [0, 0]], [[0], [1e-12]]),
    ],
)
def test_a_slow_or_weakly_reached_mode_is_not_neutral(A, B):
    assert not neutral_modes(np.array(A, float), np.array(B, float), discrete=False).values.size


def test_a_system_that_does_nothing_is_all_neutral():
    A, B = np.zeros((2, 2)), np.zeros((2, 1))
    neutral = neutral_modes(A, B, discrete=False)
    assert neutral.values.size == 2
    assert not solve_riccati_beside(neutral, A, B, np.eye(2), np.eye(1), discrete=False).K.any()
