import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support.plants import differences, relative_error

import ctrlsim as cs
from ctrlsim.plant.integrate import integrate


def random_dae(seed, first, second, n=5):
    """Return a permuted DAE with `first` constraints of index 1 and `second` of index 2."""
    rng = np.random.default_rng(seed)
    size = n + first + second
    A, B = rng.standard_normal((size, size)), rng.standard_normal((size, 2))
    E = np.zeros((size, size))
    E[:n, :n] = 3 * np.eye(n) + 0.5 * rng.standard_normal((n, n))
    A[n : n + first, n : n + first] += 4 * np.eye(first)
    A[n + first :, n:], B[n + first :] = 0, 0
    A[:n, n + first :] = A[n + first :, :n].T
    A[n : n + first, n + first :] *= 0.1
    rows, columns = rng.permutation(size), rng.permutation(size)
    return cs.DescriptorPlant(A[rows][:, columns], B[rows], E=E[rows][:, columns]), columns >= n


daes = given(st.integers(0, 1000), st.integers(0, 2), st.integers(0, 2))


def test_a_step_is_imex_euler():
    rng = np.random.default_rng(0)
    (A, E), B, x = rng.standard_normal((2, 4, 4)), rng.standard_normal(4), rng.standard_normal(4)
    plant = cs.DescriptorPlant(A, B, E=E, g=np.sin, C=np.ones(4), D=3, dt=0.1)
    assert (E - 0.1 * A) @ plant(x, [2]) == pytest.approx(E @ x + 0.1 * (np.sin(x) + 2 * B))
    assert E @ plant.with_dt(0)(x, [2]) == pytest.approx(A @ x + np.sin(x) + 2 * B)
    assert plant.output(x, [2]) == pytest.approx(x.sum() + 6)
    assert (plant.dt, plant.queries, plant.jacobian(), plant.has_adjoint) == (0.1, 1, None, False)


@daes
@settings(max_examples=25)
def test_the_derivative_has_the_finite_eigenvalues_and_otherwise_stable_ones(seed, first, second):
    plant, algebraic = random_dae(seed, first, second)
    assert np.array_equal(plant.weights == 0, algebraic)
    A, B = differences(plant, step=1.0)
    assert np.abs(A[~algebraic][:, algebraic]).max(initial=0) < 1e-9
    poles = list(np.linalg.eigvals(A))
    pencil = scipy.linalg.eigvals(plant.A.toarray(), plant.E.toarray())
    for pole in sorted(pencil, key=abs)[: 5 - second]:
        assert poles.pop(np.abs(np.array(poles) - pole).argmin()) == pytest.approx(pole, rel=1e-6)
    assert all(pole.real < 0 for pole in poles)
    w = np.arange(len(A)) + 1.0
    assert relative_error(np.concatenate(plant.adjoint(w)), w @ np.c_[A, B]) < 1e-9


@daes
@settings(max_examples=15)
def test_the_implicit_step_inverts_the_derivatives_jacobian(seed, first, second):
    plant, _ = random_dae(seed, first, second)
    A, b = differences(plant, step=1.0)[0], np.arange(plant.n_states) + 1.0
    y = plant._derivative.resolvent(plant.A, 0.05)(b)
    assert relative_error(y - 0.05 * A @ y, b) < 1e-8


@pytest.mark.parametrize("differentiable", [True, False])
def test_a_nonlinear_constraint_is_solved(differentiable):
    # x' = −z with 0 = x − z − z³ gives log z + 3 z² / 2 = constant − t.
    plant = cs.DescriptorPlant(
        [[0, -1], [1, -1]],
        [1, 0],
        E=np.diag([1, 0]),
        g=lambda x: [0, -(x[1] ** 3)],
        g_jacobian=(lambda x: np.diag([0, -3 * x[1] ** 2])) if differentiable else None,
    )
    assert plant([0.327, 0.0], [0])[0] == pytest.approx(-0.3, abs=1e-12)
    if differentiable:
        assert plant([10, 2], [0]) == pytest.approx([-2, -2 / 13])
        end = integrate(plant, [10, 2], [0], np.log(2) + 4.5, rtol=1e-8)
        assert end == pytest.approx([2, 1], rel=1e-5)


def test_a_curved_constraint_of_index_2_is_followed():
    # A bead in syrup on the unit circle, pulled along x: its angle obeys φ' = −sin φ.
    plant = cs.DescriptorPlant(
        np.zeros((3, 3)),
        [0, 1, 0],
        E=np.diag([1, 1, 0]),
        g=lambda x: [1 - x[2] * x[0], -x[2] * x[1], x[0] ** 2 + x[1] ** 2 - 1],
        g_jacobian=lambda x: [[-x[2], 0, -x[0]], [0, -x[2], -x[1]], [2 * x[0], 2 * x[1], 0]],
        x_ss=[1, 0, 1],
    )
    assert plant([0, 1, 0], [0]) == pytest.approx([1, 0, 1])
    angle = 2 * np.arctan(np.tan(0.5) / np.e)
    end = integrate(plant, [np.cos(1), np.sin(1), np.cos(1)], [0], 1, rtol=1e-8)
    assert end == pytest.approx([np.cos(angle), np.sin(angle), np.cos(angle)], abs=1e-5)


