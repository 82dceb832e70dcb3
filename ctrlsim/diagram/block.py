"""The block protocol: what a block may declare, and what its methods are given."""

from __future__ import annotations

import copy
import dataclasses
import dis
import inspect
from collections.abc import Callable, Mapping
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple, Self, TypeAlias

from ctrlsim._checks import Matrix, suggest
from ctrlsim.errors import InputError

Signal: TypeAlias = Any
"""A float if it is 1 wide, and a 1-D array otherwise. Never change one in place."""

Method: TypeAlias = Callable[..., Any]
"""One of a block's equations. What it takes and gives depends on which."""

EQUATIONS = (
    "derivative",
    "update",
    "crossings",
    "on_crossing",
    "settle",
    "jacobian",
    "output_jacobian",
)
RESERVED = frozenset({"t", "x", "mode", "tick", "piece", "index", "rising"})
SUFFIXES = ("_delayed", "_rate", "_before", "_past")
_NOT_OF_LOCALS = frozenset((*dis.hasname, *dis.hasconst))


class Matrices(NamedTuple):
    """A linear block ``E x' = A x + B u``, ``y = C x + D u``; ``E x⁺ = …`` if it is sampled.

    The matrices are 2-D, dense or sparse. ``A`` may be 0×0. ``D=None`` is zero and ``E=None`` the
    identity. Several ports are stacked in order, each 1 wide unless `Block.port_widths` says more.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix | None = None
    E: Matrix | None = None


class Block:
    """The base of every block. A block holds parameters; a run holds its state.

    Write a frozen dataclass whose pure methods read like its equations::

        @dataclass(frozen=True)
        class Lag(Block):
            tau: float
            x0: float = 0.0

            def derivative(self, x, u):
                return (u - x) / self.tau

            def output(self, x):
                return x

    Every attribute and method below is optional. One that is None counts as absent.

    **Arguments are passed by name**, so a method lists just what it needs:

    - ``t``, the time, and ``x``, the state: a float if the initial state is one, else an array.
    - An input port's name: its signal, a float if it is 1 wide and else a 1-D array.
      ``*inputs`` takes all the ports that the method does not name, in order.
    - ``tick``: the number 0, 1, 2, … of a sampled block's present tick.
    - ``mode``: a value that changes only at events. It starts as ``mode0``, by default 0.
    - ``piece``: for a block with ``next_edge``, a time well inside the present stretch between
      two edges. Choosing a formula by it, not by ``t``, is safe from rounding at the edges.
    - ``u_delayed``, for a port ``u``: its value at ``t − time``; see ``delay_line``.
    - ``u_rate``: its slope to the right of ``t``. Only in the three event methods.
    - ``u_before``: its value just before this instant, or at the start its first value.
      Only in ``settle`` and ``on_crossing``.

    **Attributes**

    - ``x0``: the initial state. A scalar spreads to the width that the equations give it.
    - ``dt``: the sampling period; 0 is continuous. The ticks are at ``dt_offset + tick * dt``.
      A sampled block's outputs are held between its ticks. Before the first they are those of
      its initial state and zero inputs.
    - ``max_step``: for a source that oscillates, the longest solver step that cannot miss a swing.
    - ``crossing_direction``: +1 (rising), −1 (falling) or 0 (both, the default); or one a crossing.

    **Equations**

    - ``output(...)``: the output ``y``, or a tuple with one signal for each of `output_ports`.
      Or write one ``output_<port>(...)`` a port. An output feeds through from just those inputs
      that its method uses, unless `feedthrough` says otherwise.
    - ``derivative(...)``: ``x'``, used if ``dt`` is 0. With ``mass_matrix()`` returning a constant
      ``E``, which may be singular, it is the right-hand side of ``E x' = …``.
    - ``update(...)``: the next state, or a `Change`; used if ``dt > 0``. It is called exactly once
      a tick, unless the state is a scalar and an input is wide: then also to find the width.
    - ``matrices()``: a `Matrices`, in place of the three methods above.
    - ``jacobian(...)``: the exact ``(A, B)`` of ``derivative`` or ``update``, with the inputs
      stacked; for ``update`` also ``(A, B, E)``. ``output_jacobian(...)``: the exact ``(C, D)``,
      with the outputs stacked too. Either may return None. Linear equations need neither.
    - ``initial_state()`` or ``initial_state(diagram)``: in place of ``x0``, called once as a run
      starts, with the diagram that holds the block. A sampled block's state may be any object
      that is not a number, list, tuple or array; the engine passes it on and never copies it.
    - ``sample_time(diagram)``: the period of a block whose ``dt`` is None.
    - ``widened(n)``: this block for signals ``n`` wide, or None. It is asked when an input that
      `port_widths` declares 1 wide turns out wider.
    - ``report(x)``: a value for ``result.designs[name]``, unless it is None.

    **Events**

    - ``next_edge(t)``: the first time after ``t`` at which the output or its slope jumps, or
      ``math.inf``. The solver stops there.
    - ``corners()``: for each input that has kinks, their levels, as ``{"u": [0, 1]}``.
      The solver ends a step at each, and so cannot step over a narrow feature.
    - ``channels(inputs)``: the names of each output's entries, by port. ``inputs`` has those of
      each input, or its width if it has none. ``state_names`` are those of the state.
    - ``delay_line()``: ``(time, initial)`` for the ``_delayed`` arguments. They do not feed
      through, unless ``time`` is 0.
    - ``crossings(...)``: a number or a sequence. The solver stops just after one of them rises
      (from ``≤ 0`` to ``> 0``) or falls (back). A jump across zero counts, unless the block's own
      change of mode caused it. Each is logged in ``result.events``.
    - ``on_crossing(...)``: a `Change` or None, for a crossing. It may also take ``index`` (which
      of them) and ``rising``.
    - ``settle(...)``: a `Change` or None. It is called at the start and at every tick, edge and
      crossing, again and again until nothing changes: the place to choose a mode. For a sampled
      block it is called at its own ticks only.

    The engine writes the arithmetic of a frozen dataclass straight into the diagram's program,
    and sees for itself where it is linear. That covers ``if``, ``min``, ``max``, ``abs``, `math`,
    NumPy's element-wise functions, ``@``, indexing, and parameters that are numbers, strings,
    tuples or arrays. A global named in capitals counts as a constant during one ``run``. A method
    that uses anything else, or whose trace differs from it at some test points, is simply called.
    """

    @property
    def input_ports(self) -> tuple[str, ...]:
        """The inputs' names: by default those that the methods take, in order of appearance."""
        if method_of(self, "matrices"):
            return ("u",)
        ports: dict[str, None] = {}
        starred = False
        for name in _equation_names(self):
            if method := method_of(self, name):
                names, star = parameters_of(method)
                starred |= star
                ports.update((_port_of(n), None) for n in names if n not in RESERVED)
        return tuple(ports) or (("u",) if starred else ())

    @property
    def output_ports(self) -> tuple[str, ...]:
        """The outputs' names: by default ``y``, or those of the ``output_<port>`` methods."""
        named = tuple(name[7:] for name in _equation_names(self) if _is_port_method(name))
        return (("y",) if method_of(self, "output") else ()) + named or (
            ("y",) if method_of(self, "matrices") else ()
        )

    def port_widths(self) -> Mapping[str, int]:
        """Return the widths that the parameters fix, by port. The others are inferred."""
        return {}

    def input_defaults(self) -> Mapping[str, Signal]:
        """Return the values of the inputs that may be left open."""
        return {}

    def feedthrough(self, port: str) -> tuple[str, ...] | None:
        """Return the inputs on which the output ``port`` depends at once.

        None, the default, means all that its method uses. Those left out are passed as zeros.
        """
        return None

    def replace(self, **parameters: object) -> Self:
        """Return a copy with other parameters."""
        known = parameter_names(self)
        for name in parameters:
            if name not in known:
                kind = type(self).__name__
                raise InputError(f"{kind} has no parameter {name!r}. {suggest(name, known)}")
        if dataclasses.is_dataclass(self):
            return dataclasses.replace(self, **parameters)
        twin = copy.copy(self)
        vars(twin).update(parameters)
        return twin


