"""Tell the plant from its controller, so that a picture's forward path ends at the plant."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

from ctrlsim.plot.captions import is_subsystem, kind_of
from ctrlsim.plot.layout import Wire
from ctrlsim.plot.views import Ported

PLANT, DYNAMICS, OTHER = 2, 1, 0
"""How surely a block is part of the plant. A transfer function may as well be a controller."""
_PLANTS = ("PlantBlock", "FMU", "ODE", "NonlinearSystem", "StickSlip")
_DYNAMICS = (
    "Integrator",
    "TransferFunction",
    "ZeroPoleGain",
    "StateSpace",
    "LinearSystem",
    "DifferenceEquation",
)
_ESTIMATORS = ("Observer", "KalmanFilter", "ExtendedKalmanFilter")


def likeness(block: Ported) -> int:
    """Return `PLANT`, `DYNAMICS` or `OTHER`."""
    if is_subsystem(block):
        return max(map(likeness, vars(block)["diagram"].blocks.values()), default=OTHER)
    kind = kind_of(block)
    if kind in _PLANTS or (not kind and hasattr(block, "derivative")):
        return PLANT
    return DYNAMICS if kind in _DYNAMICS else OTHER


def feedback_wires(blocks: Mapping[str, Ported], wires: Sequence[Wire]) -> set[Wire]:
    """Return the wires by which a measurement enters a controller, and so closes a loop."""
    import networkx as nx

    drivers, leaving = defaultdict(list), defaultdict(list)
    for wire in wires:
        drivers[wire[1][0]].append(wire[0][0])
        leaving[wire[0][0]].append(wire)

    def is_compared(wire: Wire) -> bool:
        name, port = wire[1]
        block, kind = blocks[name], kind_of(blocks[name])
        if len(drivers[name]) < 2 or kind in _ESTIMATORS or likeness(block) == PLANT:
            return False
        if kind == "Sum":
            return vars(block)["signs"][block.input_ports.index(port)] == "-"
        return kind != "Mux" or not all(drivers[other] for other in drivers[name])

    candidates: dict[Wire, None] = {}
    measured: set[str] = set()
    for level in (PLANT, DYNAMICS):
        found: list[Wire] = []
        waiting = [name for name in blocks if likeness(blocks[name]) == level]
        for name in waiting:
            if name not in measured:
                measured.add(name)
                found += filter(is_compared, leaving[name])
                waiting += [wire[1][0] for wire in leaving[name] if not is_compared(wire)]
        candidates |= dict.fromkeys(sorted(found, key=lambda w: list(blocks).index(w[1][0])))

    # A loop needs one cut only, so the less sure ones are tried as forward wires first.
    forward = nx.DiGraph((s[0], t[0]) for s, t in wires if (s, t) not in candidates)
    forward.add_nodes_from(blocks)
    for source, target in reversed(list(candidates)):
        if not nx.has_path(forward, target[0], source[0]):
            forward.add_edge(source[0], target[0])
            del candidates[source, target]
    return set(candidates)
