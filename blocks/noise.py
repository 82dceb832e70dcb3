"""Seeded random sources. A sample depends on the seed and the tick alone, never on the solver."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from ctrlsim._checks import Array, as_count
from ctrlsim.blocks._parameters import label, numbers, signals, store
from ctrlsim.diagram import Block, Signal
from ctrlsim.errors import InputError

_NUMBERS_A_BATCH = 1024
_MAX_ORDER = 24


class _Normals:
    """An endless table of standard normal numbers, of which any row can be read at once."""

    def __init__(self, seed: int, width: int) -> None:
        self.seed, self.width = seed, width
        self.rows = max(_NUMBERS_A_BATCH // width, 1)
        self._latest: tuple[int, Array | list[float]] = (-1, [])

    def row(self, tick: int) -> Signal:
        wanted, index = divmod(int(tick), self.rows)
        number, batch = self._latest
        if number != wanted:
            rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(abs(wanted),)))
            drawn = rng.standard_normal((self.rows, self.width))
            batch = drawn.ravel().tolist() if self.width == 1 else drawn
            self._latest = wanted, batch
        return batch[index]


@dataclass(frozen=True, eq=False)
class Noise(Block):
    """Gaussian noise, held for ``dt``: ``y[k] = mean + std * n[k]``, with independent ``n[k]``.

    Parameters
    ----------
    dt : float
    std, mean : float or array_like
        Vectors give independent channels. White noise of intensity ``q`` has ``std = sqrt(q /
        dt)``.
    seed : int
        It has no default, because two blocks with the same seed give the same noise.
    """

    dt: float
    std: Signal = 1.0
    _: KW_ONLY
    seed: int
    mean: Signal = 0.0
    _normals: _Normals = field(init=False, repr=False)

    def __post_init__(self) -> None:
        numbers(self, "dt", above=0)
        signals(self, "std", at_least=0)
        width = signals(self, "std", "mean")
        store(self, _normals=_Normals(as_count(self.seed, label(self, "seed")), width))

    def output(self, tick: int) -> Signal:
        return self.mean + self.std * self._normals.row(tick)


@dataclass(frozen=True, eq=False)
class PRBS(Block):
    """A pseudo-random binary sequence: ``y[k] = ±amplitude``, held for ``dt``.

    It is the maximum-length sequence of a shift register, and repeats after ``2**order − 1`` ticks.

    Parameters
    ----------
    dt : float
    amplitude : float or array_like
        A vector gives channels that start evenly spread over the sequence, all but uncorrelated.
    order, seed : int
        The register's bits, 2 to 24, and a choice of where in the sequence to start.
    """

    dt: float
    amplitude: Signal = 1.0
    _: KW_ONLY
    order: int = 10
    seed: int = 0
    _signs: Array = field(init=False, repr=False)
    _start: int | Array = field(init=False, repr=False)

    def __post_init__(self) -> None:
        from scipy.signal import max_len_seq

        numbers(self, "dt", above=0)
        width = signals(self, "amplitude")
        if as_count(self.order, label(self, "order"), 2) > _MAX_ORDER:
            raise InputError(f"{label(self, 'order')} is at most {_MAX_ORDER}, not {self.order}.")
        signs = 2 * max_len_seq(self.order)[0] - 1
        if width > signs.size:
            raise InputError(f"{label(self, 'order')} is too low for {width} different channels.")
        first = np.random.default_rng(as_count(self.seed, label(self, "seed"))).integers(signs.size)
        starts = first + np.arange(width) * (signs.size // width)
        store(self, _signs=signs, _start=int(first) if width == 1 else starts)

    def output(self, tick: int) -> Signal:
        return self.amplitude * self._signs[(self._start + int(tick)) % self._signs.size]
