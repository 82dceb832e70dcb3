"""Feedthrough port by port, algebraic loops, subsystems and wiring mistakes."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support.wiring import at, response, series, wire

import ctrlsim as cs
from ctrlsim import blocks as b


@dataclass(frozen=True)
class TwoOutputs(cs.Block):
    x0: float = 1.0

    def derivative(self, u):
        return u

    def output_y1(self, x):
        return x

    def output_y2(self, u):
        return 3 * u


def wrapped(block, depth):
    for _ in range(depth):
        inputs = {port: f"in.{port}" for port in block.input_ports}
        outputs = {port: f"in.{port}" for port in block.output_ports}
        block = cs.Subsystem(wire(**{"in": block}), inputs, outputs)
    return block


@pytest.mark.parametrize("depth", [0, 1, 3])
def test_feedback_from_a_state_output_is_no_algebraic_loop(depth):
    calls = []

    def negate(y):
        calls.append(y)
        return -y

    for feedback in (b.Gain(-1), b.Function(negate)):
        diagram = wire("p.y1 > k > p", p=wrapped(TwoOutputs(), depth), k=feedback)
        result = cs.simulate(diagram, 1)
        assert_allclose([result["p.y1"][-1], result["p.y2"][-1]], [0.367879, -1.103638], atol=3e-6)
    calls.clear()
    cs.simulate(diagram, 1, solver="rk4", step=0.01, t_eval=[1])
    assert len(calls) < 2 * 400  # To solve a loop, each of the 400 stages would need two or more.


def static_loop(block):
    return wire("one > out.u1 > f > out.u2", one=b.Constant(1), out=b.Sum(), f=block)


@pytest.mark.parametrize(
    ("diagram", "expected"),
    [
        (static_loop(b.Gain(-3)), 0.25),
        (static_loop(wrapped(b.Gain(-3), 2)), 0.25),
        (static_loop(b.Gain(1.5)), -2),
        (static_loop(b.Gain([[0, 2], [3, 0]])), [-0.6, -0.8]),
        (static_loop(b.Function(lambda y: -100 * np.clip(y, -0.1, 0.1))), 1 / 101),
        (wire("out > out", out=b.Function(np.cos)), 0.739085),
    ],
    ids=["linear", "nested", "unstable-iteration", "wide", "saturated", "cosine"],
)
def test_a_static_loop_is_solved_at_once_with_no_hidden_delay(diagram, expected):
    assert_allclose(at(diagram, [0, 1]).T, [expected] * 2, atol=1e-6)


@pytest.mark.parametrize(
    "block", [b.Gain(1), b.Function(lambda y: y * y + 1)], ids=["line", "curve"]
)
def test_a_loop_without_a_solution_is_an_error_that_lists_its_ports(block):
    with pytest.raises(cs.CtrlsimError) as caught:
        cs.simulate(static_loop(block), 1)
    assert "out.y" in str(caught.value)
    assert "f.y" in str(caught.value)


def test_a_loop_that_loses_its_solution_keeps_the_run_so_far():
    diagram = wire("t > out.u1 > f > out.u2", t=b.Ramp(0.1), out=b.Sum(), f=b.Function(np.square))
    with pytest.raises(cs.SimulationError, match=r"f\.y") as caught:
        cs.simulate(diagram, 5, t_eval=np.arange(26) / 5)
    result = caught.value.result
    assert 2 <= result.t[-1] <= 2.5
    assert_allclose(result["out"], (1 - np.sqrt(1 - 0.4 * result.t)) / 2, atol=1e-6)


def test_a_nonlinear_loop_is_solved_along_a_trajectory():
    diagram = wire(
        "out > e.u1 > cube > e.u2",
        "e > minus > out",
        out=b.Integrator(2),
        e=b.Sum("+-"),
        cube=b.Function(lambda y: y**3),
        minus=b.Gain(-1),
    )

    def slope(t, x):
        return [-brentq(lambda y: y + y**3 - x[0], -3, 3, xtol=1e-14)]

    assert_allclose(at(diagram, 2), solve_ivp(slope, (0, 2), [2], rtol=1e-10).y[0, -1], atol=1e-5)


@pytest.mark.parametrize("dt", [0, 0.5])
def test_a_loop_through_direct_terms_is_solved(dt):
    diagram = wire("r > e.u1 > out > e.u2", r=b.Step(), e=b.Sum("+-"), out=b.PID(1, 1, dt=dt))
    t = np.arange(6) / 2
    assert_allclose(at(diagram, t), 1 - (0.75 ** (2 * t) if dt else np.exp(-t / 2)) / 2, atol=1e-6)


def test_a_value_passes_through_subsystems_already_at_the_start():
    double = cs.Subsystem(series(b.Gain(2)), "out", "out")
    assert response(0, b.Constant(1), double, double, double) == 8


def test_each_use_of_a_nested_subsystem_has_its_own_state_mode_and_width():
    unit = cs.Subsystem(series(b.Integrator(upper=1), b.Delay(0.5)), "b0", "out")
    diagram = wire(
        "slow > a",
        "fast > c",
        slow=b.Constant(0.25),
        fast=b.Constant([2, -1]),
        a=unit,
        c=wrapped(unit, 2),
    )
    result = cs.simulate(diagram, 2.5)
    assert_allclose(result["a"][-1], 0.5)
    assert_allclose(result["c"][:, -1], [1, -2])


def test_widths_are_inferred_round_a_loop():
    diagram = wire(
        "r > e.u1 > limit > out > e.u2",
        r=b.Constant([1, 2, 3]),
        e=b.Sum("+-"),
        limit=b.Saturation(-1, 1),
        out=b.UnitDelay(1),
    )
    assert_array_equal(at(diagram, [0, 1, 2]), [[0, 1, 0], [0, 1, 1], [0, 1, 1]])


def refusal(diagram):
    with pytest.raises(cs.WiringError) as caught:
        cs.simulate(diagram, 1)
    return str(caught.value)


@pytest.mark.parametrize("block", [b.Gain(np.eye(2)), b.Demux(2), b.LowPass(1, width=2)])
def test_a_signal_of_the_wrong_width_names_both_ports(block):
    message = refusal(series(b.Constant([1, 2, 3]), block))
    assert all(part in message for part in ("b0.y", "3 wide", "out.u", "2 wide"))


def test_signals_of_two_widths_cannot_be_added():
    diagram = wire(
        "a > sum.u1", "c > sum.u2", a=b.Constant([1, 2, 3]), c=b.Constant([1, 2]), sum=b.Sum()
    )
    assert all(part in refusal(diagram) for part in ("sum", "3", "2"))


def test_a_derivative_of_the_wrong_shape_is_named_before_the_run():
    ode = b.ODE(lambda t, x: x + np.ones((2, 1)), [0, 0], inputs=0)
    assert all(part in refusal(wire(model=ode)) for part in ("model", "derivative", "(2, 2)"))


def test_an_open_input_is_named_with_its_path():
    assert "sum.u2" in refusal(wire("one > sum.u1", one=b.Constant(1), sum=b.Sum()))
    assert "sub/out.u" in refusal(wire(sub=cs.Subsystem(series(b.Gain(1)), outputs="out")))
