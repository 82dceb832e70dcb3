"""The diagram: named blocks, the wires between their ports, and diagrams nested as blocks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from types import MappingProxyType
from typing import TYPE_CHECKING, Literal, NamedTuple

from ctrlsim._checks import suggest
from ctrlsim.diagram.adapting import adapted
from ctrlsim.diagram.block import Block
from ctrlsim.diagram.edits import Connect, Disconnect, SetParameter
from ctrlsim.diagram.switches import GATE, switches
from ctrlsim.errors import InputError, WiringError

if TYPE_CHECKING:
    from control import InputOutputSystem
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from networkx import MultiDiGraph

Side = Literal["input", "output"]


class Port(NamedTuple):
    """One port of one block; it prints as ``block.port``."""

    block: str
    name: str

    def __str__(self) -> str:
        return f"{self.block}.{self.name}"


class Diagram:
    """Named blocks, and wires from outputs to inputs.

    A port is written ``"block.port"``. A bare block name means its only port on that side.
    A diagram holds no state: it can be run many times, copied and pickled.
    """

    def __init__(self) -> None:
        self._blocks: dict[str, Block] = {}
        self._ports: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {}
        self._wires: dict[Port, Port] = {}

    @property
    def blocks(self) -> Mapping[str, Block]:
        """The blocks by name, read-only."""
        return MappingProxyType(self._blocks)

    @property
    def wires(self) -> Mapping[Port, Port]:
        """The output that drives each connected input, as ``{target: source}``, read-only."""
        return MappingProxyType(self._wires)

    @property
    def graph(self) -> MultiDiGraph:
        """The diagram as a frozen ``networkx.MultiDiGraph``.

        Nodes are block names, with the attribute ``block``. Edges are wires, with the attributes
        ``source`` and ``target``, the names of their ports.
        """
        import networkx

        graph: MultiDiGraph = networkx.MultiDiGraph()
        graph.add_nodes_from((name, {"block": block}) for name, block in self._blocks.items())
        for target, source in self._wires.items():
            graph.add_edge(source.block, target.block, source=source.name, target=target.name)
        return networkx.freeze(graph)

    def add(self, name: str, block: Block | InputOutputSystem) -> str:
        """Add a block, and return its name.

        Parameters
        ----------
        name : str
            New, and without '.' or '/'.
        block : Block, or a python-control system
        """
        if isinstance(block, str) and not isinstance(name, str):
            raise WiringError(f"The name comes first: write add({block!r}, block).")
        if not isinstance(name, str) or not name or "." in name or "/" in name:
            raise WiringError(f"A block's name must be text without '.' or '/', not {name!r:.80}.")
        if name in self._blocks:
            raise WiringError(f"There is already a block named {name!r}. Choose another name.")
        put(self, name, block if isinstance(block, Block) else adapted(name, block))
        return name

    def connect(self, source: str, target: str, *onward: str) -> None:
        """Wire an output to an input.

        Parameters
        ----------
        source, target : str
        *onward : str
            They continue the chain: ``connect("a", "b", "c")`` wires a to b, and b to c.
        """
        wires: dict[Port, Port] = {}
        for start, end in pairwise((source, target, *onward)):
            if wires:  # "sum.u1" in mid-chain names the way in; the way out is its only output
                start = start.partition(".")[0]
            output, port = self.port(start, "output"), self.port(end, "input")
            if driver := self._wires.get(port) or wires.get(port):
                raise WiringError(
                    f"cannot connect {output} to {port}: it is already driven by {driver}. "
                    "Add the two with a Sum block, or disconnect the first."
                )
            wires[port] = output
        self._wires.update(wires)

    def disconnect(self, target: str) -> None:
        """Remove the wire into the input ``target``.

        Parameters
        ----------
        target : str
        """
        port = self.port(target, "input")
        if self._wires.pop(port, None) is None:
            raise WiringError(f"cannot disconnect {port}: nothing drives it.")

    def set(self, block: str, /, **parameters: object) -> None:
        """Change parameters of a block, such as ``d.set("pid", kp=2)``.

        Parameters
        ----------
        block : str
            ``"sub/pid"`` reaches into a subsystem.
        **parameters
        """
        outer, _, inner = block.partition("/")
        if inner:
            inside(self, outer).set(inner, **parameters)
            return
        try:
            changed = self[block].replace(**parameters)
        except WiringError:
            raise
        except InputError as error:
            raise InputError(f"cannot set {block}: {error}") from None
        before = self._ports[block]
        if before != (after := (changed.input_ports, changed.output_ports)):
            for target, source in self._wires.items():
                for port, kept in zip((target, source), after, strict=True):
                    if port.block == block and port.name not in kept:
                        raise WiringError(f"cannot set {block}: the wired port {port} would go.")
        put(self, block, changed)

    def apply(self, edit: Connect | Disconnect | SetParameter) -> None:
        """Make one edit to this diagram.

        Parameters
        ----------
        edit : Connect, Disconnect or SetParameter
        """
        if isinstance(edit, SetParameter):
            self.set(edit.block, **{edit.name: edit.value})
            return
        if not isinstance(edit, Connect | Disconnect):
            raise InputError(
                f"A diagram takes a Connect, Disconnect or SetParameter, not {edit!r:.60}. "
                "It holds no state: set a block's x0, or use Simulation.edit."
            )
        outer, nested, target = edit.target.partition("/")
        if nested and "." not in outer:
            if isinstance(edit, Disconnect):
                inside(self, outer).apply(Disconnect(target))
            elif edit.source.startswith(f"{outer}/"):
                inside(self, outer).apply(Connect(edit.source[len(outer) + 1 :], target))
            else:
                raise WiringError(f"cannot {edit}: a wire cannot cross a subsystem's border.")
        elif isinstance(edit, Disconnect):
            self.disconnect(edit.target)
        else:
            self._wires[self.port(edit.target, "input")] = self.port(edit.source, "output")

    def copy(self) -> Diagram:
        """Return a diagram that can be edited without changing this one."""
        twin = Diagram()
        twin._blocks, twin._ports = dict(self._blocks), dict(self._ports)
        twin._wires = dict(self._wires)
        return twin

    def ports(self, block: str, side: Side) -> tuple[str, ...]:
        """Return the names of a block's ports on one side.

        Parameters
        ----------
        block : str
        side : {"input", "output"}
        """
        if block not in self._ports:
            raise self._unknown(block)
        return self._ports[block][side == "output"]

    def port(self, name: str, side: Side) -> Port:
        """Return the port that a name means on one side.

        Parameters
        ----------
        name : str
            ``"block.port"``, or a bare block name.
        side : {"input", "output"}
        """
        if not isinstance(name, str):
            raise WiringError(f"Name a port as 'block' or 'block.port', not {name!r:.80}.")
        block, dot, port = name.partition(".")
        ports = self.ports(block, side)
        if dot and port in ports:
            return Port(block, port)
        if not dot and len(ports) == 1:
            return Port(block, ports[0])
        if dot and port in self._ports[block][side == "input"]:
            raise WiringError(
                f"{name} is not an {side}: a wire runs from an output to an input. "
                f"The {side}s of {block} are: {', '.join(ports) or '(none)'}."
            )
        if not ports:
            raise WiringError(f"{block} has no {side}s.")
        if dot:
            raise WiringError(f"{block} has no {side} {port!r}. {suggest(port, ports)}")
        choices = ", ".join(f"{block}.{port}" for port in ports)
        raise WiringError(f"{block} has {len(ports)} {side}s. Name one of them: {choices}.")

    def draw(self, ax: Axes | None = None) -> Figure:
        """Draw the block diagram with matplotlib, and return the figure.

        Parameters
        ----------
        ax : Axes, optional
        """
        from ctrlsim.plot.drawing import draw_diagram

        return draw_diagram(self, ax=ax)

    def to_mermaid(self) -> str:
        """Return the diagram as a Mermaid flowchart."""
        from ctrlsim.plot.graph_text import to_mermaid

        return to_mermaid(self)

    def to_graphviz(self) -> str:
        """Return the diagram in Graphviz's DOT language."""
        from ctrlsim.plot.graph_text import to_graphviz

        return to_graphviz(self)

    def _repr_svg_(self) -> str | None:
        from ctrlsim.plot.drawing import diagram_svg

        return diagram_svg(self)

    def __getitem__(self, name: str) -> Block:
        outer, _, inner = str(name).partition("/")
        if outer not in self._blocks:
            raise self._unknown(outer)
        return self._subsystem(outer).diagram[inner] if inner else self._blocks[outer]

    def __contains__(self, name: object) -> bool:
        return name in self._blocks

    def __iter__(self) -> Iterator[str]:
        return iter(self._blocks)

    def __copy__(self) -> Diagram:
        return self.copy()

    def __repr__(self) -> str:
        return f"<Diagram: {len(self._blocks):,} blocks, {len(self._wires):,} wires>"

    def _unknown(self, name: str) -> WiringError:
        return WiringError(f"There is no block named {name!r}. {suggest(name, self._blocks)}")

    def _subsystem(self, name: str) -> Subsystem:
        block = self[name]
        if not isinstance(block, Subsystem):
            raise WiringError(f"{name} is a {type(block).__name__}, so it has no blocks inside.")
        return block


