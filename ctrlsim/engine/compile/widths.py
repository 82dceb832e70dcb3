"""Infer and check the width of every signal, by evaluating the equations at the start."""

from __future__ import annotations

from collections import defaultdict, deque
from typing import Any

import numpy as np

from ctrlsim.diagram import Change
from ctrlsim.diagram.block import method_of
from ctrlsim.engine.compile.inline import is_pure
from ctrlsim.engine.compile.netlist import Netlist
from ctrlsim.engine.compile.nodes import TIME, Call, Node
from ctrlsim.engine.compile.variables import ShapeError, Var, several, signal, vector
from ctrlsim.errors import CtrlsimError, WiringError

# Around a loop that feeds a signal into a wider copy of itself, widths grow without end.
MOST_CHANGES = 16


def infer_widths(netlist: Netlist, t: float) -> dict[str, int]:
    """Give every variable its shape and a first value, or raise a `WiringError`.

    All start 1 wide. An equation is tried again whenever one of its arguments grows, so a failure
    counts only if it is still there at the end. If some blocks offer to be widened to fit their
    inputs, return those widths: the netlist must then be made again.
    """
    nodes = netlist.nodes.values()
    calls = [call for group in netlist.order for call in group]
    for node in nodes:
        calls += [call for call in (node.dynamics, node.crossings) if call]
        for port, var in node.outputs.items():
            if node.widths.get(port, 1) != 1:
                var.shape_like(np.zeros(node.widths[port]))
    readers: dict[Var, list[Call]] = defaultdict(list)
    for call in calls:
        for var in call.node.inputs.values() if call.node.extras else ():
            readers[var].append(call)
        for var in call.args:
            readers[var].append(call)
    faults: dict[Call, CtrlsimError] = {}
    changes: dict[Var, int] = defaultdict(int)
    queue, queued = deque(calls), set(calls)
    while queue:
        call = queue.popleft()
        queued.remove(call)
        faults.pop(call, None)
        try:
            grown = try_call(call, t)
        except CtrlsimError as fault:
            faults[call] = fault
            continue
        for var in grown:
            changes[var] += 1
            if changes[var] > MOST_CHANGES:
                raise WiringError(f"{var.label} has no one width: it grows around a loop.")
            for reader in readers[var]:
                if reader not in queued:
                    queued.add(reader)
                    queue.append(reader)
    wider = {}
    for node in nodes:
        width = max((v.size for p, v in node.inputs.items() if node.widths.get(p) == 1), default=1)
        if width > 1 and node.name not in netlist.widths:
            widen = method_of(node.block, "widened")
            if widen and widen(width):
                wider[node.name] = width
    if wider:
        return wider
    for call in calls:
        if call in faults:
            _check_inputs(call.node)
            raise faults[call]
    for node in nodes:
        _check_inputs(node)
        if node.extras:
            _shape_extras(node)
        if node.mass is not None and node.state and node.mass.shape != (node.state.size,) * 2:
            raise WiringError(
                f"{node.name} has {node.state.size} states, "
                f"but a mass matrix of shape {node.mass.shape}."
            )
    return {}


