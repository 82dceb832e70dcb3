"""Symbolic numbers, which write down the arithmetic that is done to them as Python code."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

Terms = dict[Any, float]
"""An affine form: a coefficient for each ``(variable, entry)``, and the constant under None."""

LONGEST_EXPRESSION = 100
MOST_OPERATIONS = 1000
_NUMBERS = (float, int, np.floating, np.integer, np.bool_)


class Untraceable(Exception):
    """The method does something that cannot safely be written into the program."""


class Tape:
    """One path through a method: its lines, and the way that it took at each ``if``.

    A ``strict`` one raises wherever Python's numbers and NumPy's part ways, as in 1 / 0.
    """

    def __init__(self, choices: list[bool], strict: bool = False) -> None:
        self.choices, self.strict = choices, strict
        self.lines: list[str] = []
        self.forks: list[tuple[int, str]] = []  # how many lines came before, and the condition
        self.numbers: set[str] = set()  # the code of those whole numbers that are no truth values
        self.operations = 0
        self.outside_calls = 0
        self.most_operations = MOST_OPERATIONS
        self.doubts = False
        """Whether to add to ``doubt`` whatever Python would have raised an error for."""

    def keep(self, code: str) -> str:
        """Return a name for the value of ``code``."""
        if code.isidentifier() or not code.endswith(")"):
            return code
        self.lines.append(f"v{len(self.lines)} = {code}")
        return f"v{len(self.lines) - 1}"

    def decide(self, condition: str) -> bool:
        self.forks.append((len(self.lines), condition))
        if len(self.choices) < len(self.forks):
            self.choices.append(True)
        return self.choices[len(self.forks) - 1]


def refuse(*_: object, **__: object) -> NoReturn:
    raise Untraceable


def spell(value: object) -> str:
    """Return code for a symbol or a constant."""
    if isinstance(value, Symbol):
        return value.code
    if isinstance(value, np.generic):
        value = value.item()
    if type(value) not in (float, int, bool, str):
        raise Untraceable
    code = repr(value)
    return f"({code})" if code[0] == "-" else code


def _binary(pattern: str, *, is_float: bool = True, swap: bool = False) -> Callable[..., Any]:
    def operate(self: Symbol, other: object) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        a, b = (spell(other), self.code) if swap else (self.code, spell(other))
        return self.derive(pattern.format(a, b), is_float=is_float and self.is_float)

    return operate


def _comparison(operator: str) -> Callable[..., Any]:
    def compare(self: Symbol, other: object) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return self.derive(f"({self.kept()} {operator} {spell(other)})", is_float=False)

    return compare


class Symbol:
    """A number that is known only when the program runs.

    ``terms`` is its affine form, if it has one. ``is_float`` says that it is surely not
    a truth value, a count or a mode.
    """

    __slots__ = ("code", "is_float", "tape", "terms")

    def __init__(self, tape: Tape, code: str, terms: Terms | None, is_float: bool = True) -> None:
        self.tape, self.code, self.terms, self.is_float = tape, code, terms, is_float

    def derive(
        self, code: str, terms: Terms | None = None, *, is_float: bool = True, divides: bool = False
    ) -> Symbol:
        self.tape.operations += 1
        may_raise = divides or code.startswith("math_")
        if self.tape.operations > self.tape.most_operations:
            raise Untraceable
        if self.tape.doubts and may_raise:
            code = self.tape.keep(code)
            self.tape.lines.append(f"doubt = doubt + 0.0 * {code}")
        if len(code) > LONGEST_EXPRESSION:
            code = self.tape.keep(code)
        return Symbol(self.tape, code, terms, is_float)

    @property
    def is_truth(self) -> bool:
        """Whether it may be a truth value: all others that are no floats are counts or modes."""
        return not self.is_float and self.code not in self.tape.numbers

    def kept(self) -> str:
        """Return code that is cheap to repeat."""
        self.code = self.tape.keep(self.code)
        return self.code

    def _scaled(self, factor: float) -> Terms | None:
        return self.terms and {key: factor * value for key, value in self.terms.items()}

    def _combined(self, other: Any, sign: float, code: str) -> Symbol:
        if self.tape.strict and self.is_truth and getattr(other, "is_truth", False):
            raise Untraceable  # NumPy's truth values do not add as Python's do
        theirs = other.terms if isinstance(other, Symbol) else {None: float(other)}
        terms = None
        if self.terms and theirs:
            terms = dict(self.terms)
            for key, value in theirs.items():
                terms[key] = terms.get(key, 0.0) + sign * value
        total = self.derive(
            code, terms, is_float=self.is_float or getattr(other, "is_float", False)
        )
        self.tape.numbers.add(total.code)
        return total

    def __add__(self, other: object) -> Any:
        if not isinstance(other, (Symbol, *_NUMBERS)):
            return NotImplemented
        if self.is_float and not isinstance(other, Symbol) and other == 0:
            return self
        return self._combined(other, 1.0, f"({self.code} + {spell(other)})")

    __radd__ = __add__

    def __sub__(self, other: object) -> Any:
        if not isinstance(other, Symbol):
            if not isinstance(other, _NUMBERS):
                return NotImplemented
            return self + -(other.item() if isinstance(other, np.generic) else other)
        return self._combined(other, -1.0, f"({self.code} - {other.code})")

    def __rsub__(self, other: object) -> Any:
        if not isinstance(other, _NUMBERS):
            return NotImplemented
        negated = Symbol(self.tape, self.code, self._scaled(-1.0), self.is_float)
        return negated._combined(other, 1.0, f"({spell(other)} - {self.code})")

    def __mul__(self, other: object) -> Any:
        if isinstance(other, Symbol):
            return self.derive(
                f"({self.code} * {other.code})", is_float=self.is_float or other.is_float
            )
        if not isinstance(other, _NUMBERS):
            return NotImplemented
        if self.is_float and other in (0, 1, -1):
            return self if other == 1 else -self if other == -1 else 0.0
        code = f"({spell(float(other) if self.is_float else other)} * {self.code})"
        return self.derive(code, self._scaled(float(other)), is_float=self.is_float)

    __rmul__ = __mul__

    def __truediv__(self, other: object) -> Any:
        if isinstance(other, Symbol):
            return other.__rtruediv__(self)
        if not isinstance(other, _NUMBERS):
            return NotImplemented
        return self.derive(f"({self.code} / {spell(other)})", self._scaled(1 / float(other)))

    def __rtruediv__(self, other: object) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        a, b = spell(other), self.kept()
        if self.tape.strict:
            return self.derive(f"({a} / {b})", divides=True)
        return self.derive(f"({a} / {b} if {b} else np_divide({a}, {b}))")

    def __pow__(self, other: object) -> Any:
        if isinstance(other, _NUMBERS) and other == 2:
            return self.derive(f"({self.kept()} * {self.code})", is_float=self.is_float)
        return self._power(other, swap=False)

    def __rpow__(self, other: object) -> Any:
        return self._power(other, swap=True)

    def _power(self, other: object, swap: bool) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if not (self.is_float or isinstance(other, float) or getattr(other, "is_float", False)):
            raise Untraceable  # a power of whole numbers has all its digits
        pattern = "math_pow({}, {})" if self.tape.strict else "np_power({}, {})"
        return _binary(pattern, swap=swap)(self, other)

    def __neg__(self) -> Symbol:
        return self.derive(f"(-{self.code})", self._scaled(-1.0), is_float=self.is_float)

    def item(self) -> Symbol:
        return self

    def __pos__(self) -> Symbol:
        return self

    def __abs__(self) -> Symbol:
        return self.derive(f"abs({self.code})", is_float=self.is_float)

    def __bool__(self) -> bool:
        return self.tape.decide(self.code)

    __mod__, __rmod__ = _binary("({} % {})"), _binary("({} % {})", swap=True)
    __floordiv__, __rfloordiv__ = _binary("({} // {})"), _binary("({} // {})", swap=True)
    __and__ = __rand__ = _binary("({} & {})", is_float=False)
    __or__ = __ror__ = _binary("({} | {})", is_float=False)
    __lt__, __le__, __eq__ = _comparison("<"), _comparison("<="), _comparison("==")
    __gt__, __ge__, __ne__ = _comparison(">"), _comparison(">="), _comparison("!=")
    __hash__ = __repr__ = __format__ = refuse


def _forgiving(fast: Callable[..., float], slow: Callable[..., Any]) -> Callable[..., float]:
    """Return a function as quick as `math`'s, which gives inf or NaN where NumPy's does."""

    def function(*args: float) -> float:
        try:
            return fast(*args)
        except (ArithmeticError, ValueError):
            return float(slow(*args))

    return function


_ALIKE = ["sin", "cos", "tan", "tanh", "hypot", "copysign", "fabs"]
_PARTIAL = ["exp", "expm1", "log", "log2", "log10", "log1p", "sqrt", "sinh", "cosh"]

MATH = {
    name: getattr(math, name)
    for name in (*_ALIKE, *_PARTIAL, "asin", "acos", "atan", "atan2", "erf", "fmod", "pow")
}
NUMPY: dict[str, Callable[..., float]] = {
    **{name: MATH[name] for name in _ALIKE},
    **{name: _forgiving(MATH[name], getattr(np, name)) for name in _PARTIAL},
    "arctan": math.atan,
    "arctan2": math.atan2,
    "arcsin": _forgiving(math.asin, np.arcsin),
    "arccos": _forgiving(math.acos, np.arccos),
    "power": _forgiving(math.pow, np.power),
    "floor": _forgiving(lambda x: float(math.floor(x)), np.floor),
    "ceil": _forgiving(lambda x: float(math.ceil(x)), np.ceil),
    "rint": _forgiving(lambda x: float(round(x)), np.rint),
    "divide": _forgiving(lambda a, b: a / b, np.divide),
}
RUNTIME = {
    **{f"math_{name}": function for name, function in MATH.items()},
    **{f"np_{name}": function for name, function in NUMPY.items()},
    "inf": math.inf,
    "nan": math.nan,
}
"""The names that symbols' code uses."""
