"""The names of the entries of vector signals, carried along the wires."""

from __future__ import annotations

from ctrlsim.diagram import Block
from ctrlsim.diagram.block import method_of
from ctrlsim.engine.compile.netlist import Netlist
from ctrlsim.engine.compile.variables import Var
from ctrlsim.errors import WiringError

Names = dict[Var, tuple[str, ...]]


def channel_names(netlist: Netlist) -> Names:
    """Return the names of the signals and states that have any."""
    nodes, found = netlist.nodes.values(), Names()
    for node in nodes:
        if (own := getattr(node.block, "state_names", None)) and node.state:
            found[node.state] = tuple(own)
    naming = [node for node in nodes if method_of(node.block, "channels")]
    # A name can pass a block without feedthrough, and so come round a loop.
    for _ in naming if any(getattr(node.block, "names", None) for node in naming) else ():
        count = len(found)
        for node in naming:
            inputs = {port: found.get(var, var.size) for port, var in node.inputs.items()}
            for port, names in node.block.channels(inputs).items():  # type: ignore[attr-defined]
                if isinstance(names, tuple) and len(names) == node.outputs[port].size:
                    found.setdefault(node.outputs[port], names)
                elif getattr(node.block, "names", None):
                    raise WiringError(
                        f"{node.name} has {len(names)} names for {node.outputs[port].size} entries."
                    )
        if len(found) == count:
            break
    return found


def by_number(netlist: Netlist) -> dict[str, Block]:
    """Return, for the blocks that pick channels by name, their forms that pick by index."""
    picking = [node for node in netlist.nodes.values() if method_of(node.block, "resolved")]
    names = channel_names(netlist) if picking else {}
    return {n.name: n.block.resolved(n.name, names.get(n.inputs["u"], ())) for n in picking}  # type: ignore[attr-defined]


def labels(port: str, names: tuple[str, ...]) -> tuple[str, ...]:
    """Return the channels' full names: ``body.roll`` for the port ``body.y``."""
    return tuple(f"{port.removesuffix('.y')}.{name}" for name in names)
