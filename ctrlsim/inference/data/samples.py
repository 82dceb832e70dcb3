"""Recorded samples: their checks, their steady state, and how well a linear system fits them."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_array, as_number, as_vector
from ctrlsim.errors import InputError
from ctrlsim.inference.data.informativity import EPS, RANK_TOLERANCE, row_scales
from ctrlsim.io.logs.log import Log
from ctrlsim.io.logs.table import bare

Samples: TypeAlias = ArrayLike | Sequence[ArrayLike]
"""One sample a column, or a list of such matrices."""
MAX_ENTRIES = 50_000_000
MAX_SHORT_SIDE = 2_000
"""Data with more states than this and also more samples would take minutes to decompose."""
EXACT = 1e-10
"""A misfit below this share of the data is rounding error."""
CHANCE = 1e-3
"""How often chance alone may pass for an offset, or hide the size of the noise."""


@dataclass(frozen=True, eq=False)
class Records:
    """States ``X``, inputs ``U`` and answers ``Y``, one sample a column.

    ``centred`` data have had their means taken off, which uses up one sample. ``precision`` is
    their relative rounding error, which grows when an offset is taken off.
    """

    X: Array
    U: Array
    Y: Array
    dt: float
    centred: bool = False
    precision: float = EPS
    age: Array | None = None
    """For each sample, how many of those just before it lead up to it."""

    def shifted(self, x_ss: Array, u_ss: Array) -> Records:
        """Return the deviations from a steady state."""
        x, u = x_ss[:, None], u_ss[:, None]
        return self._moved_to(self.X - x, self.U - u, self.Y - x if self.dt else self.Y, False)

    def without_means(self) -> Records:
        """Return data from which any constant term has dropped out."""
        X, U, Y = (_centre(M) for M in (self.X, self.U, self.Y))
        return self._moved_to(X, U, Y, True)

    def _moved_to(self, X: Array, U: Array, Y: Array, centred: bool) -> Records:
        loss = np.max(
            row_scales(self.X) / row_scales(X), where=np.any(X, axis=1, keepdims=True), initial=1
        )
        return Records(X, U, Y, self.dt, centred, self.precision * float(loss), self.age)

    def ages(self) -> Array:
        """Return ``age``, which is 0 for samples in no order."""
        return np.zeros(self.X.shape[1], int) if self.age is None else self.age

    def projected(self, basis: Array | None) -> Records:
        """Return the data in the coordinates of an orthonormal basis."""
        if basis is None:
            return self
        return dataclasses.replace(self, X=basis.T @ self.X, Y=basis.T @ self.Y)

    def noise_shape(self, bound: Array, basis: Array | None) -> Array:
        """Return ``Φ`` such that ``W Wᵀ ⪯ Φ`` for all noise whose entries are within ``bound``."""
        diagonal = self.X.size * bound**2
        return np.diag(diagonal) if basis is None else basis.T @ (diagonal[:, None] * basis)

    def matrices(self) -> tuple[Array, Array]:
        """Return ``A`` and ``B`` by least squares."""
        data = np.vstack([self.X, self.U])
        scales = row_scales(data)
        fit = np.linalg.lstsq((data / scales).T, self.Y.T, rcond=RANK_TOLERANCE)[0].T / scales.T
        return fit[:, : len(self.X)], fit[:, len(self.X) :]

    def without_misfit(self) -> Records:
        """Return few samples that the least-squares fit matches exactly."""
        rows = self.row_space()
        return Records(self.X @ rows.T, self.U @ rows.T, self.Y @ rows.T, self.dt)

    def lies_about_zero(self) -> bool:
        """Tell whether 0 is within the range over which the states move."""
        return bool((np.abs(self.X.mean(axis=1)) <= 3 * self.X.std(axis=1)).all())

    def row_space(self) -> Array:
        """Return orthonormal rows that span those of the states and inputs."""
        data = np.vstack([self.X, self.U])
        _, values, rows = np.linalg.svd(data / row_scales(data), full_matrices=False)
        return rows[values > RANK_TOLERANCE * values[0]]

    def misfit(self) -> tuple[Array, int]:
        """Return each state's least-squares residual (0 if rounding), and the samples to spare."""
        rows = self.row_space()
        residual = np.linalg.norm(self.Y - (self.Y @ rows.T) @ rows, axis=1)
        residual[residual <= EXACT * np.linalg.norm(self.Y, axis=1)] = 0
        return residual, self.X.shape[1] - len(rows) - self.centred

    def apparent_noise(self) -> Array | None:
        """Return a generous bound on each state's noise, or None if the data show none."""
        from scipy.special import chdtri

        residual, spare = self.misfit()
        if spare < 1 or not residual.any():
            return None
        # The fewer samples there are to spare, the further the residual may lie below the noise.
        bound = residual * max(1.5 / math.sqrt(spare), 1 / math.sqrt(chdtri(spare, 1 - CHANCE)))
        return np.maximum(bound, 1e-14 * row_scales(self.Y)[:, 0])

    def far_from_zero(self) -> bool:
        """Tell whether some state moves, but by less than a fiftieth of its size."""
        states = np.hstack([self.X, self.Y]) if self.dt else self.X
        spread = np.ptp(states, axis=1)
        return bool(((spread > 0) & (50 * spread < np.abs(states).min(axis=1))).any())

    def has_offset(self) -> bool:
        """Tell whether a constant term explains the data better than chance would."""
        from scipy.special import fdtrc

        (linear, _), (affine, spare) = self.misfit(), self.without_means().misfit()
        if spare < 1 or not linear.any():
            return False
        floor = np.maximum(affine**2, 1e-20 * linear**2 + np.finfo(float).tiny)
        ratio = np.maximum(linear**2 - affine**2, 0) * spare / floor
        return bool(fdtrc(1, spare, ratio.max()) < CHANCE / len(ratio))

    def steady_state(self, u_ss: Array | None) -> tuple[Array, Array]:
        """Return the fitted system's steady state for ``u_ss``, or nearest to the mean input."""
        from scipy.linalg import null_space

        centred = self.without_means()
        rows = centred.row_space()
        x, u, y = (M.mean(axis=1) for M in (self.X, self.U, self.Y))
        drift = centred.Y - centred.X if self.dt else centred.Y
        sizes = row_scales(np.hstack([drift, 1e-6 * centred.Y]))
        F, wanted = drift @ rows.T / sizes, ((x if self.dt else 0) - y) / sizes[:, 0]
        g = np.linalg.lstsq(F, wanted, rcond=1e-9)[0]
        X, U = centred.X @ rows.T, centred.U @ rows.T
        free, u_sizes = null_space(F, rcond=1e-9), row_scales(self.U)
        gap = (u if u_ss is None else u_ss) - u - U @ g
        g = g + free @ np.linalg.lstsq(U @ free / u_sizes, gap / u_sizes[:, 0], rcond=1e-9)[0]
        missed = u_ss is not None and (np.abs(u + U @ g - u_ss) > 1e-3 * u_sizes[:, 0]).any()
        if missed or np.linalg.norm(F @ g - wanted) > 1e-3 * (1 + np.linalg.norm(wanted)):
            raise InputError(
                f"The data fix no steady state{' for this u_ss' if missed else ''}. "
                "Give x_ss and u_ss, or record more samples with inputs that vary."
            )
        return x + X @ g, u + U @ g if u_ss is None else u_ss


