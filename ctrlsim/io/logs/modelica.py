"""The result files of Dymola and OpenModelica: MAT files with a table of names and indices."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.errors import FileError
from ctrlsim.io.logs.table import Column, Table
from ctrlsim.io.named_arrays import numbers
from ctrlsim.io.opening import Variables, reading

_PARAMETERS = 1
"""The number of the data matrix that holds constants, at the first and the last time only."""


def is_result(variables: Variables) -> bool:
    """Tell such a file by its variable ``Aclass``."""
    kind = variables.get("Aclass")
    return isinstance(kind, np.ndarray) and str(kind.flat[0]).strip() == "Atrajectory"


def read_result(path: Path, variables: Variables) -> Table:
    """Return the signals by name. Constants and aliases are no states unless they are named."""
    with reading(path, "Modelica result"):
        transposed = "binTrans" in "".join(variables["Aclass"])

        def matrix(key: str) -> Array:
            if key not in variables:
                raise FileError(f"{path} has no {key}: the simulation did not finish writing it.")
            return numbers(variables, key, path).T if transposed else numbers(variables, key, path)

        if "dataInfo" in variables:
            names, data = _names(variables["name"], transposed), matrix("data_2")
            places = matrix("dataInfo")[:, :2].astype(int).tolist()
        else:
            names, data = _names(variables["names"], transposed), matrix("data")
            places = [[2, index + 1] for index in range(len(names))]
        columns: list[Column] = []
        firsts: dict[int, Column] = {}
        for name, (block, index) in zip(names, places, strict=True):
            if block == _PARAMETERS:
                value = np.sign(index) * matrix("data_1")[0, abs(index) - 1]
                columns.append(Column(name, np.broadcast_to(value, len(data)), {}, is_spare=True))
                continue
            values = data[:, abs(index) - 1]
            columns.append(Column(name, values if index > 0 else -values, {}))
            columns[-1].copy_of = firsts.get(abs(index))
            firsts.setdefault(abs(index), columns[-1])
        return Table(path, columns, lambda i: f"sample {i + 1}", clock=firsts[1], has_events=True)


def _names(rows: Array, transposed: bool) -> list[str]:
    letters = np.ascontiguousarray(rows).view("U1").reshape(len(rows), -1)
    letters = np.where(letters == "", " ", letters)
    return ["".join(row).strip() for row in (letters.T if transposed else letters)]
