"""The sampled forms of the continuous blocks, and delays of many samples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from support.wiring import at, response, wire

import ctrlsim as cs
from ctrlsim import blocks as b

DT = 0.01
T = np.arange(120) * DT
U = np.random.default_rng(0).normal(size=T.size)
SOURCE = b.Samples(T, U, interpolation="hold")
BAND = 2 * 0.3 * np.tan(40 * DT / 2)


@pytest.mark.parametrize(
    ("block", "coefficients"),
    [
        (b.LowPass(100, 5, dt=DT), signal.butter(5, 100 * DT / np.pi)),
        (b.LeadLag(0.3, 0.05, 2, dt=DT), signal.bilinear([0.6, 2], [0.05, 1], 1 / DT)),
        (
            b.Notch(40, 0.3, dt=DT),
            signal.bilinear([1, 0, np.tan(0.2) ** 2], [1, BAND, np.tan(0.2) ** 2], 0.5),
        ),
        (b.Derivative(0, dt=DT), ([1, -1], [DT])),
        (b.Derivative(0.03, dt=DT), ([1, -1], [0.03 + DT, -0.03])),
        (b.Integrator(dt=DT), ([0, DT], [1, -1])),
        (b.UnitDelay(DT, samples=17), ([0] * 17 + [1], [1])),
        (b.UnitDelay(DT, samples=17).as_states(), ([0] * 17 + [1], [1])),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_sampled_block_agrees_with_scipys_filter(block, coefficients):
    assert_allclose(response(T, SOURCE, block), signal.lfilter(*coefficients, U), atol=1e-10)


def test_a_sampled_filter_starts_at_rest_and_refuses_a_corner_it_cannot_see():
    y = response(T, b.Constant([2, 3]), b.LowPass(10, 3, dt=DT, initial=[2, 3]))
    assert_allclose(y.T, [[2, 3]] * T.size)
    with pytest.raises(cs.InputError, match="Nyquist"):
        b.Notch(400, dt=DT)


@pytest.mark.parametrize("offset", [0, 0.25])
def test_a_long_delay_takes_a_wide_continuous_input_at_its_ticks(offset):
    ticks = offset + np.arange(30) / 10
    y = response(ticks + 0.05, b.Sine(omega=[1, 2]), b.UnitDelay(0.1, 7, samples=9, offset=offset))
    assert_array_equal(y[:, :9], 7)
    assert_allclose(y[:, 9:], np.sin([ticks[:-9], 2 * ticks[:-9]]), atol=1e-6)


def test_a_sampled_rate_limit_follows_a_loop_by_hand():
    y, expected = 0.5, []
    for u in U:
        expected.append(y := y + min(max(u - y, -30 * DT), 80 * DT))
    assert_allclose(response(T, SOURCE, b.RateLimit(80, 30, x0=0.5, dt=DT)), expected, atol=1e-14)


def test_a_sampled_integrator_with_a_reset_and_a_moving_limit_follows_a_loop_by_hand():
    integrator = b.Integrator(0.01, lower=-0.02, reset="falling", limit_inputs=True, dt=DT)
    parts = {"top": b.Sine(0.01, 9, bias=0.015), "clear": b.Pulse(0.2, 0.1, period=0.5)}
    d = wire("u > out.u", "top > out.upper", "clear > out.reset", u=SOURCE, out=integrator, **parts)
    x, expected = 0.01, []
    for k, u in enumerate(U):
        x = np.clip(0.01 if k in (30, 80) else x, -0.02, 0.015 + 0.01 * np.sin(9 * T[k]))
        expected.append(x)
        x += DT * u
    assert_allclose(at(d, T), expected, atol=1e-14)
