"""Ordinary diagrams on which a simulator can be wrong without a word. Answers are closed forms."""

import copy
import math
import pickle
import warnings
from dataclasses import dataclass

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctrlsim as cs
from ctrlsim import blocks


def chain(*parts):
    d = cs.Diagram()
    names = [d.add(f"b{i}", part) for i, part in enumerate(parts[:-1])]
    d.connect(*names, d.add("out", parts[-1]))
    return d


def lose(dx, x):
    dx -= 0.5 * x


def lose_in_a_view(dx, x):
    part = dx[:]
    part -= 0.5 * x


@pytest.mark.parametrize("n", [12, 13])
@pytest.mark.parametrize("view", [False, True])
def test_a_block_may_work_in_place(n, view):
    @dataclass(frozen=True, eq=False)
    class Leaky(cs.Block):
        x0: np.ndarray
        view: bool

        def derivative(self, x, u):
            dx = u - x
            (lose_in_a_view if self.view else lose)(dx, x)
            return dx

        def output(self, x):
            return x

    d = chain(blocks.Constant(1), Leaky(np.zeros(n), view))
    assert_allclose(cs.simulate(d, 20)["out"][:, -1], 2 / 3, rtol=1e-5)
    assert_allclose(cs.trim(d).x, 2 / 3)
    assert_allclose(cs.linearize(d, "out.u", "out").A, -1.5 * np.eye(n), atol=1e-8)


def test_a_wide_block_may_fill_an_array():
    @dataclass(frozen=True, eq=False)
    class Mixed(cs.Block):
        x0: np.ndarray

        def derivative(self, x):
            w = np.zeros(30)
            w[:] = x
            return w.mean() - x

        def output(self, x):
            return x

    d = cs.Diagram()
    d.add("out", Mixed(np.arange(30.0)))
    assert_allclose(cs.simulate(d, 1)["out"][:, -1], 14.5 + (np.arange(30) - 14.5) / math.e, 1e-5)


@dataclass(frozen=True)
class Votes(cs.Block):
    def output(self, u):
        return 5 * ((u[0] > 1) + (u[1] > 1))


@dataclass(frozen=True)
class Digits(cs.Block):
    dt: float = 1.0

    def output(self, tick, u):
        return 7 ** (tick + 20) % 11 + 0 * u


@dataclass(frozen=True)
class Perhaps(cs.Block):
    f: object

    def output(self, u):
        y = self.f(u)
        return -1.0 if y is None else y


@dataclass(frozen=True)
class Root(cs.Block):
    def output(self, u):
        return max(0.0, u**1.5)


def test_a_trace_gives_what_the_method_gives():
    assert cs.simulate(chain(blocks.Constant([2, 2]), Votes()), 1)["out"][-1] == 5
    assert cs.simulate(chain(blocks.Constant(1), Digits()), 1)["out"][-1] == 7**21 % 11
    assert cs.simulate(chain(blocks.Constant(1), Perhaps(lambda u: None)), 1)["out"][-1] == -1
    with pytest.raises(cs.SimulationError, match=r"out.*TypeError"):
        cs.simulate(chain(blocks.Step(0.5, 1, -1), Root()), 1)


def test_an_equation_that_is_edited_in_place_is_followed():
    @dataclass(frozen=True)
    class Edited(cs.Block):
        def output(self, u):
            return 2 * u

    d = chain(blocks.Constant(1), Edited())
    assert cs.simulate(d, 1)["out"][-1] == 2
    Edited.output.__code__ = (lambda self, u: 3 * u).__code__  # as %autoreload does
    assert cs.simulate(d, 1)["out"][-1] == 3


SCALE = 1.0


@dataclass(frozen=True, eq=False)
class Scaled(cs.Block):
    weights: np.ndarray

    def output(self, u):
        return SCALE * self.weights[0] * u


def test_a_global_or_an_array_that_changes_between_runs_is_followed(monkeypatch):
    weights = np.ones(2)
    run = cs.Simulation(chain(blocks.Constant(1), Scaled(weights), blocks.Integrator()))
    run.run(1)
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    assert run.run(2)["out"][-1] == pytest.approx(3)
    weights[0] = 5
    assert run.run(3)["out"][-1] == pytest.approx(13)


@pytest.mark.parametrize("solver", ["auto", "rk45", "lsoda", "radau"])
@pytest.mark.parametrize("delay", [0, 0.01])
def test_a_piezo_in_metres(solver, delay):
    d = chain(blocks.Step(delay), blocks.TransferFunction([100], [1, 400, 1e8]))
    t = np.linspace(0.03, 0.05, 500)
    omega = math.sqrt(1e8 - 200**2)
    exact = 1 - np.exp(-200 * t) * (np.cos(omega * t) + 200 / omega * np.sin(omega * t))
    found = cs.simulate(d, 0.05 + delay, t + delay, solver=solver)["out"]
    assert_allclose(found * 1e6, exact, atol=1e-4)  # errors add up over 80 swings


