import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import chirp, sawtooth
from support.wiring import response

from ctrlsim import blocks as b

T = np.array([0, 0.4, 1, 1.3, 2, 2.5])
TICKS = np.arange(301) / 10


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (b.Constant(2), [2] * 6),
        (b.Constant([1, 2]), [[1] * 6, [2] * 6]),
        (b.Clock(), T),
        (b.Step(), [1] * 6),
        (b.Step(1, -1, 3), [-1, -1, 3, 3, 3, 3]),
        (b.Step(2.5, after=[1, 2]), [[0] * 5 + [1], [0] * 5 + [2]]),
        (b.Ramp(2, 1, 5), [5, 5, 5, 5.6, 7, 8]),
        (b.Pulse(1, 1, 4), [0, 0, 4, 4, 0, 0]),
        (b.Pulse(0.4, 0.2, period=0.8), [0, 1, 0, 1, 1, 0]),
        (b.Square(2, 1), [2, 2, 2, 2, 2, -2]),
        (b.Square(1, 2, duty=0.25, delay=1, bias=1), [0, 0, 2, 2, 0, 0]),
        (b.Sine(2, 3, 1, bias=4), 4 + 2 * np.sin(3 * T + 1)),
        (b.Sine(omega=[1, 2]), np.sin([T, 2 * T])),
        (b.Samples([0.5, 1, 1, 2], [1, 2, 4, 0]), [1, 1, 4, 2.8, 0, 0]),
        (b.Samples([0, 2], [[0, 2], [1, 1]]), [np.minimum(T, 2), [1] * 6]),
        (b.Samples([0.5, 1, 2], [1, 2, 4], interpolation="hold"), [1, 1, 2, 2, 4, 4]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_source_follows_its_equation(source, expected):
    assert_allclose(response(T, source), expected, atol=1e-12)


@pytest.mark.parametrize("sweep", ["linear", "logarithmic"])
def test_a_chirp_agrees_with_scipy_and_then_keeps_its_frequency(sweep):
    source = b.Chirp(1, 20, 2.5, sweep=sweep)
    expected = chirp(T, 1 / (2 * np.pi), 2.5, 20 / (2 * np.pi), sweep, phi=-90)
    assert_allclose(response(T, source), expected, atol=1e-12)
    assert_allclose(response(2.5 + 3 * 2 * np.pi / 20, source), expected[-1], atol=1e-12)


def test_the_edges_of_a_wave_fall_exactly_on_a_samplers_ticks():
    assert_array_equal(response(TICKS, b.Square(1, 0.2), b.Sampler(0.1)), (-1) ** np.arange(301))


def test_prbs_has_the_autocorrelation_of_a_maximum_length_sequence():
    y = response(TICKS[:62], b.PRBS(0.1, 2, order=5, seed=3))
    assert_array_equal(y[:31], y[31:])
    assert_array_equal([y[:31] @ y[lag : lag + 31] for lag in range(31)], [4 * 31] + [-4] * 30)


def test_prbs_channels_are_uncorrelated():
    y = response(TICKS[:63], b.PRBS(0.1, [1, 1, 1], order=6))
    assert_array_equal(y @ y.T, 64 * np.eye(3) - 1)


def test_noise_has_its_mean_and_spread_in_independent_channels():
    y = response(np.arange(4000), b.Noise(1, [1, 3], mean=5, seed=0))
    # Each estimate's standard error is under 0.02 of the spread; these bounds are four times that.
    assert_allclose((y.mean(axis=1) - 5) / [1, 3], 0, atol=0.07)
    assert_allclose(y.std(axis=1), [1, 3], rtol=0.05)
    assert_allclose(np.corrcoef([y[0, 1:], y[1, 1:], y[0, :-1]]), np.eye(3), atol=0.07)
    assert np.unique(y).size == y.size


@pytest.mark.parametrize("period", [0.7, np.pi / 3])
@pytest.mark.parametrize(("wave", "width"), [(b.Sawtooth, 1), (b.Triangle, 0.5)])
def test_a_sloping_wave_agrees_with_scipy_and_has_no_area(wave, width, period):
    source, times = wave(2, period, delay=0.123, bias=1), np.arange(50) / 7
    expected = 1 + 2 * sawtooth(2 * np.pi * (times - 0.123) / period, width)
    assert_allclose(response(times, source), expected, atol=1e-12)
    assert_allclose(response(50 * period, source, b.Integrator()), 50 * period, rtol=1e-12)


@pytest.mark.parametrize("period", [0.6, 0.7])
def test_samples_repeat(period):
    times, values, t = [0.1, 0.3, 0.7], [1, 4, 1 if period == 0.6 else 2], np.arange(200) / 13
    source = b.Samples(times, values, period=period)
    assert_allclose(response(t, source), np.interp(t, times, values, period=period), atol=1e-12)
    held = b.Samples([0, 0.1, 0.2], [5, 6, 7], interpolation="hold", period=0.3)
    assert_array_equal(response(TICKS, held, b.Sampler(0.1)), 5 + np.arange(301) % 3)
