import math

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply
from scipy.special import gammainc, lambertw
from support.wiring import TIGHT, at, delayed_loop, series, wire

import ctrlsim as cs
from ctrlsim import blocks as b
from ctrlsim import library


def laplacian(n):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


@pytest.mark.parametrize("solver", ["auto", "rk45", "lsoda", "radau", "exact"])
@pytest.mark.parametrize("count", [3, 80])
def test_every_adaptive_solver_follows_a_chain_of_lags(solver, count):
    diagram = series(b.Step(1), *(b.TransferFunction([1], [1, 1]) for _ in range(count)))
    times = 1 + count * np.array([0, 0.333, 0.9, 1.234])
    assert_allclose(at(diagram, times, solver=solver), gammainc(count, times - 1), atol=2e-5)


@pytest.mark.parametrize(("solver", "order"), [("euler", 1), ("rk4", 4)])
def test_a_fixed_step_solver_has_its_order(solver, order):
    diagram = wire("out > f > out", out=b.Integrator(1), f=b.Function(lambda x: -x * x))
    errors = [abs(at(diagram, 1, solver=solver, step=h)[0] - 0.5) for h in (0.02, 0.01)]
    assert_allclose(np.log2(errors[0] / errors[1]), order, atol=0.1)
    assert_allclose(cs.simulate(diagram, 1, solver=solver, step=0.25).t, np.arange(5) / 4)


def test_stiffness_is_noticed_in_a_small_problem():
    def robertson(x):
        slow, fast = -0.04 * x[0] + 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [slow, -slow - fast, fast]

    diagram = wire("x > f > x", x=b.Integrator([1, 0, 0]), f=b.Function(robertson))
    result = cs.simulate(diagram, 40, atol=1e-12)
    assert result.solver == "lsoda"
    assert result.t.size < 1000
    # Hairer and Wanner's values.
    assert_allclose(result["x"][:, -1], [0.7158271, 9.185535e-6, 0.2841637], rtol=2e-5)


def test_a_large_stiff_nonlinear_loop_uses_its_sparse_jacobian():
    n = 300
    A, K = 1e4 * laplacian(n), np.full((1, n), 5 / n)
    x0 = np.sin(np.linspace(0, 3, n))
    diagram = wire(
        "p > k > limit > p",
        p=b.StateSpace(A, np.ones((n, 1)), x0=x0),
        k=b.Gain(-K),
        limit=b.Function(np.tanh),
    )
    result = cs.simulate(diagram, 1, t_eval=[0.3, 1])
    truth = solve_ivp(
        lambda t, x: A @ x + np.tanh(-K @ x), (0, 1), x0, "BDF", [0.3, 1], jac=A, **TIGHT
    )
    assert result.solver == "radau"
    assert_allclose(result["p"], truth.y, atol=2e-6)


def test_a_large_stiff_linear_loop_is_stepped_exactly_also_through_its_first_transient():
    n = 400
    A, B, K = 1e3 * laplacian(n), np.eye(n, 1), np.full((1, n), 2.0)
    x0 = np.random.default_rng(0).normal(size=n)
    times = [1e-5, 1e-3, 0.04, 1.7, 5]
    diagram = wire("p > k > p", p=b.StateSpace(A, B, x0=x0), k=b.Gain(-K))
    result = cs.simulate(diagram, 5, t_eval=times)
    assert result.solver == "exact"
    assert_allclose(result["p"].T, [expm(t * (A - B @ K)) @ x0 for t in times], atol=2e-6)


