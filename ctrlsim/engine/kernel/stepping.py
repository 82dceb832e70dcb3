"""How a kernel gets from one instant to the next: the rules of `Flow`, on plain numbers.

A step goes from ``(t0, X…)`` to ``(t1, Y…)``. The equations always read ``t`` and the blocks' own
states, which ``interpolate`` sets for any time within the step.
"""

from __future__ import annotations

from ctrlsim.engine.compile.inline import indented
from ctrlsim.engine.compile.variables import Var
from ctrlsim.engine.kernel.equations import Equations, block, least
from ctrlsim.engine.kernel.instants import LATE, MOST_EVENTS
from ctrlsim.engine.kernel.tracer import GIVE_UP
from ctrlsim.engine.run.clocks import SAME
from ctrlsim.engine.run.corners import HEAD_START
from ctrlsim.engine.run.crossings import SPLIT
from ctrlsim.engine.run.flow import Flow
from ctrlsim.engine.run.recorder import NEAR
from ctrlsim.engine.solvers.dormand_prince import DENSE, ERROR, NODES, STAGES

MOST_LOGGED = 2**18
"""The numbers in the buffer ``rows``; and ``grid`` has as many of the times to log."""
STIFF_STEPS = 1000
"""After so many steps that stability has limited, Python may choose another solver."""


def write_run(code: Equations, flow: Flow, logged: list[Var] | None) -> None:
    """Define ``run``, which goes on until ``until``, for at most ``most`` steps, or until it fails.

    ``done`` counts the steps, each with the instant at its end. Without signals to be ``logged``,
    it stops short of an instant at ``until``, and leaves nothing to Python.
    """
    program, clocks, logs = code.program, code.program.clocks, logged is not None
    code.define("slopes", code.reading((), program.derivatives))
    (_write_fixed_step if flow.settings.step else _write_adaptive_step)(code, flow, logs)
    _write_interpolation(code, flow)
    watching = any(var.live for call in flow.watch.calls for var in call.reads)
    cornered = flow.corners.active and bool(program.n)
    if watching or cornered:
        _write_scan(code, flow, watching, cornered)
    if logged is not None:
        _write_logging(code, flow, logged)
    coming = least(f"coming{i}" for i in range(len(clocks.periods)))
    breaks = [
        f"(breaks_{v.name}[head_{v.name}] + {flow.delays.lines[v.label].time!r} if head_{v.name} < tail_{v.name} else inf)"
        for v in program.delayed
    ]
    retrying = ["step()", "if failed: return"]
    if cornered:
        retrying += [
            "if not _cut:",
            " find_corner()",
            f" if hit < t1 * {1 - SAME!r}:",
            "  limit, _cut = hit, 1.0",
            "  continue",
        ]
    if flow.delays.live:
        retrying += block(f"""
            record()
            if rough:
                limit = (t0 + t1) / 2.0
                if limit - t0 < 1e-11 * t1: {GIVE_UP}; return
                continue
        """)
    code.define(
        "advance",
        f"limit, _cut = min(target, t + {flow.delays.shortest!r}), 0.0",
        f"if limit >= target * {1 - SAME!r}: limit = target",
        ["t0 = t", *(f"X{i} = {x}" for i, x in enumerate(code.states))],
        ["slopes()", *(f"K0_{i} = {v}" for i, v in enumerate(_slopes(code)))] * bool(program.n),
        ["while 1:", *indented([*retrying, "break"]), "hit = t1"],
        _write_jumps(code, flow) if logs and flow.watch.rates.may_jump else [],
        ["find_crossing()"] * watching,
        ["log_within()"] * logs,
        [
            "t = hit",
            "if hit < t1:",
            " interpolate()",
            "else:",
            " pass",
            *(f" {x} = Y{i}" for i, x in enumerate(code.states)),
        ],
    )
    full = f"filled > {MOST_LOGGED // 2} or logged > {3 * MOST_EVENTS} or position > {MOST_LOGGED // 2}"
    code.define(
        "run",
        f"""
        done = 0.0
        while done < most and t < until * {1 - SAME!r} and not ({full if logs else 0}):
            _tick, _other = {coming} / {clocks.per_second}, {least(["next_edge", *breaks])}
            _instant = _tick if _tick <= _other * {LATE} else _other
            _reached = _instant {f"<= until * {LATE}" if logs else f"< until * {1 - SAME!r}"}
            target, located = _instant if _reached else until, 0.0
            jumps = _reached and (_instant < _tick or {min(clocks.periods, default=0) / clocks.per_second!r} > gap)
            if {int(flow.moving or flow.recorder.grid is not None)} and target - t > {SAME!r} * target:
                advance()
            else:
                t = target
            if failed: return
            if located or (_reached and t >= target):
                instant()
            else:
                {"log_point()" if logs else "pass"}
            if failed or doubt != 0.0: {GIVE_UP}; return
            done = done + 1.0
        """,
    )


