"""A cylinder wake that is assembled on the spot, at any resolution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ctrlsim._checks import Array, Matrix, as_number, optional_import
from ctrlsim.library.navier_stokes import CENTRE, HEIGHT, LENGTH, RADIUS, Flow
from ctrlsim.plant import DescriptorPlant


def cylinder_wake_fem(
    reynolds: float = 90.0, resolution: float = 1.0, *, dt: float = 0.0025
) -> DescriptorPlant:
    """Return a generated flow past a cylinder, in Taylor–Hood elements: any size, 6 inputs.

    This is not the published `cylinder_wake`. It has the same channel and the same kind of state
    (velocities, then pressures), but its own mesh, inputs and outputs. It needs scikit-fem.

    The inflow is a parabola of peak 1. The inputs are forces in ``0.27 < x < 0.32``,
    ``0.15 < y < 0.25``: three profiles along the flow, then three across it. The outputs are the
    mean velocities in four strips of ``0.6 < x < 0.7``, ``0.15 < y < 0.25``, in the same order.

    Parameters
    ----------
    reynolds : float
        Peak inflow times diameter over viscosity. The flow is stable at 20, and unstable at 90.
    resolution : float
        The mesh's fineness, at least 0.5. The number of states grows with its square. Below
        0.7 the mesh is too coarse to show the instability at Re = 90.
    dt : float
        The sampling time; 0 means continuous time.

    Returns
    -------
    DescriptorPlant

    Examples
    --------
    >>> from ctrlsim import library
    >>> library.cylinder_wake_fem(20, resolution=0.5).n_inputs
    6
    """
    dt, reynolds = as_number(dt, "dt", at_least=0), as_number(reynolds, "reynolds", above=0)
    flow = _assemble(as_number(resolution, "resolution", at_least=0.5))
    name = "cylinder_wake_fem"
    return flow.plant(reynolds, dt, flow.steady_state(reynolds, name), name)


def _mesh(resolution: float) -> tuple[Array, Array]:
    """Return points and triangles: rings round the cylinder, in a grid that widens downstream."""
    from scipy.spatial import Delaunay

    spokes, rows = 4 * round(7 * resolution), round(12 * resolution)
    h, turn = 0.75 * HEIGHT / rows, 2 * np.pi / spokes
    radii = RADIUS * (1 + 0.87 * turn) ** np.arange(spokes)
    radii = radii[radii * turn < 0.8 * h]
    angles = turn * (np.arange(spokes) + np.arange(radii.size)[:, None] / 2)
    rings = complex(*CENTRE) + (radii[:, None] * np.exp(1j * angles)).ravel()

    xs = [0.0]
    while xs[-1] < LENGTH:
        xs.append(xs[-1] + h * (1 + 2.5 * max(xs[-1] - 0.6, 0.0)))
    even = np.linspace(0, 1, rows + 1)
    ys = HEIGHT * (even + 0.05 * np.sin(2 * np.pi * even))
    grid = (np.array(xs)[:, None] * LENGTH / xs[-1] + 1j * ys).ravel()
    points = np.r_[rings, grid[np.abs(grid - complex(*CENTRE)) > radii[-1] + 0.5 * h]]

    xy = np.c_[points.real, points.imag]
    triangles = Delaunay(xy).simplices
    in_cylinder = (triangles < spokes).all(axis=1)
    return np.ascontiguousarray(xy.T), np.ascontiguousarray(triangles[~in_cylinder].T)


def _assemble(resolution: float) -> Flow:
    fem = optional_import("skfem", "fem", "cylinder_wake_fem")
    mesh = fem.MeshTri(*_mesh(resolution))
    velocity = fem.Basis(mesh, fem.ElementTriP2(), intorder=5)
    pressure = velocity.with_element(fem.ElementTriP1())

    # Every form is a product of these maps from nodal values to values at the quadrature points.
    value, by_x, by_y = _at_quadrature_points(velocity)
    weights = sp.diags_array(velocity.dx.ravel())
    test, pressure_test = value.T @ weights, _at_quadrature_points(pressure)[0].T @ weights
    viscous = 2 * RADIUS * (by_x.T @ weights @ by_x + by_y.T @ weights @ by_y)
    divergence = [pressure_test @ by_x, pressure_test @ by_y]

    # The outflow has the natural condition; all other boundary values are given.
    given = velocity.get_dofs(mesh.facets_satisfying(lambda x: x[0] < LENGTH - 1e-9, True)).all()
    free = np.setdiff1d(np.arange(velocity.N), given)
    x, y = velocity.doflocs
    inflow = np.where(x < 1e-9, 4 * y * (HEIGHT - y) / HEIGHT**2, 0.0)

    def twice(matrix: Matrix) -> Matrix:
        return sp.block_diag([matrix, matrix], format="csr")

    test = sp.csr_array(test)[free]
    maps = (value, by_x, by_y)
    pushes, means = _actuators_and_sensors(*np.reshape(velocity.global_coordinates(), (2, -1)))
    means /= velocity.dx.ravel() @ means
    return Flow(
        M=twice(test @ value[:, free]),
        viscous=twice(viscous[free][:, free]),
        carried=sp.csr_array((2 * free.size, 2 * free.size)),
        convection=_Convection(
            test,
            sp.vstack([matrix[:, free] for matrix in maps], format="csr"),
            np.concatenate([matrix @ inflow for matrix in maps]),
        ),
        J=sp.hstack([part[:, free] for part in divergence], format="csr"),
        f=np.zeros(2 * free.size),
        f_viscous=np.r_[-(viscous @ inflow)[free], np.zeros(free.size)],
        f_p=-divergence[0] @ inflow,
        B=np.kron(np.eye(2), test @ pushes),
        C=twice(sp.csr_array((test @ means).T)),
        points=velocity.doflocs.T[free],
        components=np.arange(2 * free.size).reshape(2, -1),
    )


def _at_quadrature_points(basis: Any) -> list[Matrix]:
    """Return the matrices that give a function's value and its two derivatives."""
    shape = (len(basis.basis), *basis.dx.shape)
    rows = np.broadcast_to(np.arange(basis.dx.size).reshape(basis.dx.shape), shape).ravel()
    columns = np.broadcast_to(basis.element_dofs[:, :, None], shape).ravel()
    fields = np.array([[np.asarray(field), *field.grad] for (field,) in basis.basis])
    return [
        sp.csr_array((fields[:, part].ravel(), (rows, columns)), shape=(basis.dx.size, basis.N))
        for part in range(3)
    ]


