import control as ct
import numpy as np
import pytest
import scipy.linalg
from support.pde_plants import PDES
from support.random_plants import KINDS, is_wrong, random_case

import ctrlsim as cs
from ctrlsim import library


def black_box(model, calls=None):
    def f(x, u):
        if calls is not None:
            calls.append((x.copy(), u.copy()))
        return model(x, u)

    return cs.Plant(f, model.x_ss, model.u_ss, model.dt, model.weights)


def linear(A, B, dt=0.1, **options):
    A, B = np.array(A, float), np.array(B, float)
    return cs.Plant(
        lambda x, u: A @ x + B @ u, np.zeros(len(A)), np.zeros(B.shape[1]), dt, **options
    )


def is_stable(model, K):
    worst = cs.poles(model, K, 1)[0]
    return abs(worst) < 1 if model.dt else worst.real < 0


@pytest.fixture(scope="module")
def heat():
    return library.heat_flow()


FILES = {"power_network": "bips98_606.mat", "cylinder_wake": "cylinderwake__mats_NV5812_Re1.mat"}


@pytest.mark.parametrize(
    ("name", "budgets", "total"),
    [
        ("heat_flow", (8, 14), 60),
        ("tubular_reactor", (4, 6), 35),
        ("power_network", (16, 30), 250),
        pytest.param("crystal_clusters", (24,), 330, marks=pytest.mark.slow),
        # Over seeds 0 to 9 the wake takes 649 to 681 queries in all.
        pytest.param("cylinder_wake", (8, 10), 700, marks=pytest.mark.slow),
    ],
)
def test_the_benchmarks_are_stabilised_from_few_queries_and_verified(
    name, budgets, total, data_file
):
    if name in FILES:
        data_file(FILES[name])
    model = getattr(library, name)()
    for budget in budgets:
        plant = black_box(model)
        design = cs.stabilize(plant, max_queries=budget, verify=False)
        assert plant.queries == design.queries <= budget
        assert design.verdict == "unchecked"
        assert is_stable(model, design.K)
    plant = black_box(model)
    design = cs.stabilize(plant)
    assert design.verdict == "verified"
    assert plant.queries == design.queries + design.check_queries <= total + 15  # for the range
    assert design.check.radius == pytest.approx(abs(cs.poles(model, design.K, 1)[0]), abs=2e-3)


@pytest.mark.parametrize(
    "seeds", [range(2 * len(KINDS)), pytest.param(range(24, 144), marks=pytest.mark.slow)]
)
def test_no_verdict_on_random_plants_is_wrong(seeds):
    cases = [random_case(seed) for seed in seeds]
    designs = [cs.stabilize(case.plant, seed=seed) for seed, case in zip(seeds, cases, strict=True)]
    pairs = list(zip(cases, designs, strict=True))
    assert not [case.kind for case, design in pairs if is_wrong(case, design)]
    assert np.mean([d.verdict == "verified" for case, d in pairs if case.comfortable]) >= 0.95


@pytest.mark.parametrize("build", PDES)
def test_other_pdes_need_no_tuning(build):
    model = build()
    assert not is_stable(model, None)
    design = cs.stabilize(black_box(model))
    assert design.verdict == "verified"
    assert is_stable(model, design.K)


@pytest.mark.parametrize("build", [library.heat_flow, library.tubular_reactor])
def test_stiff_continuous_plants_are_verified_by_implicit_steps(build):
    model = build(0)
    design = cs.stabilize(model)
    assert design.verdict == "verified"
    assert model.queries == design.queries + design.check_queries < 400
    assert is_stable(model, design.K)


def test_a_continuous_black_box_needs_only_its_derivative():
    model = library.heat_flow(0, n=21)
    design = cs.stabilize(black_box(model))
    assert design.verdict == "verified"
    assert is_stable(model, design.K)


def test_a_stable_plant_gets_no_gain(heat):
    shifted = cs.DescriptorPlant(heat.A - 0.5 * heat.E, heat.B, E=heat.E, dt=0.1)
    design = cs.stabilize(shifted)
    assert design.verdict == "verified"
    assert design.K.shape == (2, 4489)
    assert not design.K.any()


@pytest.mark.parametrize("seed", range(3))
def test_a_stable_plant_that_is_far_from_normal_gets_no_gain(seed):
    design = cs.stabilize(library.tubular_reactor(damkoehler=0.16), seed=seed)
    assert design.verdict == "verified"
    assert not design.K.any()


