import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.wiring import response, series

import ctrlsim as cs
from ctrlsim import blocks as b


@pytest.mark.parametrize("carrier", ["sawtooth", "triangle"])
def test_each_pulse_has_the_area_of_the_duty_at_its_start(carrier):
    period, k = 1 / 30, np.arange(300)
    duty = b.Sine([0.7, 0.2], 3, bias=0.5)
    areas = response((k + 1) * period, duty, b.PWM(period, -1, 3, carrier), b.Integrator())
    duties = np.clip(0.5 + np.outer([0.7, 0.2], np.sin(3 * k * period)), 0, 1)
    assert_allclose(areas, np.cumsum(period * (4 * duties - 1), axis=1), atol=1e-11)


@pytest.mark.parametrize(("carrier", "high"), [("sawtooth", [0, 1]), ("triangle", [3, 4])])
def test_the_carrier_places_the_pulse(carrier, high):
    y = response(np.arange(24) / 8, b.Constant(0.25), b.PWM(1, carrier=carrier, offset=2))
    assert_array_equal(np.flatnonzero(y), np.add(high, 16))


def test_a_controller_is_read_after_its_tick_and_no_event_is_logged():
    d = series(b.Ramp(1000), b.Sampler(1e-4), b.PWM(1e-4), b.Integrator())
    result = cs.simulate(d, 1e-3)
    assert_allclose(result["out"][-1], 1e-4 * 4.5, rtol=1e-11)
    assert not result.events
    assert result.is_held("b2")
