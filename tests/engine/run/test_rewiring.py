from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.wiring import TIGHT, at, delayed_loop, wire

import ctrlsim as cs
from ctrlsim import blocks as b
from ctrlsim.diagram import Change, Connect, Disconnect, ResetState, SetParameter, Subsystem
from ctrlsim.engine.run import snapshot


@dataclass(frozen=True)
class Script(cs.Block):
    """Asks for ``plan[tick]`` at each tick."""

    plan: Any
    dt: float = 1.0

    def update(self, tick):
        return Change(edits=self.plan.get(tick, ()))


def ramp(plan, dt=1.0):
    return wire(
        "one > k > out",
        "out > minus",
        one=b.Constant(1),
        k=b.Gain(1),
        out=b.Integrator(),
        minus=b.Gain(-1),
        script=Script(plan, dt),
    )


def test_a_new_wire_takes_over_with_the_state_carried_on():
    diagram = ramp({2: [Connect("minus", "out")]})
    result = cs.simulate(diagram, 3, t_eval=[1, 2, 2.5, 3], **TIGHT)
    assert_allclose(result["out"], [1, 2, 2 * np.exp(-0.5), 2 * np.exp(-1)], rtol=1e-8)
    assert_allclose(result["out.u"], [1, 1, -2 * np.exp(-0.5), -2 * np.exp(-1)], rtol=1e-8)
    assert [str(entry) for entry in result.rewirings] == ["t = 2: connect minus -> out (by script)"]
    assert result.diagram.graph.has_edge("minus", "out")
    assert not diagram.graph.has_edge("minus", "out")
    assert not result.initial_diagram.graph.has_edge("minus", "out")


def test_a_parameter_that_changes_at_every_tick_is_compiled_once(monkeypatch):
    compiled = []
    real = snapshot.Program
    monkeypatch.setattr(snapshot, "Program", lambda *a: compiled.append(1) or real(*a))
    plan = {tick: [SetParameter("k", "k", tick)] for tick in range(500)}
    result = cs.simulate(ramp(plan, 0.002), 1)
    assert_allclose(result["out"][-1], 0.002 * sum(range(500)))
    assert len(compiled) == 1
    assert result.diagram["k"].k == 499


@pytest.mark.parametrize("solver", ["auto", "radau", "lsoda"])
def test_a_linear_blocks_matrices_can_change(solver):
    plan = {tick: [SetParameter("out", "A", [[-float(tick)]])] for tick in (1, 2, 3)}
    diagram = wire("u > out", u=b.Constant(0), out=b.StateSpace(0, 1, x0=1), script=Script(plan))
    assert_allclose(at(diagram, 4, solver=solver, **TIGHT), np.exp(-6), rtol=1e-6)


def test_a_state_can_be_reset():
    assert_allclose(at(ramp({1: [ResetState("out", 10)]}), [1, 1.5]), [1, 10.5])


def test_a_source_that_is_set_gets_its_new_edge():
    plan = {1: [SetParameter("r", "time", 9)], 2: [SetParameter("r", "time", 2.25)]}
    diagram = wire("r > out", r=b.Step(1.5), out=b.Integrator(), script=Script(plan))
    assert_allclose(at(diagram, 3), 0.75)


def test_a_sampling_period_can_change():
    plan = {1: [SetParameter("out", "dt", 0.3)]}
    diagram = wire("t > out", t=b.Clock(), out=b.Sampler(0.5), script=Script(plan))
    assert_allclose(at(diagram, [0.9, 1.1, 1.3, 1.6]), [0.5, 1, 1.2, 1.5])


def test_delays_modes_and_held_outputs_survive_an_edit_elsewhere():
    def run(plan):
        diagram = delayed_loop(1)
        diagram.connect("out", diagram.add("relay", b.Relay(0.3, 1.2)))
        diagram.connect("out", diagram.add("hold", b.Sampler(0.8)))
        diagram.connect("r", diagram.add("spare", b.Gain(1)))
        diagram.add("script", Script(plan, 0.7))
        return cs.simulate(diagram, 6, t_eval=np.linspace(0, 6, 61))

    plain, edited = run({}), run({tick: [Connect("e", "spare")] for tick in range(8)})
    assert len(edited.events) == len(plain.events) > 0
    for name in ("out", "relay", "hold"):
        assert_allclose(edited[name], plain[name], atol=1e-7)


