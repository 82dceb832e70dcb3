"""The disk margin at the plant's input."""

from __future__ import annotations

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.analysis.lq.problem import Loop


def disk_margin(loop: Loop) -> float:
    """Return the balanced disk margin against changes in all inputs at once.

    It is ``1 / max μ(S − I/2)`` over the frequencies, where ``S`` is the sensitivity and ``μ`` the
    structured singular value for one complex scalar an input (Seiler, Packard and Gahinet, 2020).
    SLICOT bounds ``μ`` from above, and exactly for up to three inputs, so the margin errs low.
    """
    known = loop.frequencies[(loop.frequencies > 0) & np.isfinite(loop.frequencies)]
    known = known if known.size else np.ones(1)
    grid = np.unique(np.r_[0, known, np.geomspace(1e-3 * known.min(), 1e4 * known.max(), 600)])
    peak = 0.0
    for _ in range(3):
        matrices = loop.sensitivity(1j * grid)
        matrices = matrices - np.eye(matrices.shape[1]) / 2
        bounds = np.linalg.norm(matrices, 2, axis=(1, 2))
        best = int(bounds.argmax())
        for i in np.argsort(-bounds):
            if bounds[i] <= peak:
                break  # μ is at most the norm, and costs far more
            if (value := _structured(matrices[i])) > peak:
                best, peak = i, value
        grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, grid.size - 1)], 21)
    return 1 / peak


def _structured(M: Array) -> float:
    from slycot import ab13md

    if len(M) == 1:
        return float(abs(M[0, 0]))
    return float(ab13md(M, np.ones(len(M), int), np.full(len(M), 2))[0])
