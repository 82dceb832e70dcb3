"""What a kernel does at an instant: the rules of `Scheduler` and `Watch`, on plain numbers."""

from __future__ import annotations

from ctrlsim.engine.compile.inline import indented
from ctrlsim.engine.compile.nodes import Call, Node
from ctrlsim.engine.compile.trust import is_stock
from ctrlsim.engine.kernel.equations import Equations, block, least
from ctrlsim.engine.kernel.tracer import GIVE_UP, assignment, wished
from ctrlsim.engine.run.clocks import SAME
from ctrlsim.engine.run.events import MOST_ROUNDS, Watch

LATE = repr(1 + SAME)
MOST_EVENTS = 2**15
"""The events that the buffer ``events`` holds, at three numbers each."""


def write_instant(code: Equations, watch: Watch, logs: bool) -> None:
    """Define ``instant``. It calls ``take_inputs``, and ``log_point`` if it ``logs``."""
    program, clocks = code.program, code.program.clocks
    each = range(len(clocks.periods))
    code.write_outputs()
    befores = watch.rates.befores
    code.define(
        "befores",
        code.reading(source for _, source in befores),
        [assignment(code.names([var]), code.names([source])) for var, source in befores],
    )
    _write_edges(code)
    if watch.active:
        _write_guards(code, watch)
        _write_resolve(code, watch, logs)
    counters = [
        f"if due{i}: {var.name} = (coming{i} - {clocks.offsets[i]}) / {clocks.periods[i]}"
        for node in program.nodes.values()
        if (var := node.extras.get("tick"))
        for i in [program.clock_of(node)]
    ]
    discrete = code.names(var for call in program.updates for var in call.outs)
    lines = [var.name for var in program.delayed]
    code.define(
        "instant",
        [f"due{i} = coming{i} / {clocks.per_second} <= t * {LATE}" for i in each],
        counters,
        ["if not started: take_inputs(); pass_edges(); outputs()"] * watch.active,
        ["befores()"] * bool(befores),
        "take_inputs()",
        [
            f"planned = next_edge <= t * {LATE} or located or not started"
            + "".join(f" or due{i}" for i in each),
            "generation = 4.0",
        ]
        * bool(lines),
        ["pass_edges()"] * bool(code.edges),
        [f"release_{name}()" for name in lines],
        "resolve()" if watch.active else "outputs()",
        ["follow_edges()"] * any(len(call.args) > 1 for call in code.edges.values()),
        ["log_point()"] * logs,
        [line for call in program.updates for line in code.lines(call, at_ticks=True)],
        [f"if due{i}: coming{i} = coming{i} + {clocks.periods[i]}" for i in each],
        [f"doubt = doubt + 0.0 * {name}" for name in discrete * logs],
        [f"mark_{name}()" for name in lines],
        ["started = 1.0"] * bool(watch.active or lines),
    )


def _write_edges(code: Equations) -> None:
    coming = [call.outs[0].name for call in code.edges.values()]
    close = [f"next_edge = {least(coming)}", "piece_end = next_edge * (1.0 - 2e-16)"]
    passing, following = [], []
    for node, call in code.edges.items():
        edge = call.outs[0].name
        if len(call.args) > 1:
            passing.append(f"if {edge} <= _latest: {edge} = inf")
            following += code.lines(call)
            continue
        ask = [
            f"_passed = max(_passed, {edge})",
            *code.lines(call),
            f"if not {edge} > _passed: {GIVE_UP}; return",
        ]
        body = [
            "_passed = t",
            f"while {edge} <= _latest:",
            *indented(ask),
            "piece_start = max(piece_start, _passed)",
        ]
        if piece := node.extras.get("piece"):
            body.append(f"{piece.name} = (_passed + min({edge}, 3.0 * _passed + 2.0)) / 2.0")
        passing += [f"if {edge} <= _latest:", *indented(body)]
    first = [f"_latest = t * {LATE}", "if next_edge > _latest: return", "piece_start = t"]
    code.define("pass_edges", (first + passing + close) * bool(coming))
    code.define("follow_edges", "_passed = t", following, close)


def _write_guards(code: Equations, watch: Watch) -> None:
    """Define ``rates``, and ``guards``, which fills the buffer ``now``."""
    states, program = code.states, code.program
    moving = [(var, source) for var, source in watch.rates.rates if source.live]
    rates, sources = code.names(v for v, _ in moving), code.names(s for _, s in moving)
    code.define("read_rated", code.reading(source for _, source in moving))
    slopes = code.names(call.outs[0] for call in program.derivatives)
    kept = [(f"_at{i}", f"_slope{i}") for i in range(len(states))]
    lines = block("""
        _t = t
        _h = (t + max(9.5367431640625e-07 * min(time_scale, 1.0), 9e-13 * t)) - t
        if t + 2.0 * _h > horizon and horizon >= 2.0 * _h: _h = -_h
    """)
    lines += ["slopes()"] * bool(states)
    lines += [f"{a}, {b} = {x}, {v}" for (a, b), x, v in zip(kept, states, slopes, strict=True)]
    for k in (2, 1, 0):  # The last leaves all as it was.
        lines += [f"{x} = {a} + {k}.0 * _h * {b}" for (a, b), x in zip(kept, states, strict=True)]
        lines += [f"t = _t + {k}.0 * _h", "read_rated()"]
        lines += [f"_u{k}n{i} = {source}" for i, source in enumerate(sources)]
    for i, rate in enumerate(rates):
        lines.append(f"_change = 4.0 * (_u1n{i} - _u0n{i}) - (_u2n{i} - _u0n{i})")
        lines.append(
            f"{rate} = _change / (2.0 * _h) if abs(_change) > 4e-15 * abs(_u0n{i}) else 0.0"
        )
    code.define("rates", lines * bool(moving))
    values = code.names(call.outs[0] for call in watch.calls)
    code.define(
        "guards",
        ["rates()"] * bool(moving),
        code.reading((), watch.calls),
        [f"now[{i}] = {value}" for i, value in enumerate(values)],
    )
    for name in ("now", "seen", "flipped"):
        code.buffers[name] = max(len(values), 1)


