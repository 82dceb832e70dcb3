import control
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support.wiring import wire

import ctrlsim as cs
from ctrlsim import blocks as b
from ctrlsim import library
from ctrlsim.analysis import to_control
from ctrlsim.diagram import Subsystem

s = control.tf("s")
PLANT, PID = 1 / (s + 1) ** 3, 2 + 0.5 / s + s / (0.1 * s + 1)
POINTS = 1j * np.array([0.1, 1, 7])


def pid_loop(plant=PLANT):
    parts = {"r": b.Step(), "e": b.Sum("+-"), "pid": b.PID(2, 0.5, 1, 0.1), "plant": plant}
    return wire("r > e.u1", "e > pid > plant > e.u2", **parts)


def test_a_closed_loop_has_python_controls_transfer_function():
    system = cs.linearize(pid_loop(), "r", "plant").to_control()
    expected = control.feedback(PID * PLANT)
    assert_allclose(system(POINTS), expected(POINTS), rtol=1e-9)
    assert (system.input_labels, system.output_labels) == (["r_y"], ["plant_y"])
    assert cs.poles(pid_loop(), k=1)[0].real == pytest.approx(expected.poles().real.max())


def test_an_opened_loop_gives_the_margins():
    loop = -cs.linearize(pid_loop(), "plant.u", "pid", opened="plant.u").to_control()
    assert_allclose(control.margin(loop), control.margin(PID * PLANT), rtol=1e-6)


def test_a_linear_diagram_exports_as_a_state_space_system():
    from matplotlib import pyplot

    system, t = to_control(pid_loop(), "r", "plant"), np.linspace(0, 5, 11)
    simulated = cs.simulate(pid_loop(), 5, t_eval=t)["plant"]
    assert_allclose(control.step_response(system, t).outputs, simulated, atol=1e-5)
    pyplot.close(control.bode_plot(system).figure)


def test_a_nonlinear_diagram_exports_with_its_equations():
    diagram = wire("limit > x", limit=b.Saturation(-1, 0.5), x=b.Integrator())
    system = to_control(diagram, "limit", "x")
    assert not isinstance(system, control.StateSpace)
    t = np.linspace(0, 2, 5)
    assert_allclose(control.step_response(system, t).outputs, t / 2, atol=1e-9)


def test_a_nonlinear_system_of_python_control_goes_in_with_its_names_and_timebase():
    tank = control.nlsys(
        lambda t, x, u, _: x + u - 0.1 * np.sqrt(x),
        lambda t, x, u, _: 2 * x,
        states=1,
        inputs="inflow",
        outputs="level",
        dt=0.5,
    )
    diagram = wire(tank=tank)
    model = cs.linearize(diagram, "tank.inflow", "tank.level", x={"tank": 4})
    assert (model.dt, model.inputs, model.outputs) == (0.5, ("tank.inflow",), ("tank.level",))
    assert_allclose([model.A, model.B, model.C], [[[0.975]], [[1]], [[2]]], rtol=1e-8)


def test_dead_time_is_refused_or_approximated():
    inner = Subsystem(wire("late > lag", late=b.Delay(0.5), lag=PLANT), "late", "lag")
    diagram = pid_loop(inner)
    with pytest.raises(cs.InputError, match=r"plant/late has a dead time of 0.5.*pade="):
        cs.linearize(diagram, "r", "plant")
    system = cs.linearize(diagram, "r", "plant", pade=6).to_control()
    loop = (PID * PLANT)(POINTS) * np.exp(-0.5 * POINTS)
    assert_allclose(system(POINTS), loop / (1 + loop), rtol=1e-4)
    assert diagram["plant"].diagram["late"].time == 0.5


def test_s08_mixed_clocks_are_refused_or_taken_over_their_period():
    parts = {"r": b.Constant(1), "e": b.Sum("+-"), "hold": b.Sampler(0.5), "k": b.Gain(2)}
    diagram = wire("r > e.u1", "e > hold > k > plant > e.u2", plant=1 / (s + 1), **parts)
    for ask in (cs.linearize, to_control):
        with pytest.raises(cs.InputError, match=r"mixes clocks.*no single transfer.*dt=0\.5"):
            ask(diagram, "r", "plant")
    system = cs.linearize(diagram, "r", "plant", dt=0.5).to_control()
    assert system.nstates == 1
    assert_allclose(control.step_response(system, 1).outputs, [0, 0.786939, 0.644969], atol=1e-6)
    with pytest.raises(cs.InputError, match="multiple of the common period"):
        cs.linearize(diagram, "r", "plant", dt=0.75)


def test_several_rates_with_an_offset_match_a_simulation():
    parts = {"r": b.Step(), "e": b.Sum("+-"), "fast": b.UnitDelay(0.2), "plant": 1 / (s + 1)}
    parts["slow"] = b.Sampler(0.3, offset=0.05)
    diagram = wire("r > e.u1", "e > fast > slow > plant > e.u2", **parts)
    t = 0.6 * np.arange(6)
    system = cs.linearize(diagram, "r", "plant", dt=0.6).to_control()
    simulated = cs.simulate(diagram, t[-1], t_eval=t)["plant"]
    assert_allclose(control.step_response(system, t).outputs, simulated, atol=1e-6)


def test_sampled_noise_does_not_make_a_loop_discrete():
    diagram = wire("noise > plant", noise=b.Noise(0.1, 1, seed=0), plant=1 / (s + 2))
    model = cs.linearize(diagram, "plant.u", "plant")
    assert (model.dt, model.A.tolist()) == (0, [[-2]])


def test_s28_a_sparse_plant_stays_sparse_when_wired_simulated_and_linearised():
    n = 10_000
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    first = np.eye(1, n)
    rod = b.StateSpace(A, first.T, first, np.zeros((1, 1)), x0=first[0])
    diagram = wire("zero > rod", zero=b.Constant(0), rod=rod)
    assert cs.simulate(diagram, 1, t_eval=[1])["rod"][-1] == pytest.approx(0.215269, abs=1e-6)
    model = cs.linearize(diagram, "rod", "rod")
    assert sp.issparse(model.A)
    assert (model.A != A).nnz == 0
    assert cs.poles(diagram, k=1)[0] == pytest.approx(2 * np.cos(np.pi / (n + 1)) - 2, rel=1e-7)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_dense_gain_around_a_large_plant_is_not_filled_in(dt):
    plant = library.crystal_clusters(dt, n=400)
    K = cs.lqr(plant).K
    diagram = wire("p.x > k > p", p=b.PlantBlock(plant), k=b.FeedbackGain(K))
    model = cs.linearize(diagram)
    assert not isinstance(model.A, np.ndarray)
    assert not sp.issparse(model.A)
    assert_allclose(cs.poles(model, k=2), cs.poles(plant, K, k=2), atol=1e-10)


def test_a_rate_limit_that_tracks_adds_no_pole_but_an_unused_integrator_does():
    diagram = wire("limit > plant", limit=b.RateLimit(1), plant=1 / (s + 2))
    assert_allclose(cs.poles(cs.linearize(diagram, "limit", "plant")), [-2])
    diagram = wire("zero > x", zero=b.Constant(0), x=b.Integrator(lower=-1, upper=1))
    assert_allclose(cs.poles(diagram), [0])
