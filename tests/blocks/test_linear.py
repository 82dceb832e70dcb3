import control as ct
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from numpy.testing import assert_allclose
from support.wiring import TIGHT, at, response, series, wire

import ctrlsim as cs
from ctrlsim import blocks as b

T = np.linspace(0, 4, 41)


def gain_at(block, s):
    A, B, C, D, _ = block.matrices()
    return (C @ np.linalg.solve(s * np.eye(len(A)) - A, B)).item() + (0 if D is None else D.item())


@pytest.mark.parametrize(
    ("block", "num", "den"),
    [
        (b.TransferFunction([0, 2, 1], [0, 3, 1, 4]), [2, 1], [3, 1, 4]),
        (b.TransferFunction([1, 2, 3], [2, 1, 1]), [1, 2, 3], [2, 1, 1]),
        (b.TransferFunction(1, [1, 0, 0]), [1], [1, 0, 0]),
        (b.ZeroPoleGain([-1], [-2, -1 + 1j, -1 - 1j], 3), [3, 3], [1, 4, 6, 4]),
        (b.ZeroPoleGain([1j, -1j], [0, -2]), [1, 0, 1], [1, 2, 0]),
        (b.Derivative(0.2), [1, 0], [0.2, 1]),
        (b.LeadLag(2, 0.5, 3), [6, 3], [0.5, 1]),
        (b.LowPass(3), [3], [1, 3]),
        (b.LowPass(3, 5), *scipy.signal.butter(5, 3, analog=True)),
        (b.Notch(4, 0.3, 0.1), [1, 0.24, 16], [1, 2.4, 16]),
        (b.StateSpace([[0, 1], [-2, -3]], [0, 1], [1, 0], 2), [2, 6, 5], [1, 3, 2]),
        (b.StateSpace(-1, 1, E=2), [1], [2, 1]),
        (b.PID(2, 3, 0.5, 0.1), [0.7, 2.3, 3], [0.1, 1, 0]),
        (b.PID(0, 3), [3], [1, 0]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_step_response_agrees_with_python_control(block, num, den):
    expected = ct.step_response(ct.tf(num, den), T).outputs
    assert_allclose(response(T, b.Step(), block, **TIGHT), expected, atol=1e-7)


@pytest.mark.parametrize(
    "block", [b.TransferFunction(3, 2), b.ZeroPoleGain([], [], 1.5), b.PID(1.5)]
)
def test_a_system_of_order_zero_is_a_gain(block):
    assert_allclose(response(T, b.Clock(), block), 1.5 * T)


@pytest.mark.parametrize(
    ("block", "num", "den"),
    [
        (b.TransferFunction([1, 0.5], [1, -0.5, 0.1], dt=0.1), [0, 1, 0.5], [1, -0.5, 0.1]),
        (b.ZeroPoleGain([0.2], [1], 2, dt=0.1), [2, -0.4], [1, -1]),
        (b.StateSpace(0.5, 1, 2, 3, dt=0.1), [3, 0.5], [1, -0.5]),
        (b.UnitDelay(0.1), [0, 1], [1]),
        (b.MovingAverage(0.1, 1), [1], [1]),
        (b.MovingAverage(0.1, 2), [0.5] * 2, [1]),
        (b.MovingAverage(0.1, 7), [1 / 7] * 7, [1]),
        (b.DifferenceEquation(lambda t, x, u: 0.5 * x + u, 0, dt=0.1), [0, 1], [1, -0.5]),
        (b.PID(2, 3, dt=0.1), [2, -1.7], [1, -1]),
        (b.PID(2, 0, 0.5, dt=0.1), [7, -5], [1]),
        (b.PID(0, 0, 0.6, 0.2, dt=0.1), [0.6, -0.6], [0.3, -0.2]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_sampled_block_agrees_with_its_recurrence(block, num, den):
    expected = scipy.signal.lfilter(num, den, np.sin(3 * T + 1))
    assert_allclose(response(T + 0.05, b.Sine(1, 3, 1), block), expected, atol=1e-12)


def test_a_high_order_filter_keeps_its_accuracy():
    zeros, poles, gain = scipy.signal.ellip(16, 0.5, 80, 0.05, output="zpk")
    block = b.ZeroPoleGain(zeros, poles, gain, dt=1)
    expected = scipy.signal.sosfilt(scipy.signal.zpk2sos(zeros, poles, gain), np.ones(400))
    assert_allclose(response(np.arange(400), b.Step(), block), expected, atol=1e-8)
    assert_allclose(abs(gain_at(b.LowPass(1e5, 20), 1.1e5j)), (1 + 1.1**40) ** -0.5)


@pytest.mark.parametrize("omega", [1e-5, 1e6])
def test_the_unit_of_time_does_not_cost_accuracy(omega):
    block = b.TransferFunction(omega**3, np.poly([-omega] * 3))
    found = response(T / omega, b.Step(), b.Function(np.tanh), block) / np.tanh(1)
    assert_allclose(found, 1 - np.exp(-T) * (1 + T + T**2 / 2), atol=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda **options: b.TransferFunction([1, 2], [1, 3, 4], **options),
        lambda **options: b.Notch(2, **options),
        lambda **options: b.MovingAverage(0.1, 4, **options),
        lambda **options: b.PID(1, 2, 3, 0.5, **options),
    ],
)
@pytest.mark.parametrize("options", [{}, {"width": 40}])
def test_a_filter_acts_on_each_channel_of_a_wide_signal(make, options):
    sizes = np.arange(40.0)
    one = response(T, b.Step(), make(), **TIGHT)
    found = response(T, b.Step(after=sizes), make(**options), **TIGHT)
    assert_allclose(found, np.outer(sizes, one), atol=1e-6)


@pytest.mark.parametrize(
    ("block", "gain"),
    [
        (b.LowPass(2, 3, initial=[5, 7]), 1),
        (b.Derivative(0.01, initial=[5, 7]), 0),
        (b.LeadLag(3, 1, 2, initial=[5, 7]), 2),
        (b.MovingAverage(0.1, 5, initial=[5, 7]), 1),
        (b.TransferFunction([1], [1, -0.5], dt=0.1, initial=[5, 7]), 2),
        (b.PID(2, 0, 1, 0.1, initial=[5, 7]), 2),
    ],
)
def test_a_filter_can_start_at_rest(block, gain):
    found = response(T, b.Constant([5, 7]), block)
    assert_allclose(found, np.outer([5, 7], np.full(T.size, gain)), atol=1e-9)


def test_a_descriptor_system_keeps_its_constraint():
    E = scipy.sparse.diags_array([1.0, 0.0])
    block = b.StateSpace([[0, -1], [2, -1]], [0, 1], E=E, x0=[1, 0])
    x = -0.5 + 1.5 * np.exp(-2 * T)
    assert_allclose(response(T, b.Step(), block), [x, 2 * x + 1], atol=1e-5)


def test_an_ode_takes_named_inputs_and_an_output_function():
    ode = b.ODE(
        lambda t, x, a, k: [x[1], a - k * x[0]], [0, 0], lambda t, x: x[0], inputs=["a", "k"]
    )
    diagram = wire("a > out.a", "k > out.k", a=b.Constant(4), k=b.Constant(4), out=ode)
    assert_allclose(at(diagram, T, **TIGHT), 1 - np.cos(2 * T), atol=1e-7)


def test_an_ode_may_have_no_input_or_a_direct_output():
    assert_allclose(response(T, b.ODE(lambda t, x: t, 1, inputs=0)), 1 + T**2 / 2, rtol=1e-5)
    ode = b.ODE(lambda t, x, u: u, 0, lambda t, x, u: x + u)
    assert_allclose(response(T, b.Step(), ode), T + 1)


def test_an_ode_with_a_singular_mass_is_solved_as_a_dae():
    ode = b.ODE(
        lambda t, x: [-x[1], x[1] - x[0] ** 2],
        [1, 1],
        inputs=0,
        mass=np.diag([1, 0]),
        f_jacobian=lambda t, x: (np.array([[0, -1], [-2 * x[0], 1]]), np.zeros((2, 0))),
    )
    assert_allclose(response(T, ode), [1 / (1 + T), 1 / (1 + T) ** 2], atol=1e-5)


def test_a_loop_around_a_strictly_proper_ode_calls_its_output_without_inputs():
    ode = b.ODE(lambda t, x, u: u, 1, lambda t, x: 2 * x)
    diagram = wire("out > k > out", out=ode, k=b.Gain(-1))
    assert_allclose(at(diagram, T), 2 * np.exp(-2 * T), atol=1e-5)


def test_changing_a_coefficient_builds_the_filter_again():
    diagram = series(b.Step(), b.TransferFunction([1], [1, 1]))
    diagram.set("out", den=[1, 2])
    assert_allclose(cs.simulate(diagram, 1)["out"][-1], (1 - np.exp(-2)) / 2, rtol=1e-5)


@pytest.mark.parametrize("pole", [0.05, 1e-6])
def test_a_sampled_lag_may_have_a_long_dead_time(pole):
    k = np.arange(305)
    lag = b.TransferFunction([1 - pole], [1, -pole] + [0] * 300, dt=1)
    assert_allclose(response(k, b.Step(), lag), 1 - pole ** np.maximum(k - 300, 0), atol=1e-14)


def test_a_sampled_system_with_a_singular_mass_matrix_is_refused_by_name():
    system = b.StateSpace(np.eye(2), np.ones((2, 1)), E=np.diag([1.0, 0.0]), dt=1)
    with pytest.raises(cs.WiringError, match="out is sampled and its E is singular"):
        cs.simulate(series(b.Step(), system), 1)
