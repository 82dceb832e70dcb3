"""Random diagrams: linear ones agree with python-control, and no order of building matters."""

import control as ct
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support.wiring import TIGHT, wire

import ctrlsim as cs
from ctrlsim import blocks as b

T = np.arange(21) / 10
seeds = st.integers(0, 2**32 - 1)


def linear_part(rng, dt):
    """Return a random block, and the same system in python-control."""
    k, a, c = rng.uniform(0.2, 0.9, 3)
    s = ct.tf([1, 0], [1], dt)
    A, B, C = rng.normal(size=(2, 2)) / 2, rng.normal(size=(2, 1)), rng.normal(size=(1, 2))
    parts = [
        (b.Gain(k), k * s**0),
        (b.TransferFunction([k, c], [1, a], dt=dt), (k * s + c) / (s + a)),
        (b.ZeroPoleGain([-c], [-a, -k], 2, dt=dt), 2 * (s + c) / (s + a) / (s + k)),
        (b.StateSpace(A, B, C, k, dt=dt), ct.ss(A, B, C, k, dt)),
        (ct.ss(A, B, C, 0, dt), ct.ss(A, B, C, 0, dt)),
        (b.UnitDelay(dt) if dt else b.Integrator(), 1 / s),
        (b.PID(k, a, dt=dt), k + (a * dt / (s - 1) if dt else a / s)),
        (b.Function(lambda u: float(str(k * u))), k * s**0),  # The engine cannot see into this.
    ]
    block, system = parts[rng.integers(len(parts))]
    if isinstance(block, cs.Block) and rng.random() < 0.3:
        block = cs.Subsystem(wire(part=block), "part", "part")
    return block, ct.ss(system)


def network(rng, parts, source):
    """Feed each part with a signed sum of the source and of random parts, loops included."""
    n = len(parts)
    named, chains, coupling = {"r": source}, [], np.zeros((n, n))
    for i, part in enumerate(parts):
        others = rng.choice(n, rng.integers(min(n, 2) + 1), replace=False)
        coupling[i, others] = rng.choice([-1, 1], others.size)
        signs = "".join("+" if coupling[i, j] > 0 else "-" for j in others)
        named |= {f"s{i}": b.Sum("+" + signs), f"p{i}": part}
        ports = named[f"s{i}"].input_ports
        feeds = zip(["r", *(f"p{j}" for j in others)], ports, strict=True)
        chains += [f"s{i} > p{i}", *(f"{name} > s{i}.{port}" for name, port in feeds)]
    return named, chains, coupling


@pytest.mark.parametrize("examples", [20, pytest.param(300, marks=pytest.mark.slow)])
def test_a_random_linear_diagram_agrees_with_python_control(examples):
    cases = given(seeds, st.integers(1, 6), st.sampled_from([0, 0.1]))
    settings(max_examples=examples)(cases(compare_with_python_control))()


def compare_with_python_control(seed, size, dt):
    rng = np.random.default_rng(seed)
    parts, systems = zip(*(linear_part(rng, dt) for _ in range(size)), strict=True)
    named, chains, coupling = network(rng, parts, b.Step())
    together = ct.append(*systems)
    assume(np.linalg.svd(np.eye(size) - together.D @ coupling, compute_uv=False)[-1] > 0.1)
    closed = together.feedback(coupling, sign=1) * np.ones((size, 1))
    expected = np.tile(closed.D, T.size)
    if closed.nstates:
        expected = ct.forced_response(closed, T, np.ones(T.size), squeeze=False).outputs
    result = cs.simulate(wire(*chains, **named), 2, t_eval=T, **TIGHT)
    found = [result[f"p{i}"] for i in range(size)]
    assert_allclose(found, expected, atol=1e-6 * max(abs(expected).max(), 1))


def hybrid_part(rng):
    """Return a random block that is nonlinear, sampled or delayed, followed by a memory."""
    k = rng.uniform(0.3, 1)
    first = [
        b.Saturation(-k, k),
        b.Relay(-k / 4, k / 4),
        b.RateLimit(2 * k),
        b.Backlash(k / 2),
        b.Quantizer(k),
        b.Sampler(0.3, offset=0.1),
        b.Delay(k / 2),
        b.PID(k, 2, lower=-1, upper=1),
        b.StickSlip(1, k / 2),
    ]
    memory = [b.LowPass(3 * k), b.Integrator(lower=-k, upper=k), b.UnitDelay(0.2)]
    inside = wire("a > m", a=first[rng.integers(9)], m=memory[rng.integers(3)])
    return cs.Subsystem(inside, "a", "m")


@pytest.mark.parametrize("examples", [10, pytest.param(150, marks=pytest.mark.slow)])
def test_the_order_of_adding_blocks_and_wires_never_matters(examples):
    settings(max_examples=examples)(given(seeds, st.integers(2, 5))(compare_two_orders))()


def outcome(diagram):
    """Return the result; a loop that chatters must stop at the same point in any order too."""
    try:
        return cs.simulate(diagram, 2)
    except cs.SimulationError as error:
        if "Zeno" not in str(error):
            raise
        return error.result


def compare_two_orders(seed, size):
    rng = np.random.default_rng(seed)
    named, chains, _ = network(rng, [hybrid_part(rng) for _ in range(size)], b.Sine(2, 3, 0.3))
    shuffled = {str(name): named[name] for name in rng.permutation(list(named))}
    first = outcome(wire(*chains, **named))
    second = outcome(wire(*map(str, rng.permutation(chains)), **shuffled))
    assert first.events == second.events
    assert_array_equal(first.t, second.t)
    for name in named:
        assert_array_equal(first[name], second[name])
