"""Three crystal clusters that push each other apart: a Toda lattice."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from ctrlsim._checks import Array, Matrix, as_count, as_number, as_vector
from ctrlsim.plant import DescriptorPlant
from ctrlsim.plot.style import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def crystal_clusters(
    dt: float = 0.1,
    *,
    n: int = 2000,
    stiffness: float = 2.0,
    repulsion: tuple[float, float] = (1.0, 2.0),
    damping: float = 0.5,
    anchoring: float = 0.01,
) -> DescriptorPlant:
    """Return a chain of ``n`` unit masses in three clusters: ``2 n`` states, 3 inputs.

    The state is the displacements q and then the velocities. The last link joins a wall::

        q_j'' = F_{j−1} − F_j − damping q_j' − anchoring q_j + u_c
        F_j = exp(k_j (q_j − q_{j+1})) − 1

    The clusters hold 30%, 50% and 20% of the particles. Input c is the force on every particle
    of cluster c, and output c is its mean velocity. The parameters are a reconstruction of the
    paper's.

    Parameters
    ----------
    dt : float
        The sampling time; 0 means continuous time.
    n : int
        The number of particles.
    stiffness : float
        ``k_j`` inside the clusters.
    repulsion : pair of float
        ``−k_j`` for the two links between the clusters.
    damping, anchoring : float
        The viscous damping, and the spring that holds each particle to its place.

    Returns
    -------
    DescriptorPlant

    Examples
    --------
    >>> from ctrlsim import library
    >>> library.crystal_clusters(n=100).n_states
    200
    """
    n = as_count(n, "n", 4)
    edges = (0, round(0.3 * n), round(0.8 * n), n)
    k = np.full(n, as_number(stiffness, "stiffness"))
    k[[edges[1] - 1, edges[2] - 1]] = -as_vector(repulsion, "repulsion", 2)
    identity = sp.eye_array(n)
    springs = _chain_stiffness(k) + as_number(anchoring, "anchoring") * identity
    A = sp.block_array([[None, identity], [-springs, -as_number(damping, "damping") * identity]])
    B = np.zeros((2 * n, 3))
    for cluster, (first, end) in enumerate(pairwise(edges)):
        B[n + first : n + end, cluster] = 1.0
    links = _Links(k)
    plant = DescriptorPlant(
        A,
        B,
        g=links,
        g_jacobian=links.jacobian,
        C=sp.csr_array((B / B.sum(axis=0)).T),
        dt=dt,
        name="crystal_clusters",
    )
    plant.input_names = [f"force {c}" for c in (1, 2, 3)]
    plant.output_names = [f"mean velocity {c}" for c in (1, 2, 3)]
    plant.picture = partial(_picture, edges)
    plant.places = np.c_[np.tile(np.arange(1, n + 1), 2), np.full(2 * n, np.nan)]
    return plant


def _chain_stiffness(k: Array) -> Matrix:
    return sp.diags_array([-k[:-1], k + np.r_[0.0, k[:-1]], -k[:-1]], offsets=[-1, 0, 1])


@dataclass(frozen=True)
class _Links:
    """The links' forces, less their linear part."""

    k: Array

    def _exponent(self, x: Array) -> Array:
        exponent = x[: self.k.size].copy()
        exponent[:-1] -= x[1 : self.k.size]
        return self.k * exponent

    def __call__(self, x: Array) -> Array:
        exponent, n = self._exponent(x), self.k.size
        force = np.expm1(exponent) - exponent
        g = np.zeros(2 * n)
        g[n:] = -force
        g[n + 1 :] += force[:-1]
        return g

    def jacobian(self, x: Array) -> Matrix:
        n = self.k.size
        K = _chain_stiffness(self.k * np.expm1(self._exponent(x))).tocoo()
        return sp.csr_array((-K.data, (K.row + n, K.col)), shape=(2 * n, 2 * n))


def _picture(edges: tuple[int, ...], ax: Axes, x: Array) -> None:
    for cluster, (first, end) in enumerate(pairwise(edges)):
        particles = np.arange(first, end)
        ax.plot(particles + 1, x[particles], color=COLOURS[cluster], label=f"cluster {cluster + 1}")
    ax.set(xlabel="particle", ylabel="displacement")
    ax.legend()
