import pickle
import signal
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.wiring import series, wire

import ctrlsim as cs
from ctrlsim import blocks as b


def two_rate_loop():
    return wire(
        "r > e.u1 > fast > lag > slow > z > e.u2",
        r=b.Step(0.505),
        e=b.Sum("+-"),
        fast=b.Sampler(0.002),
        lag=b.TransferFunction([4], [1, 2, 1]),
        slow=b.Sampler(0.03, offset=0.007),
        z=b.UnitDelay(0.01),
    )


@pytest.mark.parametrize("t_eval", [None, np.arange(0, 1, 0.0137), np.linspace(0, 1, 11)])
def test_the_generated_loop_agrees_with_stepping_tick_by_tick(t_eval):
    whole = cs.simulate(two_rate_loop(), 1, t_eval=t_eval)
    simulation = cs.Simulation(two_rate_loop(), t_eval=t_eval)
    while simulation.t < 1:
        simulation.step()
    times, here, there = np.intersect1d(whole.t, simulation.result.t, return_indices=True)
    assert times.size >= (500 if t_eval is None else t_eval.size)
    for name in whole.names:
        assert_allclose(whole[name][here], simulation.result[name][there], atol=1e-9)


def test_a_step_goes_to_the_next_tick_or_by_one_solver_step():
    sampled = cs.Simulation(series(b.Clock(), b.Sampler(0.1)))
    assert [sampled.step() for _ in range(3)] == [0.1, 0.2, 0.3]
    smooth = cs.Simulation(series(b.Step(), b.TransferFunction([1], [1, 1])))
    times = [smooth.step() for _ in range(20)]
    assert (np.diff(times) > 0).all()
    assert_allclose(smooth.result["out"][-1], 1 - np.exp(-times[-1]), atol=1e-7)


def test_an_earlier_result_is_not_changed_by_going_on():
    simulation = cs.Simulation(series(b.Sine(omega=np.ones(20)), b.Integrator()))
    first = simulation.run(1)
    simulation.run(5)
    assert first.t[-1] == 1
    assert first["out"].shape == (20, first.t.size)
    with pytest.raises(cs.InputError, match="cannot go back"):
        simulation.run(2)


def test_only_the_chosen_signals_are_kept():
    result = cs.simulate(two_rate_loop(), 1, record=["lag", "z.u"])
    assert result.names == ("lag.y", "z.u")
    assert "e" not in result
    with pytest.raises(KeyError, match="not recorded"):
        result["e"]
    with pytest.raises(cs.WiringError, match=r"Did you mean 'lag\.[uy]'"):
        cs.simulate(two_rate_loop(), 1, record=["lagg"])


def test_memory_follows_the_record_and_not_the_steps():
    diagram = series(b.Sine(omega=np.ones(50)), b.UnitDelay(0.001))
    cs.simulate(diagram, 0.1)
    tracemalloc.start()
    result = cs.simulate(diagram, 5, t_eval=[2, 5], record="out")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(result["out"][0], np.sin([1.999, 4.999]))
    assert peak < 500_000  # every step would take 4 MB


