"""Static maths. These blocks work entry by entry, and a scalar signal spreads to any width."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

from ctrlsim._checks import Matrix, as_array, as_count, as_matrix, dense, is_sparse
from ctrlsim.blocks._parameters import function_of, label, numbered, port_names, signals, store
from ctrlsim.diagram import Block, Signal
from ctrlsim.diagram.block import KeepsChannels
from ctrlsim.errors import InputError


def times(matrix: Matrix, u: Signal) -> Signal:
    """Return ``matrix @ u``, also where the signal is 1 wide and so a float."""
    return matrix[:, 0] * u if isinstance(u, float) else matrix @ u


def thin_as_dense(matrix: Matrix) -> Matrix:
    """Return a sparse matrix of one column as an array, as `times` needs it."""
    return dense(matrix) if matrix.shape[1] == 1 else matrix


@dataclass(frozen=True, eq=False)
class Gain(Block):
    """A gain: ``y = k * u`` for a number or a vector ``k``, and ``y = k @ u`` for a matrix.

    Parameters
    ----------
    k : float, vector or matrix
        For a weighted sum, give a matrix of one row, ``[[1, 2]]``. A sparse matrix stays sparse.
    """

    k: Signal | Matrix
    _is_matrix: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        k = self.k
        if type(k) not in (float, int) and not is_sparse(k):
            k = as_array(k, label(self, "k"))
        is_matrix = getattr(k, "ndim", 0) > 1
        if is_matrix:
            store(self, k=thin_as_dense(as_matrix(k, label(self, "k"))))
        else:
            signals(self, "k")
        store(self, _is_matrix=is_matrix)

    def port_widths(self) -> Mapping[str, int]:
        return {"u": self.k.shape[1], "y": self.k.shape[0]} if self._is_matrix else {}

    def output(self, u: Signal) -> Signal:
        return times(self.k, u) if self._is_matrix else self.k * u


def _check_symbols(block: Block, name: str, allowed: str) -> None:
    symbols = getattr(block, name)
    if not isinstance(symbols, str) or not symbols or symbols.strip(allowed):
        raise InputError(
            f"{label(block, name)} must be text with one {allowed[0]!r} or {allowed[1]!r} for "
            f"each input, such as {allowed!r}, not {symbols!r:.80}."
        )


@dataclass(frozen=True, eq=False)
class Sum(Block, KeepsChannels):
    """A signed sum, with one input for each sign: ``Sum("+-")`` gives ``y = u1 − u2``.

    Parameters
    ----------
    signs : str
    """

    signs: str = "++"

    def __post_init__(self) -> None:
        _check_symbols(self, "signs", "+-")

    @property
    def input_ports(self) -> tuple[str, ...]:
        return numbered("u", len(self.signs))

    def output(self, *inputs: Signal) -> Signal:
        total = inputs[0] if self.signs[0] == "+" else -inputs[0]
        for n in range(1, len(self.signs)):
            total = total + inputs[n] if self.signs[n] == "+" else total - inputs[n]
        return total


@dataclass(frozen=True, eq=False)
class Product(Block):
    """A product, with one input for each operator: ``Product("*/")`` gives ``y = u1 / u2``.

    Parameters
    ----------
    operators : str
    """

    operators: str = "**"

    def __post_init__(self) -> None:
        _check_symbols(self, "operators", "*/")

    @property
    def input_ports(self) -> tuple[str, ...]:
        return numbered("u", len(self.operators))

    def output(self, *inputs: Signal) -> Signal:
        total = inputs[0] if self.operators[0] == "*" else 1.0 / inputs[0]
        for n in range(1, len(self.operators)):
            total = total * inputs[n] if self.operators[n] == "*" else total / inputs[n]
        return total


@dataclass(frozen=True, eq=False)
class Function(Block):
    """Any static function: ``y = f(u)``, or ``y = f(u1, u2, …)``.

    Parameters
    ----------
    f : callable
        It is given a float for an input that is 1 wide, and a 1-D array otherwise. The solver
        calls it at trial points, in any order, so it must keep no state. For the time, wire in a
        `Clock`.
    inputs, outputs : int or sequence of str
        The number of ports, or their names. With several outputs, ``f`` returns a tuple.
    width : int, optional
        The width of each output. By default it is found by calling ``f``.
    """

    f: Callable[..., Signal]
    inputs: int | Sequence[str] = 1
    _: KW_ONLY
    outputs: int | Sequence[str] = 1
    width: int | None = None

    def __post_init__(self) -> None:
        function_of(self, "f", self.input_ports)
        self.port_widths()

    @property
    def input_ports(self) -> tuple[str, ...]:
        return port_names(self, "inputs", "u")

    @property
    def output_ports(self) -> tuple[str, ...]:
        return port_names(self, "outputs", "y")

    def port_widths(self) -> Mapping[str, int]:
        ports = self.output_ports
        if self.width is None:
            return {}
        return dict.fromkeys(ports, as_count(self.width, label(self, "width"), 1))

    def output(self, *inputs: Signal) -> Signal | tuple[Signal, ...]:
        return self.f(*inputs)
