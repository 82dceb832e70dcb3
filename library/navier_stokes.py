"""Incompressible flow past a cylinder, as a plant: what the two wakes have in common."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ctrlsim._checks import Array, Matrix
from ctrlsim.plant import DescriptorPlant
from ctrlsim.plant.steady import steady_state

LENGTH, HEIGHT, RADIUS, CENTRE = 2.2, 0.41, 0.05, (0.2, 0.2)


@dataclass(frozen=True)
class Flow:
    """A discretised flow with velocities v, pressures p and the Reynolds number Re::

        M v' = (f_viscous − viscous v) / Re − carried v − convection(v) + Jᵀ p + f + B u
        J v = f_p

    ``convection`` has a method ``jacobian(v)``. Node i lies at ``points[i]``, and its two
    velocity components are ``v[components[:, i]]``.
    """

    M: Matrix
    viscous: Matrix
    carried: Matrix
    convection: Any
    J: Matrix
    f: Array
    f_viscous: Array
    f_p: Array
    B: Array
    C: Matrix
    points: Array
    components: Array

    def plant(self, reynolds: float, dt: float, x_ss: Array | None, name: str) -> DescriptorPlant:
        """Return the plant with the state (v, p)."""
        pressures = self.J.shape[0]
        g = _Explicit(self.convection, self.f + self.f_viscous / reynolds, self.f_p)
        plant = DescriptorPlant(
            sp.block_array([[-self.viscous / reynolds - self.carried, self.J.T], [self.J, None]]),
            np.vstack([self.B, np.zeros((pressures, self.B.shape[1]))]),
            E=sp.block_diag([self.M, sp.csr_array((pressures, pressures))]),
            g=g,
            g_jacobian=g.jacobian,
            C=sp.hstack([self.C, sp.csr_array((self.C.shape[0], pressures))]),
            x_ss=x_ss,
            dt=dt,
            name=name,
        )
        plant.picture = partial(_picture, self.points, self.components)
        plant.places = np.full((plant.n_states, 2), np.nan)
        plant.places[self.components] = self.points
        return plant

    def steady_state(self, reynolds: float, name: str) -> Array:
        """Return the steady flow, by continuation in the Reynolds number from rest."""
        x = np.zeros(sum(self.J.shape))
        stages = [*(stage for stage in range(30, 400, 60) if 1.2 * stage < reynolds), reynolds]
        for stage in stages:
            model = self.plant(stage, 0.0, x, name)
            x = steady_state(
                partial(model.rhs, u=model.u_ss),
                partial(_slope, model),
                x,
                rtol=1e-12 if stage == reynolds else 3e-2,
                name=f"{name} at Re = {stage:g}",
            )
        return x


def _slope(model: Any, x: Array) -> Matrix:
    return model.jacobian(x).A


@dataclass(frozen=True)
class _Explicit:
    convection: Any
    f: Array
    f_p: Array

    def __call__(self, x: Array) -> Array:
        return np.concatenate([self.f - self.convection(x[: self.f.size]), -self.f_p])

    def jacobian(self, x: Array) -> Matrix:
        G = sp.csr_array(-self.convection.jacobian(x[: self.f.size]))
        G.resize((x.size, x.size))
        return G


def _picture(points: Array, components: Array, ax: Any, x: Array) -> None:
    from matplotlib.patches import Circle

    # The nodes on the walls and on the cylinder are not states; the fluid is at rest there.
    along, angle = np.linspace(0, LENGTH, 120), np.linspace(0, 2 * np.pi, 48, endpoint=False)
    walls = np.c_[np.tile(along, 2), np.repeat([0, HEIGHT], along.size)]
    rim = CENTRE + RADIUS * np.c_[np.cos(angle), np.sin(angle)]
    speed = np.r_[np.hypot(*x[components]), np.zeros(len(walls) + len(rim))]
    field = ax.tripcolor(
        *np.vstack([points, walls, rim]).T, speed, shading="gouraud", vmin=0, rasterized=True
    )
    ax.add_patch(Circle(CENTRE, RADIUS, facecolor="white", edgecolor="none"))
    ax.grid(False)
    ax.set(aspect="equal", xlim=(points[:, 0].min(), LENGTH), ylim=(0, HEIGHT))
    ax.set(xlabel="x", ylabel="y")
    ax.figure.colorbar(field, cax=ax.inset_axes((1.02, 0, 0.02, 1)), label="speed")
