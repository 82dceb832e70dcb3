"""The entries of a vector of states, inputs or outputs, by name."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_array, as_vector, suggest
from ctrlsim.errors import InputError

Entries: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | Mapping[int, ArrayLike] | None
"""A whole vector, or some of its entries by name or by index."""


class Layout:
    """Named stretches of a vector. A key is a name, ``"name[i]"``, or an index into the whole."""

    def __init__(self, spans: Mapping[str, slice], size: int, start: int = 0) -> None:
        self.spans = {name: np.arange(s.start, s.stop) - start for name, s in spans.items()}
        self.size = size
        self.channels: dict[str, tuple[str, ...]] = {}
        """For some stretches, the full names of their entries."""

    @classmethod
    def of(cls, names: Sequence[str] | None, size: int) -> Layout:
        """Return the layout with one name an entry, or with none."""
        return cls({name: slice(i, i + 1) for i, name in enumerate(names or ())}, size)

    def labels(self) -> tuple[str, ...]:
        """Return a name for each entry."""
        return tuple(
            self.channels[name][i]
            if name in self.channels
            else name
            if span.size == 1
            else f"{name}[{i}]"
            for name, span in self.spans.items()
            for i in range(span.size)
        )

    def find(self, key: str | int, what: str) -> Array:
        """Return the indices that ``key`` stands for."""
        if isinstance(key, numbers.Integral):
            if not -self.size <= key < self.size:
                raise InputError(f"{what} has the index {key}, but there are {self.size} entries.")
            return np.array([int(key) % self.size])
        key = str(key)
        if key in self.spans:
            return self.spans[key]
        if self.channels and key in (labels := self.labels()):
            return np.array([labels.index(key)])
        ports = [name for name in self.spans if name.partition(".")[0] == key]
        if len(ports) == 1:  # a bare block name
            return self.spans[ports[0]]
        if entry := re.fullmatch(r"(.+)\[(\d+)\]", key):
            span = self.find(entry[1], what)
            if int(entry[2]) >= span.size:
                raise InputError(f"{what} names {key}, but {entry[1]} has {span.size} entries.")
            return span[[int(entry[2])]]
        raise InputError(f"{what} names {key!r}, which is unknown. {suggest(key, self.spans)}")

    def entries(self, given: Entries, what: str) -> tuple[Array, Array]:
        """Return the indices and the values that a mapping, a whole vector or None gives."""
        if given is not None and not isinstance(given, Mapping):
            return np.arange(self.size), as_vector(given, what, self.size)
        found: dict[int, float] = {}
        for key, value in (given or {}).items():
            span, name = self.find(key, what), f"{what}[{key!r}]"
            values = as_array(value, name)
            values = (
                as_vector(values, name, span.size) if values.ndim else np.full(span.size, values)
            )
            found.update(zip(span.tolist(), values, strict=True))
        return np.array(list(found), int), np.array(list(found.values()), float)

    def filled(self, default: Array, given: Entries, what: str) -> Array:
        """Return a copy of ``default`` with the given entries in it."""
        result = np.array(default, float)
        indices, values = self.entries(given, what)
        result[indices] = values
        return result
