import control
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import ctrlsim as cs
from ctrlsim import library


def test_differences_match_the_jacobian_worked_out_by_hand():
    def f(x, u):
        return [x[1] * u[0], -np.sin(x[0]) + np.exp(x[1])]

    plant = cs.Plant(f, [0.3, 0.5], [2], dt=0, output=lambda x, u: [x[0] ** 2 * u[0]])
    model = cs.linearize(plant)
    assert_allclose(model.A, [[0, 2], [-np.cos(0.3), np.exp(0.5)]], atol=1e-10)
    assert_allclose(model.B, [[0.5], [0]], atol=1e-10)
    assert_allclose(np.c_[model.C, model.D], [[1.2, 0, 0.09]], atol=1e-10)
    assert_allclose(cs.linearize(plant, x={0: 0}, u=[3]).A[:, 0], [0, -1], atol=1e-10)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize("x", [0, 1e-17, 0.7])
def test_the_step_follows_the_states_unit(unit, x):
    plant = cs.Plant(lambda z, u: unit * (1 + np.tanh(z / unit)) + u, [x * unit], [0])
    assert cs.linearize(plant).A[0, 0] == pytest.approx(1 / np.cosh(x) ** 2, rel=1e-6)


def test_a_step_that_leaves_the_domain_is_shortened():
    plant = cs.Plant(lambda x, u: np.sqrt(x) + u, [1e-8], [0])
    assert cs.linearize(plant).A[0, 0] == pytest.approx(5e3, rel=1e-7)


def test_a_simulator_in_single_precision_keeps_four_digits():
    plant = cs.Plant(lambda x, u: np.sin(x.astype("f")) + u.astype("f"), [1], [0.5])
    assert cs.linearize(plant).A[0, 0] == pytest.approx(np.cos(1), rel=1e-4)


def test_a_black_box_with_sparse_columns_gets_a_sparse_matrix():
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(320, 320))
    model = cs.linearize(cs.Plant(lambda x, u: A @ x + x**2 + u[0], np.ones(320), [0], dt=0))
    assert model.A.nnz == A.nnz or model.A.nnz == A.nnz - 320  # the diagonal cancels
    assert abs(model.A - A - 2 * sp.eye_array(320)).max() < 1e-9


@pytest.mark.parametrize("dt", [0, 0.01])
def test_a_descriptor_plant_without_a_jacobian_keeps_its_form(dt):
    known = library.tubular_reactor(dt, n=20)
    parts = {"E": known.E, "g": known.g, "x_ss": known.x_ss, "u_ss": known.u_ss, "dt": dt}
    model, exact = cs.linearize(cs.DescriptorPlant(known.A, known.B, **parts)), known.jacobian()
    assert abs(model.A - exact.A).max() < 1e-7
    assert abs(model.E - exact.E).max() == 0


def test_a_dae_exports_with_its_transfer_function():
    # x' = −x + z and 0 = x − 2 z + u, seen at z.
    plant = cs.DescriptorPlant([[-1, 1], [1, -2]], [[0], [1]], E=np.diag([1, 0]), C=[[0, 1]])
    system = cs.linearize(plant).to_control()
    assert system.nstates == 1
    assert system(2j) == pytest.approx((2j + 1) / (4j + 1))


def test_python_controls_names_and_timebase_come_back():
    given = control.ss(
        [[0.5]], [[1]], [[2]], [[3]], 0.1, inputs="valve", outputs="level", states="h"
    )
    system = cs.linearize(given).to_control()
    assert (system.input_labels, system.output_labels) == (["valve"], ["level"])
    assert (system.state_labels, system.dt, system.D[0, 0]) == (["h"], 0.1, 3)


def test_what_does_not_apply_is_refused():
    with pytest.raises(cs.InputError, match="inputs is for diagrams"):
        cs.linearize(library.cart_pole(), [0, 0, 0, 0])
    with pytest.raises(cs.InputError, match="4,489 states"):
        cs.linearize(library.heat_flow()).to_control()


@pytest.mark.parametrize("scale", [1e-5, 1e-6, 1e-7, 1e-8])
@pytest.mark.parametrize("bend", [np.tanh, np.sin, np.arctan])
def test_a_bend_on_a_tiny_scale_is_not_taken_for_noise(scale, bend):
    # Long steps see only the stable term -x, but the slope at 0 is -1 + 2.
    plant = cs.Plant(lambda x, u: -x + 2 * scale * bend(x / scale) + u, [0], [0], dt=0)
    assert_allclose(cs.linearize(plant).A, [[1]], rtol=1e-6)


@pytest.mark.parametrize("offset", [1.0, 7.3, 300.0])
def test_a_term_that_rounding_hides_from_short_steps_is_kept(offset):
    def f(x, u):
        return -x + 2.0 * (np.float32(x[0] + offset) - np.float32(offset)) + u

    assert_allclose(cs.linearize(cs.Plant(f, [0], [0], dt=0)).A, [[1]], rtol=0.05)
