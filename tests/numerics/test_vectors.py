import numpy as np
from numpy.testing import assert_allclose

from ctrlsim.numerics.vectors import orthogonalise


def test_a_vector_almost_in_the_span_leaves_an_orthogonal_rest():
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.1, 10, 50)
    basis = np.linalg.qr(rng.normal(size=(50, 20)))[0].T / np.sqrt(weights)
    vector = rng.normal(size=20) @ basis + 1e-12 * rng.normal(size=50)
    rest, coefficients = orthogonalise(vector, basis, weights)
    assert np.abs(basis @ (weights * rest)).max() < 1e-14 * np.linalg.norm(rest)
    assert_allclose(coefficients @ basis + rest, vector, atol=1e-14)
