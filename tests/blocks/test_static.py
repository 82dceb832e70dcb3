import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator
from support.wiring import at, response, wire

import ctrlsim as cs
from ctrlsim import blocks as b


def evaluate(block, *inputs):
    """Return a static block's outputs, fed by signals that the engine cannot fold away."""
    diagram = wire(out=block)
    for n, (port, value) in enumerate(zip(block.input_ports, inputs, strict=True)):
        diagram.connect(diagram.add(f"in{n}", b.Ramp(value)), f"out.{port}")
    result = cs.simulate(diagram, 1.0, t_eval=[1.0])
    found = [result[f"out.{port}"][..., 0] for port in block.output_ports]
    return found[0] if len(found) == 1 else found


@pytest.mark.parametrize(
    ("block", "inputs", "expected"),
    [
        (b.Gain(2), [3], 6),
        (b.Gain(2), [[1, 2]], [2, 4]),
        (b.Gain([2, 3]), [[1, 2]], [2, 6]),
        (b.Gain([2, 3]), [2], [4, 6]),
        (b.Gain([[1, 2]]), [[3, 4]], 11),
        (b.Gain([[1], [2]]), [3], [3, 6]),
        (b.Gain([[5]]), [3], 15),
        (b.Gain(scipy.sparse.csr_matrix([[0, 2], [1, 0]])), [[3, 4]], [8, 3]),
        (b.Sum("+-"), [5, 3], 2),
        (b.Sum("-"), [5], -5),
        (b.Sum("-++"), [[1, 2], 10, [3, 5]], [12, 13]),
        (b.Product(), [[1, 2], 3], [3, 6]),
        (b.Function(np.hypot, 2), [3, 4], 5),
        (b.Function(lambda v: v @ v), [[3, 4]], 25),
        (b.Function(lambda a, v: [a, v[1]], ["a", "v"]), [1, [2, 3]], [1, 3]),
        (b.Function(lambda u: (u, -u), outputs=2), [1], [1, -1]),
        (b.Mux(3), [1, [2, 3], 4], [1, 2, 3, 4]),
        (b.Demux(3), [[1, 2, 3]], [1, 2, 3]),
        (b.Demux((2, 2)), [[1, 2, 3, 4]], [[1, 2], [3, 4]]),
        (b.Select(-1), [[1, 2, 3]], 3),
        (b.Select(0), [7], 7),
        (b.Select([2, 0, 0]), [[1, 2, 3]], [3, 1, 1]),
        (b.Select(slice(1, None)), [[1, 2, 3]], [2, 3]),
        (b.Switch(0.5), [1, 2, 1], 1),
        (b.Switch(), [1, [2, 3], -1], [2, 3]),
        (b.Switch(), [1, 2, [1, -1, 0]], [1, 2, 2]),
        (b.Switch(0.5, events=False), [1, 2, [0.4, 0.6]], [2, 1]),
        (b.Saturation(-1, 2), [[-3, 0.5, 3]], [-1, 0.5, 2]),
        (b.Saturation([0, -np.inf], None), [-3], [0, -3]),
        (b.DeadZone(-1, 2), [[-3, 0.5, 3]], [-2, 0, 1]),
        (b.Quantizer(0.5), [[0.2, 0.3, -0.8]], [0, 0.5, -1]),
        (b.Quantizer(2, events=False), [[1, -1, 4.9]], [2, 0, 4]),
        (b.CoulombFriction(2, 0.5), [[-2, 0, 4]], [-3, 0, 4]),
        (b.CoulombFriction(2, band=0.1), [[-2, 0.05]], [-2, 1]),
        (b.Lookup([0, 1, 3], [0, 2, 0]), [[-1, 0.5, 2.5, 4]], [0, 1, 0.5, 0]),
        (b.Lookup([0, 1, 3], [0, 2, 0], extrapolate=True), [[-1, 0.5, 4]], [-2, 1, -1]),
        (b.GainSchedule([0, 2], [1, 5]), [[1, 2], 0.5], [2, 4]),
        (b.GainSchedule([0, 2], [[[1, 0]], [[3, 2]]]), [[1, 10], 1], 12),
        (b.GainSchedule([0, 2], [[[1], [2]], [[3], [4]]]), [2, 9], [6, 8]),
        (b.FeedbackGain([[1, 2]]), [[3, 4]], -11),
        (b.FeedbackGain(2, x_ss=1, u_ss=5), [3], 1),
        (b.FeedbackGain(x_ss=[0, 0], u_ss=[1, 2]), [[3, 4]], [1, 2]),
        (b.FeedbackGain(np.eye(2), lower=[-1, -9], upper=9), [[3, 4]], [-1, -4]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_static_block_follows_its_equation(block, inputs, expected):
    found = evaluate(block, *inputs)
    assert np.shape(found) == np.shape(expected)
    assert_allclose(found, expected, atol=1e-12)


def test_a_product_divides():
    diagram = wire("a > out.u1", "c > out.u2", a=b.Constant(4), c=b.Clock(), out=b.Product("/*"))
    assert_allclose(at(diagram, [0, 2]), [0, 0.5])


def test_dividing_by_zero_names_the_block():
    with pytest.raises(cs.CtrlsimError, match="out"):
        response([0, 1, 2], b.Step(1, 1, 0), b.Product("/"))


@pytest.mark.parametrize("extrapolate", [False, True])
def test_a_map_agrees_with_scipy(extrapolate):
    rng = np.random.default_rng(0)
    rows, columns, values = [0, 1, 3], [-1, 0, 0.5, 2], rng.normal(size=(3, 4))
    points = rng.uniform(-2, 4, (2, 30))
    inside = points if extrapolate else np.clip(points, [[0], [-1]], [[3], [2]])
    surface = RegularGridInterpolator((rows, columns), values, bounds_error=False, fill_value=None)
    block = b.Lookup2D(rows, columns, values, extrapolate=extrapolate)
    assert_allclose(evaluate(block, *points), surface(inside.T))
    assert_allclose(evaluate(block, *points[:, 0]), surface(inside[:, 0])[0])


def test_selecting_beyond_the_signal_names_the_block():
    with pytest.raises(cs.WiringError, match="out"):
        response(1, b.Constant([1, 2]), b.Select(2))
