"""Writing a block's method into the program must never change what it computes."""

import itertools
import math
from dataclasses import dataclass, field
from math import cos

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.wiring import series, wire

import ctrlsim as cs
from ctrlsim import blocks as b
from ctrlsim.engine.compile.program import Program

GRAVITY = 9.81
setting = 1.0
M = np.array([[1.0, -2, 0], [0.5, 0, 3]])


def helper(u, offset=0.5):
    return u * u - offset


def block_of(formula, frozen=True):
    @dataclass(frozen=frozen)
    class Formula(cs.Block):
        k: float = 1.5
        signs: str = "+-+"
        output = formula

    return Formula()


def is_inlined(diagram):
    program = Program(diagram)
    call = program.nodes["out"].output_calls[0]
    return program.inliner.lines(call)[0] == "try:"


SCALAR = [
    lambda self, u: 2 - self.k * u / 4 - (-u),
    lambda self, u: u if u > 0.5 else -1 if u < -0.5 else self.k * u,
    lambda self, u: 1 if -0.3 < u <= 0.7 and not u > 0.6 else 0,
    lambda self, u: min(max(u, -1), 0.5, u * u) + abs(u),
    lambda self, u: math.sin(u) * np.exp(u) + cos(u) * GRAVITY + math.atan2(u, 2) + np.pi,
    lambda self, u: np.clip(u, -0.2, 0.4) + np.sign(u) + np.floor(u) + np.maximum(u, 0.1),
    lambda self, u: np.where(u > 0, u**3, 2**u) + (u > 1) + u % 0.7 + u // 0.3,
    lambda self, u: 1 / (1 + np.exp(-2000 * u)),
    lambda self, u: helper(u) + helper(u + 1, 2),
    lambda self, u: sum(u if sign == "+" else -2 * u for sign in self.signs),
    lambda self, u: [u, 1, float(u > 0)] if isinstance(u, float) else None,
    lambda self, u: (u > 0) & (u < 1),
    lambda self, u: u * np.array([1.0, 2.0]) - 1,
]
VECTOR = [
    lambda self, u: M @ u + u[:2],
    lambda self, u: np.tanh(u) * u.sum() + u.max(),
    lambda self, u: np.concatenate([u[::-1], [self.k]]),
    lambda self, u: np.clip(u, -0.5, [0.1, 0.2, 0.3]),
    lambda self, u: np.array([u[1], -np.sin(u[0]), u @ u]),
    lambda self, u: np.where(u > 0, u, 0.1 * u),
]


@pytest.mark.parametrize("formula", SCALAR + VECTOR)
def test_an_inlined_method_gives_what_calling_it_gives(formula):
    block = block_of(formula)
    diagram = series(b.Sine(2, 1 if formula in SCALAR else [1, 2, 3], 0.1), block)
    assert is_inlined(diagram)
    result = cs.simulate(diagram, 7)
    inputs = result["b0"].tolist() if formula in SCALAR else result["b0"].T
    with np.errstate(over="ignore"):
        expected = np.array([block.output(u) for u in inputs], dtype=float).T
    assert_allclose(result["out"], expected, rtol=1e-13, atol=1e-14)


COUNTER = itertools.count()
HISTORY = []
GENERATOR = np.random.default_rng(0)


def guarded(self, u):
    try:
        return math.sqrt(u)
    except Exception:
        return -1.0


@pytest.mark.parametrize(
    "formula",
    [
        lambda self, u: u + next(COUNTER),
        lambda self, u: HISTORY.append(u) or u,
        lambda self, u: u + GENERATOR.normal(),
        lambda self, u: u + np.random.default_rng().normal(),
        lambda self, u: u * setting,
        lambda self, u: u if type(u) is float else 0.0,
        lambda self, u: float(len(str(u))),
        lambda self, u: float(len(f"{u}")),
        lambda self, u: np.interp(u, [0, 1], [0, 2]),
        lambda self, u: round(u),
        lambda self, u: u.real,
        guarded,
    ],
)
def test_a_method_that_is_not_plainly_pure_is_simply_called(formula):
    assert not is_inlined(series(b.Clock(), block_of(formula)))


def test_a_block_that_is_not_frozen_is_read_afresh():
    block = block_of(lambda self, u: self.k * u, frozen=False)
    simulation = cs.Simulation(series(b.Clock(), block))
    simulation.run(1)
    block.k = 10
    assert simulation.run(2)["out"][-1] == 20


def test_an_impure_function_is_called_at_every_tick():
    counter = itertools.count()
    result = cs.simulate(series(b.Clock(), b.Function(lambda t: next(counter)), b.Sampler(1)), 99)
    assert np.unique(result["out"]).size == 100


@pytest.mark.parametrize("width", [3, 30])
def test_a_function_that_spoils_its_argument_or_reuses_its_answer_harms_nothing(width):
    buffer = np.zeros(width)

    def careless(u):
        u *= -1
        buffer[:] = u
        return buffer

    diagram = wire("x > f > x", x=b.Integrator(np.ones(width)), f=b.Function(careless))
    result = cs.simulate(diagram, 1)
    assert_allclose(result["x"][1], np.exp(-result.t), rtol=1e-5)
    assert_allclose(result["f"], -result["x"])


@dataclass(frozen=True)
class Lag(cs.Block):
    tau: float
    x0: float = 0.0

    def derivative(self, t, x, u):
        return (u - x) / self.tau

    def output(self, t, x):
        return x


@pytest.mark.parametrize("width", [1, 4, 40])
def test_a_users_own_linear_block_takes_its_width_and_merges(width):
    level = np.arange(1.0, width + 1)
    diagram = series(b.Constant(level), Lag(0.5), Lag(0.5))
    A = Program(diagram).system_matrix.toarray()
    assert_allclose(A, np.kron([[-2, 0], [2, -2]], np.eye(width)))
    found = cs.simulate(diagram, 1, solver="exact")["out"][..., -1]
    assert_allclose(found, level * (1 - 3 * np.exp(-2)), rtol=1e-7)


def test_a_method_that_changes_its_width_in_mid_run_is_named():
    diagram = series(b.Clock(), b.Function(lambda t: t if t < 1 else [t, t]))
    with pytest.raises(cs.SimulationError, match=r"out's output.*shape \(2,\)"):
        cs.simulate(diagram, 2)


def test_a_state_that_is_an_object_is_made_anew_for_each_run():
    @dataclass(frozen=True)
    class Tally(cs.Block):
        x0: dict = field(default_factory=dict)
        dt: float = 1.0

        def update(self, t, x):
            x[t] = len(x)
            return x

        def report(self, x):
            return x

    diagram = wire(tally=Tally())
    assert [len(cs.simulate(diagram, end).designs["tally"]) for end in (49, 2)] == [50, 3]


def test_an_input_that_an_output_takes_but_ignores_makes_no_algebraic_loop():
    @dataclass(frozen=True)
    class Wordy(Lag):
        def output(self, t, x, u):
            return x

    program = Program(wire("lag > k > lag", lag=Wordy(1), k=b.Gain(-1)))
    assert [len(group) for group in program.netlist.order] == [1, 1]


def test_a_tick_stays_a_whole_number():
    @dataclass(frozen=True)
    class Parity(cs.Block):
        dt: float = 1.0

        def output(self, tick):
            return (3 * tick - 1) & 1

    assert cs.simulate(wire(out=Parity()), 3)["out"].tolist() == [1, 0, 1, 0]
