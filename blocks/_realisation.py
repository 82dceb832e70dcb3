"""State-space forms of transfer functions, well scaled and cheap to build."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ctrlsim._checks import Array, Matrix, is_sparse
from ctrlsim.diagram import Matrices

_MAX_DENSE_STATES = 64


def _frequency(den: Sequence[float]) -> float:
    """Return about the size of the largest root of a monic polynomial, or 1 if all are 0."""
    return max((abs(a) ** (1 / k) for k, a in enumerate(den) if k), default=0.0) or 1.0


def _scale(den: Sequence[float], sampled: bool) -> float:
    # In z there is no unit of time to take out, and powers of a small root would underflow.
    return 1.0 if sampled else _frequency(den)


def observable_form(
    num: Sequence[float], den: Sequence[float], *, sampled: bool = False
) -> Matrices:
    """Realise a proper ``num / den``, with ``den`` monic.

    This is the observable canonical form, with each state scaled to the size of the output, so
    that one absolute tolerance suits them all whatever the unit of time.
    """
    n, scale = len(den) - 1, _scale(den, sampled)
    padded = [0.0] * (n + 1 - len(num)) + list(num)
    A, B, C = np.zeros((n, n)), np.zeros((n, 1)), np.zeros((1, n))
    for k in range(n):
        A[k, 0] = -den[k + 1] / scale**k
        B[k, 0] = (padded[k + 1] - padded[0] * den[k + 1]) / scale**k
        if k:
            A[k - 1, k] = scale
        else:
            C[0, 0] = 1.0
    return Matrices(A, B, C, np.array([[padded[0]]]) if padded[0] else None)


def state_for_response(den: Sequence[float], y0: Array, *, sampled: bool) -> Array:
    """Return the state of `observable_form` whose free response has the derivatives ``y0``."""
    return np.convolve(den, y0)[: y0.size] / _scale(den, sampled) ** np.arange(y0.size)


def real_factors(roots: Array) -> list[list[float]] | None:
    """Return real monic factors, quadratic but for the last; None if a conjugate is missing."""
    is_real = abs(roots.imag) <= 1e-12 * abs(roots)
    upper = np.sort_complex(roots[~is_real & (roots.imag > 0)])
    lower = list(roots[~is_real & (roots.imag < 0)].conj())
    if upper.size != len(lower):
        return None
    for root in upper:
        if abs(lower.pop(int(np.argmin(abs(lower - root)))) - root) > 1e-9 * abs(root):
            return None
    real = sorted(roots.real[is_real], key=abs)
    factors = [[1.0, -2 * root.real, abs(root) ** 2] for root in upper]
    factors += [[1.0, -a - b, a * b] for a, b in zip(real[::2], real[1::2], strict=False)]
    factors.sort(key=_frequency)
    return [*factors, [1.0, -real[-1]]] if len(real) % 2 else factors


def cascade(
    zeros: list[list[float]], poles: list[list[float]], gain: float, *, sampled: bool = False
) -> Matrices:
    """Realise a proper product of `real_factors` as sections in series.

    Multiplying them out would lose the poles of a high-order filter to rounding.
    """
    A, B, C, D = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    for index, den in enumerate(poles):
        num = zeros[index] if index < len(zeros) else [1.0]
        # Each section gets a gain of about 1, which keeps every state near the signal's size.
        point = np.exp(0.01j) if sampled else _frequency(den) * np.exp(1j)
        size = float(abs(np.polyval(num, point) / (np.polyval(den, point) or 1.0))) or 1.0
        gain *= size
        a, b, c, d, _ = observable_form([value / size for value in num], den, sampled=sampled)
        d = np.zeros((1, 1)) if d is None else d
        A = np.block([[A, np.zeros((len(A), len(a)))], [b @ C, a]])
        B, C, D = np.vstack([B, b @ D]), np.hstack([d @ C, c]), d @ D
    return Matrices(A, B, gain * C, gain * D if D.any() else None)


def tustin(system: Matrices, step: float) -> Matrices:
    """Return a continuous system sampled by ``s = (2 / step) (z − 1) / (z + 1)``."""
    A, B, C, D, _ = system
    inverse = np.linalg.inv(np.eye(len(A)) - step / 2 * A)
    moved = inverse @ (step * B)
    direct = C @ moved / 2 + (0.0 if D is None else D)
    return Matrices(np.eye(len(A)) + inverse @ (step * A), moved, C @ inverse, direct)


def side_by_side(system: Matrices, width: int) -> Matrices:
    """Return ``width`` copies of a system, one a channel."""
    if width == 1:
        return system

    def repeated(matrix: Matrix) -> Matrix:
        if width * max(system.A.shape[0], 1) <= _MAX_DENSE_STATES and not is_sparse(matrix):
            return np.kron(np.eye(width), matrix)
        import scipy.sparse as sp

        return sp.kron(sp.eye_array(width), sp.csr_array(matrix), format="csr")

    return Matrices(*(None if matrix is None else repeated(matrix) for matrix in system))
