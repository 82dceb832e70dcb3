"""A py-pde field of 2,304 states: a phase that separates, unless three local sources hold it."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigs

import ctrlsim as cs

pde = pytest.importorskip("pde")

N, SIDE, GROWTH, DT, SUBSTEPS = 48, 12.0, 0.1, 0.1, 10
PLACES = ((2, 3), (9, 4), (5, 10))

pytestmark = pytest.mark.slow


def test_a_field_is_held_between_its_phases():
    grid = pde.CartesianGrid([(0, SIDE)] * 2, N)
    spots = np.array([np.exp(-np.sum((grid.cell_coords - p) ** 2, axis=-1) / 4) for p in PLACES])
    source = pde.ScalarField(grid)
    equation = pde.PDE({"c": f"laplace(c) + {GROWTH} * c - c**3 + s"}, consts={"s": source})

    def step(x, u):
        source.data[:] = np.tensordot(u, spots, 1)
        field = pde.ScalarField(grid, x)
        options = {"solver": "euler", "backend": "numpy", "tracker": None, "adaptive": False}
        return equation.solve(field, DT, dt=DT / SUBSTEPS, **options).data

    plant = cs.Plant(step, np.zeros((N, N)), [0.002, -0.002, 0], dt=DT)
    design = cs.stabilize(plant, trim=True)
    assert design.verdict == "verified"

    assert design.queries + design.check_queries == plant.queries < N * N / 2

    # The truth: the five-point Laplacian with no flux through the walls, in Euler steps.
    rest = np.ravel(design.x_ss)
    np.testing.assert_allclose(step(rest.reshape(N, N), design.u_ss).ravel(), rest, atol=1e-9)
    line = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(N, N)).tolil()
    line[0, 0] = line[-1, -1] = -1
    A = sp.kronsum(line, line) * (N / SIDE) ** 2 + sp.diags_array(GROWTH - 3 * rest**2)

    def radius(K):
        def apply(x):
            pushed = -spots.reshape(3, -1).T @ (K @ x)
            for _ in range(SUBSTEPS):
                x = x + DT / SUBSTEPS * (A @ x + pushed)
            return x

        loop = LinearOperator(A.shape, apply, dtype=float)
        return max(abs(eigs(loop, 4, v0=np.cos(np.arange(N * N) ** 2), tol=1e-8)[0]))

    assert radius(0 * design.K) > 1.005
    assert radius(design.K) < 1

    x = rest + 0.02
    for _ in range(300):
        x = step(x.reshape(N, N), design.u_ss - design.K @ (x - rest)).ravel()
    assert max(abs(x - rest)) < 0.01
