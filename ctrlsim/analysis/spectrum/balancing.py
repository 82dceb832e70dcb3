"""Choose the states' units so that a large pencil is as near to normal as units can make it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from ctrlsim._checks import Array
from ctrlsim.analysis.spectrum.pencil import Pencil


def balanced(pencil: Pencil, centre: float | None = None) -> tuple[Pencil, Array]:
    """Return the pencil for the states ``x / units``, and the units, which are powers of two.

    They suit the eigenvalues of about the size ``centre``; by default, the slow ones.
    """
    if pencil.matrix_free:
        return _rescaled(pencil, _from_products(pencil))
    first = np.ones(pencil.n)
    if pencil.mass is None:
        pencil, first = _rescaled(pencil, _from_entries(pencil))
    pencil, second = _rescaled(pencil, _from_solves(pencil, centre or pencil.centre))
    return pencil, first * second


def _rescaled(pencil: Pencil, units: Array) -> tuple[Pencil, Array]:
    units = np.exp2(np.round(np.log2(units)))
    if units.max() <= 16 * units.min():
        return pencil, np.ones(pencil.n)
    D = sp.diags_array(units)
    if pencil.matrix_free:
        A = aslinearoperator(sp.diags_array(1 / units)) @ pencil.A @ aslinearoperator(D)
        return Pencil(A, pencil.B / units[:, None], pencil.K * units, None, pencil.discrete), units
    return Pencil.scaled(
        pencil.A @ D, pencil.B, pencil.K * units, pencil.E @ D, pencil.discrete
    ), units


def _from_entries(pencil: Pencil) -> Array:
    """Bring the entries' geometric mean to 1 in each row and column (Curtis and Reid's scaling).

    This reaches the states that a constraint pins down, which the resolvent does not see.
    """
    logs = sp.csr_array(abs(pencil.A) + abs(pencil.E))
    logs.eliminate_zeros()
    pattern = 1.0 * (logs != 0)
    logs.data = np.log(logs.data)
    columns = np.zeros(pencil.n)
    for _ in range(20):
        rows = -(logs.sum(axis=1) + pattern @ columns) / np.maximum(pattern.sum(axis=1), 1)
        columns = -(logs.sum(axis=0) + pattern.T @ rows) / np.maximum(pattern.sum(axis=0), 1)
    return np.exp(columns - np.median(columns))


def _from_solves(pencil: Pencil, centre: float) -> Array:
    """Equalise the resolvent's row and column norms, estimated from random vectors.

    This is Chen and Demmel's Krylov balancing. On the resolvent, it sees through the mass matrix,
    the constraints and the gain.
    """
    factors, rng = pencil.factor(centre), np.random.default_rng(0)
    forward, backward = pencil.closed(factors), pencil.closed(factors, transposed=True)
    units, live = np.ones((pencil.n, 1)), pencil.live
    for _ in range(12):
        Z = pencil.padded(rng.standard_normal((int(live.sum()), 4)))
        rows = np.linalg.norm(forward(pencil.E @ (units * Z)) / units, axis=1)
        columns = np.linalg.norm(units * (pencil.E.T @ backward(Z / units)), axis=1)
        floor = 1e-6 * np.median(np.sqrt(rows * columns)[live]) + 1e-300  # below it is rounding
        change = np.sqrt((rows + floor) / (columns + floor))[live]
        units[live, 0] *= change
        if np.abs(np.log2(change)).max(initial=0) < 3:
            break
    return np.clip(units[:, 0], 1e-30, 1e30)


def _from_products(pencil: Pencil) -> Array:
    """With no transpose to hand, enlarge the unit of each state that one step magnifies."""
    units, rng = np.ones((pencil.n, 1)), np.random.default_rng(0)
    for _ in range(6 if pencil.discrete else 0):
        sizes = np.abs(pencil.times(units * rng.standard_normal((pencil.n, 2))))
        sizes = sizes.max(axis=1, keepdims=True)
        if (sizes < 100 * units).all():
            break
        units = np.maximum(units, sizes / 10)
    return units[:, 0]
