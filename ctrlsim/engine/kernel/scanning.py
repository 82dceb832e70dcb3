"""How a kernel searches a step for crossings, corners and jumps."""

from __future__ import annotations

from ctrlsim.engine.compile.inline import indented
from ctrlsim.engine.kernel.equations import Equations, block
from ctrlsim.engine.kernel.tracer import GIVE_UP
from ctrlsim.engine.run.corners import HEAD_START
from ctrlsim.engine.run.crossings import SPLIT
from ctrlsim.engine.run.flow import Flow


def write_scan(code: Equations, flow: Flow, watching: bool, cornered: bool) -> None:
    """Define ``find_crossing`` and ``find_corner``, which lower ``hit`` to the first one."""
    tables, levels = code.tracer.tables, flow.corners.levels if cornered else []

    def table(values: list[float]) -> str:
        return tables.setdefault(tuple(values), f"table{len(tables)}")

    signals = code.names(flow.corners.signals) if cornered else []
    cells, margins = [], []
    for k, (u, own) in enumerate(zip(signals, levels, strict=True)):
        ends = table([-1e300, *own[1:-1], 1e300])
        cells += [
            f"_i = min(max(search({ends}, {u}), 1.0), {len(own) - 1})",
            f"low{k}, high{k} = {ends}[_i - 1.0], {ends}[_i]",
        ]
        margins += [
            f"now[{2 * k}] = low{k} - {u} - 1e-12 * abs(low{k})",
            f"now[{2 * k + 1}] = {u} - high{k} - 1e-12 * abs(high{k})",
        ]
    code.define("read_cornered", code.reading(flow.corners.signals if cornered else ()))
    code.define(
        "measure",
        ["interpolate()", "if cornering:", *indented(["read_cornered()", *margins]), "else:"],
        [" guards()" if watching else " pass"],
    )
    count = len(flow.watch.owners)
    for name in ("now", "left", "middle", "right"):
        code.buffers[name] = max(count, len(margins), 1)
    direction = f"(1.0 if cornering else {table([*map(float, flow.watch.directions), 0.0])}[_i])"

    def each(*lines: str) -> str:
        return f"_i = 0.0\nwhile _i < width:\n{chr(10).join(indented(list(lines)))}\n _i = _i + 1.0"

    for name in ("left", "middle", "right"):
        code.define(f"take_{name}", "measure()", each(f"{name}[_i] = now[_i]"))
    crossed = "(left[_i] > 0.0) != (right[_i] > 0.0)"
    crossed += f" and {direction} != (1.0 if left[_i] > 0.0 else -1.0)"
    # It narrows (a, b] around the crossing of entry `which`, by the Illinois rule with bisection.
    code.define(
        "locate",
        """
        _a, _low, _high, _side, _count = a, left[which], right[which], 0.0, 0.0
        _above, _fine = _high > 0.0, 1e-15 * b
        while b - _a > _fine:
            _count = _count + 1.0
            t = _a + (b - _a) * (_low / (_low - _high)) if _low != _high else _a
            if _count > 6.0 and _count % 3.0 == 0.0: t = (_a + b) / 2.0
            t = min(max(t, _a + _fine / 2.0), b - _fine / 2.0)
            if not (_a < t and t < b): return
            measure()
            if (now[which] > 0.0) == _above:
                b, _high, _low, _side = t, now[which], _low / 2.0 if _side > 0.0 else _low, 1.0
                _i = 0.0
                while _i < width:
                    right[_i] = now[_i]
                    _i = _i + 1.0
            else:
                _a, _low, _high, _side = t, now[which], _high / 2.0 if _side < 0.0 else _high, -1.0
        """,
    )
    bent = each(
        f"_bend = abs(middle[_i] - left[_i] - {SPLIT!r} * (right[_i] - left[_i]))",
        "_near = 4.0 * _bend > min(abs(left[_i]), min(abs(middle[_i]), abs(right[_i])))",
        "_both = left[_i] * middle[_i] <= 0.0 or middle[_i] * right[_i] <= 0.0",
        "if _bend > 0.05 * abs(right[_i] - left[_i]) and (_near or _both): _simple = 0.0",
    )
    halve = [
        *(
            f"t, _simple, _samples = a + {SPLIT!r} * (b - a), 1.0, _samples + 1.0",
            "take_middle()",
            *block(bent),
        ),
        "if _simple or b - a < 1.6e-14 * b or _samples > 1000.0: break",
        *("b = t", *block(each("right[_i] = middle[_i]"))),
    ]
    stretch = [
        # A step as long as the solver likes is searched in parts, as it may hold a whole swing.
        *(
            "b = min(t1, a + _reach) if t1 - a > 1.5 * _reach else t1",
            "t = b",
            "take_right()",
            "while 1:",
            *indented(halve),
        ),
        *block(each(f"if {crossed}:", " which, found = _i, 1.0", " locate()")),
        *(
            "if found: hit = b; return",
            "_reach = min(4.0 * (b - a), _longest)",
            "a = b",
            *block(each("left[_i] = right[_i]")),
        ),
    ]
    code.define(
        "scan",
        "found, _samples, _longest = 0.0, 0.0, min(h, gap) / 2.0",
        "_reach = _longest",
        ["while a < t1:", *indented(stretch)],
    )
    code.define(
        "find_corner",
        [f"t = t0 + {HEAD_START!r} * (t1 - t0)", "interpolate()", "read_cornered()", *cells],
        [f"a, hit, cornering, width = t, t1, 1.0, {len(margins)}", "take_left()", "scan()"],
    )
    if watching:
        code.define(
            "find_crossing",
            [
                f"a, cornering, width = t0, 0.0, {count}",
                *block(each("left[_i] = seen[_i]")),
                "scan()",
            ],
            each(
                f"if found and {crossed}: flipped[_i] = 1.0 if right[_i] > 0.0 else -1.0",
                "seen[_i] = right[_i]",
            ),
            f"""
            if not found: return
            burst = burst + 1.0 if hit - last_hit < 1e-9 * max(hit, time_scale) else 0.0
            located, last_hit = 1.0, hit
            if burst > 50.0: {GIVE_UP}
            """,
        )


def write_jumps(code: Equations, flow: Flow) -> list[str]:
    """Return the lines that leave a step to Python if it has a jump that no block announced."""
    sources = [source for _, source in flow.watch.rates.befores if source.live]
    code.define("read_jumping", "interpolate()", code.reading(sources))
    lines = []
    for u in code.names(sources):
        lines += block(f"""
            t = t0; read_jumping(); _a, _low = t0, {u}
            t = t1; read_jumping(); _b, _high = t1, {u}
            _least = max(0.01 * abs(_high - _low), 1e-9 * (abs(_low) + abs(_high)))
            while abs(_high - _low) > _least:
                t = (_a + _b) / 2.0
                if _b - _a <= 1e-15 * t1: {GIVE_UP}; return
                read_jumping()
                if abs({u} - (_low + _high) / 2.0) < 0.002 * abs(_high - _low): break
                if abs({u} - _low) >= abs(_high - {u}):
                    _b, _high = t, {u}
                else:
                    _a, _low = t, {u}
        """)
    return lines
