"""The unstable heat flow HF2D5 of COMPleib (Leibfritz, 2004)."""

import numpy as np
import scipy.sparse as sp

from ctrlsim.plant import DescriptorPlant


def heat_flow(dt: float = 0.1, *, n: int = 67) -> DescriptorPlant:
    """Return the heat flow on an ``n`` by ``n`` grid."""
    refinement = (n - 1) / 66
    a, b = 266.5472221814283 * refinement**2, 8.077188550952375 * refinement
    w = np.r_[0.5, np.ones(n - 2), 0.5]
    e = np.r_[np.zeros(n - 1), 1.0]
    W, P = sp.diags_array(w), sp.diags_array(e)
    T = sp.diags_array([np.ones(n - 1), -2 * w, np.ones(n - 1)], offsets=[-1, 0, 1])
    A = a * (sp.kron(W, T) + sp.kron(T, W)) - b * sp.kron(W, P) - 2 * b * sp.kron(P, W)
    B = np.column_stack([-b * np.kron(w, e), -2 * b * np.kron(e, w)])
    return DescriptorPlant(
        A + 0.3825 * sp.eye_array(n * n), B, E=sp.kron(W, W), dt=dt, name="heat_flow"
    )
