from types import SimpleNamespace

import numpy as np
import pytest

import ctrlsim as cs
from ctrlsim import library

A = np.array([[1.1, 1.0], [0.0, 1.2]])
B = np.array([[0.0], [1.0]])
ROUTES = ["riccati", "lmi"]


def trajectory(U, x0=(1.0, 0.0), A=A, B=B, W=None):
    U = np.atleast_2d(U)
    X = [np.array(x0, dtype=float)]
    for k, u in enumerate(U.T):
        X.append(A @ X[-1] + B @ u + (0 if W is None else W[:, k]))
    return np.column_stack(X), U


def scattered(seed, samples=30, noise=0.0):
    rng = np.random.default_rng(seed)
    X, U = rng.standard_normal((2, samples)), rng.standard_normal((1, samples))
    return X, U, A @ X + B @ U + noise * rng.uniform(-1, 1, X.shape)


def radius(M):
    return np.abs(np.linalg.eigvals(M)).max()


D = trajectory([1.0, -1, 2, 0, -2, 1])


@pytest.mark.parametrize("route", ROUTES)
def test_a_trajectory_gives_a_stabilising_gain(route):
    X, U = D
    result = cs.infer(X[:, :-1], U, X[:, 1:], dt=0.1, route=route)
    assert result.informative is True
    assert np.abs(result.poles[0]) == pytest.approx(radius(A - B @ result.K))
    assert radius(A - B @ result.K) < 1
    assert result.advice == ""


@pytest.mark.parametrize("route", ROUTES)
def test_growth_without_input_is_not_informative(route):
    result = cs.infer([1, 2, 4, 8], [0, 0, 0], route=route)
    assert result.informative is False
    assert result.K is None
    assert "mode at 2" in result.reason
    assert "input 0" in result.advice


@pytest.mark.parametrize("route", ROUTES)
def test_closed_loop_data_give_the_gain_without_identifying_the_plant(route):
    result = cs.infer([1, 0.5, 0.25], [-1.5, -0.75], route=route)
    assert result.informative is True
    assert pytest.approx(np.array([[1.5]])) == result.K


def test_informative_data_without_input_prove_the_plant_stable():
    result = cs.infer(*trajectory([0.0] * 4, (0, 1), A=0.5 * A))
    assert result.informative is True
    assert not result.K.any()
    assert "stable without feedback" in result.reason


def test_a_trajectory_that_grows_by_many_orders_still_counts():
    unstable = np.array([[-2.0, 1.0], [0.0, 0.5]])
    X, U = trajectory(np.random.default_rng(0).standard_normal(30), A=unstable)
    assert np.abs(X).max() > 1e8
    assert radius(unstable - B @ cs.infer(X, U).K) < 1


def test_an_unexcited_state_is_not_taken_for_a_stable_one():
    result = cs.infer(*trajectory([1.0, 2, -1, 0], A=np.diag([0.5, 2]), B=B[::-1]))
    assert result.informative is False
    assert "State 1" in result.advice


def test_a_mode_that_no_input_reaches_needs_another_input():
    result = cs.infer(*trajectory([1.0, -1, 2, 0, -2], A=np.diag([1.1, 0.5])))
    assert result.informative is False
    assert "another input" in result.advice


def test_short_trajectories_are_informative_together():
    runs = [trajectory([1.0]), trajectory([0.0, 0.0], (0, 1))]
    assert [cs.infer(*run).informative for run in runs] == [False, False]
    result = cs.infer([X for X, _ in runs], [U for _, U in runs])
    assert radius(A - B @ result.K) < 1


def test_a_log_brings_its_own_sampling_time():
    X, U = D
    log = SimpleNamespace(X=X[:, :-1], U=U, Y=X[:, 1:], dt=0.25)
    assert cs.infer(log).dt == 0.25
    assert cs.infer([log, log]).samples == 12
    with pytest.raises(cs.InputError, match="different sampling times"):
        cs.infer([log, SimpleNamespace(**{**vars(log), "dt": 0.5})])


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("noise", [None, 1e-3])
def test_units_do_not_matter(route, noise):
    X, U, Y = scattered(0, noise=noise or 0)
    S, bound = np.array([[1e-6], [1e6]]), noise and noise * np.array([1e-6, 1e6])
    scaled = cs.infer(S * X, 1e4 * U, S * Y, noise=bound, route=route)
    plain = cs.infer(X, U, Y, noise=noise, route=route)
    assert pytest.approx(plain.K, rel=1e-2) == scaled.K * S.T / 1e4


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("noise", [None, 1e-2])
@pytest.mark.parametrize("rate", [1e-4, 1e4])
def test_continuous_time_at_any_pace(route, noise, rate):
    X, U, Y = scattered(1, noise=noise or 0)
    result = cs.infer(X, U, rate * Y, dt=0, noise=noise and rate * noise, route=route)
    assert result.informative is True
    assert np.linalg.eigvals(A - B @ result.K).real.max() < 0


