import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.wiring import TIGHT, at, response, series, wire

import ctrlsim as cs
from ctrlsim import blocks as b

T = np.linspace(0, 12, 49)
FINE = np.linspace(0, 12, 48 * 2000 + 1)
GRIP = 0.5 * FINE[1]


def stepped(rule, u, start=0.0):
    """Apply ``y = rule(y, u)`` on the fine grid, and return it on the coarse one."""
    y = [start := rule(start, value) for value in u.tolist()]
    return np.array(y[::2000])


def test_a_limited_integrator_leaves_its_limit_as_soon_as_the_input_turns():
    source = b.Samples([0, 3, 8], [1, -1, 2], interpolation="hold")
    found = response([0.5, 2, 3.5, 7, 8.25, 12], source, b.Integrator(lower=-2, upper=1))
    assert_allclose(found, [0.5, 1, 0.5, -2, -1.5, 1], atol=1e-9)


def test_each_channel_of_an_integrator_has_its_own_limit():
    found = response([np.pi, 1.5 * np.pi], b.Sine([1, 1]), b.Integrator(upper=[1, np.inf]), **TIGHT)
    assert_allclose(found, [[1, 0], [2, 1]], atol=1e-7)


@pytest.mark.parametrize(
    ("reset", "expected"), [("rising", [1.5, 2.5]), ("falling", [2.5, 1.5]), ("either", [1.5, 1.5])]
)
@pytest.mark.parametrize("upper", [None, 10])
def test_an_integrator_is_reset_on_the_chosen_edge(reset, expected, upper):
    integrator = b.Integrator(1, reset=reset, upper=upper)
    diagram = wire("u > out.u", "p > out.reset", u=b.Step(), p=b.Pulse(1, 1), out=integrator)
    assert_allclose(at(diagram, [1.5, 2.5]), expected)


def test_channels_that_reset_together_are_all_reset():
    diagram = wire(
        "u > out.u",
        "out > over > out.reset",
        u=b.Constant([1, 1, 0.4]),
        over=b.Function(lambda x: x - 1),
        out=b.Integrator(reset="rising"),
    )
    assert_allclose(at(diagram, 3.25)[:, 0], [0.25, 0.25, 0.3], atol=1e-8)


def test_a_relay_switches_at_its_thresholds():
    result = cs.simulate(series(b.Sine(), b.Relay(-0.5, 0.5, low=0, high=3)), 7)
    assert_allclose([event.t for event in result.events], np.pi / 6 * np.array([1, 7, 13]))
    assert_array_equal(response([0.5, 0.6, 3.6, 3.7], b.Sine(), b.Relay(-0.5, 0.5)), [-1, 1, 1, -1])


def test_a_relay_remembers_each_channel_and_its_start():
    source = b.Samples([0, 1, 2], [[0, -2, 0], [-2, 2, 0]], interpolation="hold")
    found = response([0, 1, 2], source, b.Relay(-1, 1, starts_high=True))
    assert_array_equal(found, [[1, -1, -1], [-1, 1, 1]])


def test_a_quantised_signal_is_integrated_exactly():
    assert_allclose(response(3, b.Clock(), b.Quantizer(0.4), b.Integrator()), 0.16 * 28, atol=1e-9)


def test_a_switch_is_integrated_exactly():
    diagram = wire(
        "one > switch.u1",
        "zero > switch.u2",
        "sine > switch.control > out",
        one=b.Constant(1),
        zero=b.Constant(0),
        sine=b.Sine(),
        switch=b.Switch(0.5),
        out=b.Integrator(),
    )
    assert_allclose(at(diagram, 20 * np.pi), 10 * 2 * np.pi / 3, rtol=1e-8)


@pytest.mark.parametrize(("rise", "fall"), [(0.5, 0.5), (0.9, 0.7), (2, 0.4), (2, 2)])
def test_a_rate_limit_agrees_with_fine_steps(rise, fall):
    h = FINE[1]
    expected = stepped(lambda y, u: y + min(max(u - y, -fall * h), rise * h), np.sin(FINE))
    assert_allclose(response(T, b.Sine(), b.RateLimit(rise, fall)), expected, atol=5e-4)


def test_a_rate_limit_slews_after_each_drop_of_a_sawtooth():
    saw = b.Samples([0, 2, 2, 4, 4], [0, 1, 0, 1, 0])
    found = response([1, 2.25, 3, 4.25, 5], saw, b.RateLimit(1, 2))
    assert_allclose(found, [0.5, 0.5, 0.5, 0.5, 0], atol=1e-9)


def test_a_rate_limit_catches_a_jump_that_no_block_announces():
    jump = b.Function(lambda t: 5.0 if t > 1 else 0.0)
    assert_allclose(response(1.5, b.Clock(), jump, b.RateLimit(1)), 0.5, atol=1e-5)


def test_a_rate_limit_treats_channels_apart():
    found = response([0.5, 1.5, 4], b.Step(0, after=[1, -3, 0]), b.RateLimit(1))
    assert_allclose(found, [[0.5, 1, 1], [-0.5, -1.5, -3], [0, 0, 0]], atol=1e-9)


