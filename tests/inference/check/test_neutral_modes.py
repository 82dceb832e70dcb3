"""Conserved quantities, and states that are left out of the claim."""

import numpy as np
import pytest
import scipy.linalg

import ctrlsim as cs

TANKS = np.array([[1.2, 0.1, 0], [0, 0.9, 0.1], [0, 0.1, 0.9]]), np.array([[1], [0.1], [-0.1]])
WHEEL = np.eye(3) + 0.02 * np.outer([1, 0, 0], [0, 1, 0]), 0.02 * np.array([[0], [1], [-10]])
ADRIFT = scipy.linalg.block_diag([[1.2]], [[1, 0.1], [0, 1]]), np.eye(3, 1)


def linear(A, B, rest=0.0, dt=0.1):
    x_ss = np.full(len(A), rest)
    return cs.Plant(
        lambda x, u: bool(dt) * x_ss + A @ (x - x_ss) + B @ u, x_ss, [0] * B.shape[1], dt
    )


def sizes(A, B, K):
    return np.sort(abs(np.linalg.eigvals(A - B @ K)))


@pytest.mark.parametrize("rest", [0.0, 2.0])
@pytest.mark.parametrize(("system", "count"), [(TANKS, 1), (WHEEL, 1), (ADRIFT, 2)])
def test_a_conserved_quantity_leaves_a_marginal_gain(system, count, rest, tmp_path):
    plant = linear(*system, rest)
    design = cs.stabilize(plant)
    assert (design.verdict, design.check.neutral) == ("marginal", count)
    assert "x[1] and x[2]" in design.reason or "x[2]" in design.reason
    assert "growth rate of up to" in design.reason
    assert sizes(*system, design.K)[-count - 1] < 0.999
    assert cs.verify(plant, design).verdict == "marginal"
    design.save(tmp_path / "gain.mat")
    assert cs.load_design(tmp_path / "gain.mat").check == design.check


@pytest.mark.parametrize("system", [TANKS, WHEEL])
def test_lqr_poles_and_compare_cope(system):
    plant = linear(*system)
    assert sizes(*system, cs.lqr(plant).K)[-2] < 0.999
    design = cs.stabilize(plant)
    assert abs(cs.poles(plant, design)[0]) == pytest.approx(1)
    table = cs.compare(plant, design)
    assert table["auto"].outcome == table["LQR"].outcome == "recovers"
    assert 1 - 1e-6 <= table["auto"].cost_ratio < 1.01


def test_continuous_time_and_an_undamped_oscillation():
    A = scipy.linalg.block_diag([[0.5]], [[0, 2], [-2, 0]])
    design = cs.stabilize(linear(A, np.eye(3, 1), dt=0))
    assert (design.verdict, design.check.neutral) == ("marginal", 2)


@pytest.mark.parametrize(("growth", "verdict"), [(1e-5, "refuted"), (-1e-5, "verified")])
def test_measurable_growth_or_decay_is_not_neutral(growth, verdict):
    assert cs.stabilize(linear(np.diag([1.2, 1 + growth]), np.eye(2, 1))).verdict == verdict


@pytest.mark.parametrize("n", [100, 400])
def test_a_large_vessel_that_conserves_its_total(n):
    mixing = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    mixing[0, 0] = mixing[-1, -1] = -1
    A = scipy.linalg.block_diag([[1.1]], scipy.linalg.expm(n * n / 200 * mixing))
    B = np.r_[1, np.eye(n)[0] - np.eye(n)[n // 2]][:, None]
    plant = linear(A, B, 1.0)
    design = cs.stabilize(plant)
    assert (design.verdict, design.check.neutral) == ("marginal", 1)
    assert sizes(A, B, design.K)[-2] < 0.99
    assert plant.queries <= n + 32
    # A total that the input does reach is no neutral mode: it needs feedback.
    fed = linear(A, np.abs(B), 1.0)
    assert cs.verify(fed, 0.5 * np.eye(1, n + 1)).verdict == "inconclusive"
    assert cs.stabilize(fed).verdict == "verified"


def test_an_ignored_state_may_drift():
    plant = cs.Plant(lambda x, u: [1.2 * x[0] + u[0], x[1] + 5 + x[0]], [0, 0], [0], 0.1)
    design = cs.stabilize(plant, ignore=[1])
    assert design.verdict == cs.verify(plant, design).verdict == "verified"
    assert design.K[0, 1] == 0


def test_a_state_that_the_others_depend_on_cannot_be_ignored():
    design = cs.stabilize(linear(np.array([[0.5, 1e-3], [0, 1.1]]), np.eye(2, 1)), ignore=[1])
    assert design.verdict == "refuted"
    marginal = cs.stabilize(linear(*TANKS), ignore=[1, 2])
    assert marginal.verdict == "marginal"
    assert "could not be ignored" in marginal.reason


@pytest.mark.parametrize("ignore", [[3], [0.5], ["tank"], [0, 1, 2]])
def test_bad_states_to_ignore_are_refused(ignore):
    with pytest.raises(cs.InputError, match="ignore"):
        cs.stabilize(linear(*TANKS), ignore=ignore)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_lqr_copes_with_a_large_sparse_vessel(dt):
    n = 400
    mixing = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    mixing[0, 0] = mixing[-1, -1] = -1
    A = scipy.linalg.block_diag([[1.0]], n * n / 20 * mixing)
    plant = cs.DescriptorPlant(A, np.r_[1, np.eye(n)[0] - np.eye(n)[n // 2]][:, None], dt=dt)
    regulator = cs.lqr(plant)
    assert regulator.neutral == 1
    rates = cs.poles(plant, regulator.K, 2)
    rates = np.log(abs(rates)) / dt if dt else rates.real
    assert rates[0] == pytest.approx(0, abs=1e-7)
    assert rates[1] < -0.1


def test_analysis_leaves_ignored_states_out():
    plant = linear(np.array([[1.2, 0], [1, 1.0]]), np.eye(2, 1))
    design = cs.stabilize(plant, ignore=[1])
    assert pytest.approx(design.K, abs=1e-6) == cs.lqr(plant, ignore=[1]).K
    assert cs.poles(plant, design) == pytest.approx([1.2 - design.K[0, 0]])
    assert cs.compare(plant, design)["auto"].outcome == "recovers"
    with pytest.raises(cs.InputError, match="State 0 cannot be ignored"):
        cs.lqr(plant, ignore=[0])
