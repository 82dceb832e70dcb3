import tracemalloc

import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp
from support.plants import relative_error

import ctrlsim as cs
from ctrlsim import library
from ctrlsim.plant.integrate import integrate

# The error of a run adds up over its steps, so it may be some tens of times the tolerance.
GLOBAL = 100 * 1e-6


def linear_plant(kind):
    """Return a plant with the steady state 100, and its A and B."""
    n = 210 if kind == "explicit" else 6
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((n, n)) / np.sqrt(n), rng.standard_normal((n, 1))
    if kind != "explicit":
        A -= np.diag([0, 0, 1, 1e2, 1e4, 1e5])
    if kind == "descriptor":
        E = np.eye(n) + 0.3 * np.eye(n, k=1)
        offset, x_ss = -E @ A @ np.full(n, 100), np.full(n, 100)
        zero = np.zeros((n, n))
        plant = cs.DescriptorPlant(
            E @ A, E @ B, E=E, g=lambda x: offset, g_jacobian=lambda x: zero, x_ss=x_ss
        )
        return plant, A, B
    jacobian = (lambda x, u: (A, B)) if kind == "jacobian" else None
    plant = cs.Plant(lambda x, u: A @ (x - 100) + B @ u, np.full(n, 100), 0, 0, jacobian=jacobian)
    return plant, A, B


kinds = pytest.mark.parametrize("kind", ["descriptor", "jacobian", "lsoda", "explicit"])


@kinds
@pytest.mark.parametrize(("offset", "push"), [(1, 0), (0, 1), (1e-5, 1e-5)])
def test_the_error_is_relative_to_the_deviation(kind, offset, push):
    plant, A, B = linear_plant(kind)
    flow = scipy.linalg.expm(2 * np.vstack([np.c_[A, B], np.zeros(len(A) + 1)]))[:-1]
    end = integrate(plant, plant.x_ss + offset, [push], 2.0, max_calls=2000)
    assert relative_error(end - 100, flow @ np.r_[np.full(len(A), offset), push]) < GLOBAL


@kinds
def test_the_budget_is_exact(kind):
    plant = linear_plant(kind)[0]
    full = integrate(plant, plant.x_ss, [1], 0.5)
    needed = plant.queries
    for budget in (0, 1, 2, needed // 2, needed - 1):
        plant.queries = 0
        assert integrate(plant, plant.x_ss, [1], 0.5, budget) is None
        assert plant.queries == budget
    assert np.array_equal(integrate(plant, plant.x_ss, [1], 0.5, needed), full)


@kinds
def test_a_plant_at_rest_stays_there_cheaply(kind):
    plant = linear_plant(kind)[0]
    assert integrate(plant, plant.x_ss, [0], 1.0, 30) == pytest.approx(plant.x_ss, abs=1e-9)


def test_van_der_pol_is_followed_through_its_jumps():
    def f(x, u):
        return [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]]

    def jacobian(x, u):
        return [[0, 1], [-2000 * x[0] * x[1] - 1, 1000 * (1 - x[0] ** 2)]], [0, 0]

    # The reference value of the Bari test set for initial value problems.
    end = integrate(cs.Plant(f, [0, 0], 0, 0, jacobian=jacobian), [2, 0], 0, 2000, 9000, rtol=1e-8)
    assert end[0] == pytest.approx(1.706167732, rel=1e-4)


def test_the_stiff_reactor_takes_few_calls_and_no_dense_matrix():
    plant, u = library.tubular_reactor(0), np.array([1.01, 1.002])
    tracemalloc.start()
    end = integrate(plant, plant.x_ss, u, 1.0, max_calls=400)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < plant.n_states**2
    reference = solve_ivp(
        lambda t, x: plant.rhs(x, u),
        (0, 1),
        plant.x_ss,
        method="Radau",
        jac=lambda t, x: plant.jacobian(x).A,
        rtol=1e-8,
        atol=1e-10,
    ).y[:, -1]
    assert relative_error(end - plant.x_ss, reference - plant.x_ss) < GLOBAL


@pytest.mark.parametrize(
    ("name", "duration", "file"),
    [
        ("power_network", 0.2, "bips98_606.mat"),
        pytest.param(
            "cylinder_wake", 0.05, "cylinderwake__mats_NV5812_Re1.mat", marks=pytest.mark.slow
        ),
    ],
)
def test_a_published_dae_agrees_with_extrapolated_euler_steps(data_file, name, duration, file):
    data_file(file)
    plant = getattr(library, name)(0)
    u = plant.u_ss + 0.01

    def euler(steps):
        sampled, x = plant.with_dt(duration / steps), plant.x_ss
        for _ in range(steps):
            x = sampled(x, u)
        return x - plant.x_ss

    end = integrate(plant, plant.x_ss, u, duration)
    assert relative_error(end - plant.x_ss, 2 * euler(200) - euler(100)) < 1e-3


@pytest.mark.parametrize("jacobian", [None, lambda x, u: (2 * x, 0)])
def test_a_blow_up_is_an_error(jacobian):
    plant = cs.Plant(lambda x, u: x**2, [0], [0], 0, jacobian=jacobian)
    with pytest.raises(cs.PlantError, match=r"cannot pass t = (0\.99|1)"):
        integrate(plant, [1], [0], 2.0, rtol=1e-4)


def test_a_failing_plant_is_reported_and_not_called_again():
    plant = cs.Plant(lambda x, u: [1 if x[0] < 0.5 else np.nan], [0], [0], 0)
    with pytest.raises(cs.PlantError) as error:
        integrate(plant, [0], [0], 1.0)
    assert f"query {plant.queries} " in str(error.value)


def test_a_discrete_plant_is_refused():
    with pytest.raises(cs.InputError, match="discrete"):
        integrate(library.lorenz(0.1), [1, 1, 1], [0], 1.0)