def _slopes(code: Equations) -> list[str]:
    return code.names(call.outs[0] for call in code.program.derivatives)


def _mix(weights: tuple[float, ...], i: int) -> str:
    return " + ".join(f"{w!r} * K{j}_{i}" for j, w in enumerate(weights) if w)


def _stage(code: Equations, j: int, time: str, weights: tuple[float, ...]) -> list[str]:
    moved = [f"{x} = X{i} + _h * ({_mix(weights, i)})" for i, x in enumerate(code.states)]
    return [
        *moved,
        f"t = {time}",
        "slopes()",
        *(f"K{j}_{i} = {v}" for i, v in enumerate(_slopes(code))),
    ]


def _write_fixed_step(code: Equations, flow: Flow, logs: bool) -> None:
    h, lines = flow.stepper.h if code.states else flow.max_step, []
    weights: tuple[float, ...] = (1.0,)
    if flow.settings.solver == "rk4":
        for j, row in enumerate(((0.5,), (0.0, 0.5), (0.0, 0.0, 1.0)), 1):
            lines += _stage(code, j, f"t0 + {sum(row)!r} * _h", row)
        weights = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
    for i in range(len(code.states)):
        lines += [f"Y{i} = X{i} + _h * ({_mix(weights, i)})", f"doubt = doubt + 0.0 * Y{i}"]
    code.define(
        "step",
        f"""
        _h = (np_floor(t0 / {h!r} + 1e-6) + 1.0) * {h!r} - t0
        t1 = limit if t0 + 1.000001 * _h >= limit else t0 + _h
        _h, fitted = t1 - t0, 0.0
        """,
        lines,
    )


def _write_adaptive_step(code: Equations, flow: Flow, logs: bool) -> None:
    states, tolerance, rtol = code.states, flow.stepper.tolerance, flow.settings.rtol
    if not states:
        code.define("step", "t1 = limit if t0 + 1.000001 * gap >= limit else t0 + gap")
        return
    attempt = [
        "t1 = limit if t0 + 1.000001 * _wanted >= limit else t0 + _wanted",
        "_h, doubt = t1 - t0, _doubt",
    ]
    for j, (node, row) in enumerate(zip(NODES, STAGES, strict=True), 1):
        attempt += _stage(code, j, "t1" if node == 1 else f"t0 + {node!r} * _h", row)
        attempt += [
            f"{'Y' if j == 6 else '_sixth'}{i} = {x}" for i, x in enumerate(states) if j >= 5
        ]
    attempt.append("_error = doubt")
    for i in range(len(states)):
        attempt.append(
            f"_e = _h * ({_mix(ERROR, i)}) / (floor{i} + {rtol!r} * max(abs(X{i}), abs(Y{i}))) + 0.0 * Y{i}"
        )
        attempt.append(f"_error = _error + _e * _e * {1 / len(states)!r}")
    # Where no step will do, a kink has woken a state from 0; Python also looks for noise.
    lenient = [
        f"floor{i} = max(floor{i}, min(abs(Y{i} - X{i}), {tolerance.atol!r}))"
        for i in range(len(states))
    ]
    attempt += [
        "if _error <= 1.0: break",
        "_tries = _tries + 1.0",
        f"if _tries > {12 if logs else 100}: {GIVE_UP}; return",
        *["if _h < 1e-10 * t0:", *indented(lenient)] * (not logs),
        "_wanted = _h * (max(0.2, 0.9 * math_pow(_error, -0.1)) if _error < inf else 0.2)",
    ]
    change = " + ".join(f"abs(K6_{i} - K5_{i})" for i in range(len(states)))
    distance = " + ".join(f"abs(Y{i} - _sixth{i})" for i in range(len(states)))
    stiff = f"""
        stiff = stiff + 1.0 if _h * ({change}) > 2.0 * ({distance}) and target - t1 > {STIFF_STEPS} * _h else max(stiff - 2.0, 0.0)
        if stiff > {STIFF_STEPS}: {GIVE_UP}
    """
    code.define(
        "step",
        [f"floor{i} = max(floor{i}, {tolerance.share!r} * abs(X{i}))" for i in range(len(states))],
        [
            "_wanted, _tries, _doubt, fitted = min(h, gap), 0.0, doubt, 0.0",
            "while 1:",
            *indented(attempt),
        ],
        # A step that an instant has cut short says nothing against the longer one.
        """
        if _error < 1e-3 and _h * 3.0 < _wanted:
            h = _wanted
            return
        _factor = 0.9 * math_pow(_error, -0.085) * math_pow(last_error, 0.02) if _error > 1e-14 else 10.0
        last_error, _proposal = max(_error, 1e-8), _h * min(_factor, 1.0 if _tries else 10.0)
        h = _wanted if _factor > 1.0 and _proposal < _wanted else _proposal
        """,
        f"if h < 2e-15 * t0: {GIVE_UP}",
        stiff if logs and flow.settings.solver == "auto" else [],
    )


