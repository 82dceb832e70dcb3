"""The Brazilian power network bips98_606 (Freitas, Rommes and Martins, 2008)."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.library import files
from ctrlsim.plant import DescriptorPlant
from ctrlsim.plot.style import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def power_network(dt: float = 0.1) -> DescriptorPlant:
    """Return the published power network: 7,135 states, 4 inputs, 4 outputs.

    It is a linear DAE of index 1, with 606 differential states and one slowly growing mode.
    It needs the file ``bips98_606.mat``; `swing_network` is a generated plant of the same kind.

    Parameters
    ----------
    dt : float
        The sampling time; 0 means continuous time.

    Returns
    -------
    DescriptorPlant

    Examples
    --------
    >>> from ctrlsim import library
    >>> library.power_network().n_states
    7135
    """
    from scipy.io import loadmat

    data = loadmat(files.fetch(files.BIPS), variable_names=["E", "A", "b", "c", "d"])
    plant = DescriptorPlant(
        data["A"], data["b"], E=data["E"], C=data["c"], D=data["d"], dt=dt, name="power_network"
    )
    plant.picture = partial(_picture, np.flatnonzero(plant.weights))
    plant.places = np.full((plant.n_states, 2), np.nan)
    plant.places[plant.weights > 0, 0] = np.arange(np.count_nonzero(plant.weights))
    return plant


def _picture(differential: Array, ax: Axes, x: Array) -> None:
    ax.plot(x[differential], ".", color=COLOURS[0], markersize=3)
    # The states' units differ by many powers of ten.
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(abs(x[differential]).max() or 1) - 5))
    ax.locator_params("y", numticks=7)
    ax.set(xlabel="differential state", ylabel="deviation")
