"""A kernel's delay lines: those of `Delays`, in buffers.

For a delayed argument ``e``, the buffer ``pieces_e`` has a record for each piece: where it starts,
its origin, its length, and six terms for each channel. ``breaks_e`` has times and generations.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.engine.compile.variables import Var
from ctrlsim.engine.kernel.equations import Equations, block
from ctrlsim.engine.kernel.instants import LATE
from ctrlsim.engine.kernel.tracer import GIVE_UP
from ctrlsim.engine.run.delay_lines import GENERATIONS, NOISE, POINTS, Delays, Line
from ctrlsim.engine.solvers.tolerance import OF_PEAK


def write_lines(code: Equations, delays: Delays, capacity: Mapping[Var, int]) -> None:
    """Define ``read_e``, ``release_e`` and ``mark_e`` for each line, and ``record`` for all."""
    fitting, keeping, live = [], [], []
    for var, source in code.program.delayed.items():
        e, line, size = var.name, delays.lines[var.label], 3 + 6 * var.size
        code.buffers |= {f"pieces_{e}": size * capacity[var], f"breaks_{e}": 2 * capacity[var]}
        _write_line(code, var, line.time, capacity[var])
        channels, inputs = range(var.size), code.names([source])
        allowed = f"{delays.atol!r} + {delays.rtol!r} * _size"
        if not delays.fixed:
            floor = f"max({OF_PEAK * delays.rtol!r} * peak_{e}, {NOISE!r})"
            allowed = f"min({delays.atol!r}, {floor}) + {delays.rtol!r} * _size"
        jumps = [
            f"_last = count_{e} - {size}",
            f"_s = (t - pieces_{e}[_last + 1]) / pieces_{e}[_last + 2]",
            "_jumped = 0.0",
        ]
        for k, u in enumerate(inputs):
            jumps += [f"_size = abs({u})", f"_jump = abs({u} - ({_polynomial(e, '_last', k)}))"]
            jumps.append(
                f"if _jump > {f'1e-3 * ({allowed})' if source.live else '0.0'}: _jumped = 1.0"
            )
        terms = [
            f"pieces_{e}[count_{e} + {3 + 6 * k + j}] = {'0.0' if j else inputs[k]}"
            for k in channels
            for j in range(6)
        ]
        young = f"_generation <= {GENERATIONS}" if source.live else "0"
        code.define(
            f"mark_{e}",
            [
                "begin = t",
                f"cut_{e}()",
                *jumps,
                "_generation = 0.0 if _jumped or planned else generation",
            ],
            f"if not (_jumped or {young}): return",
            f"breaks_{e}[tail_{e}], breaks_{e}[tail_{e} + 1] = t, _generation",
            [f"tail_{e} = tail_{e} + 2", *terms, *_closing(e, size, "t", "1.0")],
        )
        if source.live:
            live.append(source)
            keeping += ["begin = t0", f"cut_{e}()"]
            for k in channels:
                c = [f"_c{j}n{len(live)}n{k}" for j in range(6)]
                fitting += [
                    f"{c[i]} = ({c[i]} - {c[i - 1]}) * {1 / (POINTS[i] - POINTS[i - order])!r}"
                    for order in range(1, 6)
                    for i in range(5, order - 1, -1)
                ]
                fitting += [
                    f"_size = abs({c[0]} + {c[1]} / 2.0)",
                    f"peak_{e} = max(peak_{e}, _size)",
                ]
                fitting.append(f"if abs({c[5]}) > 200.0 * ({allowed}): rough = 1.0")
                keeping += [f"pieces_{e}[count_{e} + {3 + 6 * k + j}] = {c[j]}" for j in range(6)]
            keeping += _closing(e, size, "t0", "t1 - t0")
    code.define("read_piped", code.reading(live))
    sampling = []
    for j, point in enumerate(POINTS):
        sampling += [f"t = t0 + {point!r} * (t1 - t0)", "interpolate()", "read_piped()"]
        for i, source in enumerate(live, 1):
            sampling += [f"_c{j}n{i}n{k} = {u}" for k, u in enumerate(code.names([source]))]
    code.define(
        "record", "rough = 0.0", [*sampling, *fitting, "if rough: return", *keeping] * bool(live)
    )


def _polynomial(e: str, record: str, channel: int) -> str:
    c = [f"pieces_{e}[{record} + {3 + 6 * channel + j}]" for j in range(6)]
    total = c[5]
    for j in range(4, -1, -1):
        total = f"{c[j]} + (_s - {POINTS[j]!r}) * ({total})"
    return total


def _closing(e: str, size: int, start: str, length: str) -> list[str]:
    places = ", ".join(f"pieces_{e}[count_{e} + {i}]" for i in range(3))
    return [f"{places} = {start}, {start}, {length}", f"count_{e} = count_{e} + {size}"]


def _write_line(code: Equations, var: Var, time: float, capacity: int) -> None:
    e, size = var.name, 3 + 6 * var.size
    P, B = f"pieces_{e}", f"breaks_{e}"
    code.define(
        f"read_{e}",
        f"""
        _past = max(t - {time!r}, floor_{e})
        _jump = {B}[head_{e}] if head_{e} < tail_{e} else inf
        _at = min(cursor_{e}, count_{e} - {size})
        while _at + {size} < count_{e} and {P}[_at + {size}] <= _past and {P}[_at + {size}] < _jump:
            _at = _at + {size}
        while _at > 0.0 and ({P}[_at] > _past or {P}[_at] >= _jump):
            _at = _at - {size}
        cursor_{e} = _at
        _s = (_past - {P}[_at + 1]) / {P}[_at + 2]
        """,
        [f"{name} = {_polynomial(e, '_at', k)}" for k, name in enumerate(code.names([var]))],
    )
    code.define(
        f"release_{e}",
        f"""
        while head_{e} < tail_{e} and {B}[head_{e}] + {time!r} <= t * {LATE}:
            floor_{e}, generation = {B}[head_{e}], min(generation, {B}[head_{e} + 1] + 1.0)
            head_{e} = head_{e} + 2
        """,
    )
    # It forgets what starts at `begin` or later; and when a buffer is full, what has come out.
    code.define(
        f"cut_{e}",
        block(f"""
        while {P}[count_{e} - {size}] >= begin:
            count_{e} = count_{e} - {size}
        if count_{e} + {size} >= {size * capacity}:
            _from, _i = 0.0, 0.0
            while _from + {size} < count_{e} and {P}[_from + {size}] < begin - {time!r}:
                _from = _from + {size}
            if _from == 0.0:
                {GIVE_UP}
                _from = {size}
            while _i + _from < count_{e}:
                {P}[_i] = {P}[_i + _from]
                _i = _i + 1.0
            {P}[0], count_{e}, cursor_{e} = -inf, _i, 0.0
        if tail_{e} + 2 >= {2 * capacity}:
            _i = 0.0
            if head_{e} == 0.0:
                {GIVE_UP}
                head_{e} = 2.0
            while _i + head_{e} < tail_{e}:
                {B}[_i] = {B}[_i + head_{e}]
                _i = _i + 1.0
            head_{e}, tail_{e} = 0.0, _i
        """),
    )


def packed(line: Line, var: Var) -> tuple[dict[str, float], dict[str, Array]]:
    """Return a line as the kernel's numbers and buffers."""
    e, records = var.name, np.zeros((len(line.pieces), 3 + 6 * var.size))
    origins, lengths, terms = zip(*line.pieces, strict=True)
    records[:, :3] = np.transpose([line.starts, origins, lengths])
    full = np.array([each + [0.0 * each[0]] * (6 - len(each)) for each in terms])
    records[:, 3:] = full.reshape(len(full), 6, -1).transpose(0, 2, 1).reshape(len(full), -1)
    breaks = np.ravel(line.breaks)
    numbers = {"count": records.size, "tail": breaks.size, "floor": line.floor, "peak": line.peak}
    numbers |= {"head": 0, "cursor": 0}
    return {f"{k}_{e}": v for k, v in numbers.items()}, {
        f"pieces_{e}": records.ravel(),
        f"breaks_{e}": breaks,
    }