@pytest.mark.parametrize("x_ss", [None, "estimate"])
def test_the_steady_state_is_estimated(x_ss):
    X, U = D
    x, u = np.array([300.0, -20.0]), np.array([5.0])
    result = cs.infer(X + x[:, None], U + u, x_ss=x_ss, u_ss=u)
    assert result.x_ss == pytest.approx(x)
    assert radius(A - B @ result.K) < 1
    free = cs.infer(X + x[:, None], U + u, x_ss=x_ss)
    assert free.x_ss - x == pytest.approx(A @ (free.x_ss - x) + B @ (free.u_ss - u))


def test_a_wrong_steady_state_is_pointed_out():
    X, U, Y = scattered(0)
    assert "offset" in cs.infer(X, U, Y + 1, x_ss=[0, 0]).reason


@pytest.mark.parametrize("route", ROUTES)
def test_the_gain_serves_every_system_within_the_noise(route):
    X, U, Y = scattered(2, samples=8, noise=0.02)
    bound = 0.9 * cs.infer(X, U, Y).largest_noise()
    result = cs.infer(X, U, Y, noise=bound, route=route)
    assert result.informative is True
    rng, data = np.random.default_rng(0), np.vstack([X, U])
    fit, fitting = Y @ np.linalg.pinv(data), 0
    for _ in range(2000):
        system = fit + 0.4 * bound * rng.standard_normal(fit.shape)
        if np.abs(Y - system @ data).max() <= bound:
            fitting += 1
            assert radius(system[:, :2] - system[:, 2:] @ result.K) < 1
    assert fitting > 20


@pytest.mark.parametrize("dt", [0, 1])
def test_the_largest_noise_of_one_sample_has_a_closed_form(dt):
    # The closed loop is y/x ± noise/x: it stays stable while the noise is below its margin.
    y = 0.5 if dt else -1.5
    assert cs.infer([2], [-3], [y], dt=dt).largest_noise() == pytest.approx(1.5, rel=0.011)
    assert cs.infer([2], [-3], [y], dt=dt, x_ss=0, noise=1.4).informative is True
    assert cs.infer([2], [-3], [y], dt=dt, noise=1.8).informative is False


def test_a_bound_that_the_data_contradict_is_undecided():
    result = cs.infer(*scattered(3, noise=0.1), noise=1e-4)
    assert result.informative is None
    assert "candidate" in result.reason
    assert "No linear system fits" in result.reason


def test_noise_is_not_taken_for_control_authority():
    rng = np.random.default_rng(0)
    for _ in range(20):
        X, U = rng.standard_normal((2, 12)), rng.standard_normal((1, 12))
        Y = np.diag([1.1, 0.5]) @ X + B @ U + 1e-3 * rng.standard_normal(X.shape)
        assert not cs.infer(X, U, Y).informative


@pytest.mark.parametrize("seed", range(20))
def test_the_rounding_of_an_offset_is_not_taken_for_control_authority(seed):
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.standard_normal((2, 2)))[0]
    X, U = trajectory(rng.standard_normal(20), (1, 1), Q @ np.diag([1.05, 0.5]) @ Q.T, Q @ B)
    assert not cs.infer(X + 1e4, U).informative
    assert not cs.infer(X + 1e4, U, x_ss=1e4).informative


def test_rounded_closed_loop_data_do_not_show_what_the_input_does():
    K = np.array([[0.01, 0.3]])
    X, _ = trajectory([0.0] * 12, (1, 1), A=A - B @ K)
    assert radius(A - B @ K) > 1
    assert not cs.infer(X.round(5), (-K @ X).round(5)).informative


def test_low_dimensional_data_of_many_states_hold_over_their_subspace():
    V = np.linalg.qr(np.random.default_rng(0).standard_normal((3000, 2)))[0]
    X, U = D
    result = cs.infer(V @ X, U)
    assert (result.informative, result.dimension) == (True, 2)
    assert "only over" in result.reason
    assert "over 2 of 3,000" in repr(result)
    assert radius(A - B @ result.K @ V) < 1
    assert cs.infer(V @ X, U, subspace=False).informative is False


