"""Logs with offsets and random noise. The truth is the plant that wrote them."""

import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from support.command import command
from support.noisy_logs import outcomes

import ctrlsim as cs

HEATER = Path(__file__).parents[2] / "data" / "foreign" / "heater_noisy.csv"


def near_300(seed, length):
    rng = np.random.default_rng(seed)
    u, x = rng.standard_normal(length), [0.1]
    for value in u:
        x.append(1.03 * x[-1] + 0.1 * value)
    return 300 + np.array(x) + 0.01 * rng.standard_normal(length + 1), u


@pytest.mark.parametrize("seeds", [range(100), pytest.param(range(1000), marks=pytest.mark.slow)])
def test_informative_is_wrong_no_more_often_than_its_confidence_allows(seeds):
    count = Counter(word for seed in seeds for word in outcomes(seed))
    assert count["informative"] > len(seeds) / 3
    assert count["wrongly"] <= 0.01 * count["informative"]
    assert count["of those stabilised"] >= 0.9 * count["long and well excited"] > 0


def test_a_noisy_heater_gets_a_gain_a_model_and_a_figure():
    found = cs.infer(cs.load_log(HEATER, inputs="Q1"))
    assert (found.informative, found.confidence) == (True, 0.99)
    assert abs(0.995 - 0.003 * found.K.item()) < 1
    assert found.model.A.item() == pytest.approx(0.995, abs=3e-4)
    assert found.model.B.item() == pytest.approx(0.003, rel=0.03)
    logged, predicted = (line.get_ydata() for line in found.plot().axes[0].lines)
    assert np.std(logged - predicted) < 0.03 * np.std(logged)


def test_the_command_reports_the_confidence_and_draws_the_fit(tmp_path):
    done = command("infer", HEATER, "--inputs", "Q1", "--plot", tmp_path / "fit.png")
    assert "99% confidence" in done.out
    assert (tmp_path / "fit.png").stat().st_size


@pytest.mark.parametrize("noise", [None, 0.08])
@pytest.mark.parametrize("length", [10, 50])
def test_a_short_log_far_from_zero_is_not_taken_to_be_about_zero(length, noise):
    for seed in range(30):
        found = cs.infer(*near_300(seed, length), noise=noise)
        assert abs(found.x_ss.item() - 300) < 30
        assert not found.informative or abs(1.03 - 0.1 * found.K.item()) < 1


def test_sensor_noise_does_not_bias_the_model():
    rng, x = np.random.default_rng(0), [0.0]
    u = rng.standard_normal(20_000)
    for value in u:
        x.append(0.9 * x[-1] + value)
    # Least squares finds 0.9 var(x) / (var(x) + 1) = 0.756.
    found = cs.infer(np.array(x) + rng.standard_normal(len(x)), u)
    assert found.model.A.item() == pytest.approx(0.9, abs=0.01)


def test_ctrl_c_inside_the_solver_is_no_verdict(monkeypatch):
    import scs

    real = scs.SCS.solve

    def interrupted(self, *arguments, **options):
        answer = real(self, *arguments, **options)
        answer["info"] |= {"status_val": scs.SIGINT, "status": "interrupted"}
        return answer

    monkeypatch.setattr(scs.SCS, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cs.infer([1, 3, 4, 8, 6], [1, -2, 0, -10], route="lmi")


def test_work_on_threads_leaves_the_warnings_as_they_were():
    def work(seed):
        d = cs.Diagram()
        d.add("wave", cs.blocks.Sine())
        cs.simulate(d, 1)
        cs.infer([1, 3, 4, 8, 6], [1, -2, 0, -10], route="lmi")
        return cs.stabilize(cs.Plant(lambda x, u: 2 * x + u, [0], [0], 1), seed=seed).verdict

    work(0)  # Imports may add filters of their own.
    before = list(warnings.filters)
    with ThreadPoolExecutor(6) as pool:
        assert set(pool.map(work, range(24))) == {"verified"}
    assert warnings.filters == before
