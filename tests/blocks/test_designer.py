import numpy as np
import pytest
from support.low_order import low_order

import ctrlsim as cs
from ctrlsim import blocks, library
from ctrlsim.diagram import Connect, ResetState, SetParameter
from ctrlsim.engine import Sweep


def loop(plant, period=None, x0=None, **designer):
    d = cs.Diagram()
    d.add("plant", blocks.PlantBlock(plant, x0))
    d.add("sampler", blocks.Sampler(dt=period or plant.dt))
    d.add("gain", blocks.FeedbackGain(x_ss=plant.x_ss, u_ss=plant.u_ss))
    d.add("designer", blocks.ICIDesigner(plant="plant", gain="gain", **designer))
    d.connect("plant.x", "sampler")
    d.connect("sampler", "gain")
    d.connect("sampler", "designer")
    d.connect("designer", "plant.u")
    return d


def driver(diagram):
    return diagram.wires[diagram.port("plant.u", "input")].block


def times(result, kind):
    return [r.t for r in result.rewirings if isinstance(r.edit, kind)]


def test_the_heat_flow_s_loop_rewires_itself_and_finds_the_gain_of_stabilize():
    plant = library.heat_flow()
    d = loop(plant, max_queries=14, seed=0)
    result = cs.simulate(d, 5.0)
    design = result.designs["designer"]
    expected = cs.stabilize(plant, "ici", max_queries=14, verify=False, seed=0).K
    assert np.linalg.norm(design.K - expected) <= 1e-6 * np.linalg.norm(expected)
    assert abs(cs.poles(plant, design.K, k=1)[0]) < 1
    assert (driver(d), driver(result.diagram)) == ("designer", "gain")
    assert d["gain"].K is None
    assert np.array_equal(result.diagram["gain"].K, design.K)
    # One tick is one query: the gain drives from the first that it has, and the last comes at 1.4.
    assert times(result, Connect) == times(result, SetParameter)[:1]
    assert max(times(result, SetParameter)) == pytest.approx(1.4)
    assert max(times(result, ResetState), default=0) < min(times(result, Connect))


@pytest.mark.parametrize("method", ["ici", "continf", "auto"])
@pytest.mark.parametrize("verify", [False, True])
def test_any_method_and_the_check_run_in_the_diagram(method, verify):
    plant = low_order(0).plant(curvature=1.0)
    expected = cs.stabilize(plant, method, verify=verify, seed=2)
    design = cs.simulate(loop(plant, method=method, verify=verify, seed=2), 100).designs["designer"]
    assert np.allclose(design.K, expected.K)
    assert design.verdict == expected.verdict == ("verified" if verify else "unchecked")
    assert (design.queries, design.check_queries) == (expected.queries, expected.check_queries)


def test_a_disturbed_plant_is_put_back_and_then_calmed():
    result = cs.simulate(loop(low_order(0).plant(), x0=1.0, max_queries=6), 100)
    assert np.array_equal(result["plant.x"][:, 6], np.ones(30))
    assert np.abs(result["plant.x"][:, -1]).max() < 1e-6


def test_the_rewired_diagram_runs_again_as_a_plain_loop():
    first = cs.simulate(loop(low_order(0).plant(), x0=1.0), 50)
    again = cs.simulate(first.diagram, 100)
    assert not again.rewirings
    assert not again.designs
    assert np.abs(again["plant.x"][:, -1]).max() < 1e-6


@pytest.mark.parametrize("method", ["ici", "auto"])
def test_a_continuous_plant_is_stabilised(method):
    system = low_order(0, dt=0.0)
    result = cs.simulate(loop(system.plant(), 0.02, x0=1.0, method=method), 40)
    assert system.is_stabilised_by(result.designs["designer"].K)
    assert driver(result.diagram) == "gain"
    assert np.abs(result["plant.x"][:, -1]).max() < 0.1


def test_a_continuous_plant_is_sampled_along_the_diagram_s_own_trajectory():
    plant = library.heat_flow(dt=0, n=12)
    result = cs.simulate(loop(plant, 0.5, max_queries=14), 10)
    design = result.designs["designer"]
    assert design.queries == design.samples == plant.queries
    assert len(times(result, SetParameter)) > 5 >= len(times(result, ResetState))
    assert cs.poles(plant, design.K, k=1)[0].real < 0


def test_without_a_gain_the_designer_holds_the_steady_input():
    result = cs.simulate(loop(cs.Plant(lambda x, u: 2 * x, [0], [3], 1)), 20)
    assert result.designs["designer"].K is None
    assert driver(result.diagram) == "designer"
    assert result["designer"][-1] == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.set("designer", plant="plnt"), "Did you mean 'plant'"),
        (lambda d: d.set("designer", gain="sampler"), "FeedbackGain 'sampler'"),
        (lambda d: d.set("designer", tolerence=1e-3), "Did you mean 'tolerance'"),
        (lambda d: d.set("sampler", dt=2.0), "the same dt"),
        (lambda d: d.set("gain", x_ss=np.ones(30)), "another x_ss"),
    ],
)
def test_a_loop_that_cannot_work_is_refused_before_any_query(change, message):
    plant = low_order(0).plant()
    d = loop(plant)
    change(d)
    with pytest.raises(cs.InputError, match=message):
        cs.simulate(d, 10)
    assert plant.queries == 0


def test_a_sweep_names_the_designer_s_parameters_as_its_constructor_does():
    plant = library.heat_flow(n=5)
    methods = ["ici", "auto"]
    runs = cs.sweep(loop(plant), {"designer.method": methods}, t_end=2 * plant.dt, workers=1)
    assert isinstance(runs, Sweep)
    assert [result.designs["designer"].method for result in runs.values] == methods
