"""Simulators as people write them: adaptive, rounded, badly scaled, forgetful or fragile."""

import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp
from support import simulators

import ctrlsim as cs


def radius(A, B, K):
    return max(abs(np.linalg.eigvals(np.atleast_2d(A) - np.atleast_2d(B) @ K)))


def sampled(A, B, dt):
    n, p = np.shape(B)
    return np.hsplit(scipy.linalg.expm(dt * np.block([[A, B], [np.zeros((p, n + p))]]))[:n], [n])


def pendulum(x, u):
    return x + 0.05 * np.array([x[1], -9.81 * np.sin(x[0]) - 0.1 * x[1] + u[0]])


UPRIGHT = np.array([[1, 0.05], [0.4905, 0.995]]), np.array([[0], [0.05]])


@pytest.mark.parametrize("seed", range(3))
def test_the_lorenz_system_by_bdf_gets_a_gain(seed):
    case = simulators.wrapped("Lorenz", "BDF")
    design = cs.stabilize(case.plant, seed=seed)
    assert case.radius() > 1 > case.radius(design.K)
    assert "tolerance" in design.reason
    assert cs.verify(case.plant, 0, seed=seed).verdict == "inconclusive"


@pytest.mark.parametrize(("name", "method"), [("growing spiral", "BDF"), ("fading spiral", "RK45")])
def test_short_steps_that_are_smooth_and_wrong_decide_nothing(name, method):
    case = simulators.wrapped(name, method)
    check = cs.verify(case.plant, 0)
    assert check.verdict == "inconclusive"
    assert "solver's tolerance" in check.reason
    assert case.radius(cs.stabilize(case.plant).K) < 1


@pytest.mark.parametrize("method", ["BDF", "RK45", "LSODA"])
def test_the_remedy_for_a_tolerance_works(method):
    case = simulators.wrapped("growing spiral", f"{method}, tight")
    assert cs.verify(case.plant, 0).radius == pytest.approx(np.exp(0.05), abs=1e-3)
    assert cs.stabilize(case.plant).verdict == "verified"


@pytest.mark.parametrize(("rest", "count"), [(0, 1e-3), (20, 0.1), (0, 20 / 4096), (0, 1.0)])
def test_a_rounded_answer_shows_its_pole(rest, count):
    def f(x, u):
        return np.round((rest + 1.5 * (x - rest) + u) / count) * count

    plant = cs.Plant(f, [rest], [0], 0.1)
    check = cs.verify(plant, 0)
    assert check.verdict == "refuted"
    assert check.radius == pytest.approx(1.5, abs=0.1)
    if count < 1:
        assert radius(1.5, 1, cs.stabilize(plant).K) < 1


@pytest.mark.parametrize("others", [1, 60, 400])
@pytest.mark.parametrize("shape", [np.tanh, lambda z: np.clip(z, -1, 1)])
def test_a_state_at_zero_does_not_take_its_neighbours_scale(others, shape):
    def f(x, u):
        return x + 0.1 * np.r_[-x[0] + 2e-7 * shape(x[0] / 1e-7) + u[0], 1e5 - x[1:]]

    plant = cs.Plant(f, np.r_[0, np.full(others, 1e5)], [0], 0.1)
    assert cs.verify(plant, 0).verdict in ("refuted", "inconclusive")
    if shape is np.tanh:
        assert radius(1.1, 0.1, cs.stabilize(plant).K[:, :1]) < 1


@pytest.mark.parametrize("band", [1e-8, 1e-6])
def test_a_tiny_steady_state_does_not_set_the_scale(band):
    def f(x, u):
        s = 0.3 * x + u
        return 0.9 * x + np.where(abs(s - 1e-7) < band, 1e-7, s)

    plant = cs.Plant(f, [1e-6], [-2e-7], 0.1)
    assert cs.verify(plant, 0).verdict != "verified"
    assert radius(1.2, 1, cs.stabilize(plant).K) < 1


@pytest.mark.parametrize("leftover", [0, 1e-11, 1e-8])
def test_a_leftover_beside_noise_changes_nothing(leftover):
    rng = np.random.default_rng(0)
    held = [9.81 * np.sin(0.5)]
    plant = cs.Plant(
        lambda x, u: pendulum(x, u) + 1e-10 * rng.normal(size=2), [0.5, leftover], held, 0.05
    )
    design = cs.stabilize(plant)
    assert design.verdict == "verified"
    assert radius([[1, 0.05], [-0.4905 * np.cos(0.5), 0.995]], UPRIGHT[1], design.K) < 1


