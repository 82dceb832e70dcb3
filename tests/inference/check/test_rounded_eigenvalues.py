"""Slopes that are exact still leave the rounding of the eigenvalues themselves."""

import numpy as np

from ctrlsim.inference.check.robustness import Loop
from ctrlsim.numerics.stability import Region


def test_a_neutral_mode_never_passes_for_stable_by_rounding():
    seemed_stable = 0
    for seed in range(300):
        # The first state is a place on the ground: no force depends on it, and none moves the
        # quantity x[0] + c x[1:]. All entries are whole numbers of 1/64, so that this is exact.
        rng = np.random.default_rng(seed)
        rest, c = rng.integers(-12, 13, (7, 8)) / 64, rng.integers(-8, 9, 7)
        J = np.block([[1, c @ (np.eye(7, 8) - rest)], [np.zeros((7, 1)), rest]])
        loop = Loop(J, np.r_[1e-6, 0.1 * rng.standard_normal(7)][None])
        if abs(loop.eigenvalues).max() < 1:
            seemed_stable += 1
            assert loop.strain(0 * J, Region(1.0))[0] >= 1
    assert seemed_stable > 20