def test_a_fast_system_of_python_control():
    d = chain(blocks.Step(0), ct.tf(1e12, [1, 1e5, 1e12]))
    omega = math.sqrt(1e12 - 5e4**2)
    exact = 1 - math.exp(-10) * (math.cos(omega * 2e-4) + 5e4 / omega * math.sin(omega * 2e-4))
    assert cs.simulate(d, 2e-4)["out"][-1] == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_a_change_of_units_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    A, units = rng.normal(size=(4, 4)) - np.eye(4), 10.0 ** rng.integers(-14, 8, 4)

    def run(units):
        def f(t, x, u):
            return units * (A @ np.tanh(x / units) + [u, 0, 0, 0])

        d = chain(blocks.Step(1), blocks.ODE(f, np.zeros(4)))
        return cs.simulate(d, 8, np.arange(9))["out"] / units[:, None]

    assert_allclose(run(units), run(np.ones(4)), atol=1e-4)


def test_a_state_that_only_rounding_moves_does_not_slow_the_run():
    calls = []

    def f(t, x):
        calls.append(t)
        return [np.cos(t), (0.1 * x[0] + 0.2 * x[0]) - 0.3 * x[0]]

    d = cs.Diagram()
    d.add("out", blocks.ODE(f, [1.0, 0], inputs=0))
    assert abs(cs.simulate(d, 20)["out"][1]).max() < 1e-13
    assert len(calls) < 3000


@pytest.mark.parametrize("watched", [False, True])
def test_a_signal_that_barely_passes_a_limit(watched):
    d = chain(blocks.Sine(1.01, bias=-1), blocks.Saturation(0, None), blocks.Integrator())
    if watched:
        d.connect("b0", d.add("watch", blocks.Crossing()))
    half = math.acos(1 / 1.01)
    exact = 10 * 2 * (1.01 * math.sin(half) - half)
    assert cs.simulate(d, 20 * math.pi)["out"][-1] == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("solver", ["auto", "lsoda", "radau"])
@pytest.mark.parametrize("sampled", [False, True])
def test_a_short_bump_in_a_long_table(solver, sampled):
    road = blocks.Lookup([0, 503, 503.25, 503.5, 1000], [0, 0, 0.1, 0, 0])
    d = chain(blocks.Constant(10), blocks.Integrator(), road, blocks.Integrator())
    if sampled:
        d.connect("b1", d.add("log", blocks.Sampler(0.4)))
    assert cs.simulate(d, 100, solver=solver)["out"][-1] == pytest.approx(0.0025, rel=1e-4)


@pytest.mark.parametrize(
    ("block", "gain", "expected"),
    [
        (blocks.DeadZone(-1, 1), 1000, 2999 / 1001),
        (blocks.DeadZone(-1, 1), 10, 29 / 11),
        (blocks.RateLimit(2), 1000, 3000 / 1001),
        (blocks.RateLimit(2, x0=1), 1000, 3000 / 1001),
        (blocks.RateLimit(2, x0=-1), 10, 30 / 11),
        (blocks.RateLimit(0.5), 1000, 1.5),
    ],
)
def test_modes_in_an_algebraic_loop(block, gain, expected):
    d = cs.Diagram()
    for name, part in {"t": blocks.Clock(), "e": blocks.Sum("+-"), "k": blocks.Gain(gain)}.items():
        d.add(name, part)
    d.connect("t", "e.u1", "k", d.add("out", block), "e.u2")
    assert cs.simulate(d, 3)["out"][-1] == pytest.approx(expected)
    if isinstance(block, blocks.DeadZone):
        assert cs.trim(d, outputs="out", t=3).y == pytest.approx(expected)
        assert pytest.approx(gain / (gain + 1)) == cs.linearize(d, "t", "out", t=3).D


@pytest.mark.parametrize(
    "limit",
    [
        blocks.Saturation(0, 100),
        blocks.PID(1, 0, lower=0),
        blocks.Lookup([0, 100], [0, 100]),
        blocks.Function(lambda u: min(u, 0)),
    ],
)
def test_a_loop_on_a_corner_is_linearised_on_its_steeper_side(limit):
    d = chain(blocks.Gain(10), limit, blocks.TransferFunction([1], [1, 3, 3, 1]))
    with pytest.warns(RuntimeWarning, match="b1.*corner"):
        loop = cs.linearize(d, "b0", "out").to_control()
    assert ct.margin(loop)[0] == pytest.approx(0.8)


