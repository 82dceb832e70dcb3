import control
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support.random_models import KINDS, as_control, model_of, random_model

import ctrlsim as cs
from ctrlsim import library
from ctrlsim.analysis.lq import regulator


@pytest.fixture
def always_large(monkeypatch):
    monkeypatch.setattr(regulator, "DENSE_LIMIT", 0)


def system(A, B, dt=0):
    return control.ss(A, B, np.eye(len(A)), 0, dt)


def reference(model, Q, R):
    """Return python-control's gain and cost, and the map from its states to the model's."""
    dense, T = as_control(model)
    Q = T.T @ Q @ T
    K, X, _ = control.lqr(dense, (Q + Q.T) / 2, R, method="scipy")
    return K, np.trace(dense.B.T @ X @ dense.B), T


def test_s25_an_unstabilisable_mode_is_named():
    with pytest.raises(cs.InputError, match=r"mode at \+1 is not stabilisable"):
        cs.lqr(system(np.diag([1, -1]), [[0], [1]]), np.eye(2), 1)
    K = cs.lqr(system(np.diag([-1, 1]), [[0], [1]]), np.eye(2), 1).K
    np.testing.assert_allclose(K, [[0, 1 + np.sqrt(2)]], atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("dt", [0, 1])
def test_an_unstabilisable_mode_is_named_in_any_coordinates(seed, dt):
    S = np.random.default_rng(seed).standard_normal((3, 3))
    A = S @ np.diag([1.5, -0.5, 2]) @ la.inv(S)
    with pytest.raises(cs.InputError, match=r"mode at \+1.5 is not stabilisable"):
        cs.lqr(system(A, S @ [[0], [1], [1]], dt))


def test_s26_weights_that_are_not_definite_are_named():
    plant = system([[0, 1], [0, 0]], [[0], [1]])
    for R in (0, -1):
        with pytest.raises(cs.InputError, match="R must be positive definite"):
            cs.lqr(plant, np.eye(2), R)
    with pytest.raises(cs.InputError, match="cost is indefinite"):
        cs.lqr(plant, np.eye(2), 1, [[2], [0]])


@pytest.mark.parametrize(
    ("Q", "message"),
    [
        ([[1, 2], [2, 1]], "semidefinite"),
        (sp.csr_array([[1, 2], [2, 1]]), "semidefinite"),
        ([1, -1], "semidefinite"),
        ([[1, 1], [0, 1]], "symmetric"),
        ([1, 1, 1], "3 entries"),
        ([0, 1], r"mode at \+0 is on the edge of stability and has no weight"),
    ],
)
def test_a_bad_state_weight_is_named(Q, message):
    with pytest.raises(cs.InputError, match=message):
        cs.lqr(system([[0, 1], [0, 0]], [[0], [1]]), Q)


def test_states_in_units_1e8_apart_give_the_same_feedback():
    A, B, units = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]]), np.array([1e-4, 1e4])
    scaled = system(units[:, None] * A / units, units[:, None] * B)
    np.testing.assert_allclose(cs.lqr(scaled, units**-2).K * units, [[1, np.sqrt(3)]], rtol=1e-8)


@pytest.mark.parametrize("dt", [0, 0.01])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [48, pytest.param(160, marks=pytest.mark.slow)])
def test_the_large_scale_gain_agrees_with_python_control(kind, dt, n, always_large):
    model, R = random_model(kind, 0, dt, n), np.array([[2, 0.3], [0.3, 0.5]])
    K, cost, T = reference(model, 3 * np.diag(model.weights), R)
    found = cs.lqr(model, 3, R)
    assert found.method == "newton-adi"
    assert found.residual < 1e-4
    assert found.cost == pytest.approx(cost, rel=1e-3)
    assert la.norm(found.K @ T - K) < 1e-3 * la.norm(K)
    assert not found.K[:, model.weights == 0].any()


