"""Initial conditions that do not depend on a realisation, and improper systems."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.wiring import response

import ctrlsim as cs
from ctrlsim import blocks as b

T = np.linspace(0, 1, 5)


@pytest.mark.parametrize("num", [[1], [5, 1], [1, 1], [2, 0, 1], [0]], ids=str)
@pytest.mark.parametrize("scale", [1, -40])
def test_initial_conditions_give_the_same_free_response_for_any_numerator(num, scale):
    block = b.TransferFunction(num, scale * np.array([1, 3, 2]), y0=[1, 0])
    found = response(T, b.Constant(0), block)
    assert_allclose(found, 2 * np.exp(-T) - np.exp(-2 * T), atol=1e-6)
    assert_allclose(found[-1], 0.600424, atol=1e-6)


def test_higher_derivatives_and_the_forced_response_add_up():
    block = b.TransferFunction([6], [1, 0, 0, 0], y0=[1, 2, 6])
    assert_allclose(response(T, b.Step(), block), 1 + 2 * T + 3 * T**2 + T**3, rtol=1e-6)


def test_a_sampled_transfer_function_starts_from_its_first_outputs():
    block = b.TransferFunction([1], [1, -1, -1], y0=[2, 1], dt=1)
    assert_allclose(response(np.arange(6), b.Constant(0), block), [2, 1, 3, 4, 7, 11])


def test_a_bare_state_vector_is_refused():
    with pytest.raises(TypeError, match="x0"):
        b.TransferFunction([1], [1, 3, 2], x0=[1, 0])
    with pytest.raises(cs.InputError, match="order is 2"):
        b.TransferFunction([1], [1, 3, 2], y0=[1, 0, 0])


@pytest.mark.parametrize(
    "make",
    [
        lambda: b.TransferFunction([1, 2], [1]),
        lambda: b.TransferFunction([1, 2], [0, 0, 1]),
        lambda: b.ZeroPoleGain([-2], []),
        lambda: b.PID(2, 0, 1, 0),
        lambda: cs.Diagram().add("lead", ct.tf([1, 2], [1])),
    ],
)
def test_an_improper_system_is_refused_with_the_advice_to_filter_it(make):
    with pytest.raises(cs.InputError, match=r"improper.*filter"):
        make()


def test_a_sampled_system_that_needs_the_future_is_refused():
    with pytest.raises(cs.InputError, match="future inputs"):
        b.TransferFunction([1, 2], [1], dt=0.1)