def test_a_mode_that_no_input_reaches_is_named_early(heat):
    plant = cs.Plant(lambda x, u: np.r_[heat(x[:-1], u), 1.05 * x[-1]], np.zeros(4490), [0, 0])
    design = cs.stabilize(plant)
    assert (design.verdict, design.K) == ("refuted", None)
    assert "do not reach the mode with the eigenvalue 1.05" in design.reason
    assert plant.queries < 150


def test_two_equal_modes_cannot_share_one_input():
    design = cs.stabilize(linear(np.diag([1.2, 1.2, 0.5]), [[1], [2], [1]]))
    assert design.verdict == "refuted"
    assert "No gain can help" in design.reason


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_mode_in_other_units_is_not_taken_for_unreachable(unit):
    A, B = np.diag([1.2, 0.9, 0.5]), np.array([[unit], [1], [1]])
    design = cs.stabilize(linear(A, B))
    assert design.verdict == "verified"
    assert abs(np.linalg.eigvals(A - B @ design.K)).max() < 1


def test_inputs_that_do_nothing_leave_an_unstable_plant_refuted():
    assert cs.stabilize(linear([[1.5]], [[0.0]])).verdict == "refuted"
    assert cs.stabilize(linear([[0.5]], [[0.0]])).verdict == "verified"


@pytest.mark.parametrize("build", [library.heat_flow, library.tubular_reactor])
def test_units_that_differ_by_1e8(build):
    model = build()
    T = 10 ** np.random.default_rng(0).uniform(-4, 4, model.n_states)
    plant = cs.Plant(lambda x, u: T * model(x / T, u), T * model.x_ss, model.u_ss, model.dt)
    design = cs.stabilize(plant)
    assert design.verdict == "verified"
    assert is_stable(model, design.K * T)


@pytest.mark.parametrize("verify", [True, False])
def test_a_single_precision_simulator(verify):
    model = library.tubular_reactor()

    def f(x, u):
        return model(x.astype(np.float32), u.astype(np.float32)).astype(np.float32)

    plant = cs.Plant(f, model.x_ss, model.u_ss, model.dt)
    design = cs.stabilize(plant, max_queries=14, verify=verify)
    assert design.verdict == ("verified" if verify else "unchecked")
    assert is_stable(model, design.K)


@pytest.mark.parametrize(("noise", "verdict"), [(1e-8, "verified"), (1e-3, "inconclusive")])
def test_noise_is_borne_or_named(heat, noise, verdict):
    rng = np.random.default_rng(1)
    plant = cs.Plant(lambda x, u: heat(x, u) + noise * rng.standard_normal(4489), heat.x_ss, [0, 0])
    design = cs.stabilize(plant)
    assert design.verdict == verdict
    assert ("noise" in design.reason) == (verdict == "inconclusive")


@pytest.mark.parametrize("dt", [0.1, 0])
def test_a_decay_rate_is_reached(dt):
    model = library.heat_flow(dt, n=21)
    design = cs.stabilize(model, decay_rate=1.0)
    worst = cs.poles(model, design.K, 1)[0]
    assert design.verdict == "verified"
    assert (np.log(abs(worst)) / dt if dt else worst.real) < -1.0


@pytest.mark.parametrize("dt", [0.1, 0])
def test_with_weights_the_gain_is_that_of_lqr(dt):
    rng = np.random.default_rng(3)
    system = ct.ss(rng.standard_normal((6, 6)) / 2, rng.standard_normal((6, 2)), np.eye(6), 0, dt)
    Q, R = np.arange(1.0, 7), np.array([[2.0, 0.5], [0.5, 1.0]])
    expected = (ct.dlqr if dt else ct.lqr)(system, np.diag(Q), R)[0]
    np.testing.assert_allclose(cs.stabilize(system, Q=Q, R=R).K, expected, atol=1e-5)


@pytest.mark.parametrize("driven", [False, True])
def test_no_query_passes_the_bounds(driven):
    model, calls = library.tubular_reactor(), []
    options = {"max_input": [1e-6, 1e-5], "max_distance": 1e-4, "max_queries": 30}
    design = cs.stabilize(black_box(model, calls), driven=driven, **options)
    assert design.K is not None
    assert max(np.linalg.norm(x - model.x_ss) for x, _ in calls) <= 1e-4
    assert (np.abs([u - model.u_ss for _, u in calls]).max(axis=0) <= [1e-6, 1e-5]).all()


def test_a_driven_plant_is_never_set_and_the_verdict_says_what_was_not_seen(heat):
    state = heat.x_ss

    def f(x, u):
        nonlocal state
        np.testing.assert_array_equal(x, state)
        state = heat(x, u)
        return state

    design = cs.stabilize(cs.Plant(f, heat.x_ss, heat.u_ss, heat.dt, heat.weights), driven=True)
    assert is_stable(heat, design.K)
    assert design.verdict == "inconclusive"
    assert "seems stable" in design.reason


