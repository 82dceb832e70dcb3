import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.wiring import response

import ctrlsim as cs
from ctrlsim import blocks as b


@pytest.mark.parametrize("slope", [0, 0.1])
def test_a_jump_that_no_block_announces_is_rate_limited(slope):
    jump = b.Function(lambda t: slope * t + (2.0 if t > 1 else 0.0))
    found = response([1, 1.5, 2, 4], b.Clock(), jump, b.RateLimit(1))
    # The slope's difference formula looks 2e-6 ahead, and may meet the jump that much early.
    assert_allclose(found, [slope, slope + 0.5, slope + 1, 4 * slope + 2], atol=2e-6)


def test_the_slope_of_an_algebraic_state_is_known():
    # x' = 1, 0 = x² / 2 − z; so z' = t, which meets the limit at t = 1.
    plant = cs.DescriptorPlant(
        [[0, 0], [0, -1]], [[1], [0]], E=np.diag([1.0, 0]), C=[[0, 1]],
        g=lambda x: [0, x[0] ** 2 / 2], g_jacobian=lambda x: np.array([[0, 0], [x[0], 0]]),
    )  # fmt: skip
    d = cs.Diagram()
    d.connect(d.add("u", b.Constant(1)), d.add("plant", b.PlantBlock(plant)))
    d.connect("plant.y", d.add("out", b.RateLimit(1)))
    assert_allclose(cs.simulate(d, 3, t_eval=[0.5, 3])["out"], [0.125, 2.5], atol=1e-5)