def _write_interpolation(code: Equations, flow: Flow) -> None:
    fit, solver = [], flow.settings.solver
    for i in range(len(code.states)):
        fit += [f"A{i} = Y{i} - X{i}", f"B{i} = _h * K0_{i} - A{i}"]
        if solver == "rk4":
            fit.append(f"C{i}, D{i} = _h * ({_mix((-2 / 3, 2 / 3, 2 / 3, -2 / 3), i)}), 0.0")
        elif solver == "euler":
            fit.append(f"C{i}, D{i} = 0.0, 0.0")
        else:
            fit.append(f"C{i}, D{i} = A{i} - _h * K6_{i} - B{i}, _h * ({_mix(DENSE, i)})")
    values = [
        f"{x} = X{i} + _s * (A{i} + _r * (B{i} + _s * (C{i} + _r * D{i})))"
        for i, x in enumerate(code.states)
    ]
    first = [
        "_h = t1 - t0",
        "if not fitted:",
        *indented([*fit, "fitted = 1.0"]),
        "_s = (t - t0) / _h",
        "_r = 1.0 - _s",
    ]
    code.define("interpolate", [*first, *values] * bool(fit))


def _write_scan(code: Equations, flow: Flow, watching: bool, cornered: bool) -> None:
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
    crossed = f"(left[_i] > 0.0) != (right[_i] > 0.0) and {direction} != (1.0 if left[_i] > 0.0 else -1.0)"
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


def _write_jumps(code: Equations, flow: Flow) -> list[str]:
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


def _write_logging(code: Equations, flow: Flow, logged: list[Var]) -> None:
    names = ["stamp", *code.names(logged)]
    code.buffers["rows"] = MOST_LOGGED + len(names)
    code.define(
        "log_row",
        f"if filled >= {MOST_LOGGED}: {GIVE_UP}; return",
        code.reading(logged),
        [f"rows[filled + {i}] = {name}" for i, name in enumerate(names)],
        [f"doubt = doubt + 0.0 * {name}" for name in names],
        f"filled = filled + {len(names)}",
    )
    if flow.recorder.grid is None:
        code.define("log_point", "stamp = t", "log_row()")
        code.define(
            "log_within",
            """
            t = hit - row_gap / 50.0
            if t > t0 and (located or (jumps and hit >= target)):
                interpolate()
                log_point()
            """,
        )
        return
    code.buffers["grid"] = MOST_LOGGED + 1
    taking = f"stamp, position = grid[position], position + 1.0\n    if position >= {MOST_LOGGED}: {GIVE_UP}"
    code.define(
        "log_point",
        f"while grid[position] <= t * {1 + NEAR!r} and not failed:\n    {taking}\n    log_row()",
    )
    code.define(
        "log_within",
        f"while grid[position] < hit * {1 - NEAR!r} and not failed:\n    {taking}",
        ["    t = stamp", "    interpolate()", "    log_row()"],
    )