@pytest.mark.parametrize("dt", [0.02, 0])
def test_a_small_driven_plant_is_identified_whole_and_verified(dt):
    model = library.cart_pole(dt)
    design = cs.stabilize(black_box(model), driven=True)
    assert design.verdict == "verified"
    assert is_stable(model, design.K)


def test_a_driven_plant_with_a_hidden_unstable_mode_is_not_verified():
    design = cs.stabilize(linear(np.diag([1.1, 1.01]), [[1], [0]]), driven=True)
    assert design.verdict == "inconclusive"


def test_the_adjoint_saves_queries_and_its_calls_are_counted():
    model = library.heat_flow()
    design = cs.stabilize(model, adjoint=True)
    assert design.verdict == "verified"
    assert is_stable(model, design.K)
    assert model.queries == design.queries + design.check_queries <= 25  # The range takes 14.
    assert model.adjoint_calls == design.adjoint_calls > 0


def test_a_wrong_adjoint_verifies_nothing():
    A, B = np.diag([1.2, 0.5, 0.3]), np.ones((3, 1))
    design = cs.stabilize(linear(A, B, adjoint=lambda w: (0.5 * A @ w, B.T @ w)), adjoint=True)
    assert design.verdict == "inconclusive"
    assert "adjoint" in design.reason


def test_a_spent_budget_ends_with_the_truth():
    model = library.crystal_clusters()
    design = cs.stabilize(model, max_queries=8)
    assert design.queries == 8
    assert design.verdict == "refuted"
    assert not is_stable(model, design.K)


@pytest.mark.parametrize("budget", [1, 2, 3])
def test_the_smallest_budgets_are_kept(heat, budget):
    plant = black_box(heat)
    assert cs.stabilize(plant, max_queries=budget, verify=False).queries == plant.queries <= budget


def test_the_same_seed_gives_the_same_design():
    first, second = (cs.stabilize(random_case(4).plant, seed=5) for _ in range(2))
    np.testing.assert_array_equal(first.K, second.K)
    assert first.check_queries == second.check_queries


def test_the_reduced_model_has_the_unstable_eigenvalue(heat):
    poles = cs.stabilize(heat, max_queries=20, verify=False).identify().poles()
    assert abs(poles).max() == pytest.approx(1.022926, abs=1e-3)  # A twentieth of its excess.


def test_recovery_finds_the_edge_of_a_saturated_loop():
    # x⁺ = 1.5 x + sat(u) can be held exactly for |x| < 2.
    plant = cs.Plant(lambda x, u: 1.5 * x + np.clip(u, -1, 1), [0], [0])
    design = cs.stabilize(plant)
    before = plant.queries
    found = design.recovery()
    assert 1.7 < found.radius < 2 <= found.failed * 1.01
    assert found.queries == plant.queries - before


def test_the_report_and_the_figure(heat):
    design = cs.stabilize(heat)
    assert f"{design.queries} to learn, {design.check_queries} to check" in str(design)
    assert str(design).startswith("verdict   verified")
    assert [ax.get_title() for ax in design.plot().axes] == ["Learning: auto", "Check: verified"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "icy"}, "Did you mean 'ici'"),
        ({"decay_rat": 1}, "Did you mean 'decay_rate'"),
        ({"decay_rate": -1}, "decay_rate must be at least 0"),
        ({"R": 0}, "R must be positive definite"),
        ({"Q": [1, 2, 3]}, "Q has 3 entries"),
        ({"Q": -1}, "Q must be positive semidefinite"),
        ({"max_input": [1, 2]}, "max_input has 2 entries"),
        ({"max_queries": 0}, "max_queries"),
        ({"failure_probability": 1}, "failure_probability"),
        ({"adjoint": True}, "has no adjoint"),
        ({"implicit": True}, "continuous plant with a Jacobian"),
    ],
)
def test_bad_options_are_refused_before_any_query(options, message):
    plant = linear(scipy.linalg.hilbert(2), [[1], [0]])
    with pytest.raises(cs.InputError, match=message):
        cs.stabilize(plant, **options)
    assert plant.queries == 0


def test_an_answer_from_elsewhere_is_refused_and_the_request_stays_open():
    learner = cs.Learner([0.0], [0.0])
    request = learner.ask()
    with pytest.raises(cs.InputError, match="away from the x"):
        learner.tell([0.0], x=[1.0])
    assert learner.ask() is request
