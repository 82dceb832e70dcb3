"""Inputs that a solver could step over, alias or misread."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erf
from support.wiring import response, series

import ctrlsim as cs
from ctrlsim import blocks as b

# The first is stepped as a linear system; the engine cannot see into the second.
lags = pytest.mark.parametrize(
    "lag",
    [b.TransferFunction([1], [1, 1]), b.ODE(lambda t, x, u: float(str(u - x)), 0)],
    ids=["linear", "opaque"],
)


@lags
@pytest.mark.parametrize("solver", ["auto", "rk45", "lsoda", "radau"])
def test_a_short_pulse_is_not_stepped_over(lag, solver):
    found = response([6, 10], b.Pulse(5, 0.001, 1000), lag, solver=solver)
    assert_allclose(found[0], 0.368063, atol=2e-6)


def test_a_fixed_step_solver_stops_at_the_edges_of_a_pulse():
    found = response(6, b.Pulse(5.03, 0.001, 1000), b.LowPass(1), solver="rk4", step=0.1)
    assert_allclose(found, 1000 * np.expm1(0.001) * np.exp(-0.97), atol=1e-6)


def test_no_pulse_of_a_long_train_is_lost():
    found = response(100, b.Pulse(0.05, 1e-6, 1e6, period=0.1), b.Integrator())
    assert_allclose(found, 1000, rtol=1e-7)


def test_a_pulse_is_not_lost_inside_a_subsystem_or_behind_a_delay():
    inside = cs.Subsystem(series(b.Pulse(5, 0.001, 1000), b.Delay(2.5)), outputs="out")
    assert_allclose(response(100, inside, b.Integrator()), 1, rtol=1e-7)


@lags
@pytest.mark.parametrize("times", [np.arange(11) / 10, [1.0], np.arange(1001) / 1000], ids=len)
def test_a_fast_sine_is_not_aliased_by_the_output_grid(lag, times):
    assert_allclose(response(times, b.Sine(1000, 200 * np.pi), lag)[-1], -1.006049, atol=1e-4)


@pytest.mark.parametrize("level", [0.9, 0.999])
def test_the_peaks_of_a_sine_are_not_lost_in_a_dead_zone(level):
    area = 2 * (np.sqrt(1 - level**2) - level * np.arccos(level))
    found = response(200 * np.pi, b.Sine(), b.DeadZone(-2, level), b.Integrator())
    assert_allclose(found, 100 * area, atol=area / 2)  # To lose even one peak would show.


def test_the_peaks_of_a_chirp_are_not_lost_behind_a_saturation():
    t = np.linspace(0, 100, 400_001)
    found = response(100, b.Chirp(0, 10, 100), b.Saturation(0.7, None), b.Integrator())
    assert_allclose(found, np.trapezoid(np.maximum(np.sin(t**2 / 20), 0.7), t), rtol=1e-3)


def test_max_step_finds_a_bump_that_no_block_announces():
    bump = b.Function(lambda t: np.exp(-(((t - 50) / 0.1) ** 2)))
    found = response(100, b.Clock(), bump, b.Integrator(), max_step=0.1)
    assert_allclose(found, 0.1 * np.sqrt(np.pi) * erf(500), rtol=1e-4)


@lags
@pytest.mark.parametrize(("interpolation", "expected"), [("linear", 0.375580), ("hold", 0.850431)])
def test_unevenly_spaced_samples_drive_a_lag(lag, interpolation, expected):
    source = b.Samples([0, 0.1, 0.5, 2], [0, 1, 1, 0], interpolation=interpolation)
    assert_allclose(response(2, source, lag), expected, atol=3e-6)


def test_a_long_record_is_integrated_as_its_trapezoids():
    rng = np.random.default_rng(0)
    times, values = np.cumsum(rng.uniform(1e-4, 0.02, 500)), rng.normal(size=(2, 500))
    times -= times[0]
    found = response(times[-1], b.Samples(times, values), b.Integrator())
    assert_allclose(found[:, 0], np.trapezoid(values, times), atol=1e-6)


def test_decreasing_sample_times_are_refused_by_index():
    with pytest.raises(cs.InputError, match="index 2"):
        b.Samples([0, 0.5, 0.1, 2], [0, 1, 1, 0])
