"""Whether any input reaches a neutral mode of a large plant."""

from __future__ import annotations

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.check import thresholds as limits
from ctrlsim.inference.check.known import Known
from ctrlsim.inference.check.study import Outcome
from ctrlsim.inference.check.subspaces import Arnoldi
from ctrlsim.inference.protocol.session import Asking
from ctrlsim.numerics.vectors import irregular

_REACH = 1e-6
"""The share of the inputs' effect on a mode that counts as none."""


def is_unreached(
    known: Known, K: Array | None, aside: Array, X: Array, value: complex, outcome: Outcome
) -> Asking[bool]:
    """Tell whether the inputs miss the mode that the rows ``X`` span, beside those set ``aside``.

    They do if their effect ``b`` lies in the range of ``λ − M``. So ``(λ − M) c = b`` is solved on
    the Krylov space of ``b``, and what cannot be matched is their effect on the mode.
    """
    B, _ = yield from known.inputs()
    lengths = np.linalg.norm(B, axis=0)
    # A mode that one irregular mixture of the inputs misses is missed by each of them.
    b = B @ (irregular(len(lengths) + 1)[1:] / np.where(lengths > 0, lengths, 1.0))
    if not b.any():
        return True
    space = Arnoldi(known, K, aside, np.r_[b, np.zeros(X.shape[1] - len(b))])
    most = min(space.capacity, 3 * (outcome.space.k if outcome.space else 0) + 10)
    while not space.closed and space.k < most:
        yield from space.grow(max(1, space.k // 10), None)
        H, R = space.relation()
        shifted = np.vstack([value * np.eye(len(H)) - H, -R])
        first = np.eye(len(shifted))[0]
        # Directions that the answers' error could make singular must not be used.
        cut = max(outcome.blur, limits.DOUBLE) * limits.LOUD / np.linalg.norm(shifted, 2)
        c = np.linalg.lstsq(shifted, first, rcond=cut)[0]
        if np.linalg.norm(shifted @ c - first) <= _REACH + outcome.blur * np.linalg.norm(c):
            return bool(outcome.blur * np.linalg.norm(c) < limits.ROUGH)
    return False
