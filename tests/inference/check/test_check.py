import numpy as np
import pytest
import scipy.linalg
from support.random_plants import random_case

import ctrlsim as cs
from ctrlsim import library
from ctrlsim.inference.check import certificate
from ctrlsim.numerics.stability import Region


def free(f, x_ss, dt=0.1, weights=None):
    """A plant with an input that does nothing."""
    return cs.Plant(lambda x, u: f(x), np.atleast_1d(x_ss), [0.0], dt, weights)


def test_the_open_heat_flow_is_refuted_with_its_eigenvalue():
    plant = library.heat_flow()
    check = cs.verify(plant, 0)
    assert check.verdict == "refuted"
    assert check.radius == pytest.approx(1.022926, abs=1e-6)
    assert check.queries == plant.queries


@pytest.mark.parametrize(
    ("build", "rate", "verdicts"),
    [
        (library.heat_flow, 0.224118, {"refuted"}),
        # Its rates span 3e6, and rounding at that size blurs the slow mode.
        (library.tubular_reactor, 0.1132, {"refuted", "inconclusive"}),
    ],
)
def test_stiff_continuous_plants_soon_show_their_growth_rates(build, rate, verdicts):
    check = cs.verify(build(0), 0)
    assert check.verdict in verdicts
    assert check.queries < 300
    assert -check.decay_rate == pytest.approx(rate, abs=1e-3)


def test_the_check_follows_any_method():
    plant = library.heat_flow()
    design = cs.stabilize(plant, method="ici", max_queries=14)
    assert plant.queries == design.queries + design.check_queries
    stable = abs(cs.poles(plant, design.K, 1)[0]) < 1
    assert (
        design.verdict == cs.verify(plant, design).verdict == ("verified" if stable else "refuted")
    )


@pytest.mark.parametrize("seed", range(36))
def test_gains_on_both_sides_of_the_boundary_get_no_wrong_verdict(seed):
    case = random_case(seed, states=12)
    design = cs.stabilize(case.plant, Q=1 / case.units**2, verify=False)
    if design.K is None or case.excess() < 0 or case.excess(design.K) >= 0:
        assert cs.verify(case.plant, 0).verdict != ("refuted" if case.excess() < 0 else "verified")
        return
    low, high = 0.0, 1.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (low, middle) if case.excess(middle * design.K) < 0 else (middle, high)
    for offset in (-1e-2, -1e-5, -1e-8, 1e-8, 1e-5, 1e-2):
        K = (high + offset) * design.K
        wrong = "refuted" if case.excess(K) < 0 else "verified"
        assert cs.verify(case.plant, K, seed=seed).verdict != wrong


@pytest.mark.parametrize("growth", [1e-2, 1e-4, 1e-7])
def test_one_slowly_growing_state_among_thousands_is_found(growth):
    rates = np.r_[np.linspace(0, 0.97, 5000), 1 + growth]
    assert cs.verify(free(lambda x: rates * x, 0 * rates), 0).verdict == "refuted"


def test_the_failure_probability_is_about_as_stated():
    # With a large probability, false passes can be counted: 200 runs at 0.1 give at most 20 ± 4.
    rates = np.r_[np.full(40, 0.1), 1.0001]
    plant = free(lambda x: rates * x, 0 * rates)
    verdicts = [cs.verify(plant, 0, failure_probability=0.1, seed=s).verdict for s in range(200)]
    assert verdicts.count("verified") <= 32


@pytest.mark.parametrize("dt", [0.1, 0])
def test_a_loop_on_the_boundary_is_not_verified(dt):
    spin = np.array([[0, 1.0], [-1, 0]])
    for A in (spin, np.zeros((2, 2)), np.array([[0, 1.0], [0, 0]])):
        M = scipy.linalg.expm(dt * A) if dt else A
        assert cs.verify(free(M.__matmul__, [0, 0], dt), 0).verdict == "marginal"
        reached = cs.Plant(lambda x, u, M=M: M @ x + u, [0, 0], [0, 0], dt)
        assert cs.verify(reached, 0).verdict == "inconclusive"