def test_names_are_relative_to_the_subsystem_that_asks():
    inner = Subsystem(ramp({1: [SetParameter("k", "k", 3), Connect("k", "minus")]}), outputs="out")
    result = cs.simulate(wire(a=inner), 2)
    assert_allclose([result["a"][-1], result["a/minus"][-1]], [4, -3])
    assert result.rewirings[0].by == "a/script"


def test_an_edit_at_a_crossing_is_made_at_once():
    @dataclass(frozen=True)
    class Supervisor(cs.Block):
        def crossings(self, u):
            return u - 0.5

        def on_crossing(self, rising):
            return Change(edits=[Connect("minus", "out")]) if rising else None

    diagram = ramp({})
    diagram.connect("out", diagram.add("supervisor", Supervisor()))
    assert_allclose(at(diagram, 1.5), 0.5 * np.exp(-1), rtol=1e-6)


def test_a_sampled_block_that_settles_edits_the_tick_itself():
    @dataclass(frozen=True)
    class Cap(cs.Block):
        dt: float = 1.0

        def settle(self, u):
            return Change(edits=[ResetState("out", 0)]) if u >= 3 else None

    diagram = wire("out > next > out", "out > cap", out=b.UnitDelay(1), cap=Cap(),
                   next=b.Function(lambda k: k + 1))  # fmt: skip
    assert cs.simulate(diagram, 7)["out"].tolist() == [0, 1, 2, 0, 1, 2, 0, 1]


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ([Connect("minsu", "out")], "Did you mean 'minus'"),
        ([Disconnect("out")], r"Nothing drives the input out\.u"),
        ([SetParameter("k", "gain", 1)], "no parameter 'gain'"),
        ([SetParameter("k", "k", [1, 2])], "wide|shape"),
        ([ResetState("out", [1, 2])], "reset the state of out"),
        ([ResetState("out", np.nan)], "not finite"),
        ([ResetState("k", 1)], "has none"),
        (["connect"], "not a Connect"),
    ],
)
def test_a_bad_edit_names_who_asked_and_keeps_the_run_so_far(edits, message):
    plan = {1: [SetParameter("k", "k", 1)], 2: edits}
    with pytest.raises(cs.SimulationError, match=message) as caught:
        cs.simulate(ramp(plan), 5)
    assert "script" in str(caught.value)
    assert caught.value.result.t[-1] == 2
    assert len(caught.value.result.rewirings) == 1


def test_a_parameter_cannot_change_the_size_of_a_state():
    plan = {1: [SetParameter("out", "ki", 2)]}
    with pytest.raises(cs.SimulationError, match="from 0 to 1"):
        cs.simulate(wire("r > out", r=b.Step(), out=b.PID(1), script=Script(plan)), 2)


def test_a_delay_still_plays_out_a_moving_signal_after_its_input_has_become_constant():
    plan = {1: [Connect("one", "out")]}
    diagram = wire("t > out", t=b.Clock(), one=b.Constant(1), out=b.Delay(2), script=Script(plan))
    assert_allclose(at(diagram, [2.25, 2.75, 3.5, 5]), [0.25, 0.75, 1, 1])


def test_an_open_input_follows_every_change_of_its_default():
    d = wire(
        "u > i.u", "p > i.reset", u=b.Constant(0), p=b.Pulse(3), i=b.Integrator(reset="rising")
    )
    simulation = cs.Simulation(d)
    for t, x0 in ((1, 5.0), (2, 7.0)):
        simulation.run(t)
        simulation.edit(SetParameter("i", "x0", x0))
    assert simulation.run(5)["i"][-1] == 7