@pytest.fixture
def terminal():
    """Python's usual answer to Ctrl-C, which a background job starts without."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("terminal")
@pytest.mark.parametrize("last", [b.Integrator(), b.UnitDelay(0.001)])
def test_ctrl_c_keeps_the_result_and_the_run_can_go_on(last):
    pressed = []

    def source(t):
        if t > 1 and not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))
        return np.cos(t)

    diagram = series(b.Clock(), b.Function(source), last)
    simulation = cs.Simulation(diagram)
    with pytest.raises(KeyboardInterrupt) as caught:
        simulation.run(3)
    assert isinstance(caught.value, cs.SimulationError)
    assert 1 <= caught.value.result.t[-1] < 1.2
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    resumed = simulation.run(3)
    assert (np.diff(resumed.t) > 0).all()
    assert_allclose(resumed["out"][-1], cs.simulate(diagram, 3)["out"][-1], atol=1e-6)


@pytest.mark.parametrize("last", [b.Gain(1), b.Integrator(), b.UnitDelay(0.001)])
@pytest.mark.parametrize("width", [1, 20])
def test_a_nan_is_traced_to_its_source_and_left_out_of_the_result(last, width):
    diagram = series(b.Clock(), b.Function(lambda t: np.full(width, np.nan if t > 1 else t)), last)
    with pytest.raises(cs.SimulationError, match=r"t = (1|0\.9999).*b1\.y") as caught:
        cs.simulate(diagram, 2)
    assert 0.98 < caught.value.result.t[-1] <= 1
    assert np.isfinite(caught.value.result["out"]).all()


def test_a_blocks_own_exception_is_the_cause_and_the_run_stays_failed():
    def fragile(t):
        if t >= 0.5:
            raise RuntimeError("licence expired")
        return t

    simulation = cs.Simulation(series(b.Clock(), b.Function(fragile), b.Sampler(0.001)))
    with pytest.raises(cs.SimulationError, match=r"t = 0\.5: b1's output.*licence") as caught:
        simulation.run(1)
    assert isinstance(caught.value.__cause__, RuntimeError)
    assert caught.value.result.t[-1] == 0.499
    with pytest.raises(cs.SimulationError, match="cannot go on"):
        simulation.run(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t_end": -1}, "t_end"),
        ({"t_eval": [0, 0.5, 0.4]}, r"t_eval\[2\]"),
        ({"t_eval": [0, 2]}, "beyond"),
        ({"t_eval": [-1, 0]}, "begins at 0"),
        ({"solver": "radua"}, "Did you mean 'radau'"),
        ({"solver": "rk4"}, "needs a fixed step"),
        ({"step": 0.1}, "max_step"),
        ({"rtol": 0}, "rtol"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(cs.InputError, match=message):
        cs.simulate(two_rate_loop(), **{"t_end": 1, **options})


def test_a_result_pickles():
    result = cs.simulate(two_rate_loop(), 1)
    assert_array_equal(pickle.loads(pickle.dumps(result))["lag"], result["lag"])


def test_a_run_of_no_length_or_no_blocks_has_its_first_instant():
    assert cs.simulate(two_rate_loop(), 0).t.tolist() == [0]
    assert cs.simulate(cs.Diagram(), 1).t.tolist() == [0, 1]


def test_progress_is_shown_on_request(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    cs.simulate(two_rate_loop(), 1, progress=True)
    assert "simulating" in capsys.readouterr().err


def test_a_chain_of_thousands_of_blocks_meets_no_recursion_limit():
    diagram = series(b.Sine(), *(b.Gain(-1) for _ in range(3000)), b.Integrator())
    assert_allclose(cs.simulate(diagram, 1, record="out")["out"][-1], 1 - np.cos(1), atol=1e-6)


def test_the_caller_can_edit_between_steps():
    simulation = cs.Simulation(series(b.Constant(1), b.Delay(0.25), b.Integrator()))
    for second in range(1, 4):
        simulation.run(second)
        simulation.edit(cs.SetParameter("b0", "value", second + 1))
    result = simulation.run(4.25)
    assert_allclose(result["out"][-1], 1 + 2 + 3 + 4)
    assert [entry.by for entry in result.rewirings] == ["the caller"] * 3


def test_stepping_a_stiff_problem_gets_somewhere():
    simulation = cs.Simulation(series(b.Sine(), b.TransferFunction([1], [1e-7, 1])))
    for _ in range(500):
        simulation.step()
    assert simulation.t > 1
    assert_allclose(simulation.result["out"][-1], np.sin(simulation.t), atol=1e-5)


def test_a_jump_is_logged_from_both_sides_and_a_held_signal_stays_held_through_a_delay():
    result = cs.simulate(series(b.Step(1), b.Delay(0.5), b.TransferFunction([1, 0], [1, 1])), 10)
    after = np.searchsorted(result.t, 1.5)
    assert result.t[after] == 1.5 < result.t[after - 1] + 0.002
    assert result["out"][after - 1 : after + 1].tolist() == [0, 1]
    assert result.is_held("b1")
    assert not result.is_held("out")


@pytest.mark.parametrize(
    "wrong",
    [
        cs.SetParameter("b0", "valeu", 2),
        cs.SetParameter("b0", "value", np.nan),
        cs.Connect("b0", "uot"),
        cs.ResetState("uot", 0),
        "b0",
    ],
)
def test_a_mistyped_edit_changes_nothing_and_the_run_goes_on(wrong):
    simulation = cs.Simulation(series(b.Constant(1), b.Integrator()))
    simulation.run(1)
    with pytest.raises(cs.InputError):
        simulation.edit(cs.ResetState("out", 10), wrong)
    result = simulation.run(2)
    assert_allclose(result["out"][-1], 2)
    assert not result.rewirings


@pytest.mark.parametrize("times", [(0, 10), np.linspace(0, 10, 5)])
def test_times_in_place_of_the_end_are_pointed_to_t_eval(times):
    with pytest.raises(cs.InputError, match="t_eval"):
        cs.simulate(series(b.Step()), times)
