"""Transport delay: exact, of any length, and in any company."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.wiring import TIGHT, at, delayed_loop, response, wire

from ctrlsim import blocks as b


def by_steps(t, delay):
    """Solve ``x' = 1 − x(t − delay)``, from rest, by the method of steps."""
    terms = range(1, min(int(t / delay), 40) + 1)
    return -sum((k * delay - t) ** k / math.factorial(k) for k in terms)


@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "radau"}, {"solver": "lsoda"}, {"solver": "rk4", "step": 0.03}],
    ids=str,
)
def test_a_loop_with_dead_time_follows_the_method_of_steps(options):
    found = at(delayed_loop(1), [0.5, 1, 2, 3, 4, 5], **options)
    assert_array_equal(found[:2], 0)
    assert_allclose(found[2:], [1, 3 / 2, 7 / 6, 19 / 24], atol=1e-5)


@pytest.mark.parametrize("delay", [0.05, 1e-3, 1e-7])
@pytest.mark.parametrize("options", [{}, {"solver": "rk4", "step": 0.1}], ids=str)
def test_a_delay_may_be_shorter_than_a_step(delay, options):
    expected = [by_steps(t, delay) for t in (1, 3)]
    assert_allclose(at(delayed_loop(delay), [1, 3], **options), expected, atol=2e-5)


def test_a_tight_tolerance_reaches_through_the_delay():
    assert_allclose(at(delayed_loop(0.7), 8, **TIGHT), by_steps(8, 0.7), atol=1e-8)


def test_a_delay_of_zero_is_a_wire():
    assert_allclose(at(delayed_loop(0), 1), 1 - np.exp(-1), atol=1e-6)


def test_a_wide_signal_is_delayed_after_its_initial_value():
    t = np.linspace(0, 30, 101)
    expected = np.where(t < 1, [[7], [8]], np.sin(np.outer([1, 9], t - 1)))
    assert_allclose(response(t, b.Sine(omega=[1, 9]), b.Delay(1, [7, 8])), expected, atol=1e-5)


def test_delays_in_series_add_and_keep_a_jump_sharp():
    found = response([1.6 - 1e-9, 1.6 + 1e-9], b.Step(1), b.Delay(0.1), b.Delay(0.2), b.Delay(0.3))
    assert_array_equal(found, [0, 1])


def test_a_delay_of_whole_ticks_shifts_the_samples_exactly():
    k = np.arange(200)
    found = response(k / 10, b.Clock(), b.Sampler(0.1), b.Delay(0.3), b.Sampler(0.1))
    assert_allclose(found, np.maximum(k - 3, 0) / 10, atol=1e-12)


def test_an_echo_passes_its_jump_round_for_ever():
    diagram = wire(
        "step > out.u1 > delay > half > out.u2",
        step=b.Step(),
        out=b.Sum(),
        delay=b.Delay(1),
        half=b.Gain(-0.9),
    )
    k = np.arange(30)
    for shift in (1e-6, 1 - 1e-6):
        assert_allclose(at(diagram, k + shift), np.cumsum((-0.9) ** k), atol=1e-9)


def test_a_relay_with_dead_time_oscillates_at_four_times_the_delay():
    diagram = wire(
        "out > relay > delay > out",
        out=b.Integrator(0.25),
        relay=b.Relay(low=1, high=-1),
        delay=b.Delay(0.5, -1),
    )
    assert_allclose(at(diagram, 0.75 + np.arange(20)), -0.5 * (-1) ** np.arange(20), atol=1e-7)


def test_a_smith_predictor_takes_the_delay_out_of_the_loop():
    diagram = wire(
        "r > e.u1 > pi > dead > out > e.u2",
        "pi > model > e.u3",
        "model > late > e.u4",
        r=b.Step(),
        e=b.Sum("+--+"),
        pi=b.PID(2, 2),
        dead=b.Delay(1.5),
        out=b.LowPass(1),
        model=b.LowPass(1),
        late=b.Delay(1.5),
    )
    t = np.linspace(0, 8, 17)
    assert_allclose(at(diagram, t), 1 - np.exp(-2 * np.maximum(t - 1.5, 0)), atol=1e-5)


def test_a_stiff_lag_follows_a_delayed_input():
    found = response([3, 50], b.Sine(), b.Delay(1), b.LowPass(1e6))
    assert_allclose(found, np.sin(np.array([2, 49]) - 1e-6), atol=1e-5)