def as_records(X: Any, U: Any, Y: Any, dt: float | None) -> Records:
    """Check and join what `infer` accepts: arrays, logs, or lists of either."""
    if isinstance(X, str | os.PathLike):
        raise InputError(f"infer takes data, not a file's name: pass load_log('{X}', inputs=...).")
    if logs := _logs_in(X):
        if U is not None or Y is not None:
            raise InputError("A log holds its own inputs and next states: leave out U and Y.")
        dt = _common_dt([log.dt for log in logs], dt)
        X, U, Y = ([_rows_like(logs[0], log, name) for log in logs] for name in "XUY")
    if U is None:
        raise InputError("U is missing: infer needs the inputs that went with the states X.")
    dt = as_number(0.1 if dt is None else dt, "dt", at_least=0)
    if Y is None and not dt:
        raise InputError("In continuous time (dt=0), infer needs the derivatives as Y.")
    several = isinstance(X, list | tuple) and _is_several(X)
    groups = {"X": X, "U": U, "Y": [None] * len(X) if several and Y is None else Y}
    if not several:
        groups = {name: [value] for name, value in groups.items()}
    for name, group in groups.items():
        if not isinstance(group, list | tuple) or len(group) != len(groups["X"]):
            raise InputError(f"X lists {len(X)} trajectories, so {name} must list as many.")
    parts = [
        _trajectory(x, u, y, f"[{k}]" if several else "")
        for k, (x, u, y) in enumerate(zip(*groups.values(), strict=True))
    ]
    for k, part in enumerate(parts):
        if (len(part[0]), len(part[1])) != (len(parts[0][0]), len(parts[0][1])):
            raise InputError(
                f"Trajectory {k} has {len(part[0])} states and {len(part[1])} inputs, but "
                f"trajectory 0 has {len(parts[0][0])} and {len(parts[0][1])}."
            )
    _check_size(len(parts[0][0]), sum(part[0].shape[1] for part in parts))
    X, U, Y = (np.hstack(members) for members in zip(*parts, strict=True))
    count = np.arange(X.shape[1])
    follows = np.r_[False, (X[:, 1:] == Y[:, :-1]).all(axis=0)] & bool(dt)
    return Records(X, U, Y, dt, age=count - np.maximum.accumulate(np.where(follows, 0, count)))


