"""A hydrogen flame in Cantera's stirred reactor, on the unstable branch between burning and out."""

import numpy as np
import pytest
from scipy.linalg import expm

import ctrlsim as cs

ct = pytest.importorskip("cantera")

FEED = 300, ct.one_atm, "H2:1, O2:1, N2:3.76"
RENEWAL, DT = 15000.0, 2e-5  # the contents are renewed this many times a second, which is the input


def mixture():
    gas = ct.Solution("h2o2.yaml", transport_model=None)
    gas.TPX = FEED
    return gas


def stepper():
    gas, feed = mixture(), ct.Reservoir(mixture(), clone=False)

    def step(x, u):
        gas.TPY = x[0], ct.one_atm, x[1:]  # clips at 0, and scales the sum to 1
        reactor = ct.IdealGasConstPressureReactor(gas, clone=False)
        ct.MassFlowController(feed, reactor, mdot=u[0] * reactor.mass)
        ct.MassFlowController(reactor, feed, mdot=u[0] * reactor.mass)
        ct.ReactorNet([reactor]).advance(DT)
        return np.r_[reactor.T, reactor.phase.Y]

    return step


def true_slopes(x, u):
    """Linearise the balance equations, written here from Cantera's reaction rates alone."""
    gas = mixture()
    fed, enthalpies = gas.Y, gas.partial_molar_enthalpies / gas.molecular_weights

    def rate(z):
        gas.set_unnormalized_mass_fractions(z[1:-1])
        gas.TP = z[0], ct.one_atm
        made = gas.net_production_rates * gas.molecular_weights / gas.density
        h = gas.partial_molar_enthalpies / gas.molecular_weights
        heat = z[-1] * fed @ (enthalpies - h) - h @ made
        return np.r_[heat / gas.cp_mass, z[-1] * (fed - z[1:-1]) + made, 0]

    z = np.r_[x, u]
    steps = 1e-6 * np.maximum(abs(z), 1e-6)
    slopes = np.transpose([rate(z + h) - rate(z - h) for h in np.diag(steps)]) / (2 * steps)
    return np.hsplit(expm(DT * slopes)[:-1], [-1])


@pytest.mark.parametrize("seed", range(3))
def test_the_weak_flame_is_held(seed):
    step = stepper()
    guess = [1080, 5.7e-3, 1.8e-4, 8e-4, 0.16, 8e-4, 0.076, 1.8e-4, 1e-5, 0, 0.756]
    plant = cs.Plant(step, guess, [RENEWAL], dt=DT)
    design = cs.stabilize(plant, trim=True, seed=seed)

    assert design.queries + design.check_queries == plant.queries
    assert 1070 < design.x_ss[0] < 1090
    A, B = true_slopes(design.x_ss, design.u_ss)
    assert max(abs(np.linalg.eigvals(A))) > 2
    assert max(abs(np.linalg.eigvals(A - B @ design.K))) < 1
    # There is no argon, so the clipping is a true kink in that state. It may be named as such.
    assert design.verdict == "verified" or "kink" in design.reason

    x = design.x_ss + np.eye(11)[0]  # one kelvin too warm
    for _ in range(300):
        x = step(x, design.u_ss - design.K @ (x - design.x_ss))
    assert abs(x[0] - design.x_ss[0]) < 0.01
