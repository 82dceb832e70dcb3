"""What a run gives back."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ctrlsim._checks import Array, suggest
from ctrlsim.diagram import Diagram, Edit
from ctrlsim.errors import WiringError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Event(NamedTuple):
    """A zero crossing: when, in which block, which of its crossing functions, and which way."""

    t: float
    block: str
    index: int  # type: ignore[assignment]
    rising: bool


class EventBatch(NamedTuple):
    """Many events, as rows of the time, a place among ``owners``, and whether it rose."""

    rows: Array
    owners: list[tuple[str, int]]


class Rewiring(NamedTuple):
    """An edit made during a run: when, and at the request of which block."""

    t: float
    by: str
    edit: Edit

    def __str__(self) -> str:
        return f"t = {self.t:g}: {self.edit} (by {self.by})"


class Backend(NamedTuple):
    """How a run was computed.

    Attributes
    ----------
    name : {"python", "native"}
        "native" if any part of it ran as machine code.
    reason : str
        Why it did not; else empty.
    called : dict
        The equations that machine code had to call in Python, with the reasons.
    """

    name: str
    reason: str
    called: dict[str, str]


class Table(NamedTuple):
    """The logged numbers. Time is the first column of ``rows``."""

    rows: Array
    wide_rows: list[tuple[Array, ...]]
    columns: dict[str, int | slice | tuple[int, int]]  # in `rows`, or (place in a wide row, width)
    held: set[str]
    ports: PortNames
    feeds: list[tuple[int, dict[str, str]]]  # from which row on, which output drove each input


class UnknownSignal(WiringError, KeyError):
    """A name is not that of a recorded signal."""

    __str__ = Exception.__str__


class PortNames:
    """The full names of a diagram's ports; and for some, of their ``channels`` or ``values``."""

    def __init__(self, outputs: Iterable[str], inputs: Iterable[str]) -> None:
        self.outputs, self.inputs = dict.fromkeys(outputs), dict.fromkeys(inputs)
        self.channels: dict[str, tuple[str, ...]] = {}
        self.values: dict[str, tuple[str, ...]] = {}

    @cached_property
    def _by_block(self) -> dict[str, list[str]]:
        ports: dict[str, list[str]] = {}
        for port in self.outputs:
            ports.setdefault(port.partition(".")[0], []).append(port)
        return ports

    def entry(self, name: str) -> tuple[str, int | None]:
        """Return the port that a name stands for, and the entry if it names one of several."""
        for port, labels in self.channels.items():
            if name in labels and name not in self.outputs and name not in self.inputs:
                return port, labels.index(name) if labels[1:] else None
        return self.find(name), None

    def find(self, name: str) -> str:
        """Return the full name of a port. A bare block name means its only output."""
        if not isinstance(name, str):
            raise UnknownSignal(f"Name a signal as 'block' or 'block.port', not {name!r:.60}.")
        if name in self.outputs or name in self.inputs:
            return name
        own = self._by_block.get(name, [])
        if len(own) == 1:
            return own[0]
        if own:
            raise UnknownSignal(f"{name} has {len(own)} outputs. Name one: {', '.join(own)}.")
        known = [*self.outputs, *self.inputs, *(n for each in self.channels.values() for n in each)]
        raise UnknownSignal(f"There is no signal {name!r}. {suggest(name, known)}")