def try_call(call: Call, t: float) -> list[Var]:
    """Evaluate an equation on the variables' first values. Return those whose width it changed."""
    node, state = call.node, call.node.state
    if call is node.dynamics:
        may_spread = state and state.scalar and not state.opaque and node.spreads
        # An update may be a costly query. It is tried only to find a width, or if plainly pure.
        needed = may_spread and any(not var.scalar for var in call.args)
        if node.dt and not needed and (not state or state.scalar or not is_pure(call)):
            return []
        if call.matrices is not None:
            return []
    if call.matrices is not None and not any(map(_is_set, call.args)):
        return []  # its widths are declared, and zeros give zeros
    if node.extras:
        _shape_extras(node)
    try:
        answer = call.fn(*call.values(lambda var: _first_value(var, t)))
        if call is node.dynamics and state:
            return _take_dynamics(call, state, answer)
        answers = several(answer, len(call.outs)) if len(call.outs) > 1 else [answer]
        return _take_outputs(call, [signal(answer) for answer in answers])
    except ShapeError as error:
        raise WiringError(f"{node.name}'s {call.kind} {error}. {_given(node)}") from None
    except CtrlsimError as error:
        raise type(error)(f"{node.name}: {error}") from error
    except (ValueError, IndexError, TypeError, AttributeError) as error:
        if "domain" in str(error) or "expected a" in str(error):  # from `math`; see below
            return []
        raise WiringError(
            f"{node.name}'s {call.kind} raised {type(error).__name__}: {error}. {_given(node)}"
        ) from error
    except Exception:
        # Not a matter of shape, and loops are not solved yet. If it is real, the run reports it.
        return []


def _is_set(var: Var) -> bool:
    return bool(var.value if var.scalar else np.count_nonzero(var.value))


def _first_value(var: Var, t: float) -> Any:
    if var.label == TIME.label:
        return t
    return var.value if var.scalar else var.value.copy()


def _take_outputs(call: Call, values: list[Any]) -> list[Var]:
    grown = []
    for var, value in zip(call.outs, values, strict=True):
        size = 1 if isinstance(value, float) else value.size
        if size == var.size:
            var.value = value
            continue
        if (port := var.label.rpartition(".")[2]) in call.node.widths:
            raise ShapeError(f"gave {size} numbers for the port {port}, which is {var.size} wide")
        var.shape_like(value)
        grown.append(var)
    return grown


def _take_dynamics(call: Call, state: Var, answer: object) -> list[Var]:
    if isinstance(answer, Change) and call.node.dt:
        answer = state.value if answer.x is None else answer.x
    try:
        value = signal(answer)
    except ShapeError as error:
        raise ShapeError(f"{error}; the state has shape ({state.size},)") from None
    if state.scalar and call.node.spreads and not isinstance(value, float):
        for var in {state, call.outs[0]}:
            var.shape_like(np.zeros(value.size) + var.value)
        return [state]
    vector(value, state.size)
    return []


def _shape_extras(node: Node) -> None:
    for var, source in node.derived("_before"):
        var.shape_like(source.value)
    for var, source in node.derived("_rate"):
        var.shape_like(0.0 if source.scalar else np.zeros(source.size))
    for var, source in node.derived("_delayed"):
        initial = node.delay[1] if node.delay else 0.0
        if isinstance(initial, float) and not source.scalar:
            initial = np.full(source.size, initial)
        var.shape_like(initial)


def _check_inputs(node: Node) -> None:
    needs = [(port, node.widths[port]) for port in node.inputs if port in node.widths]
    needs += [(name[:-8], var.size) for name, var in node.extras.items() if name[-8:] == "_delayed"]
    for port, width in needs:
        source = node.inputs[port]
        if source.size == width or (port not in node.widths and width == 1):
            continue
        advice = "Put a Select block between them"
        if source.size < width:
            advice = "Widen the signal with a Mux or a matrix Gain"
        owner = source.producer.node if source.producer else None
        siblings = owner.outputs.items() if owner else ()
        others = [f"{name} ({var.size} wide)" for name, var in siblings if var is not source]
        if owner and others:
            advice += f", or use one of {owner.name}'s other outputs: {', '.join(others)}"
        raise WiringError(
            f"cannot connect {source.label} ({source.size} wide) "
            f"to {node.name}.{port} ({width} wide).\n{advice}."
        )


def _given(node: Node) -> str:
    """Say what a block was given."""
    parts = [
        f"{node.name}.{port} is {var.size} wide, from {var.label}"
        for port, var in node.inputs.items()
    ]
    if node.state and not node.state.opaque:
        parts.append(f"its state is {node.state.size} wide")
    return f"Check the widths: {'; '.join(parts)}." if parts else ""
