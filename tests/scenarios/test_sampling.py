"""Several clocks, simultaneous updates, and runs that are stopped and resumed."""

from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.wiring import at, delayed_loop, response, series, wire

import ctrlsim as cs
from ctrlsim import blocks as b


def counter(dt, **options):
    return b.DifferenceEquation(lambda t, x: x + 1, 0, dt=dt, inputs=0, **options)


def sampled_loop():
    return wire(
        "r > e.u1 > k > hold > out > e.u2",
        r=b.Step(),
        e=b.Sum("+-"),
        k=b.Gain(2),
        hold=b.Sampler(0.5),
        out=b.LowPass(1),
    )


def test_shared_ticks_meet_exactly():
    result = cs.simulate(series(counter(0.1), b.Sampler(0.3)), 300)
    ticks = np.isin(result.t, np.arange(1001) * 3 / 10)
    assert_array_equal(result["out"][ticks], np.arange(0, 3001, 3))
    assert_array_equal(np.unique(result["out"]), np.arange(0, 3001, 3))


@pytest.mark.parametrize(
    ("fast", "ratio"), [(1 / 30, 3), (1e-3, 7), (0.1 * 3, 2), (np.pi / 100, 4)]
)
def test_ticks_meet_for_periods_that_no_decimal_holds(fast, ratio):
    k = np.arange(300)
    found = response((k + 0.5) * fast * ratio, counter(fast), b.Sampler(fast * ratio))
    assert_array_equal(found, ratio * k)


def test_an_output_grid_made_of_floats_lands_on_the_ticks():
    assert_array_equal(response(np.linspace(0, 30, 101), counter(0.3)), np.arange(101))


def test_an_offset_shifts_the_ticks():
    found = response([0, 0.3, 0.7, 0.8], b.Ramp(before=1), b.Sampler(0.5, offset=0.3))
    assert_allclose(found, [0, 1.3, 1.3, 1.8])


def test_three_rates_that_do_not_divide_each_other_agree_with_whole_numbers():
    ms = np.arange(0, 2000, 10)
    chain = counter(0.02), b.Sampler(0.03, offset=0.01), b.UnitDelay(0.07)
    read = np.maximum((ms // 70 - 1) * 70, 0)
    expected = np.where(read >= 10, ((read - 10) // 30 * 30 + 10) // 20, 0)
    assert_array_equal(response(ms / 1000, *chain), expected)


def test_unit_delays_update_together_in_any_order_of_building():
    parts = {"a": b.UnitDelay(1, 0), "b": b.UnitDelay(1, 1), "sum": b.Sum()}
    chains = ["b > a", "a > sum.u1", "b > sum.u2", "sum > b"]
    for names in permutations(parts):
        for order in permutations(chains):
            result = cs.simulate(wire(*order, **{name: parts[name] for name in names}), 10)
            assert (result["a"][-1], result["b"][-1]) == (55, 89)


def test_samplers_in_series_pass_a_value_within_one_tick():
    found = response([0, 1, 2], b.Ramp(before=5), b.Sampler(1), b.Gain(2), b.Sampler(0.5))
    assert_array_equal(found, [10, 12, 14])


def test_a_switching_block_between_samplers_acts_within_the_tick():
    chain = b.Square(1, 2), b.Sampler(1), b.Relay(-0.5, 0.5), b.Sampler(1), b.UnitDelay(1)
    assert_array_equal(response(np.arange(5), *chain), [0, 1, -1, 1, -1])


@pytest.mark.parametrize(
    "options", [{}, {"solver": "radau"}, {"solver": "rk4", "step": 0.04}], ids=str
)
def test_a_sampled_controller_drives_a_continuous_plant(options):
    found = at(sampled_loop(), [0.5, 0.75, 1], **options)
    assert_allclose(found, [0.786939, 0.707126, 0.644969], atol=1e-6)


def test_a_mix_of_sampled_and_continuous_has_no_single_continuous_transfer_function():
    with pytest.raises(cs.InputError, match="hold"):
        cs.linearize(sampled_loop(), inputs="r", outputs="out")


def switching_loop():
    return wire(
        "r > e.u1 > pid > rate > play > out > e.u2",
        r=b.Square(1, 4),
        e=b.Sum("+-"),
        pid=b.PID(2, 3, lower=-1.5, upper=1.5),
        rate=b.RateLimit(3),
        play=b.Backlash(0.1),
        out=b.LowPass(1),
    )


@pytest.mark.parametrize(
    ("diagram", "stops"),
    [
        (delayed_loop(1), [2.35]),
        (delayed_loop(1), [1, 2, 2, 4.999]),
        (sampled_loop(), [0.5, 0.7]),
        (series(b.Noise(0.1, seed=4), b.Integrator()), [3.33]),
        (series(counter(0.1), b.Sampler(0.3), b.MovingAverage(0.2, 3)), [0.1 * 3, 0.6, 0.65, 3]),
        (series(b.Sine(), b.Relay(-0.5, 0.5), b.Integrator()), [np.pi / 6, 3.3]),
        (switching_loop(), [0.2, 1.1, 2, 2.4]),
    ],
    ids=["delay", "delay-edges", "sampled", "noise", "rates", "relay", "modes"],
)
def test_a_resumed_run_is_the_same_as_one_run(diagram, stops):
    times = np.arange(101) / 20
    run = cs.Simulation(diagram, t_eval=times)
    for stop in stops:
        run.run(stop)
    result = run.run(5)
    assert_array_equal(result.t, times)
    assert_allclose(result["out"], at(diagram, times), atol=2e-5)


def test_resuming_on_a_tick_neither_loses_nor_doubles_it():
    run = cs.Simulation(series(counter(0.1)))
    for stop in (0.3, 0.3, 0.35, 0.7, 1):
        result = run.run(stop)
    ticks = np.isin(result.t, np.arange(11) / 10)
    assert_array_equal(result["out"][ticks], np.arange(11))


def test_stepping_by_hand_reaches_the_same_state():
    run = cs.Simulation(sampled_loop())
    while run.t < 1:
        run.step()
    assert run.t == 1
    assert_allclose(run.result["out"][-1], 0.644969, atol=1e-6)