class Result:
    """The signals of a run, and what happened in it.

    ``result["block.port"]`` is a signal: a 1-D array if it is 1 wide, and else of shape
    ``(width, len(result.t))``. A bare block name means its only output. An input's name gives
    whatever drove it. At a jump, the value is the one after it.

    Attributes
    ----------
    t : ndarray
        The times.
    names : tuple of str
        The recorded signals.
    events : list of Event
        The zero crossings, each with ``t``, ``block``, ``index`` and ``rising``.
    rewirings : list of Rewiring
        The edits that blocks made, each with ``t``, ``by`` and ``edit``.
    designs : dict
        What blocks had to report, by name.
    stopped_by : str or None
        The block that ended the run, if one did.
    solver : str
        The solver that was in use at the end.
    backend : Backend
        Whether it ran in Python or as machine code, why, and which blocks were not traced.
    """

    def __init__(
        self,
        table: Table,
        diagrams: tuple[Diagram, Diagram],
        events: list[Event | EventBatch],
        rewirings: list[Rewiring],
        designs: dict[str, Any],
        stopped_by: str | None,
        solver: str,
        end: object = None,
        backend: Backend | None = None,
    ) -> None:
        self._table, self._diagrams, self._end = table, diagrams, end
        self._events, self.rewirings, self.designs = events, rewirings, designs
        self.stopped_by, self.solver, self.backend = stopped_by, solver, backend

    @cached_property
    def events(self) -> list[Event]:
        found: list[Event] = []
        for entry in self._events:
            if isinstance(entry, Event):
                found.append(entry)
            else:
                rows = entry.rows.tolist()
                found += [Event(t, *entry.owners[int(place)], bool(up)) for t, place, up in rows]
        return found

    @cached_property
    def t(self) -> Array:
        return self._table.rows[:, 0].copy()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._table.columns)

    @cached_property
    def initial_diagram(self) -> Diagram:
        """The diagram as it began."""
        return self._diagrams[0].copy()

    @cached_property
    def diagram(self) -> Diagram:
        """The diagram as it ended, with every edit made."""
        return self._diagrams[1].copy()

    def __getitem__(self, name: str) -> Array:
        stretches = self._stretches(name)
        ends = [start for start, _ in stretches[1:]] + [len(self._table.rows)]
        parts = [
            self._read(port, start, end) for (start, port), end in zip(stretches, ends, strict=True)
        ]
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
        entry = self._table.ports.entry(name)[1]
        return values if entry is None else values[entry]

    def channels(self, name: str) -> tuple[str, ...]:
        """Return the names of a signal's entries, such as ``body.roll``; () if they have none."""
        port, entry = self._table.ports.entry(name)
        return self._table.ports.channels.get(port, ()) if entry is None else ()

    def meanings(self, name: str) -> tuple[str, ...]:
        """Return what a signal's values 0, 1, … stand for, as a state machine's; else ()."""
        return self._table.ports.values.get(self._stretches(name)[-1][1], ())

    def states(self, block: str) -> Array:
        """Return a state machine's state at each time, by name."""
        return np.array(self.meanings(f"{block}.state"))[self[f"{block}.state"].astype(int)]

    def is_held(self, name: str) -> bool:
        """Say whether a signal is constant between instants, and so best drawn as steps."""
        return all(port in self._table.held for _, port in self._stretches(name))

    def __contains__(self, name: object) -> bool:
        try:
            self._stretches(name)  # type: ignore[arg-type]
        except UnknownSignal:
            return False
        return True

    def __iter__(self) -> Iterator[str]:
        return iter(self._table.columns)

    def plot(self, *names: str | Sequence[str], ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """Plot signals against time, and return the figure.

        Each name gets a panel, and a list of names shares one; by default a choice of those
        recorded. ``ax`` is your own axes, one for each panel.
        """
        from ctrlsim.plot.signals import plot_result

        return plot_result(self, names, ax)

    def draw(self, ax: Sequence[Axes] | None = None) -> Figure:
        """Draw the diagram before and after the run's edits, and return the figure.

        ``ax`` is two axes of your own.
        """
        from ctrlsim.plot.drawing import draw_rewiring

        return draw_rewiring(self, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the signals to a ``.csv``, ``.npz`` or ``.mat`` file."""
        from ctrlsim.io.results import save_result

        save_result(self, path)

    def to_pandas(self) -> DataFrame:
        """Return the signals as a pandas ``DataFrame``."""
        from ctrlsim.io.results import to_pandas

        return to_pandas(self)

    def __repr__(self) -> str:
        t = self.t
        span = f" from {t[0]:g} to {t[-1]:g}" if t.size else ""
        counts: dict[str, Sequence[object]] = {"events": self.events, "rewirings": self.rewirings}
        more = "".join(f", {len(items):,} {kind}" for kind, items in counts.items() if items)
        return f"<Result: {len(self.names):,} signals at {t.size:,} times{span}{more}>"

    def _stretches(self, name: str) -> list[tuple[int, str]]:
        """Return which recorded signal a name stands for, from which row on."""
        table = self._table
        port = table.ports.entry(name)[0]
        if port in table.columns:
            return [(0, port)]
        stretches = [(start, feeds.get(port, "")) for start, feeds in table.feeds]
        if any(source not in table.columns for _, source in stretches):
            raise UnknownSignal(f"{port} was not recorded. Name it in record=[...].")
        return stretches

    def _read(self, port: str, start: int, end: int) -> Array:
        column = self._table.columns[port]
        if not isinstance(column, tuple):
            return self._table.rows[start:end, column].T.copy()
        place, width = column
        values = [row[place] for row in self._table.wide_rows[start:end]]
        return np.array(values).reshape(-1, width).T
