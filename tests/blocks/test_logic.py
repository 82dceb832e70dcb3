import itertools
import operator

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.wiring import at, response, wire

import ctrlsim as cs
from ctrlsim import blocks as b

OPERATORS = {">": "gt", ">=": "ge", "<": "lt", "<=": "le", "==": "eq", "!=": "ne"}
GATES = {
    "and": all,
    "or": any,
    "xor": lambda bits: sum(bits) % 2,
    "nand": lambda bits: not all(bits),
    "nor": lambda bits: not any(bits),
}


@pytest.mark.parametrize("events", [True, False])
@pytest.mark.parametrize("symbol", OPERATORS)
def test_a_comparison_agrees_with_pythons(symbol, events):
    u = np.array([1.0, 2, 3])
    expected = getattr(operator, OPERATORS[symbol])(u, 2)
    assert_array_equal(
        response(0, b.Constant(u), b.Compare(symbol, 2, events=events)).T[0], expected
    )
    compare = b.Compare(symbol, events=events)
    d = wire("a > out.u1", "c > out.u2", a=b.Constant(u), c=b.Constant(2), out=compare)
    assert_array_equal(at(d, 0).T[0], expected)


def test_a_comparison_finds_a_short_spell():
    spent = response(20 * np.pi, b.Sine(), b.Compare(">", 0.9999), b.Integrator())
    assert_allclose(spent, 20 * np.arccos(0.9999), rtol=1e-9)


@pytest.mark.parametrize("events", [True, False])
@pytest.mark.parametrize("gate", GATES)
def test_a_gate_follows_its_truth_table(gate, events):
    rows = np.array(list(itertools.product([-1, 0, 2], repeat=3)))
    sources = {f"s{i}": b.Constant(rows[:, i]) for i in range(3)}
    chains = [f"s{i} > out.u{i + 1}" for i in range(3)]
    d = wire(*chains, **sources, out=b.Logic(gate, 3, events=events))
    assert_array_equal(at(d, 0).T[0], [GATES[gate](row > 0) for row in rows])


def test_exclusive_or_measures_the_phase_between_two_waves():
    parts = {"a": b.Sine(), "c": b.Sine(phase=0.01), "xor": b.Logic("xor"), "out": b.Integrator()}
    d = wire("a > xor.u1", "c > xor.u2 > out", **parts)
    assert_allclose(at(d, 10 * np.pi + 1), 10 * 0.01, rtol=1e-9)


def test_two_gates_in_a_loop_are_a_latch():
    d = wire(
        "set > nq.u1 > out.u2 > nq.u2",
        "clear > out.u1",
        set=b.Pulse(1, 0.1),
        clear=b.Pulse(0, 0.1, period=2),
        nq=b.Logic("nor"),
        out=b.Logic("nor"),
    )
    assert_array_equal(at(d, [0.5, 1.05, 1.5, 2.5]), [0, 1, 1, 0])
    assert_array_equal(response([0, 1], b.Step(1), b.Logic("not")), [1, 0])


@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize(
    ("edge", "counts"), [("rising", [3, 10]), ("falling", [4, 10]), ("either", [7, 20])]
)
def test_a_counter_counts_the_zeros_of_a_cosine(edge, counts, dt):
    waves = b.Sine(omega=[1, 3], phase=np.pi / 2)
    assert_array_equal(response(20.7, waves, b.Counter(edge, dt=dt)).T[0], counts)


@pytest.mark.parametrize("dt", [0, 0.25])
def test_a_counter_wraps_and_resets(dt):
    counter = b.Counter(x0=1, step=2, modulo=8, reset=True, dt=dt)
    parts = {"clock": b.Pulse(1, 0.5, period=1), "clear": b.Pulse(5.5, 1), "out": counter}
    d = wire("clock > out.u", "clear > out.reset", **parts)
    assert_array_equal(at(d, np.arange(9)), [1, 3, 5, 7, 1, 3, 1, 3, 5])


def test_a_counter_without_an_edge_counts_ticks():
    assert_array_equal(
        response(np.arange(7) / 10, b.Counter(None, dt=0.1, modulo=4)), np.arange(7) % 4
    )
    with pytest.raises(cs.InputError, match="give it a dt"):
        b.Counter(None)