@pytest.mark.parametrize("others", [0, 100, 300])
def test_separated_time_scales_are_not_out_of_reach(others):
    A = scipy.linalg.block_diag([[1e-3, 1e-3, 0], [0, -0.1, 0.1], [0, 0, -1e4]], -np.eye(others))
    B, rest = np.r_[0, 0, 1e4, np.zeros(others)][:, None], np.r_[350, 350, 2, np.ones(others)]
    design = cs.stabilize(cs.Plant(lambda x, u: A @ (x - rest) + B @ u, rest, [0], 0))
    assert design.verdict == "verified"
    assert np.linalg.eigvals(A - B @ design.K).real.max() < 0


def test_a_leftover_does_not_shrink_the_disturbances():
    def limited(rest):
        return cs.Plant(lambda x, u: pendulum(x, np.clip(u, -5, 5)), rest, [0], 0.05)

    exact, left = limited([0, 0]), limited([-4e-42, 1e-43])
    radii = [cs.stabilize(plant).recovery().radius for plant in (exact, left)]
    assert radii[0] > 1
    assert radii[1] == pytest.approx(radii[0])
    peaks = [cs.compare(plant)["LQR"].peak_input for plant in (exact, left)]
    assert peaks[1] == pytest.approx(peaks[0])


@pytest.mark.parametrize("tolerance", [1e-8, 1e-6, 1e-4])
def test_sweeps_to_a_tolerance_are_verified_unaided(tolerance):
    A, B = np.array([[0, 1.0], [1, 0]]), np.array([[0], [1.0]])

    def f(x, u):
        z = x.copy()
        while np.linalg.norm(r := x + 0.1 * (A @ (z - 3) + B @ u) - z) > tolerance * np.linalg.norm(
            x
        ):
            z += r
        return z

    design = cs.stabilize(cs.Plant(f, [3, 3], [0], 0.1))
    step = np.linalg.inv(np.eye(2) - 0.1 * A)
    assert design.verdict == "verified"
    assert radius(step, 0.1 * step @ B, design.K) < 1
    assert design.check.tested[0] > tolerance


def test_a_failed_query_shortens_the_step_and_a_kink_is_named():
    def f(x, u):
        if abs(x[0] - 1000) > 20:
            raise ValueError("outside the tables")
        return [1000 + 1.2 * (x[0] - 1000) + u[0], 0.5 * max(x[1], 0)]

    plant = cs.Plant(f, [1000, 0], [0], 0.1)
    plant.state_names = ["T", "y"]
    design = cs.stabilize(plant)
    assert radius(np.diag([1.2, 0.5]), [[1], [0]], design.K) < 1
    assert "kink at the steady state, in y" in design.reason
    assert design.check.tested[1] <= 0.02
    assert design.queries + design.check_queries == plant.queries


def test_a_state_on_the_edge_of_its_domain_is_queried_on_one_side():
    plant = cs.Plant(lambda x, u: [1.2 * x[0] + u[0], 0.5 * np.sqrt(x[1]) ** 2], [0, 0], [0], 0.1)
    assert radius(np.diag([1.2, 0.5]), [[1], [0]], cs.stabilize(plant).K) < 1


def test_a_simulator_that_breaks_down_leaves_the_best_design():
    rates = np.r_[1.2, np.linspace(0, 0.9, 300)]

    def f(x, u):
        if plant.queries > 30:
            raise OSError("the licence has expired")
        return rates * x + u

    plant = cs.Plant(f, 0 * rates, [0], 0.1)
    with pytest.raises(cs.PlantError, match="licence") as caught:
        cs.stabilize(plant)
    assert caught.value.design.verdict == "unchecked"
    assert caught.value.design.K.any()


@pytest.mark.parametrize("kind", ["lag", "two-step", "delay", "sum"])
def test_memory_is_named(kind):
    kept = [np.zeros(2)] * 4

    def f(x, u):
        if kind == "two-step":
            kept.append(pendulum(x, u) - x)
            return x + 1.5 * kept[-1] - 0.5 * kept[-2]
        kept.append({"lag": 0.8 * kept[-1] + 0.2 * u, "delay": u, "sum": kept[-1] + 0.1 * u}[kind])
        return pendulum(x, kept[-3 if kind == "delay" else -1])

    design = cs.stabilize(cs.Plant(f, [np.pi, 0], [0], 0.05))
    assert design.verdict == "inconclusive"
    assert "memory" in design.reason
    assert "into x" in design.reason


@pytest.mark.parametrize(("off", "drift"), [(1e-4, 0), (0, 1e-6)])
def test_a_steady_state_that_is_slightly_off_gets_a_gain_and_a_report(off, drift):
    design = cs.stabilize(
        cs.Plant(lambda x, u: pendulum(x, u) + drift, [np.pi + off, off], [0], 0.05)
    )
    assert design.verdict == "verified"
    assert radius(*UPRIGHT, design.K) < 1
    assert "drifts" in design.reason