@pytest.mark.parametrize(
    ("follower", "expected"),
    [(b.Relay(-1, 4), [-1, -1]), (b.Backlash(1), [0, 0.5]), (b.RateLimit(9), [0.25, 1])],
)
def test_a_block_behind_a_rate_limit_never_sees_the_step(follower, expected):
    assert_allclose(response([1.25, 2], b.Step(1, 0, 5), b.RateLimit(1), follower), expected)


def test_backlash_agrees_with_fine_steps():
    def wobble(t):
        return np.sin(t) + 0.4 * np.sin(3.7 * t)

    expected = stepped(lambda y, u: min(max(y, u - 0.3), u + 0.3), wobble(FINE))
    assert_allclose(
        response(T, b.Clock(), b.Function(wobble), b.Backlash(0.6)), expected, atol=1e-6
    )


def test_backlash_remembers_how_far_it_was_pushed_before_a_jump():
    source = b.Samples([0, 2, 2, 3, 3], [[0, 2, 1.2, 1.2, -1], [0, -2, -2, -2, -1.5]])
    assert_allclose(response([2.5, 4], source, b.Backlash(1)), [[1.5, -0.5], [-1.5, -1.5]])


def test_a_body_sticks_until_the_force_passes_the_static_friction():
    found = response([1, 2.999, 5], b.Ramp(), b.StickSlip(2, 1, static=3))
    assert_array_equal(found[:2], 0)
    assert_allclose(found[2], (8 - 2) / 2, rtol=1e-6)


def test_a_spring_with_dry_friction_loses_a_fixed_amplitude_and_stops_for_good():
    diagram = wire(
        "body > out > spring > body",
        body=b.StickSlip(1, 0.15),
        out=b.Integrator(1),
        spring=b.Gain(-1),
    )
    times = np.pi * np.array([1, 2, 3, 4, 30])
    assert_allclose(at(diagram, times, **TIGHT), [-0.7, 0.4, -0.1, -0.1, -0.1], atol=1e-7)
    assert at(diagram, 30, "body") == 0


def test_sliding_bodies_stop_one_by_one():
    found = response([0.5, 1.5, 3], b.Constant(0), b.StickSlip(1, 1, x0=[1, -2]))
    assert_allclose(found, [[0.5, 0, 0], [-1.5, -0.5, 0]], atol=1e-9)


def test_a_body_that_stops_against_the_sign_law_ends_the_run_at_that_time():
    diagram = wire("v > f > minus > v", v=b.Integrator(1), f=b.CoulombFriction(2), minus=b.Gain(-1))
    with pytest.raises(cs.SimulationError) as caught:
        cs.simulate(diagram, 2)
    assert_allclose(caught.value.result.t[-1], 0.5, atol=1e-6)


@pytest.mark.parametrize(
    ("source", "stop", "end"),
    [
        (b.Sine(), b.Stop(upper=0.5), np.pi / 6),
        (b.Ramp([1, -2]), b.Stop(lower=-3, upper=3), 1.5),
        (b.Step(2), b.Stop(), 2),
        (b.Constant(1), b.Stop(), 0),
        (b.Constant(0), b.Stop(), 10),
    ],
)
def test_a_stop_condition_ends_the_run(source, stop, end):
    assert_allclose(cs.simulate(series(source, stop), 10).t[-1], end, atol=1e-9)


def test_a_stopped_run_goes_on_to_the_next_stop():
    run = cs.Simulation(series(b.Sine(), b.Stop(upper=0.5)))
    assert_allclose([run.run(10).t[-1], run.run(10).t[-1]], [np.pi / 6, 13 * np.pi / 6])


@pytest.mark.parametrize("solver", ["auto", "lsoda", "radau"])
@pytest.mark.parametrize(
    ("block", "rule"),
    [
        (b.Integrator(lower=-0.4, upper=0.3), lambda y, u: min(max(y + FINE[1] * u, -0.4), 0.3)),
        (b.Backlash(0.5), lambda y, u: min(max(y, u - 0.25), u + 0.25)),
        (b.RateLimit(0.6), lambda y, u: y + min(max(u - y, -0.6 * FINE[1]), 0.6 * FINE[1])),
        (b.StickSlip(1, 0.5), lambda y, u: (v := y + FINE[1] * u) - min(max(v, -GRIP), GRIP)),
    ],
    ids=["integrator", "backlash", "rate", "friction"],
)
def test_leaving_a_boundary_at_a_tangent_is_not_taken_for_chatter(block, rule, solver):
    # The input is a state, so that it carries the solver's own error.
    source = b.ODE(lambda t, x: 2 * np.cos(2 * t) + 0.3 * np.cos(t), 0, inputs=0)
    expected = stepped(rule, np.sin(2 * FINE) + 0.3 * np.sin(FINE))
    assert_allclose(response(T, source, block, solver=solver), expected, atol=1e-3)


@pytest.mark.parametrize(("omega", "options"), [(1e5, {}), (1e6, TIGHT)])
def test_backlash_follows_a_stiff_input(omega, options):
    expected = stepped(lambda y, u: min(max(y, u - 0.05), u + 0.05), np.tanh(np.sin(FINE)))
    found = response(T, b.Sine(), b.Function(np.tanh), b.LowPass(omega), b.Backlash(0.1), **options)
    assert_allclose(found, expected, atol=1e-4)
