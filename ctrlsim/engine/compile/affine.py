"""A symbolic vector that allows affine operations only: it finds the matrices of a wide block."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ctrlsim._checks import Matrix, is_sparse
from ctrlsim.engine.compile.symbols import Untraceable, refuse


class Affine:
    """The value ``M [v; 1]``, where ``v`` stacks a method's arguments and ``M`` is sparse."""

    __array_ufunc__ = None  # makes NumPy hand `array @ self` over to this class

    def __init__(self, M: Matrix, shape: tuple[int, ...]) -> None:
        self.M, self.shape = M, shape

    @staticmethod
    def argument(start: int, shape: tuple[int, ...], columns: int) -> Affine:
        """Return the argument that begins at ``v[start]``."""
        import scipy.sparse as sp

        size = shape[0] if shape else 1
        entries = (np.ones(size), np.arange(start, start + size), np.arange(size + 1))
        return Affine(sp.csr_array(entries, shape=(size, columns)), shape)

    @staticmethod
    def of(value: object, columns: int) -> Affine:
        """Return a constant, or a list of entries, as an `Affine`."""
        import scipy.sparse as sp

        if isinstance(value, Affine):
            return value
        if isinstance(value, list | tuple) and any(isinstance(item, Affine) for item in value):
            return Affine.join(list(value))
        constant = np.asarray(value, dtype=float)
        if constant.ndim > 1 or value is None:
            raise Untraceable
        size = constant.size
        entries = (constant.flatten(), np.full(size, columns - 1), np.arange(size + 1))
        return Affine(sp.csr_array(entries, shape=(size, columns)), constant.shape)

    @staticmethod
    def join(parts: list[Any]) -> Affine:
        import scipy.sparse as sp

        columns = next(part for part in parts if isinstance(part, Affine)).M.shape[1]
        M = sp.vstack([Affine.of(part, columns).M for part in parts], format="csr")
        return Affine(M, (M.shape[0],))

    @property
    def size(self) -> int:
        return self.M.shape[0]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def _spread(self, shape: tuple[int, ...]) -> Matrix:
        return self.M[np.zeros(shape, int)] if shape and shape[0] != self.size else self.M

    def __add__(self, other: object) -> Affine:
        other = Affine.of(other, self.M.shape[1])
        shape = np.broadcast_shapes(self.shape, other.shape)
        return Affine(self._spread(shape) + other._spread(shape), shape)

    def __mul__(self, other: object) -> Affine:
        factor = np.asarray(other, dtype=float)
        shape = np.broadcast_shapes(self.shape, factor.shape)
        if len(shape) > 1:
            raise Untraceable
        M = self._spread(shape).copy()
        M.data *= np.repeat(np.broadcast_to(factor, M.shape[0]), np.diff(M.indptr))
        return Affine(M, shape)

    def __rmatmul__(self, other: Any) -> Affine:
        import scipy.sparse as sp

        matrix = other if is_sparse(other) else np.asarray(other, dtype=float)
        if not self.shape:
            raise Untraceable
        M = sp.csr_array(matrix.reshape(1, -1) if matrix.ndim == 1 else matrix) @ self.M
        return Affine(M, matrix.shape[:-1])

    def __matmul__(self, other: Any) -> Affine:
        return self.__rmatmul__(other.T)

    def __iadd__(self, other: object) -> Affine:
        return self._become(self + other)

    def __isub__(self, other: object) -> Affine:
        return self._become(self - other)

    def _become(self, value: Affine) -> Affine:
        if not self.shape:
            return value
        self.M = value.M
        return self

    def __neg__(self) -> Affine:
        return Affine(-self.M, self.shape)

    def __pos__(self) -> Affine:
        return self

    def __sub__(self, other: object) -> Affine:
        return self + -Affine.of(other, self.M.shape[1])

    def __rsub__(self, other: object) -> Affine:
        return -self + other

    def __truediv__(self, other: object) -> Affine:
        return self * (1 / np.asarray(other, dtype=float))

    def __getitem__(self, index: Any) -> Affine:
        rows = np.arange(self.size).reshape(self.shape)[index]
        return Affine(self.M[np.atleast_1d(rows)], rows.shape)

    def __iter__(self) -> Iterator[Affine]:
        raise Untraceable

    def ravel(self) -> Affine:
        return Affine(self.M, (self.size,))

    def sum(self) -> Affine:
        return self.ravel().__rmatmul__(np.ones(self.size))

    def mean(self) -> Affine:
        return self.sum() / self.size

    __radd__, __rmul__ = __add__, __mul__
    __bool__ = __eq__ = __ne__ = __hash__ = refuse
