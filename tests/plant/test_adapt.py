import pickle

import control as ct
import numpy as np
import pytest

import ctrlsim as cs
from ctrlsim import library
from ctrlsim.plant import as_plant

A, B, C, D = np.array([[0, 1], [2, -3.0]]), np.array([[0], [1.0]]), [[1, 4]], [[5]]


@pytest.mark.parametrize("dt", [0, 0.25])
def test_a_state_space_keeps_everything(dt):
    system = ct.ss(A, B, C, D, dt, inputs="force", outputs="gap", states=["a", "b"], name="rig")
    plant, x, u = pickle.loads(pickle.dumps(as_plant(system))), np.array([1.0, 2]), [3.0]
    assert (plant.name, plant.dt, plant.x_ss.tolist()) == ("rig", dt, [0, 0])
    assert plant.input_names + plant.output_names + plant.state_names == ["force", "gap", "a", "b"]
    assert plant(x, u) == pytest.approx(system.dynamics(0, x, u))
    assert plant.output(x, u) == pytest.approx(system.output(0, x, u))
    assert np.array_equal(np.hstack(plant.jacobian()[:2]), np.c_[A, B])
    assert np.concatenate(plant.adjoint(x)) == pytest.approx(x @ np.c_[A, B])


def test_a_transfer_function_is_realised():
    plant = as_plant(ct.tf([1, 3], [1, -1]))
    assert (plant.jacobian().A.item(), plant.D.item()) == pytest.approx((1, 1))


def test_a_nonlinear_system_keeps_its_parameters_and_outputs():
    system = ct.nlsys(
        lambda t, x, u, params: params["k"] * x**2 - u,
        lambda t, x, u, params: x + u,
        states=1,
        inputs=1,
        outputs=1,
        params={"k": 2},
    )
    plant = as_plant(system, x_ss=[1], u_ss=[2])
    assert plant(plant.x_ss, plant.u_ss).tolist() == [0]
    assert plant.output(plant.x_ss, plant.u_ss).tolist() == [3]


def test_an_interconnection_is_a_plant():
    cubic = ct.nlsys(None, lambda t, x, u, params: u**3, inputs=1, outputs=1)
    plant = as_plant(ct.feedback(ct.ss(0, 1, 1, 0), cubic))
    assert plant([2], [1]).tolist() == [-7]


def test_undeclared_sizes_come_from_the_steady_state():
    system = ct.nlsys(lambda t, x, u, params: u - x, inputs=1)
    with pytest.raises(cs.InputError, match="how many states"):
        as_plant(system)
    assert as_plant(system, x_ss=[0, 0])([1, 2], [1]).tolist() == [0, -1]


@pytest.mark.parametrize("open_timebase", [None, True])
def test_an_open_timebase_is_never_guessed(open_timebase):
    system = ct.ss(A, B, C, D, open_timebase)
    with pytest.raises(cs.InputError, match=f"dt={open_timebase}"):
        as_plant(system)
    assert as_plant(system, dt=0.5).dt == 0.5


@pytest.mark.parametrize(("own", "given"), [(0, 0.1), (0.1, 0.2), (True, 0)])
def test_a_timebase_cannot_be_overruled(own, given):
    with pytest.raises(cs.InputError, match="dt"):
        as_plant(ct.ss(A, B, C, D, own), dt=given)


@pytest.mark.parametrize(
    ("thing", "advice"),
    [(np.sin, "Wrap a function"), ("heat", "not str"), (ct.ss([], [], [], 2), "no states")],
)
def test_other_things_are_refused(thing, advice):
    with pytest.raises(cs.InputError, match=advice):
        as_plant(thing)


@pytest.mark.parametrize(
    ("given", "hint"),
    [
        ("model.mat", "load_model"),
        (library.lorenz, r"Call it first: library.lorenz\(\)"),
        (np.eye(2), "DescriptorPlant"),
    ],
)
def test_what_is_not_a_plant_gets_the_way_to_make_one(given, hint):
    with pytest.raises(cs.InputError, match=hint):
        as_plant(given)
