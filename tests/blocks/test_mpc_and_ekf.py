import control as ct
import control.optimal as opt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctrlsim as cs
from ctrlsim import blocks

CART = ct.ss([[1, 0.2], [0, 1]], [[0.02], [0.2]], np.eye(2), 0, 0.2)


def run(x0, duration=0, **options):
    d = cs.Diagram()
    d.add("cart", blocks.PlantBlock(CART, x0=x0))
    d.add("mpc", blocks.MPC(CART, 12, [10, 1], 0.5, **options))
    d.connect("cart.x", "mpc.state")
    d.connect("mpc.y", "cart.u")
    return cs.simulate(d, duration)


def test_without_limits_mpc_is_lqr():
    K = ct.dlqr(CART, np.diag([10, 1]), 0.5)[0]
    assert run([1, -2])["mpc.y"][0] == pytest.approx(-(K @ [1, -2]).item(), rel=1e-6)


def test_mpc_agrees_with_python_controls_optimum_under_limits():
    Q, limits = np.diag([10.0, 1]), {"input_limits": (-2, 2), "state_limits": ([-9, -0.7], 9)}
    P = ct.dlqr(CART, Q, 0.5)[1]
    result = run([1, -0.2], 1, **limits)
    constraints = [
        opt.input_range_constraint(CART, [-2], [2]),
        opt.state_range_constraint(CART, [-9, -0.7], [9, 9]),
    ]
    problem = opt.OptimalControlProblem(
        CART,
        0.2 * np.arange(13),
        opt.quadratic_cost(CART, Q, 0.5),
        constraints,
        opt.quadratic_cost(CART, P, None),
        minimize_options={"ftol": 1e-9, "maxiter": 1000},
    )
    for k in (0, 1, 4):
        best = problem.compute_trajectory(result["cart.x"][:, k], print_summary=False)
        assert best.success
        assert result["mpc.y"][k] == pytest.approx(best.inputs[0, 0], abs=2e-3)
    assert result["mpc.y"][0] == pytest.approx(-2)
    assert result["cart.x"][1].min() == pytest.approx(-0.7)


def test_an_infeasible_step_has_the_stated_outcome():
    limits = {"input_limits": (-1, 1), "state_limits": (-np.inf, [np.inf, 0.5])}
    result = run([-5, 1.5], 2, **limits)
    assert result["mpc.feasible"][[0, -1]].tolist() == [0, 1]
    assert_allclose(result["mpc.y"][:4], -1, atol=1e-6)  # it brakes as hard as it may
    with pytest.raises(cs.SimulationError, match="no plan"):
        run([-5, 1.5], 2, infeasible="error", **limits)


def filtered(block):
    d = cs.Diagram()
    d.add("filter", block)
    d.connect(d.add("u", blocks.Sine()), "filter.u")
    d.connect(d.add("y", blocks.Sine(1, 3)), "filter.measurement")
    return cs.simulate(d, 4, 0.2 * np.arange(21))["filter"]


def test_on_a_linear_plant_the_extended_filter_is_kalmans():
    model = ct.ss(CART.A, CART.B, [[1, 0]], 0, 0.2)
    expected = filtered(blocks.KalmanFilter(model, 0.1, 0.3, P0=2))
    assert_allclose(filtered(blocks.ExtendedKalmanFilter(model, 0.1, 0.3, 2)), expected, atol=1e-8)


def test_the_extended_filter_finds_a_swinging_pendulum_from_its_height():
    plant = cs.Plant(
        lambda x, u: [x[1], u[0] - 9.81 * np.sin(x[0])],
        [0, 0],
        [0],
        0,
        output=lambda x, u: [np.sin(x[0])],
    )
    d = cs.Diagram()
    d.add("true", blocks.PlantBlock(plant, x0=[1.2, 0]))
    d.add("filter", blocks.ExtendedKalmanFilter(plant, 1e-6, 1e-3, dt=0.02, x0=[0.5, 1]))
    d.connect(
        "true.x", d.add("seen", blocks.Function(lambda x: np.sin(x[0]))), "filter.measurement"
    )
    for port in ("true.u", "filter.u"):
        d.connect("none" if "none" in d else d.add("none", blocks.Constant(0)), port)
    result = cs.simulate(d, 6)
    assert_allclose(result["filter"][:, -1], result["true.x"][:, -1], atol=1e-3)