@pytest.mark.parametrize(
    "build",
    [
        lambda: library.heat_flow(n=10),
        lambda: library.heat_flow(dt=0, n=10),
        lambda: library.tubular_reactor(n=50),
        lambda: library.crystal_clusters(n=60),
        lambda: library.swing_network(12),
    ],
)
def test_reduced_benchmarks_agree_with_python_control(build, always_large):
    plant = build()
    model = cs.linearize(plant)
    dense = as_control(model)[0]
    K, cost, _ = reference(model, np.diag(1.0 * (plant.weights > 0)), np.eye(plant.n_inputs))
    found = cs.lqr(plant)
    assert found.cost == pytest.approx(cost, rel=1e-3)
    assert la.norm(found.K - K) < 1e-3 * la.norm(K)
    assert max(abs(cs.poles(plant, found, 1)[0] - control.feedback(dense, found.K).poles()) < 1e-8)


@pytest.mark.parametrize("large", [False, True])
def test_outputs_that_hold_algebraic_states_give_a_cross_weight(large, monkeypatch):
    monkeypatch.setattr(regulator, "DENSE_LIMIT", 0 if large else 100)
    model = random_model("index1", 1, n=40)
    C = np.random.default_rng(0).standard_normal((3, 45))
    dense, T = as_control(model)
    A, a = model.A.toarray(), model.weights == 0
    Cd = C @ T - C[:, a] @ la.solve(A[np.ix_(a, a)], A[a] @ T)
    D = -C[:, a] @ la.solve(A[np.ix_(a, a)], model.B[a])
    K, _, _ = control.lqr(dense, Cd.T @ Cd, np.eye(2) + D.T @ D, Cd.T @ D)
    assert la.norm(cs.lqr(model, C=C).K - K @ T.T) < 1e-3 * la.norm(K)


def test_a_small_index_2_dae_agrees_with_python_control():
    model = random_model("index2", 2, n=24)
    K, cost, T = reference(model, np.diag(model.weights), np.eye(2))
    found = cs.lqr(model)
    np.testing.assert_allclose(found.K @ T, K, atol=1e-8)
    assert found.cost == pytest.approx(cost)


@pytest.mark.parametrize(
    "hard",
    [np.zeros((1, 1)), [[0, 1], [0, 0]], np.eye(2), [[0, 2], [-2, 0]], [[1, 1], [0, 1]]],
    ids=["integrator", "double integrator", "repeated", "undamped", "defective"],
)
def test_marginal_and_repeated_modes_do_not_stop_the_large_scale_method(hard, always_large):
    rest = sp.diags_array([1.0, -2.5, 1.0], offsets=[-1, 0, 1], shape=(60, 60))
    A = sp.block_diag([np.array(hard, float), rest])
    model = model_of(A, np.random.default_rng(0).standard_normal((A.shape[0], 2)))
    K, _, _ = reference(model, np.eye(A.shape[0]), np.eye(2))
    assert la.norm(cs.lqr(model).K - K) < 1e-3 * la.norm(K)


def test_a_large_model_names_its_unstabilisable_mode():
    rest = sp.diags_array([1.0, -2.5, 1.0], offsets=[-1, 0, 1], shape=(999, 999))
    B = np.r_[0, np.ones(999)][:, None]
    with pytest.raises(cs.InputError, match=r"mode at \+0.25 is not stabilisable"):
        cs.lqr(model_of(sp.block_diag([[[0.25]], rest]), B))


@pytest.mark.slow
def test_a_black_box_gets_the_optimal_cost_by_projection():
    known = library.heat_flow(n=19)
    _, cost, _ = reference(cs.linearize(known), np.eye(361), np.eye(2))
    found = cs.lqr(cs.Plant(known, known.x_ss, known.u_ss, known.dt))
    assert found.method == "projection"
    assert found.cost == pytest.approx(cost, rel=1e-4)
    assert abs(cs.poles(known, found, 1)[0]) < 1


def test_a_regulator_holds_the_plant_at_its_own_steady_state():
    plant = cs.Plant(lambda x, u: x - 3 + u - 2, [3], [2], 0)
    d = cs.Diagram()
    d.add("plant", cs.blocks.PlantBlock(plant, x0=0))
    d.add("gain", cs.blocks.FeedbackGain(cs.lqr(plant)))
    d.connect("plant.x", "gain", "plant.u")
    assert cs.simulate(d, 20)["plant.x"][-1] == pytest.approx(3, abs=1e-4)
