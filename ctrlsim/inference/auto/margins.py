"""How weak or strong each actuator may be, on a model of the loop."""

from __future__ import annotations

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.findings import ACTUATOR_GAINS
from ctrlsim.numerics.stability import Region


def margins(M: Array, B: Array, K: Array, dt: float) -> Array | None:
    """Return the least and greatest factor on each input with which ``M = A − B K`` stays stable.

    The factor ``1 + δ`` puts an eigenvalue at ``z`` if ``δ K (z − M)⁻¹ B = −1``, so it is read off
    where that response is real. Neutral modes that no input reaches take no part.
    """
    region = Region(dt)
    values, vectors = np.linalg.eig(M)
    try:
        residues = (K @ vectors) * np.linalg.solve(vectors, B).T
    except np.linalg.LinAlgError:
        return None
    size = np.abs(values - region.edge).max() or 1.0
    moved = (region.excess(values) < -1e-7 * size) | (np.abs(residues).max(axis=0) > 1e-7 * size)
    values, residues = values[moved], residues[:, moved]
    if not values.size or region.excess(values).max() >= 0:
        return None
    responses = residues @ (1 / (region.boundary(values) - values[:, None]))
    found = []
    for T in responses:
        i = np.flatnonzero(T.imag[:-1] * T.imag[1:] < 0)
        share = T.imag[i] / (T.imag[i] - T.imag[i + 1])
        real = np.r_[
            T.real[0], T.real[i] + share * (T.real[i + 1] - T.real[i]), T.real[-1] * bool(dt)
        ]
        factors = 1 - 1 / real[np.abs(real) > 1e-9]
        found.append(
            [factors[factors < 1].max(initial=0.0), factors[factors > 1].min(initial=np.inf)]
        )
    return np.array(found)


def thinness(found: Array | None) -> float:
    """Return the share of the usual actuator errors that the margins fail to bear; 0 if none."""
    if found is None:
        return 1.0
    weak, strong = ACTUATOR_GAINS
    borne = min((1 - found[:, 0].max()) / (1 - weak), (found[:, 1].min() - 1) / (strong - 1))
    # A little to spare, since the margins are interpolated.
    return max(0.0, 1 - float(borne) / 1.03)