def parameter_names(block: Block) -> list[str]:
    """Return the names that `Block.replace` takes. A block may list them itself."""
    if own := method_of(block, "parameter_names"):
        return own()
    if dataclasses.is_dataclass(block):
        return [field.name for field in dataclasses.fields(block) if field.init]
    return [name for name in vars(block) if not name.startswith("_")]


Channels: TypeAlias = Mapping[str, tuple[str, ...] | int]
"""By port: the names of a signal's entries, or its width if they have none."""


class KeepsChannels:
    """For a block that acts on each channel alone: its output has the names of its inputs."""

    def channels(self, inputs: Channels) -> Channels:
        """Return the names of the first input that has any."""
        return {"y": next((names for names in inputs.values() if isinstance(names, tuple)), 0)}


class Resource:
    """A state or mode that holds something outside Python, to be freed when `simulate` ends."""

    def release(self) -> None:
        """Free it."""
        raise NotImplementedError


def method_of(block: Block, name: str) -> Method | None:
    """Return one of the protocol's optional methods, or None if the block lacks it."""
    found = getattr(block, name, None)
    return found if callable(found) else None


def parameters_of(method: Method) -> tuple[tuple[str, ...], bool]:
    """Return the names of a method's positional parameters, and whether ``*inputs`` follows."""
    function = getattr(method, "__func__", None)
    return (
        _parameters(method, 0)
        if function is None
        else _cached_parameters(function, 1, getattr(function, "__code__", None))
    )


