"""What a block may ask for while a run is under way.

Names in an edit are relative to the diagram that holds the block which asks. ``"sub/gain"`` reaches
into a subsystem.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np


@dataclass(frozen=True)
class Connect:
    """Drive the input ``target`` from the output ``source``, in place of its present wire."""

    source: str
    target: str

    def __str__(self) -> str:
        return f"connect {self.source} -> {self.target}"


@dataclass(frozen=True)
class Disconnect:
    """Remove the wire into ``target``, which must have a default or be connected again at once."""

    target: str

    def __str__(self) -> str:
        return f"disconnect {self.target}"


@dataclass(frozen=True, eq=False)
class SetParameter:
    """Give the parameter ``name`` of ``block`` a new value. The block keeps its state."""

    block: str
    name: str
    value: object

    def __str__(self) -> str:
        return f"set {self.block}.{self.name}"

    def __repr__(self) -> str:
        return f"SetParameter(block={self.block!r}, name={self.name!r}, value={_brief(self.value)})"


@dataclass(frozen=True, eq=False)
class ResetState:
    """Replace the state of ``block``, and restart its mode. A sampled one shows it at a tick."""

    block: str
    x: object

    def __str__(self) -> str:
        return f"reset the state of {self.block}"

    def __repr__(self) -> str:
        return f"ResetState(block={self.block!r}, x={_brief(self.x)})"


def _brief(value: object) -> str:
    """Keep a log of edits readable: a large array shows only its shape."""
    if isinstance(value, np.ndarray) and value.size > 12:
        return f"<{'×'.join(map(str, value.shape))} array>"
    return repr(value)


Edit: TypeAlias = Connect | Disconnect | SetParameter | ResetState


@dataclass(frozen=True, eq=False, kw_only=True)
class Change:
    """What a block's ``update``, ``on_crossing`` or ``settle`` wants to happen.

    Parameters
    ----------
    x, mode : optional
        The block's new state and mode. None leaves each as it is.
    edits : sequence of Connect, Disconnect, SetParameter or ResetState
        They are made together. Those of an ``update`` wait until all the discrete states have
        updated. Those of ``on_crossing`` and ``settle`` are made at once: the outputs at this
        instant, sampled ones too, are then evaluated anew, and ``settle`` is called again.
    stop : bool
        End the run after this instant.
    """

    x: Any = None
    mode: Any = None
    edits: Sequence[Edit] = ()
    stop: bool = False
