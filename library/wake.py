"""The published cylinder wake (Behr, Benner and Heiland, 2017; arXiv 1707.08711)."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ctrlsim._checks import Array, Matrix, as_number
from ctrlsim.library import files
from ctrlsim.library.navier_stokes import Flow
from ctrlsim.plant import DescriptorPlant


def cylinder_wake(
    dt: float = 0.0025, *, reynolds: float = 90.0, coarse: bool = False
) -> DescriptorPlant:
    """Return the published flow past a cylinder in a channel: 6,618 states, 6 inputs.

    The state is 5,812 velocities and then 806 pressures, which make it a DAE of index 2. The
    inputs are forces on the fluid behind the cylinder, and the 8 outputs are velocities further
    downstream. It needs the file ``cylinderwake__mats_NV5812_Re1.mat``; `cylinder_wake_fem` is
    a generated plant of the same kind.

    Parameters
    ----------
    dt : float
        The sampling time; 0 means continuous time.
    reynolds : float
        The Reynolds number. At 90 the steady flow is unstable, and sheds vortices.
    coarse : bool
        Take the mesh of 3,022 velocities, from ``cylinderwake_TH__mats_NV3022_Re1.mat``.

    Returns
    -------
    DescriptorPlant

    Examples
    --------
    >>> from ctrlsim import library
    >>> library.cylinder_wake().n_states
    6618
    """
    dt, reynolds = as_number(dt, "dt", at_least=0), as_number(reynolds, "reynolds", above=0)
    path = files.fetch(files.COARSE_WAKE if coarse else files.WAKE)
    return _read(path).plant(reynolds, dt, _steady_state(path, reynolds), "cylinder_wake")


@lru_cache(maxsize=8)
def _steady_state(path: Path, reynolds: float) -> Array:
    return _read(path).steady_state(reynolds, "cylinder_wake")


@lru_cache(maxsize=1)
def _read(path: Path) -> Flow:
    from scipy.io import loadmat

    data = loadmat(path)
    return Flow(
        M=data["M"],
        viscous=data["A"],
        carried=data["L1"] + data["L2"],
        convection=_Quadratic(data["H"]),
        J=data["J"],
        f=(data["fv"] + data["fv_conv"]).ravel(),
        f_viscous=data["fv_diff"].ravel(),
        f_p=(data["fp"] + data["fp_div"]).ravel(),
        B=data["B"].toarray(),
        C=data["Cv"],
        points=data["coors"],
        components=np.vstack([data["xinds"], data["yinds"]]),
    )


class _Quadratic:
    """``H (v ⊗ v)``, from only the products ``v_j v_k`` with ``j ≤ k`` that ``H`` uses."""

    def __init__(self, H: Matrix) -> None:
        n = H.shape[0]
        used = np.flatnonzero(H.indptr[1:] != H.indptr[:-1])
        compact = sp.csc_array(
            (H.data, H.indices, np.r_[H.indptr[used], H.nnz].astype(np.int32)), (n, used.size)
        )
        j, k = np.divmod(used, n)
        pairs, pair_of = np.unique(np.minimum(j, k) * n + np.maximum(j, k), return_inverse=True)
        merge = sp.csr_array((np.ones(used.size), (np.arange(used.size), pair_of)))
        self._H = sp.csr_array(compact @ merge)
        self._H.indices, self._H.indptr = sp.safely_cast_index_arrays(self._H, np.int32)
        self._j, self._k = np.divmod(pairs, n)

    def __call__(self, v: Array) -> Array:
        return self._H @ (v[self._j] * v[self._k])

    def jacobian(self, v: Array) -> Matrix:
        columns = np.column_stack([self._j, self._k]).ravel().astype(np.int32)
        slopes = np.column_stack([v[self._k], v[self._j]]).ravel()
        starts = np.arange(0, columns.size + 1, 2, dtype=np.int32)
        return self._H @ sp.csr_array((slopes, columns, starts), shape=(self._j.size, v.size))
