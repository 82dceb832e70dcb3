"""State machines, and subsystems that run only at times. Answers are worked by hand."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctrlsim as cs
from ctrlsim import blocks


def thermostat(dt=0):
    d = cs.Diagram()
    machine = blocks.StateMachine(
        {"heating": {"power": 1}, "resting": {"power": 0}},
        [("heating", "resting", "T > high"), ("resting", "heating", "T < 0.4 and time >= 1")],
        inputs=["T"],
        entry={"heating": "starts = starts + 1"},
        variables={"starts": 0},
        constants={"high": 0.6},
        dt=dt,
    )
    d.add("chart", machine)
    d.add("room", blocks.TransferFunction([1], [1, 1]))
    d.connect("chart.power", "room", "chart.T")
    return d


def test_transitions_are_located_and_shown_by_name():
    result = cs.simulate(thermostat(), 3)
    first = -math.log(0.4)
    third = first + 1 + math.log((1 - 0.6 / math.e) / 0.4)
    switches = result.t[1:][np.diff(result["chart.state"]) != 0]
    assert_allclose(switches, [first, first + 1, third], rtol=1e-5)
    assert result.states("chart")[[0, -1]].tolist() == ["heating", "resting"]
    assert result["chart.starts"][-1] == 1
    ticks = result.plot("chart.state").axes[0].get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["heating", "resting"]
    assert "T > high" in [text.get_text() for text in thermostat()["chart"].draw().axes[0].texts]


def test_a_sampled_machine_counts_its_time_in_ticks():
    result = cs.simulate(thermostat(0.1), 2.5)
    assert_allclose(result.t[1:][np.diff(result["chart.state"]) != 0], [1.0, 2.0])


def test_a_short_spell_of_a_guard_is_not_missed():
    d = cs.Diagram()
    d.add("wave", blocks.Sine())
    d.add("chart", blocks.StateMachine(["ok", "tripped"], [("*", "tripped", "u > 0.99999")], ["u"]))
    d.connect("wave", "chart")
    assert cs.simulate(d, 100).events[0].t == pytest.approx(math.asin(0.99999))


@pytest.mark.parametrize(
    ("arrow", "message"),
    [
        (("a", "c", "1"), "no state 'c'"),
        (("a", "b", "sped > 1"), "Did you mean.*speed"),
        (("a", "b", "open('x')"), "may use"),
        (("a", "b", "speed >"), "no formula"),
    ],
)
def test_a_wrong_chart_is_refused(arrow, message):
    with pytest.raises(cs.InputError, match=message):
        blocks.StateMachine(["a", "b"], [arrow], ["speed"])


def gated(inner, control, **options):
    inside, d = cs.Diagram(), cs.Diagram()
    inside.add("inner", inner)
    d.add("part", cs.Subsystem(inside, "inner", "inner", **options))
    d.connect(d.add("one", blocks.Constant(1)), "part.u")
    d.connect(d.add("control", control), "part.trigger" if "trigger" in options else "part.enable")
    return d


ON_OFF = blocks.Samples([0, 1, 2, 3], [0, 1, 0, 1], interpolation="hold")


@pytest.mark.parametrize(
    ("inner", "enable", "expected"),
    [
        (blocks.Integrator(), "hold", [0, 0.5, 1, 1.5]),
        (blocks.Integrator(x0=2), "reset", [0, 2.5, 3, 2.5]),
        (blocks.TransferFunction([1], [1, 0]), "reset", [0, 0.5, 1, 0.5]),
        (blocks.Integrator(dt=0.1), "hold", [0, 0.5, 0.9, 1.5]),
        (blocks.Integrator(dt=0.1), "reset", [0, 0.5, 0.9, 0.5]),
        (blocks.Gain(3), "hold", [0, 3, 3, 3]),
    ],
)
def test_an_enabled_subsystem_holds_or_resets(inner, enable, expected):
    result = cs.simulate(gated(inner, ON_OFF, enable=enable), 4, [0.5, 1.5, 2.5, 3.5])
    assert_allclose(result["part"], expected, atol=1e-9)


@pytest.mark.parametrize(("edge", "steps"), [("rising", 2), ("falling", 1), ("either", 3)])
def test_a_triggered_subsystem_steps_once_an_edge(edge, steps):
    counter = blocks.DifferenceEquation(lambda t, x, u: x + u, 1.0, dt=0.1)
    assert cs.simulate(gated(counter, ON_OFF, trigger=edge), 4)["part"][-1] == steps


def test_what_cannot_be_halted_is_refused_by_name():
    with pytest.raises(cs.WiringError, match="part/inner cannot be halted"):
        cs.simulate(gated(blocks.Delay(1), ON_OFF, enable="hold"), 1)
    with pytest.raises(cs.WiringError, match="no continuous states"):
        gated(blocks.Integrator(), ON_OFF, trigger="rising")


def test_a_variable_delay_reads_the_past():
    d, t = cs.Diagram(), np.linspace(0, 20, 81)
    d.add("pipe", blocks.VariableDelay(0.1, 2, initial=0))
    d.connect(d.add("wave", blocks.Sine()), "pipe.u")
    d.connect(d.add("lag", blocks.Sine(0.8, 0.3, bias=1)), "pipe.time")
    earlier = t - 1 - 0.8 * np.sin(0.3 * t)
    assert_allclose(cs.simulate(d, 20, t)["pipe"], np.sin(earlier.clip(0)), atol=1e-5)
    d.set("lag", bias=1.5)
    with pytest.raises(cs.SimulationError, match=r"pipe.*outside"):
        cs.simulate(d, 20)


def test_channels_keep_their_names_through_routing(tmp_path):
    d = cs.Diagram()
    d.add(
        "body",
        blocks.ODE(
            lambda t, x: [x[1], -x[0], 1], [0, 1, 0], inputs=0, names=["roll", "rate", "age"]
        ),
    )
    d.add("pick", blocks.Select(["age", "roll"]))
    d.add("both", blocks.Mux(["seen", "clock"]))
    d.connect("body", d.add("held", blocks.Sampler(0.5)), "pick", "both.seen")
    d.connect(d.add("t", blocks.Clock()), "both.clock")
    result = cs.simulate(d, 1, [0, 1])
    assert result.channels("both") == ("both.age", "both.roll", "both.clock")
    assert_allclose([result["body.roll"], result["both.roll"]], [[0, math.sin(1)]] * 2, atol=1e-6)
    result.save(tmp_path / "run.csv")
    assert "body.roll,body.rate,body.age" in (tmp_path / "run.csv").read_text()
    assert "body.rate" in [
        text.get_text() for text in result.plot("body").axes[0].get_legend().texts
    ]
    linear = cs.linearize(d, "t", "body", dt=0.5)
    assert linear.to_control().state_labels[:2] == ["body_roll", "body_rate"]
    d.set("pick", index="rol")
    with pytest.raises(cs.WiringError, match=r"Did you mean.*roll"):
        cs.simulate(d, 1)
