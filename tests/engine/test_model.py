import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support.wiring import wire

from ctrlsim import blocks as b
from ctrlsim.diagram import Subsystem
from ctrlsim.engine.model import Model


def test_a_nonlinear_loop_has_the_jacobian_worked_out_by_hand():
    diagram = wire(
        "f > omega > theta > f", f=b.Function(np.sin), omega=b.Integrator(), theta=b.Integrator(0.5)
    )
    model = Model(diagram, ["omega.u"], ["theta", "omega.u"])
    assert list(model.states) == ["omega", "theta"]
    assert_allclose(
        model.evaluate(np.array([1, 0.5, 2])), [np.sin(0.5) + 2, 1, 0.5, np.sin(0.5) + 2]
    )
    J, E = model.jacobian(model.v0)
    c = np.cos(0.5)
    assert E is None
    assert_allclose(J.toarray(), [[0, c, 1], [1, 0, 0], [0, 1, 0], [0, c, 1]], atol=1e-9)


def test_a_sampled_block_passes_its_input_only_when_its_clock_is_due():
    diagram = wire("x > hold > z > x", x=b.Integrator(1), hold=b.Sampler(0.1), z=b.UnitDelay(0.2))
    model = Model(diagram)
    v = np.array([1.0, 2.0, 3.0, 4.0])  # x, z's state, hold.y, z.y
    for due, expected in {
        (True, True): [2, 1, 1, 2],
        (True, False): [4, 2, 1, 4],
        (False, True): [2, 3, 3, 2],
    }.items():
        assert_allclose(model.evaluate(v, due), expected)
        assert_allclose(model.jacobian(v, due)[0] @ v, expected)


def test_dense_feedback_around_a_sparse_plant_is_a_term_of_rank_one():
    n = 2000
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    K, B = np.full((1, n), 0.5), np.ones((n, 1))
    plant = b.StateSpace(A, B, sp.eye_array(n), np.zeros((n, 1)))
    model = Model(wire("p > k > p", p=plant, k=b.FeedbackGain(K)), ["p"], ["k"])
    J, _ = model.jacobian(model.v0)
    assert J.rank == 1
    assert J.S.nnz < 5 * n
    v = np.cos(np.arange(n + 1.0))
    u = -K @ v[:n]
    assert_allclose(J @ v, np.append(A @ v[:n] + B @ (u + v[n]), u), atol=1e-10)


def test_an_algebraic_loop_inside_a_subsystem_is_solved_in_the_jacobian():
    inner = wire("e > k > e.u2", e=b.Sum("+-"), k=b.Gain(3))
    model = Model(wire(s=Subsystem(inner, "e.u1", "e")), ["s", "s/k.y"], ["s"])
    assert_allclose(model.jacobian(model.v0)[0].toarray(), [[0.25, -0.25]])
    assert_allclose(model.evaluate(np.array([4.0, 8.0])), [-1])
