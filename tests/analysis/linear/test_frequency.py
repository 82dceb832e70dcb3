import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctrlsim as cs
from ctrlsim import blocks

OMEGA = np.geomspace(0.01, 30, 400)


def loop(dt=0):
    d = cs.Diagram()
    d.add("e", blocks.Sum("+-"))
    d.add("lag", blocks.TransferFunction([0.5], [1, -0.5], dt=dt) if dt else ct.tf(2, [1, 0]))
    d.connect(
        d.add("r", blocks.Constant(1)), "e.u1", "lag", d.add("pipe", blocks.Delay(0.3)), "e.u2"
    )
    return d


def test_dead_time_in_a_loop_is_exact():
    L = 2 / (1j * OMEGA) * np.exp(-0.3j * OMEGA)
    assert_allclose(cs.frequency_response(loop(), "r", "pipe", OMEGA).frdata[0, 0], L / (1 + L))
    opened = cs.frequency_response(loop(), "e.u1", "pipe", OMEGA, opened="e.u2")
    gain, phase, *_ = ct.margin(opened)
    assert (gain, phase) == pytest.approx((np.pi / 1.2, 90 - np.degrees(0.6)), rel=1e-4)
    assert ct.bode_plot(opened).lines.size == 2


def test_a_sampled_loop():
    z = np.exp(0.1j * OMEGA)
    L = 0.5 / (z - 0.5) / z**3
    assert_allclose(cs.frequency_response(loop(0.1), "r", "pipe", OMEGA).frdata[0, 0], L / (1 + L))
