import numpy as np
import pytest
import scipy.linalg
from support.plants import relative_error

from ctrlsim import library


def poles(plant):
    return np.sort_complex(np.linalg.eigvals(plant.jacobian().A))


def test_the_pole_falls_at_the_textbook_rate():
    rate = np.sqrt(9.81 * (2 + 0.5) / (2 * 0.8))
    plant = library.cart_pole(cart_mass=2, pole_mass=0.5, length=0.8)
    assert poles(plant) == pytest.approx([-rate, 0, 0, rate])


def test_the_free_cart_pole_keeps_its_energy_and_momentum():
    def invariants(x):
        tip = x[2] + 0.5 * x[3] * np.exp(-1j * x[1])
        energy = x[2] ** 2 / 2 + 0.1 * (abs(tip) ** 2 / 2 + 9.81 * 0.5 * np.cos(x[1]))
        return [energy, x[2] + 0.1 * tip.real]

    start = [0, 0.5, 0.3, -1]
    assert invariants(library.cart_pole(2.0)(start, [0])) == pytest.approx(invariants(start))


def test_the_ball_leaves_at_the_textbook_rate():
    rate = np.sqrt(2 * 9.81 / 0.02)
    assert poles(library.magnetic_levitation(gap=0.02)) == pytest.approx([-100, -rate, rate])


def test_lorenz_loses_stability_at_470_over_19():
    assert poles(library.lorenz(rho=470 / 19))[-1].real == pytest.approx(0, abs=1e-12)
    assert poles(library.lorenz())[-1].real > 0
    assert not library.lorenz(rho=0.5).x_ss.any()


def test_the_tank_sits_at_the_textbook_saddle():
    plant = library.stirred_tank()
    assert [*plant.x_ss, *plant.u_ss] == pytest.approx([0.5, 350, 300], rel=1e-3)
    assert np.sign(poles(plant).real).tolist() == [-1, 1]


@pytest.mark.parametrize("name", ["cart_pole", "magnetic_levitation", "lorenz", "stirred_tank"])
def test_sampling_is_a_zero_order_hold(name):
    A, B, _ = getattr(library, name)().jacobian()
    exact = scipy.linalg.expm(0.1 * np.vstack([np.c_[A, B], np.zeros(len(A) + 1)]))[:-1]
    assert relative_error(np.hstack(getattr(library, name)(0.1).jacobian()[:2]), exact) < 1e-8
