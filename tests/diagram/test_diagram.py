import copy
import pickle
from dataclasses import dataclass

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.wiring import at, wire

import ctrlsim as cs
from ctrlsim import blocks as b
from ctrlsim.diagram import Connect, Disconnect, Subsystem


@dataclass(frozen=True)
class Valve(cs.Block):
    area: float = 1.0

    def derivative(self, t, x, flow_rate, pressure):
        return flow_rate - pressure

    def output_level(self, x):
        return x

    def output_spill(self, pressure):
        return self.area * pressure


def loop():
    return wire("r > e.u1 > k > x > e.u2", r=b.Step(), e=b.Sum("+-"), k=b.Gain(2), x=b.Integrator())


def test_ports_follow_from_the_methods():
    assert Valve().input_ports == ("flow_rate", "pressure")
    assert Valve().output_ports == ("level", "spill")


def test_the_graph_has_the_blocks_as_nodes_and_the_wires_as_edges():
    graph = loop().graph
    assert set(graph) == {"r", "e", "k", "x"}
    assert sorted(next(nx.simple_cycles(graph))) == ["e", "k", "x"]
    assert graph["x"]["e"][0] == {"source": "y", "target": "u2"}


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        ("r", "valve.presure", "Did you mean 'pressure'"),
        ("r", "valv", "Did you mean 'valve'"),
        ("valve", "k", "valve.level, valve.spill"),
        ("k.u", "valve.pressure", "k.u is not an output"),
        ("k", "r", "r has no inputs"),
        ("k", "k", "already driven by r.y"),
        (b.Step(), "k", "Name a port"),
    ],
)
def test_a_bad_wire_is_refused_with_advice(source, target, message):
    diagram = wire("r > k", r=b.Step(), k=b.Gain(2), valve=Valve())
    with pytest.raises(cs.WiringError, match=message):
        diagram.connect(source, target)


def test_a_chain_that_fails_half_way_wires_nothing():
    diagram = wire(r=b.Step(), k=b.Gain(2))
    with pytest.raises(cs.WiringError):
        diagram.connect("r", "k", "nowhere")
    assert not diagram.wires


@pytest.mark.parametrize(
    ("name", "block", "message"),
    [
        ("r", b.Step(), "already"),
        ("a.b", b.Step(), "without"),
        ("new", b.Step, r"Step\(\.\.\.\)"),
        ("new", abs, "Function"),
        ("new", cs.Diagram(), "Subsystem"),
        ("new", cs.Plant(np.add, [0], [0]), "PlantBlock"),
    ],
)
def test_what_cannot_be_added_is_refused_with_advice(name, block, message):
    with pytest.raises(cs.WiringError, match=message):
        loop().add(name, block)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d))]
)
def test_a_copy_runs_and_is_edited_on_its_own(clone):
    original = wire(s=Subsystem(loop(), outputs="x"))
    twin = clone(original)
    twin.set("s/k", k=3)
    assert_allclose(at(original, 1, "s"), 1 - np.exp(-2), rtol=1e-6)
    assert_allclose(at(twin, 1, "s"), 1 - np.exp(-3), rtol=1e-6)


def test_editing_one_use_of_a_subsystem_leaves_the_other():
    shared = Subsystem(loop(), outputs="x")
    diagram = wire(one=shared, two=shared)
    diagram.apply(Connect("one/r", "one/x"))
    result = cs.simulate(diagram, 1)
    assert_allclose([result["one"][-1], result["two"][-1]], [1, 1 - np.exp(-2)], rtol=1e-6)
    with pytest.raises(cs.WiringError, match="border"):
        diagram.apply(Connect("two", "one/x"))


def test_an_input_left_open_in_a_subsystem_is_named_in_full():
    diagram = wire(s=Subsystem(loop(), outputs="x"))
    diagram.apply(Disconnect("s/e.u2"))
    with pytest.raises(cs.WiringError, match=r"s/e\.u2"):
        cs.simulate(diagram, 1)


def test_a_subsystem_cannot_drive_an_input_that_is_wired_inside():
    with pytest.raises(cs.WiringError, match="already driven"):
        Subsystem(loop(), inputs="k")


def test_setting_an_unknown_parameter_names_the_nearest():
    with pytest.raises(cs.InputError, match="Did you mean 'after'"):
        loop().set("r", aftre=2)


def test_a_parameter_cannot_take_away_a_wired_port():
    with pytest.raises(cs.WiringError, match=r"e\.u"):
        loop().set("e", signs="+")


def test_a_diagram_has_no_state_to_reset():
    with pytest.raises(cs.InputError, match="holds no state"):
        wire(x=b.Integrator()).apply(cs.ResetState("x", 1))


def test_a_block_may_have_a_parameter_named_method():
    @dataclass(frozen=True)
    class Rounding(cs.Block):
        method: str

        def output(self, u):
            return np.floor(u) if self.method == "down" else np.ceil(u)

    assert at(wire("c > out", c=b.Constant(1.5), out=Rounding("up")), 1) == 2


def test_swapped_arguments_of_add_are_pointed_out():
    with pytest.raises(cs.WiringError, match="name comes first"):
        cs.Diagram().add(b.Gain(1), "g")


def test_an_edit_shows_the_shape_of_a_large_array():
    assert repr(cs.SetParameter("gain", "K", np.ones((2, 400)))).endswith("=<2×400 array>)")
    assert repr(cs.ResetState("plant", 1.5)) == "ResetState(block='plant', x=1.5)"
