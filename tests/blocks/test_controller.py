import control as ct
import numpy as np
import pytest

import ctrlsim as cs
from ctrlsim import blocks
from ctrlsim.inference.law import Law

A, B = np.array([[0.0, 1.0], [2.0, -1.0]]), np.array([[0.0], [1.0]])
C, X_SS, U_SS, START = np.array([[1.0, 0.0]]), np.array([3.0, -1.0]), np.array([0.5]), [0.2, 0.1]


def case(dt, direct=0.0):
    """Return a plant, a design by python-control's LQG, and the loop that python-control closes."""
    model = ct.ss(A, B, C, direct)
    model = ct.c2d(model, dt) if dt else model
    K, L = ct.lqr(model, np.eye(2), 1)[0], ct.lqe(model, 1, 1e-2)[0]
    own = model.A - model.B @ K - L @ (C - model.D @ K)
    law = Law(own, L, -K, np.zeros((1, 1)), dt, C, model.D if direct else None)

    def f(x, u):
        return model.A @ (x - X_SS) + model.B @ (u - U_SS) + (X_SS if dt else 0)

    plant = cs.Plant(f, X_SS, U_SS, dt, output=C)
    plant.D = law.direct
    design = cs.Design(None, X_SS, U_SS, dt, np.ones(2), "given", _controller=law)
    return plant, design, ct.feedback(model, design.controller, sign=1)


def run(plant, block, port, times):
    d = cs.Diagram()
    d.add("plant", blocks.PlantBlock(plant, X_SS + START))
    d.add("law", block)
    d.connect(f"plant.{port}", "law", "plant.u")
    return cs.simulate(d, times[-1], t_eval=times, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("dt", [0.1, 0.0])
@pytest.mark.parametrize("direct", [0.0, 0.7])
@pytest.mark.parametrize("port", ["x", "y"])
def test_the_loop_is_the_one_that_python_control_closes(dt, direct, port):
    plant, design, closed = case(dt, direct)
    times = 0.1 * np.arange(30)
    result = run(plant, blocks.Controller(design, from_state=port == "x"), port, times)
    expected = ct.initial_response(closed, times, [*START, 0, 0]).states[:2]
    np.testing.assert_allclose(result["plant.x"], X_SS[:, None] + expected, atol=1e-6)


def test_a_continuous_design_can_be_sampled_and_limited():
    plant, design, _ = case(0.0)
    block = blocks.Controller(design, period=0.02, lower=-0.5)
    result = run(plant, block, "y", np.linspace(0, 15, 200))
    np.testing.assert_allclose(result["plant.x"][:, -1], X_SS, atol=1e-4)
    assert result["law"].min() == -0.5


@pytest.mark.parametrize("kind", ["design", "lqr", "matrix"])
def test_a_state_feedback_acts_as_the_gain_block_does(kind):
    plant = case(0.1)[0]
    given = cs.stabilize(plant) if kind == "design" else cs.lqr(plant)
    point = {"x_ss": X_SS, "u_ss": U_SS}
    block = blocks.Controller(given.K, **point) if kind == "matrix" else blocks.Controller(given)
    times = 0.1 * np.arange(10)
    expected = run(plant, blocks.FeedbackGain(given), "x", times)
    np.testing.assert_allclose(run(plant, block, "x", times)["law"], expected["law"], atol=1e-13)


def test_what_cannot_work_is_refused():
    plant, design, _ = case(0.1)
    with pytest.raises(cs.InputError, match=r"Use blocks\.Controller"):
        blocks.FeedbackGain(design)
    with pytest.raises(cs.InputError, match="no other period"):
        blocks.Controller(design, period=0.2)
    with pytest.raises(cs.InputError, match="Controller needs"):
        blocks.Controller()
    with pytest.raises(cs.WiringError, match="wide"):
        run(plant, blocks.Controller(design), "x", [0, 1])