@pytest.mark.parametrize(
    ("A", "B", "E", "reason"),
    [
        (-np.eye(2), [1, 0], [[1, -1], [-1, 1]], "cannot be told apart"),
        (-np.eye(2), [1, 0], [[1, 1], [0, 0]], "cannot be told apart"),
        ([[0, 1, 0], [0, 0, 1], [1, 0, 0]], [0, 1, 0], np.diag([1, 1, 0]), "index is above 2"),
        ([[0, 1], [1, 0]], [0, 1], np.diag([1, 0]), "an input enters"),
    ],
)
def test_a_dae_without_a_derivative_is_refused_but_can_be_sampled(A, B, E, reason):
    plant = cs.DescriptorPlant(A, B, E=E)
    with pytest.raises(cs.PlantError, match=f"{reason}.*dt greater than 0"):
        plant(plant.x_ss, [0])
    assert not plant.with_dt(0.1)(plant.x_ss, [0]).any()


def test_a_singular_pencil_is_told_from_an_unlucky_sampling_time():
    rng = np.random.default_rng(0)
    thin = rng.standard_normal((6, 5))
    A, E = thin @ rng.standard_normal((2, 5, 6))
    with pytest.raises(cs.PlantError, match="leave some state undetermined"):
        cs.DescriptorPlant(A, np.ones(6), E=E, dt=0.1)(np.zeros(6), [0])
    with pytest.raises(cs.PlantError, match="1/dt = 4 is an eigenvalue"):
        cs.DescriptorPlant(4, 1, dt=0.25)([0], [0])


def test_bad_scaling_is_not_taken_for_singularity():
    units, A = 1e8 ** np.arange(6), np.eye(6, k=1) - np.eye(6)
    plant = cs.DescriptorPlant(A * units / units[:, None], np.ones(6), dt=0.5)
    expected = np.linalg.solve(np.eye(6) - 0.5 * A, np.ones(6))
    assert plant(1 / units, [0]) * units == pytest.approx(expected)


def test_stored_zeros_do_not_make_a_state_differential():
    E = sp.csr_array(([-2.0, 0.0], ([1, 0], [0, 1])), shape=(2, 2))
    assert cs.DescriptorPlant(np.ones((2, 2)), [1, 0], E=E).weights.tolist() == [2, 0]


def test_newton_is_damped_and_leaves_the_plant_alone():
    # Undamped, Newton's method on the arctangent diverges from this far.
    plant = cs.DescriptorPlant(0, -1, g=np.arctan, g_jacobian=lambda x: 1 / (1 + x**2))
    moved = plant.at_steady_state([10.0], u_ss=[0.5])
    assert [*moved.x_ss, *moved.u_ss] == pytest.approx([np.tan(0.5), 0.5], rel=1e-10)
    assert plant.at_steady_state([10.0]).x_ss == pytest.approx(0, abs=1e-12)
    assert (plant.x_ss.item(), plant.queries, moved.queries) == (0, 0, 0)
    with pytest.raises(cs.PlantError, match="No steady state"), np.errstate(over="ignore"):
        plant.at_steady_state(u_ss=[2.0])


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_pickled_plant_answers_alike(dt):
    plant = random_dae(0, 1, 1)[0].with_dt(dt)
    x, u = np.arange(7.0), [1, 2]
    answer, back = plant(x, u), plant.adjoint(x)[0]
    copy = pickle.loads(pickle.dumps(plant))
    assert np.array_equal(copy(x, u), answer)
    assert np.array_equal(copy.adjoint(x)[0], back)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((2, 3))}, "A must be square"),
        ({"A": [[1, np.inf], [0, 1]]}, "A has inf"),
        ({"B": np.ones((3, 1))}, "B has shape"),
        ({"E": np.zeros((2, 2))}, "E is zero"),
        ({"C": np.ones((1, 3))}, "C has shape"),
        ({"C": np.ones((1, 2)), "D": np.ones((2, 1))}, "D has shape"),
        ({"x_ss": [0]}, "x_ss has 1 entries"),
        ({"g": [1, 2]}, "g must be a function"),
        ({"g_jacobian": np.diag}, "without g"),
        ({"g": np.sum}, "g of plant returned shape"),
        ({"g": np.sin, "g_jacobian": np.cos}, "g_jacobian of plant has shape"),
    ],
)
def test_bad_input_is_named(change, message):
    def use():
        plant = cs.DescriptorPlant(**{"A": -np.eye(2), "B": [1, 0], **change})
        plant([0, 0], [0])
        plant.jacobian()

    with pytest.raises(cs.InputError, match=message):
        use()