def test_slopes_of_narrow_and_singular_functions():
    def slope(block, at):
        return cs.linearize(chain(blocks.Constant(at), block), "out.u", "out").D.item()

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert slope(blocks.Saturation(-1e-6, 1e-6), 0) == pytest.approx(1)
        assert slope(blocks.Function(lambda g: 1 / g), 2) == pytest.approx(-0.25)
        assert slope(blocks.Function(lambda u: u**3), 0) == pytest.approx(0, abs=1e-9)
    with pytest.raises(cs.PlantError, match=r"out.* jumps"):
        slope(blocks.Function(np.sign), 0)


def test_trim_respects_modes():
    sliding = chain(blocks.Constant(0), blocks.StickSlip(1, 1, viscous=1, x0=1))
    assert cs.trim(sliding).x == 0
    limited = chain(blocks.Constant(3), blocks.RateLimit(1), blocks.TransferFunction([1], [1, 1]))
    point = cs.trim(limited, outputs="out")
    assert point.y == pytest.approx(3)
    assert ct.dcgain(cs.linearize(limited, "b0", "out", at=point).to_control()) == pytest.approx(1)
    assert_allclose(cs.simulate(limited, 1, start=point)["out"], 3)


def loop():
    d = cs.Diagram()
    parts = {"r": blocks.Constant(1), "e": blocks.Sum("+-"), "pi": blocks.PID(1, 0.5, dt=0.1)}
    parts |= {"rate": blocks.RateLimit(0.7), "lag": blocks.TransferFunction([1], [1, 2, 1])}
    for name, part in (parts | {"out": blocks.Delay(0.33)}).items():
        d.add(name, part)
    d.connect("r", "e.u1", "pi", "rate", "lag", "out", "e.u2")
    return d


@pytest.mark.parametrize(
    "twin", [copy.deepcopy, copy.copy, lambda s: pickle.loads(pickle.dumps(s))]
)
@pytest.mark.parametrize("pause", [None, 1, 1.234])
def test_a_paused_run_can_be_copied(twin, pause):
    t = np.linspace(0, 6, 61)
    whole, run = cs.simulate(loop(), 6, t)["out"], cs.Simulation(loop(), t_eval=t)
    if pause:
        run.run(pause)
    other = twin(run)
    assert_allclose(other.run(6)["out"], whole, atol=1e-6)
    assert_allclose(run.run(6)["out"], whole, atol=1e-6)


def test_a_run_starts_where_another_ended_or_in_a_steady_state():
    t = np.linspace(0, 4, 41)
    second = cs.simulate(loop(), 4, t, start=cs.simulate(loop(), 2))
    assert_allclose(second["out"], cs.simulate(loop(), 6, t + 2)["out"], atol=1e-6)
    assert_allclose(cs.simulate(loop(), 4, start=cs.trim(loop()))["out"], 1)
    open_loop = chain(blocks.UnitDelay(0.1, samples=5), blocks.TransferFunction([2], [1, 1]))
    point = cs.trim(open_loop, inputs="b0", hold_y={"out": 6})
    assert_allclose(cs.simulate(open_loop, 2, start=point)["out"], 6)
    with pytest.raises(cs.InputError, match="no block"):
        cs.simulate(loop(), 1, start=cs.simulate(open_loop, 1, start=point))


@pytest.mark.parametrize("restitution", [0, 1e-4])
def test_a_ball_never_falls_through_its_floor(restitution):
    @dataclass(frozen=True)
    class Ball(cs.Block):
        e: float
        x0: tuple = (1.0, 0.0)
        crossing_direction = -1

        def derivative(self, x):
            return [x[1], -9.81]

        def output(self, x):
            return x[0]

        def crossings(self, x):
            return x[0]

        def on_crossing(self, x):
            return cs.Change(x=[x[0], -self.e * x[1]])

    d = cs.Diagram()
    d.add("ball", Ball(restitution))
    with pytest.raises(cs.SimulationError, match="state of rest"):
        cs.simulate(d, 2)


def test_a_system_without_a_timebase_is_refused():
    with pytest.raises(cs.InputError, match="dt=None"):
        chain(blocks.Step(), ct.ss(0.5, 1, 1, 0, dt=None))


def test_options_that_meet():
    d = chain(blocks.Step(0), blocks.TransferFunction([1], [1, 1]))
    assert cs.simulate(d, 1, solver="euler", step=0.5, max_step=0.01)["out"][-1] == pytest.approx(
        1 - 0.99**100
    )
    d.connect("out", d.add("stop", blocks.Stop(upper=0.5)))
    assert_allclose(cs.simulate(d, 2, [0, 0.5, 1, 2]).t, [0, 0.5, math.log(2)], rtol=1e-5)

    def up_to_one(t):
        return math.sqrt(1 - t) * (1 - t) if t <= 1 else 1 / 0

    d = chain(blocks.Clock(), blocks.Function(up_to_one), blocks.RateLimit(5, x0=1))
    assert cs.simulate(d, 1)["out"][-1] == 0
