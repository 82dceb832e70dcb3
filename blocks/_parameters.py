"""Check a block's parameters, with errors that name the block, and keep the results on it."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence

import numpy as np

from ctrlsim._checks import (
    Array,
    as_array,
    as_count,
    as_number,
    as_vector,
    as_weight,
    dense,
    suggest,
)
from ctrlsim.diagram import Block, Signal
from ctrlsim.diagram.block import Method
from ctrlsim.errors import InputError

_FAR = 1e38  # As good as no limit, and still a number in single precision.


def store(block: Block, **values: object) -> None:
    """Set attributes of a frozen block, from its ``__post_init__``."""
    vars(block).update(values)


def label(block: Block, name: str) -> str:
    """Return a parameter's name for a message."""
    return f"{type(block).__name__}'s {name}"


def numbers(
    block: Block, *names: str, above: float | None = None, at_least: float | None = None
) -> None:
    """Turn the named parameters into finite floats within the bound."""
    for name in names:
        value = as_number(getattr(block, name), label(block, name), above=above, at_least=at_least)
        vars(block)[name] = value


def signals(
    block: Block, *names: str, above: float | None = None, at_least: float | None = None
) -> int:
    """Turn the named parameters into floats, or vectors of one width. Return that width."""
    for name in names:
        value = getattr(block, name)
        if type(value) not in (float, int) or not math.isfinite(value):
            value = as_vector(value, label(block, name))
            if value.size == 0:
                raise InputError(f"{label(block, name)} is empty. Give a number or a vector.")
        value = vars(block)[name] = as_signal(value)
        if above is not None or at_least is not None:
            as_number(np.min(value), label(block, name), above=above, at_least=at_least)
    return common_width(block, *names)


def limits(block: Block) -> bool:
    """Check ``lower`` and ``upper``, where None or infinity is no limit. Return if there is one."""
    found = vars(block)
    if found["lower"] is None and found["upper"] is None:
        store(block, lower=-math.inf, upper=math.inf)
        return False
    lower, upper = found["lower"], found["upper"]
    if type(lower) is type(upper) is float and lower < upper:
        return math.isfinite(lower) or math.isfinite(upper)
    for name, free in (("lower", -math.inf), ("upper", math.inf)):
        given = np.asarray(free if found[name] is None else found[name], dtype=object)
        open_ended = given == free
        as_vector(np.where(open_ended, 0, given).tolist(), label(block, name))
        found[name] = as_signal(given.astype(float).ravel())
    common_width(block, "lower", "upper")
    if np.any(found["lower"] > found["upper"]):
        raise InputError(
            f"{label(block, 'lower')} ({found['lower']}) is above its upper ({found['upper']}). "
            "Swap them."
        )
    return bool(np.isfinite(found["lower"]).any() or np.isfinite(found["upper"]).any())


def open_limits(block: Block) -> dict[str, Signal]:
    """Return the checked limits as defaults for inputs. Those are finite, to have a slope."""
    return {name: np.clip(getattr(block, name), -_FAR, _FAR) for name in ("lower", "upper")}


def common_width(block: Block, *names: str) -> int:
    """Return the width of those parameters that are vectors, which must agree; 1 if none is."""
    wide = {n: v.size for n in names if isinstance(v := getattr(block, n), np.ndarray)}
    if len(set(wide.values())) > 1 or 0 in wide.values():
        sizes = ", ".join(f"{name} has {size}" for name, size in wide.items())
        raise InputError(
            f"{type(block).__name__}'s parameters must each be one number, or have one entry "
            f"for each channel, but {sizes}."
        )
    return next(iter(wide.values()), 1)


def channels(block: Block, *names: str) -> int:
    """Return the block's ``width``, or if that is None the width of the named parameters."""
    found = common_width(block, *names)
    if (given := vars(block)["width"]) is None:
        return found
    width = as_count(given, label(block, "width"), 1)
    if found not in (1, width):
        raise InputError(
            f"{label(block, 'width')} is {width}, but its parameters are {found} wide."
        )
    return width


def as_signal(value: float | Array) -> Signal:
    """Return one number as a float, and several as an array."""
    return value if isinstance(value, np.ndarray) and value.size > 1 else _only(value)


def _only(value: float | Array) -> Signal:
    if not isinstance(value, np.ndarray):
        return float(value)
    return float(value.item()) if value.size else value


