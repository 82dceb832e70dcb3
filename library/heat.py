"""The unstable heat flow HF2D5 of COMPleib (Leibfritz, 2004)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from ctrlsim._checks import Array, Matrix, as_count, as_number
from ctrlsim.plant import DescriptorPlant

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def heat_flow(
    dt: float = 0.1,
    *,
    n: int = 67,
    diffusivity: float = 266.5472221814283 / 66**2,
    transfer: float = 8.077188550952375 / 66,
    source: float = 0.3825,
) -> DescriptorPlant:
    """Return the heat flow in a square plate that heats itself: ``n²`` states, 2 inputs.

    The inputs act on two edges, through which heat also escapes. Each of the four outputs sums
    the temperature over a patch at the boundary. The defaults give COMPleib's HF2D5.

    Parameters
    ----------
    dt : float
        The sampling time; 0 means continuous time.
    n : int
        The grid points along each side of the unit square.
    diffusivity : float
        The thermal diffusivity.
    transfer : float
        The heat transfer coefficient of the first input's edge; the second's is twice that.
    source : float
        The heat made per unit of temperature, which is what makes the plate unstable.

    Returns
    -------
    DescriptorPlant

    Examples
    --------
    >>> from ctrlsim import library
    >>> library.heat_flow(n=20).n_states
    400
    """
    n = as_count(n, "n", 3)
    a = as_number(diffusivity, "diffusivity", above=0) * (n - 1) ** 2
    b = as_number(transfer, "transfer", at_least=0) * (n - 1)
    w = np.r_[0.5, np.ones(n - 2), 0.5]
    e = np.r_[np.zeros(n - 1), 1.0]
    W, P = sp.diags_array(w), sp.diags_array(e)
    T = sp.diags_array([np.ones(n - 1), -2 * w, np.ones(n - 1)], offsets=[-1, 0, 1])

    def kron(left: Matrix, right: Matrix) -> Matrix:
        return sp.kron(left, right, format="csr")

    A = a * (kron(W, T) + kron(T, W)) - b * kron(W, P) - 2 * b * kron(P, W)
    A = A + as_number(source, "source") * sp.eye_array(n * n)
    B = np.column_stack([-b * np.kron(w, e), -2 * b * np.kron(e, w)])

    width = max(1, round(7 * n / 67))
    low, middle, high = (
        sp.csr_array(np.isin(np.arange(n), first + np.arange(width))[None, :], dtype=float)
        for first in (0, (n - width) // 2, n - width)
    )
    C = sp.vstack([kron(middle, low), kron(low, high), kron(high, high), kron(high, low)])
    plant = DescriptorPlant(A, B, E=kron(W, W), C=C, dt=dt, name="heat_flow")
    plant.picture = _picture
    plant.places = (np.column_stack(np.divmod(np.arange(n * n), n)[::-1]) + 0.5) / n
    return plant


def _picture(ax: Axes, x: Array) -> None:
    n = round(np.sqrt(x.size))
    limit = np.abs(x).max() or 1.0
    image = ax.imshow(
        x.reshape(n, n), origin="lower", extent=(0, 1, 0, 1), cmap="RdBu_r", vmin=-limit, vmax=limit
    )
    ax.grid(False)
    ax.set(xlabel="x", ylabel="y")
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label="temperature")