def known_steady_state(X: object) -> tuple[Array | None, Array | None]:
    """Return the ``x_ss`` and ``u_ss`` that come with a journal's log; else None for each."""
    for log in _logs_in(X):
        if getattr(log, "x_ss", None) is not None:
            return log.x_ss, log.u_ss
    return None, None


def per_entry(value: object, name: str, size: int) -> Array:
    """Return a vector of ``size`` entries, which one number may stand for."""
    vector = as_vector(value, name)
    return np.full(size, vector[0]) if vector.size == 1 else as_vector(vector, name, size)


def _logs_in(X: object) -> list[Log]:
    items: list[Any] = list(X) if isinstance(X, list | tuple) else [X]
    return items if all(hasattr(item, "X") and hasattr(item, "dt") for item in items) else []


def _rows_like(first: Log, log: Log, matrix: str) -> Array:
    """Return a log's matrix with its rows in the first log's order, if the names show another."""
    role = "inputs" if matrix == "U" else "states"
    wanted, present = ([bare(name) for name in getattr(one, role, ())] for one in (first, log))
    places = {name: i for i, name in enumerate(present)}
    if all(places.get(name, i) == i for i, name in enumerate(wanted)) or wanted == present:
        return getattr(log, matrix)
    if sorted(wanted) != sorted(places):
        raise InputError(
            f"The logs differ in their {role}: {wanted!r:.80} and {present!r:.80}. "
            f"Load each with the same {role}=."
        )
    return getattr(log, matrix)[[places[name] for name in wanted]]


def _centre(M: Array) -> Array:
    # Subtracting a sample first leaves a constant row exactly 0, and not rounding error.
    M = M - M[:, :1]
    return M - M.mean(axis=1, keepdims=True)


def _is_several(items: Sequence[object]) -> bool:
    """Tell a list of trajectories from the rows of one matrix."""
    shapes = {item.shape if hasattr(item, "shape") else _list_shape(item) for item in items}
    return len(shapes - {()}) > 1 or any(len(shape) == 2 for shape in shapes)


def _list_shape(item: object) -> tuple[int, ...]:
    if not isinstance(item, list | tuple):
        return ()
    return (len(item), *(_list_shape(item[0]) if item else ()))


def _common_dt(found: list[float | None], given: float | None) -> float | None:
    known = [dt for dt in found if dt is not None]
    if given is not None and any(bool(dt) != bool(given) for dt in known):
        raise InputError(
            f"dt={given} does not fit a log with dt={known[0]:g}: only with dt=0 does a log hold "
            "derivatives in place of next states. Leave dt out."
        )
    if given is not None or not known:
        return given
    if not np.allclose(known, known[0], rtol=1e-6, atol=0):
        raise InputError(f"The logs have different sampling times: {min(known)} and {max(known)}.")
    return known[0]


def _trajectory(
    states: object, inputs: object, answers: object, index: str
) -> tuple[Array, Array, Array]:
    X, U = _samples(states, f"X{index}"), _samples(inputs, f"U{index}")
    if not index and len(X) - len(U) in (0, 1) and len(U) > 2 * X.shape[1]:
        raise _mismatch(X.shape, U.shape, index)
    if answers is None:
        if X.shape[1] < 2:
            raise InputError(f"Without Y, X{index} is a trajectory: it needs two columns or more.")
        U = U[:, :-1] if U.shape[1] == X.shape[1] else U
        shape, X, Y = X.shape, X[:, :-1], X[:, 1:]
    else:
        shape, Y = X.shape, _samples(answers, f"Y{index}")
    if Y.shape != X.shape:
        raise InputError(f"Y{index} has shape {Y.shape}, but must have X{index}'s, {X.shape}.")
    if U.shape[1] != X.shape[1]:
        raise _mismatch(shape, U.shape, index)
    return X, U, Y


def _mismatch(states: tuple[int, ...], inputs: tuple[int, ...], index: str) -> InputError:
    return InputError(
        f"X{index} has shape {states} and U{index} has shape {inputs}, which do not go together. "
        "Samples are columns: transpose data that have one sample a row."
    )


def _samples(value: object, name: str) -> Array:
    if len(shape := getattr(value, "shape", ())) == 2:
        _check_size(*shape)
    matrix = np.atleast_2d(as_array(value, name))
    if matrix.ndim > 2 or not matrix.size:
        raise InputError(f"{name} must have shape (signals, samples), not {matrix.shape}.")
    return matrix


def _check_size(states: int, samples: int) -> None:
    if states * samples > MAX_ENTRIES or min(states, samples) > MAX_SHORT_SIDE:
        raise InputError(
            f"{states:,} signals by {samples:,} samples is too much: infer takes {MAX_ENTRIES:,} "
            f"numbers, with at most {MAX_SHORT_SIDE:,} states or at most as many samples. "
            "Use a part of the data."
        )