def choice(block: Block, name: str, *choices: str | bool | None) -> None:
    """Check that a parameter is one of the choices."""
    value = getattr(block, name)
    if not isinstance(value, str | bool | None) or value not in choices:
        advice = suggest(str(value), map(str, choices))
        raise InputError(f"{label(block, name)} cannot be {value!r:.80}. {advice}")


def increasing(block: Block, name: str, *, repeats: bool = False, at_least: int = 2) -> Array:
    """Turn a parameter into a vector that increases, and return it."""
    vars(block)[name] = as_increasing(getattr(block, name), label(block, name), repeats, at_least)
    return vars(block)[name]


def as_increasing(given: object, name: str, repeats: bool = False, at_least: int = 2) -> Array:
    """Return a vector that increases."""
    points = as_vector(given, name)
    if points.size < at_least:
        raise InputError(f"{name} needs at least {at_least} entries.")
    wrong = np.diff(points) < 0 if repeats else np.diff(points) <= 0
    if wrong.any():
        index = int(wrong.argmax()) + 1
        raise InputError(
            f"{name} must increase, but {points[index]:g} at index {index} follows "
            f"{points[index - 1]:g}. Sort them, with their values."
        )
    return points


def table(block: Block, name: str, shape: tuple[int, ...]) -> Array:
    """Turn a parameter into an array of the given shape, and return it."""
    values = vars(block)[name] = as_array(getattr(block, name), label(block, name))
    if values.shape != shape:
        raise InputError(
            f"{label(block, name)} has shape {values.shape}, but must have shape {shape}: "
            "one value for each point."
        )
    return values


def port_names(block: Block, name: str, stem: str, at_least: int = 1) -> tuple[str, ...]:
    """Return the ports that a parameter asks for, by their number or by their names."""
    return as_port_names(getattr(block, name), label(block, name), stem, at_least)


def as_port_names(given: object, name: str, stem: str, at_least: int) -> tuple[str, ...]:
    """Return port names, given them or their number."""
    if isinstance(given, str):
        given = (given,)
    if not isinstance(given, Sequence):
        return numbered(stem, as_count(given, name, at_least))
    usable = all(isinstance(n, str) and n and "." not in n and "/" not in n for n in given)
    if not usable or len(set(given)) < max(len(given), at_least):
        raise InputError(
            f"{name} must be a number of ports, or their distinct names "
            f"without '.' or '/', not {given!r:.80}."
        )
    return tuple(given)


def numbered(stem: str, count: int) -> tuple[str, ...]:
    """Return ``u`` for one port, and ``u1``, ``u2``, … for several."""
    return (stem,) if count == 1 else tuple(f"{stem}{n + 1}" for n in range(count))


def accepts(function: Callable[..., object], count: int) -> bool:
    """Tell whether a function can take this many arguments; true if it does not say."""
    if isinstance(function, np.ufunc):
        return function.nin == count
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def function_of(block: Block, name: str, arguments: Sequence[str]) -> None:
    """Check that a parameter is a function of these arguments."""
    function = getattr(block, name)
    if not callable(function) or not accepts(function, len(arguments)):
        raise InputError(
            f"{label(block, name)} must be a function {name}({', '.join(arguments)}), which "
            f"{function!r:.60} is not. The option inputs= says how many inputs it takes."
        )


class Chosen:
    """A method that depends on the block's parameters. On the class, it is the usual one."""

    def __init__(self, usual: Callable[..., Signal], choose: Callable[..., Method]) -> None:
        self._usual, self._choose = usual, choose

    def __get__(self, block: Block | None, kind: type) -> Method:
        return self._usual if block is None else self._choose(block)


def channel_list(block: Block, size: int | None = None) -> None:
    """Check the parameter ``names``, which may be None, and make it a tuple."""
    if (given := vars(block)["names"]) is None:
        return
    names = as_port_names(given, label(block, "names"), "", 1) if np.iterable(given) else ()
    if not names or size not in (None, len(names)):
        raise InputError(
            f"{label(block, 'names')} must be one name for each of its {size} entries."
        )
    store(block, names=names)


def weight(value: object, name: str, size: int, *, definite: bool = False) -> Array:
    """Return a weight or a covariance as a full matrix. A number or a vector is its diagonal."""
    given = dense(as_weight(value, name, np.ones(size, bool), definite=definite))
    return given if given.ndim == 2 else np.diag(given)