def unpack(
    line: Line, var: Var, numbers: Mapping[str, float], buffers: Mapping[str, Array]
) -> None:
    """Make a line what the kernel has left."""
    e = var.name
    records = buffers[f"pieces_{e}"][: int(numbers[f"count_{e}"])].reshape(-1, 3 + 6 * var.size)
    records = records[max(0, np.searchsorted(records[:, 0], numbers["t"] - line.time) - 2) :]
    full = records[:, 3:].reshape(len(records), -1, 6).transpose(0, 2, 1)
    counts = np.where(full[:, 1:].any(axis=(1, 2)), 6, 1).tolist()
    terms = full[..., 0].tolist() if var.scalar else map(list, full.copy())
    line.starts = [-math.inf, *records[1:, 0].tolist()]
    line.pieces = [
        (origin, length, each[:count])
        for (origin, length), each, count in zip(
            records[:, 1:3].tolist(), terms, counts, strict=True
        )
    ]
    breaks = buffers[f"breaks_{e}"][int(numbers[f"head_{e}"]) : int(numbers[f"tail_{e}"])]
    line.breaks = deque((t, int(generation)) for t, generation in breaks.reshape(-1, 2).tolist())
    line.floor, line.peak = numbers[f"floor_{e}"], numbers.get(f"peak_{e}", line.peak)
