from types import SimpleNamespace

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from support.wiring import TIGHT, at, series, wire

import ctrlsim as cs
from ctrlsim import blocks as b

A, B, K = np.array([[0.5, 1], [0, -1]]), np.array([[0], [1.0]]), np.array([[4, 1.5]])
T = np.linspace(0, 2, 9)


def loop(plant, x0, gain=K):
    return wire("plant.x > gain > plant", plant=b.PlantBlock(plant, x0), gain=b.FeedbackGain(gain))


@pytest.mark.parametrize(
    "plant",
    [
        cs.Plant(lambda x, u: A @ x + B @ u, [0, 0], [0], dt=0),
        cs.DescriptorPlant(2 * A, 2 * B, E=2 * sp.eye_array(2)),
        cs.DescriptorPlant(0 * A, B, g=lambda x: A @ x),
        cs.DescriptorPlant(A, 2 * B, E=2 * np.eye(2), g=lambda x: A @ x, g_jacobian=lambda x: A),
        ct.ss(A, B, np.eye(2), 0),
        ct.nlsys(lambda t, x, u, p: A @ x + B @ u, None, states=2, inputs=1),
    ],
    ids=["function", "mass", "nonlinear", "jacobian", "StateSpace", "NonlinearIOSystem"],
)
def test_every_kind_of_continuous_plant_closes_the_same_loop(plant):
    result = cs.simulate(loop(plant, [1, 0]), 2, t_eval=T, **TIGHT)
    expected = np.transpose([expm((A - B @ K) * t)[:, 0] for t in T])
    assert_allclose(result["plant.x"], expected, atol=1e-7)
    assert_allclose(result["plant.y"], expected, atol=1e-7)


@pytest.mark.parametrize(("n", "rounding"), [(2, 1e-14), (50, 0)])
def test_a_sampled_plant_is_queried_once_a_tick_with_the_feedback_law(n, rounding):
    # A narrow product is written out term by term, which rounds differently from BLAS.
    rng = np.random.default_rng(0)
    design = SimpleNamespace(K=rng.normal(size=(1, n)), x_ss=rng.normal(size=n), u_ss=[0.3])
    seen = []

    def f(x, u):
        seen.append((x, u))
        return np.sin(x + u)

    plant = cs.Plant(f, design.x_ss, design.u_ss, dt=0.1)
    cs.simulate(loop(plant, 1, design), 0.95, t_eval=np.linspace(0, 0.95, 77))
    assert plant.queries == len(seen) == 10
    for x, u in seen:
        assert_allclose(u, design.u_ss - design.K @ (x - design.x_ss), rtol=0, atol=rounding)


def test_a_plant_starts_at_its_steady_state():
    plant = cs.Plant(lambda x, u: 2 * x - u, [3], [3], dt=1)
    assert_array_equal(at(series(b.Constant(3), b.PlantBlock(plant)), [0, 5], "out.x"), [3, 3])


@pytest.mark.parametrize(
    "plant",
    [
        ct.ss(-1, 1, 2, 3),
        cs.DescriptorPlant([[-1]], [[1]], C=[[2]], D=[[3]], g=lambda x: 0 * x),
        cs.Plant(lambda x, u: u - x, [0], [0], dt=0, output=lambda x, u: 2 * x + 3 * u),
    ],
)
def test_outputs_may_feed_through(plant):
    found = at(series(b.Step(), b.PlantBlock(plant)), T, "out.y")
    assert_allclose(found, 5 - 2 * np.exp(-T), rtol=1e-5)


def test_a_dae_plant_keeps_its_constraint():
    plant = cs.DescriptorPlant(
        [[0, -1], [0, 1]], [[0], [0]], E=np.diag([1, 0]), g=lambda x: [0, -(x[0] ** 2)]
    )
    found = at(series(b.Constant(0), b.PlantBlock(plant, [1, 0])), T, "out.x")
    assert_allclose(found, [1 / (1 + T), 1 / (1 + T) ** 2], atol=1e-5)


def test_a_python_control_system_may_depend_on_the_time_also_after_an_edit():
    system = ct.nlsys(lambda t, x, u, p: t * u, None, states=1, inputs=1)
    diagram = series(b.Step(), b.PlantBlock(system))
    diagram.set("out", x0=1)
    assert_allclose(at(diagram, T, "out.y"), 1 + T**2 / 2, rtol=1e-5)


def test_a_plant_that_fails_keeps_the_run_so_far():
    plant = cs.Plant(lambda x, u: x + 1 if x < 3 else x * np.nan, [0], [0], dt=1, name="solver")
    with pytest.raises(cs.SimulationError, match="query 4 of solver") as caught:
        cs.simulate(series(b.Constant(0), b.PlantBlock(plant)), 10)
    assert_array_equal(caught.value.result["out.x"][:3], [0, 1, 2])


def test_a_new_design_brings_its_own_steady_state():
    first, second = (SimpleNamespace(K=K, x_ss=[n, n], u_ss=[n]) for n in (1, 2))
    assert_array_equal(b.FeedbackGain(first).replace(K=second).x_ss, [2, 2])
    assert_array_equal(b.FeedbackGain(first).replace(K=2 * K).x_ss, [1, 1])


def test_a_plant_may_have_no_input():
    plant = cs.Plant(lambda x, u: -x, [0], [], dt=0)
    assert_allclose(at(series(b.PlantBlock(plant, 1)), T, "out.x"), np.exp(-T), atol=1e-5)


def test_a_bare_gain_on_a_plant_that_rests_away_from_zero_is_warned_of(recwarn):
    plant = b.PlantBlock(cs.Plant(lambda x, u: x + u, [2.0], [0.0], dt=1))
    cs.simulate(wire("p.x > k > p", p=plant, k=b.FeedbackGain([[0.5]], x_ss=[0.0])), 1)
    assert not recwarn
    with pytest.warns(UserWarning, match="k has no x_ss"):
        cs.simulate(wire("p.x > s > k > p", p=plant, s=b.Sampler(1), k=b.FeedbackGain([[0.5]])), 1)