def test_the_exponential_follows_a_large_undamped_wave():
    n = 60
    A = sp.block_array([[None, sp.eye_array(n)], [100 * laplacian(n), None]], format="csr")
    x0 = np.eye(2 * n)[n // 2]
    found = at(
        series(b.Constant(0), b.StateSpace(A, np.zeros((2 * n, 1)), x0=x0)), 6, solver="exact"
    )
    assert_allclose(found[:, 0], expm_multiply(6 * A, x0), atol=1e-5)


def test_a_sampled_controller_on_a_large_stiff_plant():
    n, dt = 150, 0.1
    A, B, K = 1e4 * laplacian(n), np.ones((n, 1)), np.full((1, n), 3 / n)
    diagram = wire("p > k > hold > p", p=b.StateSpace(A, B, x0=1), k=b.Gain(-K), hold=b.Sampler(dt))
    step = expm(dt * np.block([[A.toarray(), B], [np.zeros((1, n + 1))]]))[:n]
    expected = np.linalg.matrix_power(step[:, :n] - step[:, n:] @ K, 6) @ np.ones(n)
    assert_allclose(at(diagram, 0.6, "p")[:, 0], expected, atol=1e-7)


@pytest.mark.parametrize("solver", ["auto", "rk45", "lsoda", "radau", "exact"])
def test_a_mass_matrix_is_solved_for(solver):
    A, E = np.array([[-1.0, 2], [0, -3]]), np.array([[2.0, 1], [1, 1]])
    diagram = series(b.Constant(0), b.StateSpace(A, [[0], [1]], E=E, x0=[1, 1]))
    assert_allclose(at(diagram, 1, solver=solver)[:, 0], expm(np.linalg.solve(E, A)).sum(1), 1e-5)


def test_an_algebraic_state_is_consistent_from_the_start_and_after_a_jump():
    # x' = −x + z, 0 = u − 2 z
    plant = b.StateSpace([[-1, 1], [0, -2]], [[0], [1]], E=np.diag([1.0, 0]), x0=[0, 7])
    x, z = at(series(b.Step(1, 2, 4), plant), [0, 0.5, 1, 2])
    assert_allclose(z, [1, 1, 2, 2])
    assert_allclose(x[-1], 2 - np.exp(-1) - np.exp(-2), rtol=1e-6)
    with pytest.raises(cs.InputError, match="singular"):
        cs.simulate(series(b.Step(), plant), 1, solver="rk45")


def test_a_constraint_of_index_two_is_met_from_an_inconsistent_start():
    # v1' = −v1 + p + u, v2' = −3 v2 − p, 0 = v1 − v2; so v' = −2 v + u / 2 and p = −v − u / 2.
    A = [[-1, 0, 1], [0, -3, -1], [1, -1, 0]]
    plant = b.StateSpace(A, [[1], [0], [0]], E=np.diag([1.0, 1, 0]), x0=[2, 0, 0])
    times = np.array([1e-4, 0.3, 1, 2])
    v = 0.5 + 0.5 * np.exp(-2 * times)
    assert_allclose(at(series(b.Constant(2), plant), times), [v, v, -v - 1], atol=1e-4)


def test_the_librarys_dae_grows_at_the_rate_of_its_unstable_pole():
    plant = library.swing_network(4, dt=0)
    pole = cs.poles(plant, k=1)[0]
    kick = 1e-7 * np.cos(np.arange(plant.n_states))
    diagram = series(b.Constant(plant.u_ss), b.PlantBlock(plant, plant.x_ss + kick))
    A, _, E = (sp.csr_array(M).toarray() for M in plant.jacobian())
    end = 2 / pole.real
    result = cs.simulate(diagram, end, rtol=1e-11, atol=1e-13)
    d, a = np.flatnonzero(E.any(0)), np.flatnonzero(~E.any(0))
    reduced = A[np.ix_(d, d)] - A[np.ix_(d, a)] @ np.linalg.solve(A[np.ix_(a, a)], A[np.ix_(a, d)])
    expected = expm(end * np.linalg.solve(E[np.ix_(d, d)], reduced)) @ kick[d]
    found = (result["out.x"][:, -1] - plant.x_ss)[d]
    assert_allclose(found, expected, atol=0.01 * np.abs(expected).max())


def test_exact_refuses_a_nonlinear_diagram():
    with pytest.raises(cs.InputError, match="linear"):
        cs.simulate(series(b.Sine(), b.Integrator()), 1, solver="exact")


@pytest.mark.parametrize("solver", ["auto", "radau"])
@pytest.mark.parametrize("delay", [1e-6, 1e-3])
def test_a_delay_far_shorter_than_the_steps_is_still_exact(solver, delay):
    # 1 − x is a sum of exponentials; all but the one with s = −exp(−s delay) die at once.
    s = lambertw(-delay).real / delay
    result = cs.simulate(delayed_loop(delay), 3, solver=solver, rtol=1e-9, atol=1e-10)
    assert result.t.size < 1000
    assert_allclose(1 - result["out"][-1], np.exp(3 * s) / (1 + s * delay), atol=5e-9)


def test_a_step_that_leaves_a_functions_domain_is_retried_shorter():
    diagram = wire(
        "out > f > out", out=b.Integrator(1), f=b.Function(lambda x: -50 * math.sqrt(x) ** 2)
    )
    assert_allclose(at(diagram, 5), 0, atol=1e-8)


def test_a_small_stiff_linear_plant_under_a_fast_clock_is_stepped_exactly():
    A, B, K, dt = (
        np.array([[-1e6, 0], [1, -1]]),
        np.array([[1e6], [0]]),
        np.array([[0, 3.0]]),
        0.001,
    )
    plant = b.StateSpace(A, B, x0=[0, 1])
    result = cs.simulate(wire("p > k > z > p", p=plant, k=b.Gain(-K), z=b.Sampler(dt)), 1)
    step = expm(dt * np.block([[A, B], [np.zeros((1, 3))]]))[:2]
    expected = np.linalg.matrix_power(step[:, :2] - step[:, 2:] @ K, 1000)[:, 1]
    assert result.solver == "exact"
    assert_allclose(result["p"][:, -1], expected, rtol=1e-6)


@pytest.mark.parametrize("direct", [True, False])
def test_lsoda_works_with_and_without_scipys_private_parts(direct, monkeypatch):
    if not direct:
        monkeypatch.setattr("ctrlsim.engine.solvers.lsoda._direct_step", lambda solver, f: None)
    times = np.array([0.5, 1.3, 2.9])
    found = at(series(b.Step(1), b.TransferFunction([1], [1, 1])), times, solver="lsoda")
    assert_allclose(found, np.maximum(1 - np.exp(1 - times), 0), atol=1e-5)


def test_lsoda_gives_the_same_answer_through_scipy_s_public_step(monkeypatch):
    d, t = series(b.Step(), b.TransferFunction([1], [1e-3, 1])), np.linspace(0, 0.01, 11)
    direct = at(d, t, solver="lsoda")
    monkeypatch.setattr("ctrlsim.engine.solvers.lsoda._RUN", ())
    assert_allclose(at(d, t, solver="lsoda"), direct, atol=1e-12)
    assert_allclose(direct, 1 - np.exp(-1e3 * t), atol=1e-5)