def test_a_few_samples_of_a_large_random_system_are_not_informative():
    rng = np.random.default_rng(0)
    X, U, Y = (rng.standard_normal((rows, 10)) for rows in (50, 2, 50))
    assert cs.infer(X, U, Y).informative is False


def test_a_heat_flow_trajectory_gives_a_candidate_that_works():
    plant = library.heat_flow(n=15)
    U, X = np.random.default_rng(0).standard_normal((2, 30)), [plant.x_ss]
    for u in U.T:
        X.append(plant(X[-1], u))
    result = cs.infer(np.column_stack(X), U)
    assert result.informative is not False
    assert np.abs(cs.poles(plant, result.K, k=1)[0]) < 1


def test_the_gain_is_saved_like_a_design(tmp_path):
    result = cs.infer(*D, dt=0.5)
    result.save(tmp_path / "gain.npz")
    design = cs.load_design(tmp_path / "gain.npz")
    assert (design.dt, design.verdict) == (0.5, "unchecked")
    assert np.array_equal(design.K, result.K)
    with pytest.raises(cs.InputError, match="no gain"):
        cs.infer([1, 2, 4], [0, 0]).save(tmp_path / "none.npz")


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((D[0].T, D[1].T), {}, "Samples are columns"),
        ((D[0],), {}, "U is missing"),
        (("log.csv",), {}, "load_log"),
        (D, {"dt": 0}, "derivatives"),
        (D, {"noise": -1}, "negative"),
        (D, {"noise": [1, 2, 3]}, "3 entries"),
        (D, {"x_ss": "guess"}, "estimate"),
        (D, {"route": "lim"}, "'lmi'"),
        (([1, np.nan, 2], [0, 0]), {}, "nan at index 1"),
        (([D[0], D[0]], [D[1]]), {}, "as many"),
        ((np.broadcast_to(0.0, (3000, 3000)), np.zeros(3000)), {}, "too much"),
        ((np.eye(70), np.ones(70), np.eye(70)), {"route": "lmi"}, "at most 60"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(cs.InputError, match=message):
        cs.infer(*arguments, **options)


def test_logs_are_joined_by_the_names_of_their_signals():
    def log(seed, order, names):
        X, U, Y = scattered(seed, samples=4)
        return SimpleNamespace(X=X[order], U=U, Y=Y[order], dt=0.1, states=names, inputs=("u",))

    first = log(0, [0, 1], ("a", "b"))
    swapped = cs.infer([first, log(1, [1, 0], ("B (m)", "a"))])
    assert swapped.informative is True
    assert pytest.approx(cs.infer([first, log(1, [0, 1], ("p", "q"))]).K) == swapped.K
    with pytest.raises(cs.InputError, match="differ in their states"):
        cs.infer([first, log(1, [1, 0], ("b", "c"))])


def test_a_sampled_log_is_not_read_as_derivatives():
    X, U, Y = scattered(0)
    with pytest.raises(cs.InputError, match="Leave dt out"):
        cs.infer(SimpleNamespace(X=X, U=U, Y=Y, dt=0.1), dt=0)


def test_a_journal_brings_its_own_steady_state(tmp_path):
    x, u = np.array([300.0, 20.0]), np.array([5.0])
    plant = cs.Plant(lambda state, drive: x + A @ (state - x) + B @ (drive - u), x, u)
    cs.stabilize(plant, journal=tmp_path / "journal")
    result = cs.infer(cs.load_log(tmp_path / "journal"))
    assert np.array_equal(np.r_[result.x_ss, result.u_ss], np.r_[x, u])
    assert radius(A - B @ result.K) < 1


def minimal(seed):
    """A random plant of 3 states, and a trajectory with no sample to spare."""
    rng = np.random.default_rng(seed)
    A, B = np.eye(3) + 0.2 * rng.standard_normal((3, 3)), 0.2 * rng.standard_normal((3, 1))
    return A, B, *trajectory(rng.standard_normal(4), rng.standard_normal(3), A, B)


def test_data_without_a_spare_sample_give_a_candidate_unless_they_are_said_to_be_exact():
    for seed in range(12):
        A, B, X, U = minimal(seed)
        unsure = cs.infer(X, U)
        assert unsure.informative is None
        assert "noise=0" in unsure.advice
        assert radius(A - B @ unsure.K) < 1
        assert cs.infer(X, U, noise=0).informative is True


def test_an_offset_that_no_spare_sample_can_confirm_is_undecided():
    A, B, X, U = minimal(0)
    result = cs.infer(X + 300, U, noise=0)
    assert result.informative is None
    assert "x_ss" in result.advice
    assert radius(A - B @ cs.infer(X + 300, U, x_ss=300).K) < 1