def _actuators_and_sensors(x: Array, y: Array) -> tuple[Array, Array]:
    """Return the three force profiles and the four strips, as columns of values at ``(x, y)``."""
    across = (y[:, None] - 0.15) / 0.1
    hats = np.maximum(1 - np.abs(4 * across - [1, 2, 3]), 0) * (np.abs(x - 0.295) < 0.025)[:, None]
    strips = (np.floor(4 * across) == np.arange(4)) & (np.abs(x - 0.65) < 0.05)[:, None]
    return hats, strips.astype(float)


@dataclass(frozen=True)
class _Convection:
    """The weak form of ``(v · ∇) v``. ``trial`` stacks the value, ∂/∂x and ∂/∂y."""

    test: Matrix
    trial: Matrix
    inflow: Array

    def _fields(self, v: Array) -> tuple[Array, Array]:
        along, across = v.reshape(2, -1)
        return (self.trial @ along + self.inflow).reshape(3, -1), (self.trial @ across).reshape(
            3, -1
        )

    def __call__(self, v: Array) -> Array:
        a, b = self._fields(v)
        return np.concatenate([self.test @ (a[0] * c[1] + b[0] * c[2]) for c in (a, b)])

    def jacobian(self, v: Array) -> Matrix:
        a, b = self._fields(v)
        m = a.shape[1]
        value, by_x, by_y = (self.trial[part * m : (part + 1) * m] for part in range(3))

        def form(coefficient: Array, trial: Matrix) -> Matrix:
            return self.test @ (sp.diags_array(coefficient, format="csr") @ trial)

        carried = form(a[0], by_x) + form(b[0], by_y)
        return sp.block_array(
            [
                [carried + form(a[1], value), form(a[2], value)],
                [form(b[1], value), carried + form(b[2], value)],
            ]
        )
