"""A program that was written against the first release. It makes one object of each public kind."""

import numpy as np

import ctrlsim as cs
from ctrlsim import blocks

A, B = np.array([[1.1, 0.2, 0], [0, 0.7, 0.1], [0.1, 0, 0.5]]), np.array([[0.0], [1], [0.5]])


def step(x, u):
    return A @ x + B @ u


def plant():
    return cs.Plant(step, np.zeros(3), [0], dt=0.1)


def lag(k=2.0):
    d = cs.Diagram()
    d.add("step", blocks.Constant(k))
    d.add("lag", blocks.TransferFunction([1], [1, 1]))
    d.connect("step", "lag")
    return d


def objects():
    design = cs.stabilize(plant())
    rng = np.random.default_rng(0)
    X, U = rng.normal(size=(3, 9)), rng.normal(size=(1, 9))
    return {
        "plant": plant(),
        "descriptor": cs.DescriptorPlant(A=A, B=B, dt=0),
        "design": design,
        "check": design.check,
        "recovery": design.recovery(),
        "learner": cs.Learner(np.zeros(3), [0], dt=0.1),
        "inference": cs.infer(X=X, U=U, Y=A @ X + B @ U),
        "regulator": cs.lqr(plant()),
        "linearization": cs.linearize(plant()),
        "point": cs.trim(plant()),
        "comparison": cs.compare(plant(), {"learned": design}),
        "diagram": lag(),
        "simulation": cs.Simulation(lag()),
        "result": cs.simulate(lag(), 1.0),
        "error": cs.SimulationError("failed"),
    }


def attributes(thing):
    return sorted(name for name in dir(thing) if not name.startswith("_"))
