"""How a kernel gets from one instant to the next: the rules of `Flow`, on plain numbers.

A step goes from ``(t0, X…)`` to ``(t1, Y…)``. The equations always read ``t`` and the blocks' own
states, which ``interpolate`` sets for any time within the step.
"""

from __future__ import annotations

from ctrlsim.engine.compile.inline import indented
from ctrlsim.engine.compile.variables import Var
from ctrlsim.engine.kernel.equations import Equations, block, least
from ctrlsim.engine.kernel.instants import LATE, MOST_EVENTS
from ctrlsim.engine.kernel.scanning import write_jumps, write_scan
from ctrlsim.engine.kernel.tracer import GIVE_UP
from ctrlsim.engine.run.clocks import SAME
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
        write_scan(code, flow, watching, cornered)
    if logged is not None:
        _write_logging(code, flow, logged)
    coming = least(f"coming{i}" for i in range(len(clocks.periods)))
    breaks = [
        f"(breaks_{v.name}[head_{v.name}] + {flow.delays.lines[v.label].time!r} "
        f"if head_{v.name} < tail_{v.name} else inf)"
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
        write_jumps(code, flow) if logs and flow.watch.rates.may_jump else [],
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
    full = f"max(filled, position) > {MOST_LOGGED // 2} or logged > {3 * MOST_EVENTS}"
    period = min(clocks.periods, default=0) / clocks.per_second
    moves = int(flow.moving or flow.recorder.grid is not None)
    code.define(
        "run",
        f"""
        done = 0.0
        while done < most and t < until * {1 - SAME!r} and not ({full if logs else 0}):
            _tick, _other = {coming} / {clocks.per_second}, {least(["next_edge", *breaks])}
            _instant = _tick if _tick <= _other * {LATE} else _other
            _reached = _instant {f"<= until * {LATE}" if logs else f"< until * {1 - SAME!r}"}
            target, located = _instant if _reached else until, 0.0
            jumps = _reached and (_instant < _tick or {period!r} > gap)
            if {moves} and target - t > {SAME!r} * target:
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
        allowed = f"floor{i} + {rtol!r} * max(abs(X{i}), abs(Y{i}))"
        attempt.append(f"_e = _h * ({_mix(ERROR, i)}) / ({allowed}) + 0.0 * Y{i}")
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
        _limited = _h * ({change}) > 2.0 * ({distance}) and target - t1 > {STIFF_STEPS} * _h
        stiff = stiff + 1.0 if _limited else max(stiff - 2.0, 0.0)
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
        _factor = 10.0
        if _error > 1e-14: _factor = 0.9 * math_pow(_error, -0.085) * math_pow(last_error, 0.02)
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
    taking = "stamp, position = grid[position], position + 1.0\n"
    taking += f"    if position >= {MOST_LOGGED}: {GIVE_UP}"
    code.define(
        "log_point",
        f"while grid[position] <= t * {1 + NEAR!r} and not failed:\n    {taking}\n    log_row()",
    )
    code.define(
        "log_within",
        f"while grid[position] < hit * {1 - NEAR!r} and not failed:\n    {taking}",
        ["    t = stamp", "    interpolate()", "    log_row()"],
    )
