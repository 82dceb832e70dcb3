import pickle
import subprocess
import sys

import numpy as np
import pytest

import ctrlsim as cs
from ctrlsim import blocks as b

MODEL = b.StateSpace(-np.eye(2), [1, 1], [1, 0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b.Constant("1"), "Constant's value must hold real numbers"),
        (lambda: b.Constant([]), "is empty"),
        (lambda: b.Constant(np.eye(2)), "must be a vector"),
        (lambda: b.Step(after=np.nan), "Step's after has nan"),
        (lambda: b.Sine([1, 2], [1, 2, 3]), "amplitude has 2, omega has 3"),
        (lambda: b.Pulse(0, 2, period=1), "period must be greater than 2"),
        (lambda: b.Square(duty=50), "share between 0 and 1"),
        (lambda: b.Chirp(0, 1, 1, sweep="logarithmic"), "omega0 must be greater than 0"),
        (lambda: b.Chirp(1, 2, 1, sweep="log"), "linear, logarithmic"),
        (lambda: b.Samples([0, 1, 2], np.ones((3, 2))), "Time is the last axis"),
        (lambda: b.Noise(0.1, -1, seed=0), "std must be at least 0"),
        (lambda: b.Noise(0.1, seed=None), "seed must be a whole number"),
        (lambda: b.PRBS(0.1, order=40), "at most 24"),
        (lambda: b.Gain(1j), "real numbers"),
        (lambda: b.Sum("+*"), "one '\\+' or '-' for each input"),
        (lambda: b.Function(lambda a, c: a), r"must be a function f\(u\)"),
        (lambda: b.Function(np.sin, 2), r"f\(u1, u2\)"),
        (lambda: b.Mux(["a", "a"]), "distinct names"),
        (lambda: b.Demux((2, 0)), "at least 1"),
        (lambda: b.Select(1.5), "whole number"),
        (lambda: b.Lookup([0, 1, 1], [0, 1, 2]), "1 at index 2 follows 1"),
        (lambda: b.Lookup2D([0, 1], [0, 1, 2], np.ones((3, 2))), r"must have shape \(2, 3\)"),
        (lambda: b.Integrator(lower=1), "outside its limits"),
        (lambda: b.Integrator(reset="up"), "rising, falling, either"),
        (lambda: b.Saturation(1, -1), "is above its upper"),
        (lambda: b.Saturation(np.nan, 1), "lower has nan"),
        (lambda: b.RateLimit(2, -4), "fall must be greater than 0"),
        (lambda: b.StickSlip(1, 2, static=1), "at least its level"),
        (lambda: b.Sampler(0), "dt must be greater than 0"),
        (lambda: b.Delay(-1), "time must be at least 0"),
        (lambda: b.TransferFunction([1], [0]), "den is zero"),
        (lambda: b.TransferFunction([1], [1, 1], offset=1), "offset but no ticks"),
        (lambda: b.TransferFunction([1], [1, 0], initial=1), "integrates"),
        (lambda: b.ZeroPoleGain([], [1j]), "conjugate pairs"),
        (lambda: b.LowPass(1, initial=[1, 2], width=3), "width is 3"),
        (lambda: b.StateSpace(np.eye(2), [1, 2, 3]), "StateSpace's B has shape"),
        (lambda: b.StateSpace(np.eye(2), [1, 2], D=1), "StateSpace's D has shape"),
        (lambda: b.ODE(lambda x, u: x, 0), r"f\(t, x, u\)"),
        (lambda: b.PID(1, 1, 1), "improper without a filter"),
        (lambda: b.PID(1, 1, tracking=1), "back-calculation"),
        (lambda: b.FeedbackGain(), "needs K"),
        (lambda: b.FeedbackGain([[1, 2]], x_ss=[0, 0, 0]), r"K has shape \(1, 2\)"),
        (lambda: b.PlantBlock(cs.Plant(min, [0, 0], [0]), [1, 2, 3]), "x0 has 3 entries"),
        (lambda: b.Observer(MODEL, [[1, 2]]), "Observer's L has shape"),
        (lambda: b.Observer(np.eye(2), 1), "must be a linear model"),
        (lambda: b.KalmanFilter(MODEL, 1, 0), "R must be positive definite"),
        (lambda: b.KalmanFilter(MODEL, [[1, 1], [0, 1]], 1), "must be symmetric"),
    ],
)
def test_a_bad_parameter_is_named_when_the_block_is_made(make, message):
    with pytest.raises(cs.InputError, match=message):
        make()


@pytest.mark.parametrize(
    "block",
    [
        b.Pulse(1, 1, period=3),
        b.Noise(0.1, seed=1),
        b.Integrator(upper=[1, 2], reset="rising"),
        b.PID(1, 2, 3, 0.1, upper=1, b=0.5),
        b.ZeroPoleGain([-1], [-2, -3]),
        b.Quantizer(1, events=False),
        b.Stop(),
        b.FeedbackGain([[1, 2]]),
        b.KalmanFilter(MODEL, 1, 1),
    ],
    ids=lambda block: type(block).__name__,
)
def test_a_block_survives_pickling_and_copying(block):
    assert repr(pickle.loads(pickle.dumps(block)).replace()) == repr(block)


def test_a_misspelt_block_gets_the_nearest_name():
    with pytest.raises(AttributeError, match="Did you mean 'Quantizer'"):
        b.Quantiser  # noqa: B018


def test_importing_every_block_loads_no_heavy_package():
    script = (
        "import sys; from ctrlsim.blocks import *;"
        "print(*{'control', 'cvxpy', 'matplotlib', 'fmpy', 'scipy.signal'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", script], text=True).strip()
