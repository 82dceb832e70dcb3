"""What ``sensors=`` may be, and where sensors go when only their number is given."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, Matrix, as_array, as_count, as_matrix, counted, dense, suggest
from ctrlsim.errors import InputError
from ctrlsim.inference.sensors import constants
from ctrlsim.numerics.differences import differences
from ctrlsim.numerics.stability import growth
from ctrlsim.numerics.vectors import input_sizes
from ctrlsim.plant import Plant


@dataclass(frozen=True)
class Outputs:
    """A plant's outputs without its dynamics: ``y = output(x, u)``, or ``C x + D u`` if linear."""

    output: Callable[[Array, Array], Array]
    C: Matrix | None
    D: Array | None


SensorsLike: TypeAlias = int | str | Sequence[str] | ArrayLike | Outputs


@dataclass(frozen=True)
class Sensors:
    """The readings ``y − y_ss = C (x − x_ss) + direct (u − u_ss)``. See `Law` for ``y_ss``."""

    C: Array
    direct: Array | None = None
    y_ss: Array | None = None

    @classmethod
    def of_states(cls, states: Sequence[int] | Array, count: int) -> Sensors:
        """Return sensors that each read one of ``count`` states."""
        C = np.zeros((len(states), count))
        C[np.arange(len(states)), states] = 1.0
        return cls(C)


def resolved(sensors: SensorsLike, plant: Plant) -> SensorsLike:
    """Replace what only the plant can explain: ``"outputs"``, and the names of states."""
    if isinstance(sensors, str) and sensors == "outputs":
        y_ss = plant.output(plant.x_ss, plant.u_ss)
        if not 0 < y_ss.size <= constants.MOST_SENSORS:
            raise InputError(
                f"{plant.name} has {counted(y_ss.size, 'output')}, and sensors='outputs' takes 1 "
                f"to {constants.MOST_SENSORS}. A plant without output= gives its whole state: add "
                "output=, or let ctrlsim choose with sensors=4."
            )
        return Outputs(plant.output, plant.C, plant.D)
    listed = [sensors] if isinstance(sensors, str) else sensors
    if not (isinstance(listed, list | tuple) and any(isinstance(one, str) for one in listed)):
        return sensors
    names = plant.state_names or []
    for one in listed:
        if isinstance(one, str) and one not in names:
            known = suggest(one, ["outputs", *names])
            raise InputError(f"sensors names {one!r}, which is no state of {plant.name}. {known}")
    return [names.index(one) if isinstance(one, str) else one for one in listed]


def checked(sensors: SensorsLike, weights: Array) -> int | Sensors | Outputs:
    """Return the number of sensors to choose, or those that were given."""
    n = weights.size
    if isinstance(sensors, Outputs):
        return sensors
    if isinstance(sensors, str):
        raise InputError(
            f"sensors={sensors!r} needs the plant itself, which ask and tell do not have. Give "
            "the outputs' matrix C, the states' indices, or a count."
        )
    if isinstance(sensors, numbers.Number | np.bool_):
        count, most = as_count(sensors, "sensors", at_least=1), int(np.count_nonzero(weights))
        if count > min(most, constants.MOST_SENSORS):
            limit = counted(min(most, constants.MOST_SENSORS), "state")
            raise InputError(f"sensors={count} is a count, and at most {limit} can be chosen.")
        return count
    given = as_array(sensors, "sensors")
    if not 0 < len(np.atleast_1d(given)) <= constants.MOST_SENSORS:
        raise InputError(f"sensors must list 1 to {constants.MOST_SENSORS} states or rows.")
    if given.ndim != 1:
        C = as_matrix(given, "sensors", columns=n)
        if not C.any(axis=1).all():
            raise InputError(f"Row {np.argmin(C.any(axis=1))} of sensors is 0: it reads nothing.")
        return Sensors(C)
    is_mask = np.asarray(sensors).dtype == bool
    if is_mask or (given % 1).any() or not ((given >= -n) & (given < n)).all():
        raise InputError(
            f"A list of sensors holds indices of states, from 0 to {n - 1}, not {given!s:.60}. "
            "Write one row of a matrix as [[...]]."
        )
    states = given.astype(int) % n
    if np.unique(states).size < states.size:
        raise InputError("sensors lists a state twice. Write one row of a matrix as [[...]].")
    return Sensors.of_states(states, n)


def linearised(outputs: Outputs, x_ss: Array, u_ss: Array, sizes: Array) -> Sensors:
    """Return the outputs' slopes, by steps that follow the states' ``sizes``, at no query."""
    if outputs.C is not None:
        C, D = dense(outputs.C), outputs.D
    else:
        C = dense(differences(lambda x: outputs.output(x, u_ss), x_ss, True, sizes))
        D = dense(differences(lambda u: outputs.output(x_ss, u), u_ss, True, input_sizes(u_ss)))
    direct = dense(D) if D is not None and np.any(D) else None
    return Sensors(C, direct, outputs.output(x_ss, u_ss))


def placed(A: Array, basis: Array, count: int, allowed: Array, discrete: bool) -> list[int]:
    """Choose the states that best tell the least stable modes of ``A`` apart, by pivoted QR."""
    values, vectors = np.linalg.eig(A)
    order = np.argsort(-growth(values, discrete), kind="stable")
    order = order[values[order].imag >= 0]
    needed = int(np.count_nonzero(growth(values[order], discrete) >= 0))
    # One sensor sees both halves of an oscillation, so a complex mode counts once.
    modes = (basis @ vectors[:, order[: max(count, needed)]]) * allowed[:, None]
    modes /= np.linalg.norm(modes, axis=0).clip(1e-300)
    modes[:, needed:] *= constants.STABLE_WEIGHT
    chosen, left = [], allowed.copy()
    for _ in range(count):
        sizes = np.where(left, np.linalg.norm(modes, axis=1), -1.0)
        # Of equally good states the first is taken, so that rounding does not decide.
        best = int(np.argmax(sizes >= (1 - 1e-6) * sizes.max()))
        chosen.append(best)
        left[best], seen = False, modes[best] / (sizes[best] or 1.0)
        modes = modes - np.outer(modes @ seen.conj(), seen)
    return sorted(chosen)