def _parameters(function: Method, skip: int, code: object = None) -> tuple[tuple[str, ...], bool]:
    found = list(inspect.signature(function).parameters.values())[skip:]
    names = tuple(p.name for p in found if p.kind <= p.POSITIONAL_OR_KEYWORD)
    return names, any(p.kind == p.VAR_POSITIONAL for p in found)


_cached_parameters = lru_cache(maxsize=1024)(_parameters)


def unused_parameters(function: Method | None) -> frozenset[str]:
    """Return the parameters that a function's body never mentions."""
    return _unused(getattr(function, "__code__", None))


@lru_cache(maxsize=1024)
def _unused(code: CodeType | None) -> frozenset[str]:
    if code is None or {"locals", "vars", "eval", "exec"}.intersection(code.co_names):
        return frozenset()
    unused = set(code.co_varnames[: code.co_argcount]).difference(code.co_cellvars)
    for instruction in dis.get_instructions(code):
        # An instruction of a kind unknown here counts as a use, which is the safe side.
        if instruction.opcode not in _NOT_OF_LOCALS:
            names = instruction.argval
            unused.difference_update(names if isinstance(names, tuple) else (names,))
    return frozenset(unused)


def _port_of(argument: str) -> str:
    # Only after `u`, `u1`, … is a suffix read as one here: `flow_rate` is a port's own name.
    stem, _, suffix = argument.rpartition("_")
    return stem if f"_{suffix}" in SUFFIXES and stem.rstrip("0123456789") == "u" else argument


def _is_port_method(name: str) -> bool:
    return name.startswith("output_") and name not in ("output_ports", "output_jacobian")


def _equation_names(block: Block) -> tuple[str, ...]:
    kind: type = type(block)
    ours = kind.__module__.startswith("ctrlsim.")  # An editor may change any other class.
    return (_equations_of_class if ours else _equations_of_class.__wrapped__)(kind)


@lru_cache(maxsize=1024)
def _equations_of_class(kind: type) -> tuple[str, ...]:
    """Return the names of a class's equations, in the order in which they were written."""
    names = {
        name: None
        for base in reversed(kind.__mro__)
        for name, value in vars(base).items()
        if name in EQUATIONS or name == "output" or (_is_port_method(name) and callable(value))
    }
    return tuple(names)
