import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from ctrlsim.numerics.lu import LU, regular


def constrained(shift, n=400):
    """A chain in which each group of four neighbours has a constraint and its multiplier."""
    A = sp.diags_array([1.3, -2.0 - shift, 0.7], offsets=[-1, 0, 1], shape=(n, n))
    J = sp.kron(sp.eye_array(n // 4), [[1.0, -2.0, 0.5, 3.0]])
    return sp.block_array([[A, J.T], [1e6 * J, None]], format="csr")


@pytest.mark.parametrize("shift", [0.5, 0.1 + 2j, -2 + 1e-13])
def test_a_matrix_with_constraints_is_solved_both_ways(shift):
    M = constrained(shift)
    b = np.random.default_rng(0).standard_normal((M.shape[0], 3))
    for transposed, dense in ((False, M.toarray()), (True, M.toarray().T)):
        wanted = np.linalg.solve(dense, b)
        assert_allclose(
            LU(M, shifted=True).solve(b, transposed), wanted, atol=1e-9 * abs(wanted).max()
        )


def test_a_repeated_constraint_is_not_regular():
    M = constrained(0.5)
    again = np.r_[np.arange(M.shape[0]), M.shape[0] - 1]
    assert regular(M) is not None
    assert regular(M[again][:, again]) is None
