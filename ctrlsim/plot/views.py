"""What the figures need of the objects that they show. The layers above fit these by shape."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

from ctrlsim._checks import Array

Side: TypeAlias = Literal["input", "output"]


class Ported(Protocol):
    """A block."""

    @property
    def input_ports(self) -> tuple[str, ...]: ...
    @property
    def output_ports(self) -> tuple[str, ...]: ...


class Wired(Protocol):
    """A diagram. Its ports are pairs of a block's name and the port's."""

    @property
    def blocks(self) -> Mapping[str, Ported]: ...
    @property
    def wires(self) -> Mapping[Any, tuple[str, str]]: ...
    def __getitem__(self, name: str) -> Ported: ...
    def __iter__(self) -> Iterator[str]: ...


class Timed(Protocol):
    """An event."""

    @property
    def block(self) -> str: ...
    @property
    def t(self) -> float: ...


class Recorded(Protocol):
    """A run's result."""

    @property
    def t(self) -> Array: ...
    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def diagram(self) -> Wired: ...
    @property
    def initial_diagram(self) -> Wired: ...
    @property
    def events(self) -> Sequence[Timed]: ...
    @property
    def rewirings(self) -> Sequence[Any]: ...
    def __getitem__(self, name: str) -> Array: ...
    def channels(self, name: str) -> tuple[str, ...]: ...
    def meanings(self, name: str) -> tuple[str, ...]: ...
    def is_held(self, name: str) -> bool: ...


class Progress(Protocol):
    """One row of a design's history."""

    @property
    def queries(self) -> int: ...
    @property
    def event(self) -> str: ...
    @property
    def bound(self) -> float: ...


class Checked(Protocol):
    """The outcome of a check."""

    @property
    def failure_probability(self) -> float: ...


class Learned(Protocol):
    """A design."""

    @property
    def method(self) -> str: ...
    @property
    def verdict(self) -> str: ...
    @property
    def history(self) -> Sequence[Progress]: ...
    @property
    def check(self) -> Checked | None: ...
