"""The result of a linearisation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ctrlsim._checks import Array, Matrix, counted, dense
from ctrlsim.analysis.linear.standard import Standard, standard_form
from ctrlsim.errors import InputError

if TYPE_CHECKING:
    import control

_EXPORT_LIMIT = 3000


class Feedback(LinearOperator):
    """The matrix ``A − B K`` of a sparse plant under a dense gain, kept in its parts."""

    def __init__(self, A: Matrix, B: Array, K: Array) -> None:
        super().__init__(float, A.shape)
        self.A, self.B, self.K = A, B, K

    def _matmat(self, X: Array) -> Array:
        return self.A @ X - self.B @ (self.K @ X)

    def _adjoint(self) -> Feedback:
        return Feedback(self.A.T, self.K.T, self.B.T)


@dataclass(frozen=True, eq=False, repr=False)
class Linearization:
    """The system ``E x' = A x + B u``, ``y = C x + D u``, in deviations from a point.

    If ``dt > 0``, read ``x⁺`` for ``x'``.

    Attributes
    ----------
    A, B, C, D : ndarray or sparse array
        Sparse where the model is. For a large black box whose Jacobian is dense, ``A`` is a SciPy
        ``LinearOperator``, and each product with it costs two queries. So is that of a large
        diagram under a gain that would fill it in.
    E : ndarray, sparse array or None
        The mass matrix; None stands for the identity.
    dt : float
        The sampling time; 0 means continuous time.
    x, u : ndarray
        The point of the linearisation.
    weights : ndarray
        One number a state; 0 marks an algebraic state.
    states, inputs, outputs : tuple of str or None
        The names of the signals, where they have names.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    E: Matrix | None
    dt: float
    x: Array
    u: Array
    weights: Array
    states: tuple[str, ...] | None = None
    inputs: tuple[str, ...] | None = None
    outputs: tuple[str, ...] | None = None

    def to_control(self) -> control.StateSpace:
        """Return a python-control ``StateSpace``, which is dense and has no mass matrix.

        Algebraic states are eliminated. python-control reserves the dot in signal names, so
        ``plant.y`` becomes ``plant_y``.
        """
        import control

        n = self.A.shape[0]
        if n > _EXPORT_LIMIT:
            raise InputError(
                f"python-control's systems are dense, and this one has {n:,} states (the limit is "
                f"{_EXPORT_LIMIT:,}). Use ctrlsim's poles, lqr and compare, which work at any "
                "size, or design.identify() for a reduced model."
            )
        A, B, T, F = dense_form(self)
        C = as_dense(self.C)
        names = {
            "states": self.states if len(A) == n else None,
            "inputs": self.inputs,
            "outputs": self.outputs,
        }
        labels = {kind: control_labels(given) for kind, given in names.items() if given}
        return control.ss(A, B, C @ T, dense(self.D) + C @ F, self.dt, **labels)

    def __repr__(self) -> str:
        time = f"dt={self.dt:g}" if self.dt else "continuous"
        counts = {"state": self.A.shape[0], "input": self.D.shape[1], "output": self.D.shape[0]}
        sizes = ", ".join(counted(n, kind) for kind, n in counts.items())
        return f"<Linearization: {sizes}, {time}>"


def as_dense(matrix: Matrix) -> Array:
    """Return a small array, sparse array or operator as an array."""
    if isinstance(matrix, LinearOperator):
        return matrix @ np.eye(matrix.shape[1])
    return dense(matrix)


def dense_form(model: Linearization) -> Standard:
    """Return a small model as an ordinary dense state-space system."""
    E = None if model.E is None else dense(model.E)
    return standard_form(as_dense(model.A), dense(model.B), E)


def control_labels(names: tuple[str, ...]) -> list[str]:
    """Return distinct names without the characters that python-control reserves."""
    labels: dict[str, None] = {}
    for name in names:
        label = name.replace(".", "_").replace("/", "_")
        while label in labels:
            label += "_"
        labels[label] = None
    return list(labels)
