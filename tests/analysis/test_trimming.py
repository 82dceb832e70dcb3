import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.wiring import wire

import ctrlsim as cs
from ctrlsim import blocks as b
from ctrlsim import library


def tanks(dt=0):
    """Two tanks in series, each draining as the root of its level: at rest, x = (u², 4 u²)."""

    def f(x, u):
        rate = np.array([u[0] - np.sqrt(x[0]), np.sqrt(x[0]) - 0.5 * np.sqrt(x[1])])
        return x + dt * rate if dt else rate

    return cs.Plant(f, [1, 1], [1], dt, output=lambda x, u: [x[0] + x[1]])


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(
    "held", [{"u": [0.1]}, {"hold_u": [0.1]}, {"hold_x": {1: 0.04}}, {"hold_y": [0.05]}]
)
def test_an_input_a_state_or_an_output_can_be_held(dt, held):
    point = cs.trim(tanks(dt), **held)
    assert_allclose(np.r_[point.x, point.u, point.y], [0.01, 0.04, 0.1, 0.05], rtol=1e-9)


def test_the_point_serves_for_a_linearisation():
    model = cs.linearize(tanks(), at=cs.trim(tanks(), u=[2]))
    assert_allclose(model.A, [[-1 / 4, 0], [1 / 4, -1 / 16]], atol=1e-10)


def test_of_many_steady_states_the_one_near_the_guess_is_taken():
    point = cs.trim(library.cart_pole(), x=[3, 0.2, 0.1, 0])
    assert_allclose(point.x, [3, 0, 0, 0], atol=1e-12)


def test_names_of_python_control_are_understood():
    system = control.ss([[-2]], [[1, 1]], [[1]], 0, inputs=["a", "b"], outputs="y", states="x")
    point = cs.trim(system, hold_y={"y": 3}, hold_u={"a": 1})
    assert point.inputs == pytest.approx({"a": 1, "b": 5})
    with pytest.raises(cs.InputError, match=r"hold_u names 'A'.*Did you mean 'a'"):
        cs.trim(system, hold_u={"A": 1})


def test_failure_names_the_equation():
    with pytest.raises(cs.PlantError, match="change of state 0 is off by 1"):
        cs.trim(cs.Plant(lambda x, u: 1 + x**2, [0.3], [0], dt=0))
    with pytest.raises(cs.PlantError, match="More is held than the free inputs can meet"):
        cs.trim(tanks(), hold_x={0: 1}, hold_y=[2])


def test_a_sampled_loop_with_dead_time_comes_to_rest_at_its_setpoint():
    diagram = wire(
        "r > e.u1",
        "e > pi > late > limit > tanks",
        "tanks.y > e.u2",
        r=b.Step(time=1, before=5, after=20),
        e=b.Sum("+-"),
        pi=b.PID(0.1, 0.1, dt=0.5, x0=1),
        late=b.Delay(2),
        limit=b.Saturation(0, 10),
        tanks=b.PlantBlock(tanks()),
    )
    assert_allclose(cs.trim(diagram).states["tanks"], [1, 4])
    point = cs.trim(diagram, outputs="pi", t=2)
    assert_allclose(np.r_[point.states["tanks"], point.y], [4, 16, 2])
    model = cs.linearize(diagram, "r", "tanks.y", at=point, pade=2, dt=0.5)
    assert model.to_control().dcgain() == pytest.approx(1)


def test_a_diagrams_open_input_is_found_from_its_output():
    diagram = wire(tanks=b.PlantBlock(tanks()))
    point = cs.trim(diagram, "tanks.u", hold_y={"tanks.x[1]": 36})
    assert point.inputs == pytest.approx({"tanks.u": 3})
    assert cs.linearize(diagram, "tanks.u", at=point).A[0, 0] == pytest.approx(-1 / 6)


def test_the_full_reactor_is_trimmed_to_its_published_outlet():
    plant = library.tubular_reactor()
    point = cs.trim(plant, x=plant.x_ss * 1.002)
    assert_allclose(point.x[[1998, -1]], [0.236968, 1.160649], atol=1e-6)
    for held in ({}, {0: 1.0}):  # with more unknowns than equations, and with as many
        moved = cs.trim(plant, hold_x={1998: 0.23}, hold_u=held)
        assert moved.x[1998] == 0.23
        assert_allclose(plant(moved.x, moved.u), moved.x, atol=1e-9)


def test_a_large_black_box_is_trimmed_without_its_jacobian():
    known = library.heat_flow(n=20)
    point = cs.trim(cs.Plant(known, known.x_ss, known.u_ss, known.dt), u=[1, 2])
    assert_allclose(point.x, np.linalg.solve(known.A.toarray(), -known.B @ [1, 2]), rtol=1e-7)


def test_a_sampled_model_with_a_mass_matrix(tmp_path):
    A, B, E = np.array([[0.5, 1], [0, -2]]), np.array([[0.0], [1]]), np.array([[3.0, 1], [0, -5]])
    np.savez(tmp_path / "model.npz", A=A, B=B, E=E)
    plant = cs.load_model(tmp_path / "model.npz", dt=0.1, discrete=True)
    assert_allclose(cs.trim(plant, u=[1]).x, np.linalg.solve(E - A, B[:, 0]), atol=1e-12)
    assert repr(plant) == "<Plant 'model.npz': 2 states, 1 input, dt=0.1>"