def test_a_drift_that_carries_the_loop_to_other_slopes_is_not_verified():
    plant = cs.Plant(lambda x, u: [0.999 * x[0] + x[0] ** 2 + 1e-5, 0.1 * x[1]], [0, 0], [0], 0.1)
    check = cs.verify(plant, 0)  # The first equation has no steady state at all.
    assert check.verdict == "inconclusive"
    assert "trim=True" in check.reason


@pytest.mark.parametrize(("noise", "count", "word"), [(3e-2, 0, "noise"), (0, 0.1, "rounding")])
def test_noise_and_rounding_are_told_apart(noise, count, word):
    rng = np.random.default_rng(1)

    def f(x, u):
        y = 0.9995 * x[1] + noise * rng.normal()
        return [0.5 * x[0], np.round(y / count) * count if count else y]

    check = cs.verify(cs.Plant(f, [0, 0], [0], 0.1), 0)
    assert check.verdict == "inconclusive"
    assert word in check.reason
    assert "x[1]" in check.reason
    assert "x[0]" not in check.reason


@pytest.mark.parametrize("limit", [0.03, 1e-3])
@pytest.mark.parametrize("kind", ["input", "rate", "stop", "lagged"])
def test_a_limit_ends_the_range_and_is_no_uncertainty(kind, limit):
    def f(x, u):
        if kind == "lagged":

            def rate(x, u):
                return np.r_[
                    x[1], -9.81 * np.sin(x[0]) + np.clip(x[2], -limit, limit), 20 * (u[0] - x[2])
                ]

            return simulators.runge_kutta(rate, x, u, 0.05)
        push = {
            "input": np.clip(u, -limit, limit),
            "rate": x[2:] + np.clip(u - x[2:], -limit, limit),
            "stop": u - 500 * max(x[0] - np.pi - limit, 0),
        }[kind]
        return np.r_[pendulum(x[:2], push), push if kind == "rate" else 0.5 * x[2]]

    plant = cs.Plant(f, [np.pi, 0, 0], [0], 0.05)
    design = cs.stabilize(plant)
    assert design.verdict == "verified"
    x = plant.x_ss + np.array([limit / 300, 0, 0])
    for _ in range(400):
        x = f(x, -design.K @ (x - plant.x_ss))
    assert max(abs(x - plant.x_ss)) < limit / 1e4


def test_the_range_follows_the_given_scale_and_distance():
    asked = []
    plant = cs.Plant(
        lambda x, u: asked.append(x) or 1.1 * x + u, [0, 0], [0, 0], 1, scale=[1e-6, 50]
    )
    low, high = cs.stabilize(plant).check.tested
    assert low < 1e-6
    assert high == pytest.approx(0.1)
    assert np.abs(asked).max(axis=0) == pytest.approx([1e-7, 5], rel=0.4)
    assert cs.stabilize(plant, max_distance=0.05).check.tested[1] < 2e-3


def test_a_large_field_behind_an_adaptive_solver():
    n = 250
    rates, b = np.r_[0.5, -np.linspace(1, 8, n - 1)], np.ones((n, 1))

    def f(x, u):
        return solve_ivp(lambda t, x: rates * (x - 1) + u, (0, 0.3), x).y[:, -1]

    plant, (A, B) = cs.Plant(f, np.ones(n), [0], 0.3), sampled(np.diag(rates), b, 0.3)
    assert radius(A, B, cs.stabilize(plant).K) < 1
    assert cs.verify(plant, 0).verdict != "verified"


def test_a_driven_run_is_not_fooled_by_short_steps():
    case = simulators.wrapped("growing spiral", "BDF")
    assert cs.verify(case.plant, 0, driven=True).verdict != "verified"


@pytest.mark.parametrize("wrapper", simulators.WRAPPERS)
def test_no_verdict_is_wrong_on_a_part_of_the_battery(wrapper):
    names = list(simulators.ODES)[simulators.WRAPPERS.index(wrapper) % 8 :: 8]
    assert not [name for name in names if "wrong" in simulators.outcomes(name, wrapper, 9)[0]]


@pytest.mark.parametrize("wrapper", ["6-digit text", "float32", "noise", "odeint"])
def test_a_slowly_growing_mode_that_is_barely_reached_is_not_called_neutral(wrapper):
    case = simulators.wrapped(4, wrapper)
    design = cs.stabilize(case.plant)
    assert 1 < case.radius() < 1.001
    assert design.verdict in ("verified", "inconclusive")
    assert case.radius(design.K) < 1
