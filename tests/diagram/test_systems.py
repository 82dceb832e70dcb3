import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.wiring import TIGHT, at, series, wire

import ctrlsim as cs
from ctrlsim import blocks as b

TIMES = np.arange(21) / 10


@pytest.mark.parametrize(
    "system",
    [
        ct.tf([1, 2], [1, 1, 3]),
        ct.tf([2, 1], [1, 4]),
        ct.tf([0.3], [1, -0.6], 0.1),
        ct.ss([[0.5, 1], [0, 0.2]], [[0], [1]], [[1, 0]], 0.5, 0.1),
    ],
)
def test_a_linear_system_gives_python_controls_step_response(system):
    found = at(series(b.Step(), system), TIMES, **TIGHT)
    assert_allclose(found, ct.step_response(system, TIMES).outputs, atol=1e-8)


def test_a_static_gain_has_no_state():
    assert_allclose(at(series(b.Constant(2), ct.tf(3, 1)), [0, 1]), 6)


def test_signal_names_become_ports_and_numbered_ones_a_vector():
    system = ct.ss(
        -np.eye(2), [[1, 0, 5], [0, 1, 0]], np.eye(2), 0,
        inputs=["force[0]", "force[1]", "wind"], outputs=["east", "north"],
    )  # fmt: skip
    diagram = wire("f > G.force", "w > G.wind", f=b.Constant([1, 2]), w=b.Constant(1), G=system)
    diagram.set("G", x0=[0, 2])
    result = cs.simulate(diagram, 1, **TIGHT)
    assert_allclose([result["G.east"][-1], result["G.north"][-1]], [6 * (1 - np.exp(-1)), 2])


@pytest.mark.parametrize("output", [None, lambda t, x, u, params: x])
def test_a_nonlinear_system_works_in_a_loop_with_its_parameters(output):
    system = ct.nlsys(
        lambda t, x, u, params: params["a"] * u * x, output,
        inputs=1, outputs=1, states=1, params={"a": -2},
    )  # fmt: skip
    diagram = wire("out > out", out=system)
    diagram.set("out", x0=1)
    assert_allclose(at(diagram, TIMES), 1 / (1 + 2 * TIMES), rtol=1e-5)


def test_a_sampled_nonlinear_system_keeps_its_timebase():
    system = ct.nlsys(lambda t, x, u, p: x + u, None, inputs=1, outputs=1, states=1, dt=0.5)
    assert_allclose(at(series(b.Constant(2), system), [0.4, 0.5, 2]), [0, 2, 8])


@pytest.mark.parametrize(
    ("system", "message"),
    [(ct.tf([1, 2], [1]), "improper"), (ct.tf(1, [1, 0.5], True), "sampling period")],
)
def test_a_system_that_cannot_be_simulated_says_why(system, message):
    with pytest.raises(cs.InputError, match=message):
        cs.Diagram().add("G", system)


def test_a_system_with_states_must_say_whether_it_is_sampled():
    d = cs.Diagram()
    for system in (ct.ss(0.5, 1, 1, 0, dt=None), ct.tf(1, [1, 0.5], dt=None)):
        with pytest.raises(cs.InputError, match="dt=None"):
            d.add("vague", system)
    d.add("gain", ct.tf(2, 1))


@pytest.mark.parametrize("backend", ["plain", "python", "native"])
@pytest.mark.parametrize(
    ("output", "rate"),
    [
        (lambda t, x, u, p: x, 1),
        (lambda t, x, force, p: x - force, 1 / 2),
        (lambda t, x, u, p: [x[i] - u[i] for i in range(1)], 1 / 2),
        (lambda *args: args[1] - args[2], 1 / 2),
    ],
)
def test_only_an_output_that_mentions_the_input_feeds_through(output, rate, backend):
    system = ct.nlsys(lambda t, x, u, p: -u, output, inputs=1, outputs=1, states=1)
    diagram = wire("out > out", out=system)
    diagram.set("out", x0=1)
    result = cs.simulate(diagram, 1, backend=backend)
    assert result["out"][-1] == pytest.approx(rate * np.exp(-rate), rel=1e-5)
    assert ("algebraic loop" in result.backend.reason) == (backend == "native" and rate != 1)
