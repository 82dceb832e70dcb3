"""Unstable PDEs that are unlike the five benchmarks, on the unit interval or a ring."""

import numpy as np
import scipy.sparse as sp

import ctrlsim as cs


def _bumps(s, centres, width):
    return np.exp(-(((s[:, None] - np.array(centres)) / width) ** 2))


def _stencil(n, values, ring=False):
    reach = len(values) // 2
    matrix = sp.diags_array(values, offsets=range(-reach, reach + 1), shape=(n, n)).tolil()
    for offset in range(1, reach + 1) if ring else ():
        for i in range(offset):
            matrix[i, i - offset] = values[reach - offset]
            matrix[i - offset, i] = values[reach + offset]
    return matrix.tocsr()


def kuramoto_sivashinsky(dt=0.1, n=256, length=22.0):
    """v' = −v_ssss − v_ss − v v_s − 0.01 v on a ring: three double unstable eigenvalues."""
    h = length / n
    second, first = _stencil(n, [1.0, -2, 1], True) / h**2, _stencil(n, [-0.5, 0, 0.5], True) / h
    return cs.DescriptorPlant(
        -second @ second - second - 0.01 * sp.eye_array(n),
        _bumps(np.arange(n) * h, length * np.array([0.1, 0.33, 0.61, 0.82]), 1.0),
        g=lambda v: -first @ v**2 / 2,
        g_jacobian=lambda v: -first @ sp.diags_array(v),
        dt=dt,
    )


def ginzburg_landau(dt=0.05, n=400):
    """A complex amplitude, as two real fields, carried through a pocket of growth: non-normal."""
    s = np.linspace(-40, 40, n)
    h = s[1] - s[0]
    operator = (
        -(2 + 0.4j) * _stencil(n, [-0.5, 0, 0.5]) / h
        + (1 - 1j) * _stencil(n, [1.0, -2, 1]) / h**2
        + sp.diags_array(0.39 - 0.005 * s**2)
    )
    A = sp.block_array([[operator.real, -operator.imag], [operator.imag, operator.real]])
    return cs.DescriptorPlant(A, np.kron(np.eye(2), _bumps(s, [-1.0], 0.6)), dt=dt)


def buckled_beam(dt=0.01, n=200):
    """A damped beam under more than its second buckling load, with one actuator."""
    s = np.arange(1, n + 1) / (n + 1)
    second = _stencil(n, [1.0, -2, 1]) * (n + 1) ** 2
    stiffness = second @ second + 45 * second
    A = sp.block_array([[None, sp.eye_array(n)], [-stiffness, 0.05 * second]])
    return cs.DescriptorPlant(A, np.vstack([np.zeros((n, 1)), _bumps(s, [0.3], 0.05)]), dt=dt)


def brusselator(dt=0.02, n=300):
    """Two reacting species past a Hopf bifurcation, at a steady state that is not zero."""
    s, a, b = np.linspace(0, 1, n), 2.0, 5.45
    second = _stencil(n, [1.0, -2, 1]).tolil()
    second[0, 0] = second[-1, -1] = -1
    one = sp.eye_array(n)
    second = second.tocsr() * n**2
    A = sp.block_array([[0.03 * second - (b + 1) * one, None], [b * one, 0.015 * second]])

    def slope(x):
        left, right = sp.diags_array(2 * x[:n] * x[n:]), sp.diags_array(x[:n] ** 2)
        return sp.block_array([[left, right], [-left, -right]])

    return cs.DescriptorPlant(
        A,
        np.vstack([_bumps(s, [0.2, 0.7], 0.1), np.zeros((n, 2))]),
        g=lambda x: np.r_[a + x[:n] ** 2 * x[n:], -(x[:n] ** 2) * x[n:]],
        g_jacobian=slope,
        x_ss=np.repeat([a, b / a], n),
        dt=dt,
    )


PDES = (kuramoto_sivashinsky, ginzburg_landau, buckled_beam, brusselator)
