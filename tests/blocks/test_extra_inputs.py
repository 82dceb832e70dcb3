"""Limits as signals, the PID's reset and tracking, and schedules on several variables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator
from support.wiring import TIGHT, at, wire

import ctrlsim as cs
from ctrlsim import blocks as b

T = np.linspace(0, 10, 81)


def test_a_saturation_follows_its_limit_inputs():
    limit = b.Saturation(-0.5, limit_inputs=True)
    d = wire("u > out.u", "top > out.upper", u=b.Sine([1, 2]), top=b.Ramp(0.1), out=limit)
    assert_allclose(at(d, T), np.clip(np.outer([1, 2], np.sin(T)), -0.5, 0.1 * T))


@pytest.mark.parametrize(
    ("top", "shape"),
    [
        (b.Sine(1, 2, bias=1.2), lambda t: 1.2 + np.sin(2 * t)),
        (b.Square(1, 4, delay=0.06, bias=1.5), lambda t: 1.5 + np.sign((0.06 - t) % 4 - 2)),
        (b.Sawtooth(-1, 3, delay=0.06, bias=1), lambda t: 2 - 2 * ((t - 0.06) % 3) / 3),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_an_integrator_is_carried_by_a_moving_limit(top, shape, sign):
    """Under one limit, the state is the free integral less the most that it has ever been over."""
    port = "upper" if sign > 0 else "lower"
    parts = {"u": b.Constant([0.7 * sign, 3 * sign]), "top": top, "side": b.Gain(sign)}
    d = wire("u > out.u", f"top > side > out.{port}", out=b.Integrator(limit_inputs=True), **parts)
    fine = np.linspace(0, 10, 800_001)
    free = np.outer([0.7, 3], fine)
    expected = free - np.maximum.accumulate(np.maximum(free - shape(fine), 0), axis=1)
    # The reference meets a jump up to one of its steps late.
    assert_allclose(sign * at(d, T), expected[:, ::10_000], atol=1e-4)


def test_a_reset_takes_an_integrator_off_a_moving_limit():
    parts = {"u": b.Constant(1), "top": b.Ramp(0.1, before=1), "clear": b.Step(5)}
    out = b.Integrator(reset="rising", limit_inputs=True)
    d = wire("u > out.u", "top > out.upper", "clear > out.reset", out=out, **parts)
    assert_allclose(at(d, T), np.minimum(np.where(T < 5, T, T - 5), 1 + 0.1 * T), atol=1e-9)


@pytest.mark.parametrize("dt", [0, 0.125])
@pytest.mark.parametrize("upper", [None, 4])
def test_a_reset_clears_a_pids_integral(upper, dt):
    pid = b.PID(2, 1, upper=upper, x0=0.5, reset="rising", dt=dt)
    d = wire("e > out.u", "clear > out.reset", e=b.Constant(1), clear=b.Pulse(4, 1), out=pid)
    assert_allclose(at(d, T), np.minimum(2.5 + np.where(T < 4, T, T - 4), upper or 99), atol=1e-8)


def manual_then_automatic(pid):
    d = wire(
        "e > pid.u",
        "pid > out.u1 > pid.track",
        "hand > out.u2",
        "auto > out.control",
        e=b.Constant(1),
        hand=b.Constant(7),
        auto=b.Step(5),
        pid=pid,
        out=b.Switch(),
    )
    if pid.reset:
        d.connect("auto", "pid.reset")
    return d


def test_a_tracking_pid_follows_the_signal_in_use():
    d = manual_then_automatic(b.PID(2, 1, track=True, tracking=0.5))
    following = 7.5 - 5.5 * np.exp(-np.minimum(T, 5) / 0.5)
    assert_allclose(at(d, T, "pid", **TIGHT), following + np.maximum(T - 5, 0), atol=1e-7)


@pytest.mark.parametrize("dt", [0, 0.125])
def test_tracking_and_a_reset_make_a_transfer_without_a_bump(dt):
    d = manual_then_automatic(b.PID(2, 1, 0.5, 3, track=True, reset="rising", dt=dt))
    assert_allclose(at(d, T), 7 + np.maximum(T - 5, 0), atol=1e-9)


def test_a_pid_without_an_integral_cannot_track():
    with pytest.raises(cs.InputError, match="Give it a ki"):
        b.PID(2, track=True)


@pytest.mark.parametrize("shape", [(), (2,), (3, 2)])
def test_a_schedule_on_three_variables_agrees_with_scipy(shape):
    axes = {"speed": [-1, 0, 0.5], "height": [-0.5, 0.5], "mass": [-1, -0.2, 0.3, 1]}
    gains = np.random.default_rng(0).normal(size=(3, 2, 4, *shape))
    waves = {name: b.Sine(omega=i + 1) for i, name in enumerate(axes)}
    chains = [f"{name} > out.{name}" for name in axes]
    d = wire("u > out.u", *chains, u=b.Constant([1, 2]), out=b.GainSchedule(axes, gains), **waves)
    points = [np.clip(np.sin((i + 1) * T), a[0], a[-1]) for i, a in enumerate(axes.values())]
    k = RegularGridInterpolator(list(axes.values()), gains)(np.transpose(points))
    expected = k @ [1, 2] if len(shape) == 2 else k.reshape(T.size, -1) * [1, 2]
    assert_allclose(at(d, T), expected.T, atol=1e-12)
    ports = b.GainSchedule(list(axes.values()), gains).input_ports
    assert ports == ("u", "schedule1", "schedule2", "schedule3")
