"""Find the first zero crossing within a step, also where several lie close together."""

from __future__ import annotations

from collections.abc import Callable, Sequence

Values = Sequence[float]
Watched = Callable[[float], Values]

# Off centre, so that a periodic signal cannot hide by having its zeros at every sample.
SPLIT = 0.447
# A signal that is mere rounding noise never looks smooth; this ends the search in it.
MOST_SAMPLES = 1000


def first_crossing(
    g: Watched,
    start: tuple[float, Values],
    stop: tuple[float, Values],
    directions: Sequence[int],
    budget: int,
) -> tuple[float, Values, list[int], bool]:
    """Return the time just after the first crossing in a step, ``g`` there, and which crossed.

    Without a crossing in one of the wanted ``directions``, return ``stop`` and an empty list.
    Last comes whether the ``budget`` of samples was spent in vain.

    An interval is split until, twice running, each entry of ``g`` either keeps well clear of zero
    or is nearly straight.
    """
    (a, ga), (b, gb) = start, stop
    resolution = 1e-15 * max(abs(b), b - a)
    ahead = [(b, gb, 0)]
    while ahead:
        b, gb, passes = ahead.pop()
        if passes < 2 and b - a > 16 * resolution and budget:
            budget -= 1
            middle = a + SPLIT * (b - a)
            gm = g(middle)
            passes = passes + 1 if _is_simple(ga, gm, gb) else 0
            ahead += ((b, gb, passes), (middle, gm, passes))
            continue
        if crossed := _crossed(ga, gb, directions):
            for i in crossed:
                if (ga[i] > 0) != (gb[i] > 0):
                    b, gb = _locate(g, i, a, ga[i], b, gb, resolution)
            return b, gb, _crossed(ga, gb, directions), False
        a, ga = b, gb
    return b, gb, [], not budget


def _is_simple(ga: Values, gm: Values, gb: Values) -> bool:
    for first, middle, last in zip(ga, gm, gb, strict=True):
        bend = abs(middle - first - SPLIT * (last - first))
        if bend > 0.05 * abs(last - first):
            if first * middle <= 0 or middle * last <= 0:
                return False
            if 4 * bend > min(abs(first), abs(middle), abs(last)):
                return False
    return True


def _crossed(before: Values, after: Values, directions: Sequence[int]) -> list[int]:
    return [
        i
        for i, old in enumerate(before)
        if (old > 0) != (after[i] > 0) and directions[i] != (1 if old > 0 else -1)
    ]


def _locate(
    g: Watched, i: int, a: float, low: float, b: float, gb: Values, resolution: float
) -> tuple[float, Values]:
    """Narrow ``(a, b]`` around the crossing of entry ``i``, by the Illinois rule with bisection."""
    above, high, side, checkpoint, count = gb[i] > 0, gb[i], 0, b - a, 0
    while b - a > resolution:
        count += 1
        t = a + (b - a) * (low / (low - high)) if low != high else a
        if count % 4 == 0:
            if b - a > checkpoint / 4:
                t = (a + b) / 2
            checkpoint = b - a
        t = min(max(t, a + resolution / 2), b - resolution / 2)
        if not a < t < b and not a < (t := (a + b) / 2) < b:
            break
        gt = g(t)
        if (gt[i] > 0) == above:
            b, gb, high, low, side = t, gt, gt[i], low / 2 if side > 0 else low, 1
        else:
            a, low, high, side = t, gt[i], high / 2 if side < 0 else high, -1
    return b, gb