@pytest.mark.parametrize("push", [0.6, 1.2, 3.0])
def test_large_passing_growth_is_not_taken_for_instability(push):
    A = 0.5 * np.eye(40) + push * np.eye(40, k=-1)
    assert cs.verify(free(A.__matmul__, np.zeros(40)), 0).verdict != "refuted"


def test_a_weight_of_zero_hides_no_unstable_state():
    plant = free(lambda x: [0.5, 1.1] * x, [0, 0], weights=[1, 0])
    assert cs.verify(plant, 0).verdict == "refuted"


def test_a_gain_on_an_algebraic_state_counts():
    plant = cs.Plant(lambda x, u: [0.5 * x[0] + u[0], x[0]], [0, 0], [0], weights=[1, 0])
    assert cs.verify(plant, [[0, 0.1]]).verdict == "verified"
    assert cs.verify(plant, [[0, -2.0]]).verdict == "refuted"


@pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-8, 1e-10])
def test_a_long_step_does_not_pass_over_a_narrow_instability(width):
    plant = free(lambda x: 0.5 * x + width * np.tanh(x / width), [0.0])
    assert cs.verify(plant, 0).verdict != "verified"


@pytest.mark.parametrize("kink", [1.0, 0.01])
@pytest.mark.parametrize("seed", range(4))
def test_a_kink_is_not_averaged_away(kink, seed):
    plant = free(lambda x: (1 - kink / 2) * x + kink * abs(x), [0.0])
    assert cs.verify(plant, 0, seed=seed).verdict != "verified"


def test_answers_rounded_to_six_digits_hide_no_unstable_state():
    x_ss = np.array([0.0, 3.0])
    plant = free(lambda x: [float(f"{y:.6g}") for y in x_ss + [0.5, 1.2] * (x - x_ss)], x_ss)
    assert cs.verify(plant, 0).verdict == "refuted"


def test_a_decay_rate_is_part_of_the_verdict():
    plant = free(lambda x: -2 * x, [0.0], dt=0)
    assert cs.verify(plant, 0, decay_rate=1.9).verdict == "verified"
    assert cs.verify(plant, 0, decay_rate=2.1).verdict == "refuted"


@pytest.mark.parametrize("budget", [1, 2, 10])
def test_a_budget_that_runs_out_is_inconclusive(budget):
    plant = library.tubular_reactor()
    check = cs.verify(plant, 0, max_queries=budget)
    assert (check.verdict, check.queries) == ("inconclusive", plant.queries)
    assert plant.queries <= budget
    assert "ran out" in check.reason


@pytest.mark.parametrize(
    ("dt", "message"), [(0.1, "moves state 1 from 1 to 2"), (0, "derivative 2")]
)
def test_a_steady_state_that_is_not_steady_is_refused_at_once(dt, message):
    plant = free(lambda x: 2 * x, [0.0, 1.0], dt)
    with pytest.raises(cs.PlantError, match=message):
        cs.stabilize(plant)
    assert plant.queries <= 3


def test_a_gain_of_the_wrong_shape_is_refused():
    with pytest.raises(cs.InputError, match=r"K has shape \(2, 2\)"):
        cs.verify(free(lambda x: x / 2, [0, 0]), np.eye(2))


@pytest.mark.parametrize("dt", [0.1, 0])
@pytest.mark.parametrize("seed", range(5))
def test_the_bound_covers_the_response_on_a_far_finer_grid(dt, seed):
    rng = np.random.default_rng(seed)
    H = scipy.linalg.hessenberg(rng.standard_normal((25, 25)))
    spectrum = np.linalg.eigvals(H)
    H = H / (1.001 * abs(spectrum).max()) if dt else H - (spectrum.real.max() + 0.01) * np.eye(25)
    R, region = rng.standard_normal((2, 25)), Region(dt)
    found = certificate.bound(H, R, 1.0, region.boundary(np.linalg.eigvals(H)))
    values, vectors = np.linalg.eig(H)
    fine = np.exp(1j * np.linspace(0, np.pi, 50_000)) if dt else 1j * np.linspace(0, 10, 50_000)
    c = vectors @ (np.linalg.inv(vectors)[:, :1] / (fine - values[:, None]))
    peak = np.linalg.norm(R @ c, axis=0).max()
    assert peak <= found.residual <= 1.06 * peak
