import numpy as np
import pytest

from ctrlsim.numerics.newton import newton


def solve(f, slope, x):
    def linearise(x):
        return lambda r: r / slope(x)

    return newton(f, linearise, np.array([x]), lambda x, r, step: abs(step[0]) < 1e-13)


def test_damping_finds_the_root_that_full_steps_leap_over():
    root = solve(np.arctan, lambda x: 1 / (1 + x**2), 10.0)
    assert root.converged
    assert root.x[0] == pytest.approx(0, abs=1e-12)


def test_a_step_out_of_the_domain_is_shortened():
    assert solve(np.log, np.reciprocal, 20.0).x[0] == pytest.approx(1)


def test_an_equation_without_a_root_does_not_converge():
    assert not solve(lambda x: x**2 + 1, lambda x: 2 * x, 0.7).converged
