import dataclasses
import subprocess
import sys

import control
import numpy as np
import pytest
import scipy.sparse as sp
from support.pde_plants import buckled_beam
from support.random_models import (
    KINDS,
    as_control,
    model_of,
    oscillators,
    random_model,
    worst_first,
)

import ctrlsim as cs
from ctrlsim import library
from ctrlsim.analysis.spectrum import eigenvalues


@pytest.fixture(autouse=True)
def no_dense_fallback(monkeypatch):
    monkeypatch.setattr(eigenvalues, "FALLBACK_LIMIT", 0)


def laplacian(n):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))


def coupled(*blocks):
    """Hide a block-diagonal matrix's structure by rotating pairs of states."""
    A = sp.block_diag(blocks, format="csr")
    G = sp.eye_array(A.shape[0], format="lil")
    G[0, 0], G[0, -1], G[-1, 0], G[-1, -1] = 0.6, 0.8, -0.8, 0.6
    return G @ A @ G.T


@pytest.mark.parametrize("dt", [0, 0.01])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2))])
def test_sparse_closed_loops_agree_with_python_control(kind, dt, seed):
    model = random_model(kind, seed, dt)
    K = 0.1 * np.random.default_rng(seed).standard_normal(model.B.T.shape) * model.weights
    system, T = as_control(model)
    expected = worst_first(control.feedback(system, K @ T).poles(), dt)[:6]
    np.testing.assert_allclose(cs.poles(model, K), expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("frequency", [3, 1e3, 1e6])
@pytest.mark.parametrize("dt", [0, 1])
def test_an_unstable_pair_far_from_a_crowd_of_stable_ones_is_found(frequency, dt):
    if dt:
        pair = 1.0001 * np.exp(1j * (frequency % 3.1))
        crowd = sp.eye_array(500) + 0.2 * laplacian(500)
    else:
        pair, crowd = 1e-3 + 1j * frequency, laplacian(500)
    A = coupled(crowd, oscillators([pair.real], [pair.imag]))
    plant = cs.Plant(
        lambda x, u: A @ x, np.zeros(502), [0], dt, jacobian=lambda x, u: (A, np.zeros((502, 1)))
    )
    assert cs.poles(plant, k=1)[0] == pytest.approx(pair, abs=1e-8)


def test_a_repeated_eigenvalue_is_listed_as_often_as_it_occurs():
    n = 20
    model = model_of(sp.kronsum(laplacian(n), laplacian(n)), np.ones((n * n, 1)))
    line = 2 * np.cos(np.arange(1, n + 1) * np.pi / (n + 1)) - 2
    expected = np.sort(np.add.outer(line, line).ravel())[::-1][:6]
    np.testing.assert_allclose(cs.poles(model), expected, atol=1e-10)


def test_a_long_cascade_has_the_poles_of_its_stages():
    A = sp.eye_array(2000, k=-1) - sp.eye_array(2000)
    np.testing.assert_array_equal(cs.poles(model_of(A, np.ones((2000, 1)))), -np.ones(6))


@pytest.mark.parametrize("kind", ["index1", "index2"])
def test_a_small_dae_has_only_its_finite_eigenvalues(kind):
    model = random_model(kind, 0, n=24)
    expected = worst_first(as_control(model)[0].poles(), 0)
    np.testing.assert_allclose(cs.poles(model, k=100), expected, atol=1e-9)


def test_a_large_black_box_with_a_dense_jacobian_needs_fewer_queries_than_states():
    known = library.heat_flow()
    plant = cs.Plant(known, known.x_ss, known.u_ss, known.dt)
    assert cs.poles(plant, k=1)[0] == pytest.approx(1.022926, abs=1e-6)
    assert plant.queries < plant.n_states / 10


@pytest.mark.slow
def test_a_search_that_cannot_finish_says_so():
    A = coupled(oscillators([-1e-3] * 900, np.linspace(1, 50, 900)))
    A = A + 1e-9 * laplacian(1800)
    with pytest.warns(RuntimeWarning, match="may be missing"):
        cs.poles(model_of(A, np.ones((1800, 1))))


@pytest.mark.parametrize(
    ("name", "file", "radius", "growth"),
    [
        ("heat_flow", None, 1.022926, 0.224118),
        ("tubular_reactor", None, 1.000662, 0.1132 + 1.0651j),
        ("power_network", "bips98_606.mat", 1.00029455, 0.00294466),
        pytest.param(
            "cylinder_wake",
            "cylinderwake__mats_NV5812_Re1.mat",
            1.0015,
            0.42780 + 11.47550j,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_benchmarks_have_their_reference_eigenvalues(name, file, radius, growth, data_file):
    if file:
        data_file(file)
    plant = getattr(library, name)()
    assert abs(cs.poles(plant, k=1)[0]) == pytest.approx(radius, abs=1e-6)
    assert cs.poles(plant.with_dt(0), k=1)[0] == pytest.approx(growth, rel=1e-4)


def test_poles_of_a_large_plant_load_no_heavy_library():
    code = (
        "import sys, ctrlsim as cs; cs.poles(cs.library.heat_flow(n=20));"
        "sys.exit(bool({'control', 'matplotlib', 'cvxpy'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_gain_that_does_not_fit_is_refused():
    plant = library.cart_pole()
    with pytest.raises(cs.InputError, match=r"K has shape \(1, 3\), but must have shape \(1, 4\)"):
        cs.poles(plant, [1, 2, 3])
    empty = cs.Design(None, plant.x_ss, plant.u_ss, 0, plant.weights, "auto")
    with pytest.raises(cs.InputError, match="found no gain"):
        cs.poles(plant, empty)


def test_a_singular_pencil_is_named():
    model = model_of(sp.diags_array([-1.0, 0]), np.ones((2, 1)), sp.diags_array([1.0, 0]))
    with pytest.raises(cs.InputError, match="singular"):
        cs.poles(model)


def test_a_fast_unstable_mode_that_an_algebraic_state_causes_is_found():
    # 0 = x₀ − 1e-7 z and x₀' = … + z: no row of A shows the rate of 1e7.
    first = sp.eye_array(400, 1)
    A = sp.block_array([[laplacian(400), first], [first.T, [[-1e-7]]]])
    model = model_of(A, np.ones((401, 1)), sp.diags_array(np.r_[np.ones(400), 0]))
    assert cs.poles(model, k=1)[0] == pytest.approx(1e7 - 2, rel=1e-9)


@pytest.mark.parametrize(("kind", "dt"), [("convection", 0), ("index2", 0), ("oscillators", 0.3)])
def test_states_in_units_1e8_apart_have_the_same_eigenvalues(kind, dt):
    model, rng = random_model(kind, 1, dt), np.random.default_rng(0)
    K, units = (
        rng.standard_normal(model.B.T.shape) * model.weights,
        1e4 ** rng.uniform(-1, 1, len(model.B)),
    )
    system, T = as_control(model)
    expected = worst_first(control.feedback(system, K @ T).poles(), dt)[:4]
    left, right = sp.diags_array(units), sp.diags_array(1 / units)
    E = None if model.E is None else left @ model.E @ right
    scaled = dataclasses.replace(model, A=left @ model.A @ right, B=left @ model.B, E=E)
    np.testing.assert_allclose(cs.poles(scaled, K / units, 4), expected, atol=1e-8)


def test_a_black_box_in_units_1e8_apart_has_the_same_eigenvalues():
    known = library.heat_flow(n=20)
    units = 1e4 ** np.random.default_rng(0).uniform(-1, 1, 400)
    plant = cs.Plant(lambda x, u: units * known(x / units, u), known.x_ss, known.u_ss, known.dt)
    np.testing.assert_allclose(cs.poles(plant), cs.poles(known), atol=1e-8)


def test_a_stiff_beam_has_the_eigenvalues_of_its_sine_modes():
    curvature = (2 * 201 * np.sin(np.arange(1, 4) * np.pi / 402)) ** 2
    roots = np.concatenate([np.roots([1, 0.05 * c, c**2 - 45 * c]) for c in curvature])
    np.testing.assert_allclose(cs.poles(buckled_beam(0), k=4), worst_first(roots, 0)[:4], rtol=1e-7)
