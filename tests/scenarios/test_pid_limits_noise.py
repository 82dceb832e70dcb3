"""Windup, derivative kick, limits in series, and noise that no solver changes."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.wiring import TIGHT, at, response, series, wire

import ctrlsim as cs
from ctrlsim import blocks as b

solvers = pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "rk45", "rtol": 1e-3},
        {"solver": "lsoda"},
        {"solver": "radau"},
        {"solver": "rk4", "step": 0.07},
        {"solver": "euler", "step": 0.03},
    ],
    ids=str,
)
T = np.linspace(0, 12, 25)
REVERSAL = b.Step(10, 0.5, -0.5)


def limited(*gains, **options):
    return b.PID(*gains, lower=-1, upper=1, **options)


@solvers
def test_conditional_integration_stops_the_integral_at_the_limit(options):
    found = response([0.5, 9.9, 10, 11, 13], REVERSAL, limited(1, 1), **options)
    assert_allclose(found, [0.75, 1, 0, -0.5, -1], atol=1e-7)


def test_without_anti_windup_the_output_stays_on_the_limit():
    found = response([10, 16.99, 17.5], REVERSAL, limited(1, 1, anti_windup=None))
    assert_allclose(found, [1, 1, 0.75], atol=1e-7)


def test_back_calculation_settles_the_integral_at_its_balance():
    pid = limited(1, 1, anti_windup="back-calculation", tracking=0.5)
    assert_allclose(response(10, REVERSAL, pid), 0.25 - 0.25 * np.exp(-18), atol=1e-6)
    by_default = limited(1, 1, anti_windup="back-calculation")
    assert_allclose(response(10, REVERSAL, by_default), 0.5 - 0.5 * np.exp(-9), atol=1e-6)


def test_a_sampled_pid_stops_its_integral_too():
    assert_allclose(response([9, 10, 11], REVERSAL, limited(1, 1, dt=0.25)), [1, 0, -0.5])


def test_each_channel_winds_up_or_not_by_itself():
    source = b.Step(10, [0.5, -2, 0.01], [-0.5, 0.25, 0])
    assert_allclose(response(10, source, limited(1, 1))[:, 0], [0, 0.25, 0.1], atol=1e-7)


def test_the_demand_slides_along_the_limit_without_chattering():
    # With e = 2 − t/4 the demand e + I is on the limit from t = 4, and I = 1 − e keeps it there
    # until the integral can no longer keep up, at e = 1/4.
    diagram = series(b.Ramp(-0.25, before=2), limited(1, 1))
    result = cs.simulate(diagram, 9, t_eval=[3, 5, 6.9, 8, 9], **TIGHT)
    assert_allclose(result["out"], [1, 1, 1, 1 - 1 / 8, 1 - 4 / 8], atol=1e-5)
    assert len(result.events) <= 4


def closed_loop(pid, reference):
    feed = ["r > pid.setpoint", "out > pid.measurement"]
    return wire(*feed, "pid > out", r=reference, pid=pid, out=b.TransferFunction(2, [1, 2, 1]))


@pytest.mark.parametrize("gains", [(2, 3), (5, 4, 1, 0.05), (0.3, 1)], ids=str)
@pytest.mark.parametrize("reference", [b.Square(1.8, 12), b.Sine(2.5, 0.8)], ids=["square", "sine"])
def test_continuous_anti_windup_is_the_limit_of_fast_sampling(gains, reference):
    t = np.linspace(0, 14, 57)
    found = at(closed_loop(limited(*gains, b=0.7, c=0), reference), t)
    sampled = at(closed_loop(limited(*gains, b=0.7, c=0, dt=1e-3), reference), t)
    assert_allclose(found, sampled, atol=1e-2)  # The sampled one is of first order in dt.


def test_a_setpoint_out_of_reach_makes_few_events():
    result = cs.simulate(closed_loop(limited(0.5, 1, b=1), b.Step(0, 0, 3)), 200)
    assert_allclose(result["out"][-1], 2, atol=1e-5)
    assert len(result.events) < 20


@pytest.mark.parametrize(("c", "kick"), [(1, 50), (0, 0)])
def test_the_derivative_kicks_on_the_error_but_not_on_the_measurement(c, kick):
    diagram = wire(
        "r > out.setpoint",
        "m > out.measurement",
        r=b.Step(),
        m=b.Constant(0),
        out=b.PID(2, 0, 0.5, 0.01, c=c),
    )
    t = np.array([0, 0.005, 0.02, 1])
    assert_allclose(at(diagram, t), 2 + kick * np.exp(-100 * t), rtol=1e-4)


def test_setpoint_weights_scale_only_their_own_terms():
    pid = b.PID(2, 3, b=0.25)
    diagram = wire("r > out.setpoint", "m > out.measurement", r=b.Step(), m=b.Clock(), out=pid)
    t = np.arange(4)
    assert_allclose(at(diagram, t), 2 * (0.25 - t) + 3 * (t - t**2 / 2), atol=1e-6)


@solvers
def test_saturation_and_rate_limits_in_series_are_exact_with_any_solver(options):
    chain = b.Step(2, 5, 0), b.Saturation(-2, 2), b.RateLimit(2, 4)
    found = response([0, 0.5, 1, 2, 2.25, 2.5, 3], *chain, **options)
    assert_allclose(found, [0, 1, 2, 2, 1, 0, 0], atol=1e-9)


@solvers
def test_noise_is_the_same_for_any_solver(options):
    noise, ticks = b.Noise(0.1, seed=7), np.arange(101) / 10
    samples = response(ticks, noise)
    result = cs.simulate(series(noise, b.Integrator()), 10, t_eval=ticks, **options)
    assert_array_equal(result["b0"], samples)
    assert_allclose(result["out"][-1], 0.1 * samples[:100].sum(), atol=1e-9)


def test_integrated_noise_has_unit_variance_across_seeds():
    diagram = cs.Diagram()
    for seed in range(200):
        diagram.connect(
            diagram.add(f"n{seed}", b.Noise(0.1, seed=seed)),
            diagram.add(f"x{seed}", b.Integrator()),
        )
    result = cs.simulate(diagram, 10, t_eval=[10])
    # The variance of 200 draws has a standard error of 0.1.
    assert_allclose(np.var([result[f"x{seed}"] for seed in range(200)]), 1, atol=0.3)


@pytest.mark.parametrize(
    ("controller", "final"), [(b.PID(2, 3, lower=-1.2, upper=1.2), 1), (b.RateLimit(1), 0.5)]
)
def test_limits_work_around_a_plant_with_constraints(controller, final):
    dae = b.StateSpace([[0, -1], [1, -1]], [1, 0], [0, 1], E=np.diag([1, 0]))
    found, expected = (
        at(wire("r > e.u1 > c > out > e.u2", r=b.Step(), e=b.Sum("+-"), c=controller, out=plant), T)
        for plant in (dae, b.LowPass(1))
    )
    assert_allclose(found, expected, atol=1e-4)
    assert_allclose(found[-1], final, atol=1e-4)


def test_a_loop_that_comes_to_rest_just_on_a_limit_runs_on():
    pid = b.PID(3, 3, lower=0, upper=1, b=1)
    assert abs(at(closed_loop(pid, b.Step(5, 1, 0)), 100)) < 1e-6


@dataclass(frozen=True)
class Operator(cs.Block):
    """Makes one edit at t = 5."""

    edit: object

    def crossings(self, t):
        return t - 5

    def on_crossing(self):
        return cs.Change(edits=[self.edit])


@pytest.mark.parametrize(
    ("block", "edit", "expected"),
    [
        (limited(1, 1), cs.SetParameter("out", "upper", 9), 1.5),
        (limited(1, 1), cs.ResetState("out", -1), 0),
        (b.PID(1, 1), cs.SetParameter("out", "ki", 0), 3),
        (b.PID(1, 0, x0=0), cs.SetParameter("out", "ki", 2), 1.5),
        (b.RateLimit(1), cs.ResetState("out", -2), -1),
    ],
    ids=["limit", "integral", "freeze", "thaw", "rate"],
)
def test_an_edit_takes_effect_in_any_mode(block, edit, expected):
    diagram = series(b.Constant(0.5), block)
    diagram.add("operator", Operator(edit))
    assert_allclose(at(diagram, 6), expected, atol=1e-7)


def test_an_edit_that_would_add_a_state_is_refused_in_plain_words():
    diagram = series(b.Constant(0.5), b.PID(1))
    diagram.add("operator", Operator(cs.SetParameter("out", "ki", 2)))
    with pytest.raises(cs.SimulationError, match=r"out.*state"):
        cs.simulate(diagram, 6)


@pytest.mark.parametrize(
    "edits",
    [{"upper": None}, {"upper": 9, "anti_windup": None}, {"upper": 9}],
    ids=["no limit", "no anti-windup", "higher limit"],
)
def test_a_pid_that_is_freed_while_it_slides_along_its_limit_keeps_its_integral(edits):
    simulation = cs.Simulation(series(b.Ramp(-0.1, before=1), b.PID(1, 1, upper=1.5)))
    simulation.run(2)
    simulation.edit(*(cs.SetParameter("out", name, value) for name, value in edits.items()))
    # From 1.5, the error falls by 0.1, and its integral adds 0.75.
    assert_allclose(simulation.run(3)["out"][-1], 1.5 - 0.1 + 0.75, rtol=1e-6)
