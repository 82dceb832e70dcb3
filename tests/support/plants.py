"""Checks of plants that need nothing but SciPy."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigs, splu, spsolve


def eigenvalue_near(plant, shift):
    """Return the eigenvalue of the plant's Jacobian that is nearest to `shift`."""
    A, _, E = plant.jacobian()
    lu = splu(sp.csc_array(A - shift * E, dtype=complex))
    operator = LinearOperator(A.shape, lambda v: lu.solve(E @ v), dtype=complex)
    start = np.random.default_rng(0).standard_normal(A.shape[0])
    return shift + 1 / eigs(operator, 1, v0=start, tol=1e-10)[0][0]


def differences(plant, x=None, step=1e-6):
    """Return a small plant's A and B by central differences of its answers."""
    n = plant.n_states
    point = np.r_[plant.x_ss if x is None else x, plant.u_ss]
    columns = [
        (plant(*np.split(point + d, [n])) - plant(*np.split(point - d, [n]))) / (2 * step)
        for d in step * np.eye(point.size)
    ]
    return np.split(np.column_stack(columns), [n], axis=1)


def apply_jacobian(plant, x, dx, du):
    A, B, E = plant.jacobian(x)
    change = A @ dx + B @ du
    return change if E is None else spsolve(sp.csc_array(E), change)


def relative_error(value, truth):
    return np.linalg.norm(np.subtract(value, truth)) / np.linalg.norm(truth)
