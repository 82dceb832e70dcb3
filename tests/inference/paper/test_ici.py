import numpy as np
import pytest
from support.low_order import low_order

import ctrlsim as cs
from ctrlsim import library
from ctrlsim.inference.data.informativity import Finding, find_gain

A = np.array([[1.1, 1.0], [0.0, 0.9]])
B = np.array([[0.0], [1.0]])
METHODS = ["ici", "continf"]


def learn(plant, method="ici", **options):
    return cs.stabilize(plant, method, verify=False, **options)


def radius(M):
    return np.abs(np.linalg.eigvals(M)).max()


def stable_seeds(plant, queries):
    designs = [learn(plant, max_queries=queries, seed=seed) for seed in range(10)]
    return sum(d.K is not None and abs(cs.poles(plant, d.K, k=1)[0]) < 1 for d in designs)


def test_fourteen_queries_stabilise_the_heat_flow():
    assert stable_seeds(library.heat_flow(), 14) >= 8


def test_eight_queries_stabilise_the_reactor():
    assert stable_seeds(library.tubular_reactor(), 8) >= 8


def test_the_routes_find_the_same_gain():
    plant = low_order(0).plant()
    by_riccati, by_lmi = (learn(plant, max_queries=6, route=r).K for r in ("riccati", "lmi"))
    assert np.linalg.norm(by_lmi - by_riccati) < 0.02 * np.linalg.norm(by_riccati)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dt", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_a_run_without_a_limit_ends_with_a_gain(method, dt, seed):
    system = low_order(seed, dt=dt)
    plant = system.plant(curvature=1.0)
    design = learn(plant, method, seed=seed)
    assert system.is_stabilised_by(design.K)
    assert design.queries == plant.queries
    assert design.samples < 40


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dt", [0.0, 1.0])
@pytest.mark.parametrize("limit", [1, 2, 3, 7, 60])
def test_the_limits_hold(method, dt, limit):
    plant = low_order(0, dt=dt).plant()
    assert learn(plant, method, max_queries=limit).queries == plant.queries <= limit
    assert learn(plant, method, samples=min(limit, 9)).samples <= min(limit, 9)


@pytest.mark.parametrize("interval", [None, 0.5])
def test_a_stiff_continuous_plant_is_sampled_along_a_run(interval):
    plant = library.heat_flow(dt=0, n=12)
    design = learn(plant, samples=14, interval=interval)
    assert design.samples <= 14 < design.queries
    assert cs.poles(plant, design.K, k=1)[0].real < 0


def test_the_seed_fixes_the_gain():
    plant = low_order(0).plant()
    first, again, other = (learn(plant, max_queries=5, seed=seed).K for seed in (3, 3, 4))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_a_coarse_tolerance_keeps_the_subspace_small():
    plant = library.heat_flow(n=15)
    fine, coarse = (learn(plant, max_queries=20, tolerance=t) for t in (1e-8, 1e-2))
    assert coarse.history[-1].dimension < fine.history[-1].dimension - 3


def test_the_stopping_rule_ends_the_run_near_the_steady_state():
    plant = low_order(0).plant()
    assert learn(plant, max_queries=200, stop=1e-2).queries < 50
    assert learn(plant, max_queries=50, stop=0).queries == 50


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("x_ss", [0.0, 50.0])
def test_a_steady_state_that_is_not_steady_is_refused(method, dt, x_ss):
    plant = cs.Plant(lambda x, u: A @ x + B @ u + 0.1, [x_ss, 0], [0], dt)
    with pytest.raises(cs.PlantError, match="not a steady state"):
        learn(plant, method)


@pytest.mark.parametrize("strength", [1e-9, 1.0, 1e9])
def test_the_excitation_suits_an_input_of_any_strength(strength):
    def f(x, u):
        return 5 + A @ np.tanh(x - 5) + strength * B @ u

    assert radius(A - strength * B @ learn(cs.Plant(f, [5, 5], [0])).K) < 1


def test_a_plant_in_single_precision_is_pushed_harder():
    def f(x, u):
        return (1 + A @ (x - 1) + B @ (u - 2)).astype(np.float32)

    assert radius(A - B @ learn(cs.Plant(f, [1, 1], [2])).K) < 1


def test_algebraic_states_get_no_gain():
    plant = cs.Plant(lambda x, u: np.r_[A @ x[:2] + B @ u, 1e6 * u], [0, 0, 0], [0], 1, [1, 4, 0])
    K = learn(plant).K
    assert K[0, 2] == 0
    assert radius(A - B @ K[:, :2]) < 1


@pytest.mark.parametrize("method", METHODS)
def test_an_input_that_does_nothing_gives_no_gain_and_a_reason(method):
    design = learn(cs.Plant(lambda x, u: A @ x, [0, 0], [0]), method)
    assert design.K is None
    assert "No input has moved the state" in design.reason


def break_the_solver(monkeypatch, failures):
    """Make inference fail the first few times that it is tried over three dimensions."""
    left = iter(range(failures))

    def flaky(X, *arguments, **options):
        if len(X) == 3 and next(left, None) is not None:
            return Finding(None, "The solver failed.")
        return find_gain(X, *arguments, **options)

    monkeypatch.setattr("ctrlsim.inference.paper.triplet.find_gain", flaky)


@pytest.mark.parametrize("failures", [1, 4])
def test_a_failed_inference_falls_back_on_reprojection_over_a_held_subspace(monkeypatch, failures):
    break_the_solver(monkeypatch, failures)
    system = low_order(0)
    design = learn(system.plant())
    events = "".join(step.event[0] for step in design.history)
    # Three queries are enough for a re-projection that works; one that fails takes two more.
    assert events.startswith("eeeff" + ("rrrf" if failures == 1 else "rrrrrf"))
    assert design.history[events.rindex("r") + 1].dimension == (4 if failures == 1 else 3)
    assert system.is_stabilised_by(design.K)


def test_a_run_in_which_nothing_helps_gives_up_and_says_why(monkeypatch):
    break_the_solver(monkeypatch, 1000)
    assert learn(low_order(0).plant()).reason == "ICI gave up over 3 dimensions. The solver failed."


def test_the_baseline_restarts_each_trajectory_and_never_feeds_back():
    plant = low_order(0).plant()
    learner = cs.Learner(
        plant.x_ss, plant.u_ss, method="continf", trajectories=3, max_queries=12, verify=False
    )
    asked, told = [], []
    while (request := learner.ask()) is not None:
        asked.append(request)
        told.append(plant(request.x, request.u))
        learner.tell(told[-1])
    assert not any(request.x.any() for request in asked[:3])
    assert all(np.array_equal(r.x, y) for r, y in zip(asked[3:], told, strict=False))
    assert not any(request.feedback for request in asked)


@pytest.mark.parametrize(
    "options",
    [{"route": "sdp"}, {"tolerance": 2}, {"stop": 1}, {"samples": 0}, {"interval": 1}],
)
def test_a_bad_option_is_named_before_any_query(options):
    plant = low_order(0).plant()
    with pytest.raises(cs.InputError, match=next(iter(options))):
        learn(plant, **options)
    assert plant.queries == 0
