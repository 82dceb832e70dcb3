"""Apply the edits that blocks ask for, and carry a run's state over to the edited diagram."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ctrlsim._checks import suggest
from ctrlsim.diagram import Connect, Diagram, Disconnect, Edit, ResetState, SetParameter, Subsystem
from ctrlsim.diagram.block import method_of
from ctrlsim.engine.compile.nodes import Call, Node, initial_state
from ctrlsim.engine.compile.program import Program, State
from ctrlsim.engine.compile.variables import ShapeError, several, signal
from ctrlsim.engine.run.snapshot import Snapshot
from ctrlsim.errors import InputError, WiringError

CALLER = "the caller"
"""Who is said to have asked for an edit from outside."""


def absolute(edit: object, by: str) -> Edit:
    """Return an edit with its names, which are relative to the block ``by``, given in full."""
    if not isinstance(edit, Connect | Disconnect | SetParameter | ResetState):
        raise InputError(f"{edit!r:.60} is not a Connect, Disconnect, SetParameter or ResetState.")
    prefix = by[: by.rfind("/") + 1]
    fields = [name for name in ("source", "target", "block") if prefix and hasattr(edit, name)]
    names: dict[str, Any] = {name: prefix + getattr(edit, name) for name in fields}
    if isinstance(edit, SetParameter) and isinstance(edit.value, np.ndarray):
        names["value"] = edit.value.copy()  # the log must not change if the asker reuses its array
    return dataclasses.replace(edit, **names)


def edited(diagram: Diagram, edits: Sequence[Edit]) -> Diagram:
    """Return a copy with the edits made. All of one block's parameters change together."""
    diagram = diagram.copy()
    parameters: dict[str, dict[str, Any]] = {}
    for edit in edits:
        if isinstance(edit, Disconnect):
            diagram.apply(edit)
        elif isinstance(edit, SetParameter):
            parameters.setdefault(edit.block, {})[edit.name] = edit.value
    for block, values in parameters.items():
        diagram.set(block, **values)
    for edit in edits:
        if isinstance(edit, Connect):
            diagram.apply(edit)
    return diagram


def _parent(diagram: Diagram, name: str) -> Diagram:
    outer = diagram[path] if (path := name.rpartition("/")[0]) else None
    return outer.diagram if isinstance(outer, Subsystem) else diagram


def check_state_size(program: Program, diagram: Diagram, name: str) -> None:
    """Raise if a block's new parameters need a state of another size than it has."""
    state, block = program.nodes[name].state, program.netlist.widened(name, diagram[name])
    if (state and state.opaque) or not method_of(block, "initial_state"):
        return
    fresh = initial_state(block, _parent(diagram, name))
    size, needed = state.size if state else 0, 0 if fresh is None else np.size(fresh)
    if size != needed and not (size and needed and np.ndim(fresh) == 0):
        raise WiringError(f"the size of {name}'s state would change from {size} to {needed}.")


def retune(program: Program, diagram: Diagram, name: str, X: State) -> bool:
    """Swap a block for its edited self within the program. Return whether that could be done."""
    old = program.nodes.get(name)
    if old is None or not old.tuned or old.mass is not None or old.delay:
        return False
    if name in program.netlist.forms:
        return False
    block = program.netlist.widened(name, diagram[name])
    if (block.input_ports, block.output_ports) != (tuple(old.inputs), tuple(old.outputs)):
        return False
    state = program.state_of(old, X)
    new = Node(old.index, name, block, _parent(diagram, name), old.inputs, old.outputs, state)
    if _outline(new) != _outline(old):
        return False
    defaults = block.input_defaults()
    for port, var in old.inputs.items():
        if var.label == f"{name}.{port}" and var in program.netlist.defaults:  # it is left open
            if port not in defaults or np.size(defaults[port]) != var.size:
                return False
            var.put(program.namespace, defaults[port])
    for call, twin in zip(old.calls, new.calls, strict=True):
        call.fn, call.matrices = twin.fn, twin.matrices
        program.inliner.rebind(call)
    old.block, old.next_edge = block, new.next_edge
    return all(_still_fits(call, program) for call in old.output_calls)


def _outline(node: Node) -> Any:
    calls = [(call.kind, [var.name for var in call.args], call.zeroed) for call in node.calls]
    directions = str(getattr(node.block, "crossing_direction", None))
    return calls, node.dt, node.offset, node.widths, node.mass is None, node.delay, directions


def _still_fits(call: Call, program: Program) -> bool:
    try:
        answer = call(program.namespace)
        answers = several(answer, len(call.outs)) if len(call.outs) > 1 else [answer]
        return [np.size(signal(a)) for a in answers] == [var.size for var in call.outs]
    except (ShapeError, ValueError, TypeError, IndexError):
        return False  # compiling anew says what is wrong


def recompiled(
    old: Program, diagram: Diagram, t: float, X: State, tuned: set[str]
) -> tuple[Program, State]:
    """Compile the edited diagram, with every state, mode and held output as it is now."""
    tuned = tuned | {name for name, node in old.nodes.items() if node.tuned}
    new = Snapshot.of(old, t, X).resumed(diagram, tuned, old.netlist.widths)
    return new, new.X0


def check_edits(program: Program, diagram: Diagram, edits: Sequence[Edit]) -> Diagram:
    """Return a copy with edits from outside, or raise for a wrong name or parameter in them."""
    diagram = edited(diagram, [absolute(edit, CALLER) for edit in edits])
    for edit in edits:
        if isinstance(edit, ResetState):
            _node(program, edit.block)
        elif isinstance(edit, SetParameter) and edit.block in program.nodes:
            check_state_size(program, diagram, edit.block)
    return diagram


def reset(program: Program, edit: ResetState, X: State) -> State:
    """Give a block the state that an edit asks for, and its first mode."""
    node = _node(program, edit.block)
    try:
        X = program.with_state(node, edit.x, X)
    except ValueError as error:
        raise InputError(f"cannot {edit}: the edit {error}.") from None
    if mode := node.extras.get("mode"):
        mode.put(program.namespace, node.first_mode())
    return X


def _node(program: Program, name: str) -> Node:
    if name not in program.nodes:
        raise WiringError(f"There is no block {name!r}. {suggest(name, program.nodes)}")
    return program.nodes[name]