def put(diagram: Diagram, name: str, block: Block) -> None:
    """Put a block under a name, in place of any that is there. The wires stay."""
    ports = (block.input_ports, block.output_ports)
    for names in ports:
        if isinstance(names, str) or len(set(names)) != len(names):
            raise WiringError(f"{name}'s ports must be a tuple of distinct names: {names!r}.")
    diagram._blocks[name] = block
    diagram._ports[name] = (tuple(ports[0]), tuple(ports[1]))


def inside(diagram: Diagram, name: str) -> Diagram:
    """Return a subsystem's inside for editing, leaving its other uses as they are."""
    old = diagram._subsystem(name)
    new = diagram._blocks[name] = old.replace()
    new.diagram = old.diagram.copy()
    return new.diagram


class Subsystem(Block):
    """A diagram used as a block. It may be nested, and used many times, each with its own state.

    In a result, the signals inside are named ``"subsystem/block.port"``.

    Parameters
    ----------
    diagram : Diagram
        The inside, which is copied.
    inputs : mapping or str, optional
        For each input's name, the open input or inputs inside that it drives.
        One port alone stands for ``{"u": port}``.
    outputs : mapping or str, optional
        For each output's name, the output inside that it shows.
        One port alone stands for ``{"y": port}``.
    enable : {"hold", "reset"}, optional
        Adds the input ``enable``. While that is not above 0, the states stand still or go back to
        their first values, and the outputs keep their last ones, at first 0.
    trigger : {"rising", "falling", "either"}, optional
        Adds the input ``trigger``. The inside, which must be sampled, takes one step at each tick
        at which that input is seen to have passed 0.
    dt : float, optional
        How often those inputs are read. By default the shortest period inside, if all is sampled.
    """

    def __init__(
        self,
        diagram: Diagram,
        inputs: Mapping[str, str | Sequence[str]] | str | None = None,
        outputs: Mapping[str, str] | str | None = None,
        *,
        enable: Literal["hold", "reset"] | None = None,
        trigger: Literal["rising", "falling", "either"] | None = None,
        dt: float | None = None,
    ) -> None:
        if not isinstance(diagram, Diagram):
            raise WiringError(f"A Subsystem holds a Diagram, not {type(diagram).__name__}.")
        inputs = {"u": inputs} if isinstance(inputs, str) else inputs or {}
        outputs = {"y": outputs} if isinstance(outputs, str) else outputs or {}
        if not isinstance(inputs, Mapping) or not isinstance(outputs, Mapping):
            raise WiringError("Give a Subsystem's inputs and outputs as {name: 'block.port'}.")
        self.diagram = diagram.copy()
        self.outputs = {name: diagram.port(port, "output") for name, port in outputs.items()}
        self.inputs: dict[str, tuple[Port, ...]] = {}
        driven: dict[Port, object] = dict(diagram.wires)
        for name, targets in inputs.items():
            names = [targets] if isinstance(targets, str) else targets
            self.inputs[name] = tuple(diagram.port(target, "input") for target in names)
            for port in self.inputs[name]:
                if port in driven:
                    raise WiringError(
                        f"The subsystem's input {name!r} cannot drive {port}: "
                        f"it is already driven by {driven[port]}."
                    )
                driven[port] = f"the input {name!r}"
        self.enable, self.trigger = enable, trigger
        if enable or trigger or dt:
            self._add_gate(dt)

    def _add_gate(self, dt: float | None) -> None:
        name, inner = "trigger" if self.trigger else "enable", self.diagram
        if name in self.inputs:
            raise WiringError(f"The subsystem has an input {name!r} already. Rename it.")
        gate, hold = switches(_leaves(inner), self.enable, self.trigger, dt)
        self.inputs[name] = (Port(inner.add(GATE, gate), "u"),)
        for i, (output, port) in enumerate(self.outputs.items()):
            inner.connect(str(port), f"{inner.add(f'(hold {i})', hold)}.u")
            inner.connect(GATE, f"(hold {i}).gate")
            self.outputs[output] = Port(f"(hold {i})", "y")

    @property
    def input_ports(self) -> tuple[str, ...]:
        return tuple(self.inputs)

    @property
    def output_ports(self) -> tuple[str, ...]:
        return tuple(self.outputs)

    def __repr__(self) -> str:
        ports = f"{', '.join(self.inputs) or '()'} -> {', '.join(self.outputs) or '()'}"
        return f"<Subsystem of {len(self.diagram.blocks):,} blocks: {ports}>"


def _leaves(diagram: Diagram) -> list[Block]:
    blocks = diagram.blocks.values()
    return [
        leaf for b in blocks for leaf in (_leaves(b.diagram) if isinstance(b, Subsystem) else [b])
    ]
