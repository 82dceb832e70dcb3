"""Zero crossings, resets, Zeno behaviour and runs that fail."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.wiring import at, series, wire

import ctrlsim as cs
from ctrlsim import blocks as b


def crossings(end, *parts, **options):
    events = cs.simulate(series(*parts), end, **options).events
    return [event.t for event in events], [event.rising for event in events]


@pytest.mark.parametrize("solver", ["auto", "rk45", "lsoda", "radau"])
def test_three_crossings_within_one_step_are_all_found(solver):
    cubic = b.Function(lambda x: (x - 4) * (x - 4.1) * (x - 4.2))
    times, rising = crossings(10, b.Step(), b.Integrator(), cubic, b.Crossing(), solver=solver)
    assert_allclose(times, [4, 4.1, 4.2], atol=1e-8)
    assert rising == [True, False, True]


def test_a_narrow_excursion_is_found():
    dip = b.Function(lambda t: (t - 37) ** 2 - 1e-6)
    assert_allclose(crossings(100, b.Clock(), dip, b.Crossing())[0], [36.999, 37.001], atol=1e-8)


def test_no_crossing_of_a_fast_wave_is_lost_in_a_diagram_without_states():
    times, _ = crossings(10, b.Sine(1, 20 * np.pi), b.Crossing(0.5, direction="falling"))
    assert_allclose(times, (np.arange(100) + 5 / 12) / 10, atol=1e-9)


def test_a_relay_sees_every_period_of_a_long_run():
    assert len(cs.simulate(series(b.Sine(), b.Relay(-0.9, 0.9)), 1000 * np.pi).events) == 1000


def test_channels_that_cross_together_are_each_logged():
    events = cs.simulate(series(b.Ramp([1, 2, 1]), b.Crossing(1)), 2).events
    assert [event.index for event in events] == [1, 0, 2]
    assert_allclose([event.t for event in events], [0.5, 1, 1])


def test_a_jump_across_zero_is_a_crossing():
    assert crossings(3, b.Pulse(1, 1), b.Crossing(0.5)) == ([1, 2], [True, False])


def ball(restitution):
    return wire(
        "g > v.u > h > v.reset",
        "v > bounce > v.value",
        g=b.Constant(-9.81),
        v=b.Integrator(reset="falling"),
        h=b.Integrator(1),
        bounce=b.Gain(-restitution),
    )


@pytest.mark.parametrize("restitution", [0.8, 0.3, 0.95])
@pytest.mark.parametrize("options", [{}, {"solver": "rk4", "step": 0.05}], ids=str)
def test_a_bouncing_ball_stops_at_its_zeno_point_above_the_floor(restitution, options):
    with pytest.raises(cs.SimulationError, match="Zeno") as caught:
        cs.simulate(ball(restitution), 20, **options)
    result, fall = caught.value.result, np.sqrt(2 / 9.81)
    impacts = fall * (2 * np.cumsum(restitution ** np.arange(5)) - 1)
    assert_allclose([event.t for event in result.events[:5]], impacts, atol=1e-5)
    assert_allclose(result.t[-1], fall * (1 + restitution) / (1 - restitution), atol=2e-3)
    assert result["h"].min() > -1e-7


@pytest.mark.parametrize("restitution", [0.1, 0.01, 0.001])
def test_a_ball_that_barely_bounces_does_not_fall_through_the_floor(restitution):
    with pytest.raises(cs.SimulationError, match="Zeno") as caught:
        cs.simulate(ball(restitution), 2)
    assert caught.value.result["h"].min() > -1e-7


def thermostat(gap):
    return wire("out > relay > out", out=b.Integrator(1), relay=b.Relay(-gap, gap, low=1, high=-1))


def test_a_chattering_relay_is_an_error_that_names_it():
    with pytest.raises(cs.SimulationError, match="relay") as caught:
        cs.simulate(thermostat(0), 5)
    assert_allclose(caught.value.result.t[-1], 1, atol=1e-6)


def test_a_relay_that_switches_fast_but_finitely_is_not_taken_for_zeno():
    result = cs.simulate(thermostat(1e-4), 1.1)
    assert_allclose([e.t for e in result.events], 1 + 1e-4 * np.arange(1, 1000, 2), atol=1e-8)


def test_modes_that_never_settle_are_an_error():
    with pytest.raises(cs.SimulationError, match="relay"):
        cs.simulate(wire("relay > relay", relay=b.Relay(low=1, high=-1)), 1)


@pytest.mark.parametrize("solver", ["auto", "rk45", "lsoda", "radau"])
def test_a_blow_up_names_the_state_and_keeps_the_run_so_far(solver):
    diagram = wire("level > f > level", level=b.Integrator(1), f=b.Function(lambda x: x * x))
    with pytest.raises(cs.SimulationError, match=r"level") as caught:
        cs.simulate(diagram, 2, t_eval=np.arange(21) / 10, solver=solver)
    assert_allclose(caught.value.result["level"][9], 10, rtol=1e-4)
    assert "t=1" in str(caught.value).replace(" ", "") or "0.999" in str(caught.value)


def test_a_sampled_blow_up_names_the_first_signal_to_overflow():
    diagram = wire("level > k > level", level=b.UnitDelay(1, 1), k=b.Gain(1e10))
    with pytest.raises(cs.SimulationError, match=r"k\.y") as caught:
        cs.simulate(diagram, 100)
    assert_allclose(caught.value.result["level"][:30], 1e10 ** np.arange(30.0))


@pytest.mark.parametrize("root", [lambda u: np.sqrt(2 - u), lambda u: (2 - u) ** 0.5])
@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_function_that_leaves_its_domain_is_named(root):
    diagram = wire("t > root > area", t=b.Clock(), root=b.Function(root), area=b.Integrator())
    with pytest.raises(cs.SimulationError, match="root") as caught:
        cs.simulate(diagram, 3, t_eval=np.arange(7) / 2)
    assert_allclose(caught.value.result["area"][2], (2**1.5 - 1) * 2 / 3, rtol=1e-5)


def test_a_function_is_not_evaluated_beyond_the_end_of_the_run():
    root = b.Function(lambda t: np.sqrt(2 - t))
    assert_allclose(at(series(b.Clock(), root, b.Integrator()), 2), 2**1.5 * 2 / 3, rtol=1e-4)


@dataclass(frozen=True)
class RaisedBall(cs.Block):
    """Dropped from 1 above a floor. Below the speed ``least`` it comes to rest."""

    floor: float
    restitution: float
    least: float = 0.0

    crossing_direction = -1

    def initial_state(self):
        return [self.floor + 1, 0.0]

    def derivative(self, x, mode):
        return np.array([x[1], 0.0 if mode else -9.81])

    def output(self, x):
        return x[0] - self.floor

    def crossings(self, x):
        return x[0] - self.floor

    def on_crossing(self, x):
        if -x[1] < self.least:
            return cs.Change(x=[x[0], 0.0], mode=1)
        return cs.Change(x=[x[0], -self.restitution * x[1]])


@pytest.mark.parametrize("restitution", [0.9, 0.5, 0.1, 0.01])
@pytest.mark.parametrize("floor", [1, 100])
def test_a_ball_whose_bounces_are_lost_in_rounding_does_not_fall_through(floor, restitution):
    with pytest.raises(cs.SimulationError, match="Zeno") as caught:
        cs.simulate(series(RaisedBall(floor, restitution)), 20)
    result = caught.value.result
    rest = np.sqrt(2 / 9.81) * (1 + restitution) / (1 - restitution)
    assert_allclose(result.events[-1].t, rest, atol=1e-5)
    assert result["out"].min() > -1e-4


def test_a_ball_with_a_state_of_rest_lies_on_a_raised_floor():
    assert abs(at(series(RaisedBall(100, 0.5, least=1e-4)), 20)[0]) < 1e-9