def _write_resolve(code: Equations, watch: Watch, logs: bool) -> None:
    count = len(watch.owners)
    directions = code.tracer.tables.setdefault(
        (*map(float, watch.directions), 0.0), f"table{len(code.tracer.tables)}"
    )
    # It takes new values for the crossings from `first` to `last`, and notes those that jumped.
    code.define(
        "compare",
        f"""
        guards()
        _i = first
        while _i < last:
            _sign = 1.0 if now[_i] > 0.0 else -1.0
            _crossed = (now[_i] > 0.0) != (seen[_i] > 0.0)
            if noting and watched and _crossed and {directions}[_i] != -_sign:
                flipped[_i] = _sign
            seen[_i] = now[_i]
            _i = _i + 1.0
        """,
    )

    def compare(node: Node, noting: bool) -> list[str]:
        span = watch.spans.get(node)
        return (
            [f"first, last, noting = {span.start}, {span.stop}, {int(noting)}", "compare()"]
            if span
            else []
        )

    crossing: list[str] = []
    rebasing = []
    for node, span in watch.spans.items():
        body = [f"index, rising = _i - {span.start}, flipped[_i] > 0.0", "flipped[_i] = 0.0"]
        if logs:
            body += [
                "events[logged], events[logged + 1.0], events[logged + 2.0] = t, _i, rising",
                "logged = logged + 3.0",
            ]
        if call := node.on_crossing:
            # Python looks out for a bounce that is lost in rounding.
            bounces = logs and node.state in code.program.layout and not is_stock(call)
            granted = (
                [GIVE_UP] if bounces else ["_real = 1.0", f"if _moded: _rebase{node.index} = 1.0"]
            )
            body += _reaction(code, call, [], granted)
            crossing.insert(0, f"_rebase{node.index} = 0.0")
            rebasing += [f"if _rebase{node.index}:", *indented(compare(node, False))]
        crossing += [
            f"_i = {span.start}",
            f"while _i < {span.stop}:",
            " if flipped[_i]:",
            *indented(indented(body)),
            " _i = _i + 1.0",
        ]
    settling = []
    for node in watch.settling:
        after = [
            "outputs()",
            "_changed = 1.0",
            "if _moded:",
            *indented(["pass", *compare(node, False)]),
            "refresh()",
        ]
        lines = _reaction(code, node.settle, compare(node, True), after)  # type: ignore[arg-type]
        settling += (
            [f"if due{code.program.clock_of(node)}:", *indented(lines)] if node.dt else lines
        )
    moved = any(source.live for _, source in watch.rates.rates)
    code.define("refresh", ["rates()"] * moved)
    last = [f"first, last, noting = 0, {count}, 1", "compare()", "watched = 1.0"]
    last.append(f"if not ({' or '.join(f'flipped[{i}]' for i in range(count)) or '0'}): return")
    loop = [
        *(["refresh()", "_real, _changed, _round = 0.0, 0.0, _round + 1.0", *crossing]),
        *(["if _real:", *indented(["outputs()", *rebasing, "refresh()"]), *settling]),
        *(["if not _changed:", *indented(last)]),
    ]
    if logs:
        code.buffers["events"] = 3 * (MOST_EVENTS + MOST_ROUNDS * count)
    code.define(
        "resolve",
        [
            "outputs()",
            "_round = 0.0",
            f"while _round < {MOST_ROUNDS} and not failed:",
            *indented(loop),
            GIVE_UP,
        ],
    )


def _reaction(code: Equations, call: Call, before: list[str], after: list[str]) -> list[str]:
    """Return the lines that ask a block, and grant its wish if that changes anything."""
    state, mode = call.node.state, call.node.extras.get("mode")
    own = [code.names([var] if var else []) for var in (state, mode)]
    names, wishes = [*own[0], *own[1]], [*wished("x", len(own[0])), *wished("m", len(own[1]))]
    differs = " or ".join(f"{wish} != {name}" for wish, name in zip(wishes, names, strict=True))
    granting = [*before, assignment(names, wishes), *after]
    asking = [assignment([*wishes, "_moded"], [*names, "0.0"]), *code.lines(call)]
    return asking + [f"if {differs}:", *indented(granting)] * bool(names)
