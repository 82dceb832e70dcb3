"""What a log's reader returns: columns by name, before any is known to be time, state or input."""

from __future__ import annotations

import fnmatch
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ctrlsim._checks import Array, suggest
from ctrlsim.errors import FileError

_TIME = re.compile(
    r"(t|tout|_*(sim|simulation|elapsed|rel|relative|date|unix|epoch|up)?[ _]?times?([ _]?stamps?)?"
    r"|elapsed|sec|secs|seconds?|millis|milliseconds|micros|microseconds|x_value|x-axis|.*/stamp"
    r"|zeit|temps|tiempo|tempo|tijd|tid)([ _](s|sec|seconds|ms|us|ns|min|h))?|time[mun]s"
)


@dataclass(eq=False)
class Column:
    """One signal.

    ``values`` is NaN wherever there is no number, and ``text`` has what stands there instead, by
    row. ``group`` names the matrix that the signal is part of.
    """

    name: str
    values: Array
    text: dict[int, str]
    group: str | None = None
    is_clock: bool = False
    """Whether the values are dates or times of day, turned into seconds."""
    is_spare: bool = False
    """Whether the file says that this is a constant."""
    copy_of: Column | None = None
    """The column that the file says this one repeats, perhaps with the other sign."""

    def at(self, rows: Array) -> Column:
        """Return the column with only these rows, which are in order."""
        moved = np.searchsorted(rows, list(self.text)).clip(max=rows.size - 1).tolist()
        text = {k: self.text[i] for i, k in zip(self.text, moved, strict=True) if rows[k] == i}
        return replace(self, values=self.values[rows], text=text)


@dataclass(eq=False)
class Table:
    """Columns of equal length. ``where`` names a row as the file has it: ``"line 12"``.

    ``clock`` is the time, if the format says so. ``has_events`` marks a simulator's result.
    """

    path: Path
    columns: list[Column]
    where: Callable[[int], str]
    dt: float | None = None
    ignored: tuple[str, ...] = ()
    clock: Column | None = None
    has_events: bool = False

    def find(self, name: str) -> list[Column]:
        """Return the columns that a user means by a name, a matrix's name or a pattern."""
        if found := self.lookup(name):
            if len(found) > 1 and len({column.group or column for column in found}) > 1:
                listed = " and ".join(repr(c.group or c.name) for c in (found[0], found[-1]))
                raise FileError(
                    f"In {self.path}, {name!r} could be any of {len(found)} columns, such as "
                    f"{listed}. Give the name in full, or rename one."
                )
            return found
        if "*" in name:
            pattern = name.casefold().replace("[", "[[]")
            found = [c for c in self.columns if fnmatch.fnmatchcase(c.name.casefold(), pattern)]
        if not found:
            known = dict.fromkeys(column.group or column.name for column in self.columns)
            raise FileError(f"{self.path} has no column {name!r}. {suggest(name, known)}")
        return found

    def lookup(self, name: str) -> list[Column]:
        """Match a name exactly; failing that, in any letter case; failing that, without units."""
        for form, index in zip(_FORMS, self._indices, strict=True):
            if found := index.get(form(name)):
                return found
        return []

    @cached_property
    def _indices(self) -> list[dict[str, list[Column]]]:
        indices: list[dict[str, list[Column]]] = [defaultdict(list) for _ in _FORMS]
        for form, index in zip(_FORMS, indices, strict=True):
            for column in self.columns:
                for key in {form(name) for name in (column.name, column.group) if name is not None}:
                    index[key].append(column)
        return indices


def folded(name: str) -> str:
    """Return a name without its letter case and its spare spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def bare(name: str) -> str:
    """Return a folded name without a unit: ``Time (s)`` is ``time``, but ``x[0]`` stays."""
    return re.sub(r"(?<=\S)\s*(\((?!\d+\))[^()]*\)|\[(?!\d+\])[^][]*\]|/ ?m?s)$", "", folded(name))


def leaf(name: str) -> str:
    """Return a bare name without the structs that it lies in."""
    return re.split(r"[./](?=.)", bare(name))[-1]


def is_time(name: str) -> bool:
    """Tell the usual names of time."""
    return bool(_TIME.fullmatch(bare(name)))


_FORMS: Sequence[Callable[[str], str]] = (str, folded, bare, leaf)
