import control
import numpy as np
import pytest
from support.low_order import low_order

import ctrlsim as cs
from ctrlsim import library


@pytest.mark.parametrize("method", ["ici", "continf", "auto"])
@pytest.mark.parametrize("dt", [0.0, 1.0])
def test_one_more_query_an_input_identifies_a_low_order_plant(method, dt):
    system = low_order(1, dt=dt)
    plant = system.plant()
    design = cs.stabilize(plant, method, verify=False)
    model = design.identify()
    assert plant.queries == design.queries + 2
    assert model.dt == dt
    truth = control.ss(system.A, system.B, np.eye(30), 0, dt)
    assert np.allclose(model(2j), truth(2j), atol=1e-4)


def test_the_heat_flow_s_model_has_its_unstable_pole_and_its_outputs():
    plant = library.heat_flow()
    model = cs.stabilize(plant, "ici", 20, verify=False).identify()
    assert model.noutputs == 4
    # A projection on some 15 of 4,489 dimensions: its growth rate is right to within 5%.
    assert np.abs(model.poles()).max() == pytest.approx(1.022926, abs=1e-3)


def test_a_loaded_design_needs_its_own_plant(tmp_path):
    plant = low_order(0).plant()
    cs.stabilize(plant, "ici", verify=False).save(tmp_path / "gain.npz")
    design = cs.load_design(tmp_path / "gain.npz")
    assert design.identify(plant).nstates == 4
    with pytest.raises(cs.InputError, match="does not hold its plant"):
        design.identify()
    with pytest.raises(cs.InputError, match="not this design's plant"):
        design.identify(low_order(0, states=20).plant())
