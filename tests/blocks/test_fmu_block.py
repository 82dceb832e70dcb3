import pickle
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from support.fmus import build_fmu
from support.wiring import TIGHT, at, wire

import ctrlsim as cs
from ctrlsim import blocks as b
from ctrlsim.io.fmu.instance import Instance

versions = pytest.mark.parametrize("version", [2, 3])
T = np.arange(21) / 10


def tilted(version, angle):
    return {"reversed": False, **({"x0": angle} if version == 2 else {"x": [angle, 0]})}


def swing(x, span, force):
    def slope(t, x):
        return [x[1], 9.81 * np.sin(x[0]) + force(x)]

    return solve_ivp(slope, span[[0, -1]], x, "DOP853", span, rtol=1e-12, atol=1e-12).y


def regulated(fmu):
    return wire("fmu.body.angle > gain > fmu.u", fmu=fmu, gain=b.Gain(-20))


@versions
def test_model_exchange_is_integrated_with_the_loop(tmp_path, version):
    fmu = b.FMU(build_fmu(tmp_path, version), parameters=tilted(version, 0.5))
    angle = swing([0.5, 0], T, lambda x: -20 * x[0])[0]
    assert_allclose(at(regulated(fmu), T, "fmu.y", **TIGHT), angle - 40 * angle, atol=1e-5)


@versions
def test_co_simulation_holds_the_input_and_each_run_starts_afresh(tmp_path, version):
    diagram = regulated(b.FMU(build_fmu(tmp_path, version), 0.1, parameters=tilted(version, 0.5)))
    x = [np.array([0.5, 0])]
    for _ in T[1:]:
        x.append(swing(x[-1], T[:2], lambda _: -20 * x[-1][0])[:, -1])
    paused = cs.Simulation(diagram, t_eval=T)
    paused.run(0.75)
    for copy in (diagram, pickle.loads(pickle.dumps(diagram))):
        assert_allclose(at(copy, T, "fmu.body.angle"), np.array(x)[:, 0], atol=1e-8)
    assert_allclose(paused.run(2)["fmu.body.angle"], np.array(x)[:, 0], atol=1e-8)


@versions
def test_an_fmus_state_events_are_located_in_every_run(tmp_path, version):
    path = build_fmu(tmp_path, version, defines=["BALL"])
    diagram = wire(ball=b.FMU(path, inputs=[], parameters=tilted(version, 1)))
    for _ in range(2):
        result = cs.simulate(diagram, 1.5, t_eval=[0.4, 0.5, 1.5])
        assert_allclose(
            [e.t for e in result.events if not e.rising], [0.451524, 1.173961], atol=1e-5
        )
        assert_array_equal(result["ball.count"], [0, 1, 2])


@versions
def test_an_fmus_time_events_are_met(tmp_path, version):
    diagram = wire(fmu=b.FMU(build_fmu(tmp_path, version, defines=["TIMER"]), inputs=[]))
    assert_allclose(at(diagram, [0.2, 0.2501, 0.99, 5.1], "fmu.body.angle"), [0, 1, 3, 20])


def test_each_event_reaches_the_fmu_once(tmp_path, monkeypatch):
    seen, event = [], Instance.event
    monkeypatch.setattr(Instance, "event", lambda *args: seen.append(1) or event(*args))
    cs.simulate(wire(fmu=b.FMU(build_fmu(tmp_path, defines=["TIMER"]), inputs=[])), 5.1)
    assert len(seen) == 20


@versions
@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_truth_value_is_an_input_too(tmp_path, version, dt):
    fmu = b.FMU(build_fmu(tmp_path, version), dt, parameters={"k": 0, "u": 1})
    found = at(wire("flip > fmu", flip=b.Step(1), fmu=fmu), [1, 2, 3], "fmu.body.angle")
    assert_allclose(found, [0.5, 1, 0.5], atol=1e-5)


@pytest.mark.parametrize("name", ["mode", "t", "x", "tick", "u_rate", "drive.torque[1]"])
def test_an_input_may_have_any_name(tmp_path, name):
    path = tmp_path / "renamed.fmu"
    with zipfile.ZipFile(build_fmu(tmp_path)) as old, zipfile.ZipFile(path, "w") as new:
        for member in old.namelist():
            new.writestr(member, old.read(member).replace(b'name="u"', f'name="{name}"'.encode()))
    fmu = b.FMU(path, parameters={"k": 0}, inputs=[name])
    assert_allclose(at(wire("u > fmu", u=b.Constant(2), fmu=fmu), T, "fmu.y"), T**2 + 4, atol=1e-5)


def test_an_array_variable_is_a_wide_port(tmp_path):
    fmu = b.FMU(build_fmu(tmp_path, 3), parameters={"k": 0, "u": 2}, inputs=[], outputs=["x"])
    assert_allclose(at(wire(out=fmu), T), [T**2, 2 * T], atol=1e-5)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_an_fmu_that_fails_is_quoted_and_the_run_is_kept(tmp_path, dt):
    fmu = b.FMU(build_fmu(tmp_path), dt, inputs=["u"])
    with pytest.raises(cs.SimulationError, match="burnt out") as caught:
        cs.simulate(wire("u > fmu", u=b.Step(1, 0, 2000), fmu=fmu), 2, t_eval=T)
    assert caught.value.result.t[-1] >= 0.9


def test_an_interface_that_the_fmu_lacks_is_refused(tmp_path):
    with pytest.raises(cs.InputError, match="no interface 'co-simulation'"):
        b.FMU(build_fmu(tmp_path / "a", 2, ["model-exchange"]), 0.1)
    with pytest.raises(cs.InputError, match="give dt"):
        b.FMU(build_fmu(tmp_path / "b", 2, ["co-simulation"]))


@pytest.mark.parametrize("interface", ["model-exchange", "co-simulation"])
def test_a_gain_learned_from_an_fmu_balances_it(tmp_path, interface):
    path = build_fmu(tmp_path, 3, [interface])
    design = cs.stabilize(cs.load_fmu(path, dt=0.05), method="ici", max_queries=8, verify=False)
    dt = 0.05 if interface == "co-simulation" else 0
    diagram = wire(
        "fmu > sampler > gain > fmu",
        fmu=b.FMU(path, dt, parameters=tilted(3, 0.2), outputs=["x"]),
        sampler=b.Sampler(0.05),
        gain=b.FeedbackGain(design),
    )
    assert abs(at(diagram, 10, "fmu")).max() < 1e-3
