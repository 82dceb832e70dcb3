"""What happens at an instant to the blocks that have modes or watch for crossings."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ctrlsim.diagram import Change, Edit
from ctrlsim.engine.compile.nodes import Call, Node
from ctrlsim.engine.compile.program import Program, State
from ctrlsim.engine.compile.rates import Rates
from ctrlsim.engine.compile.variables import ShapeError, names_of
from ctrlsim.engine.result import Event, EventBatch
from ctrlsim.engine.run.crossings import Values
from ctrlsim.errors import InputError, SimulationError

MOST_ROUNDS = 100
Flip = tuple[int, bool]
"""A crossing's place among all that are watched, and whether it rose."""


class Watch:
    """The crossings and modes of a diagram.

    Attributes
    ----------
    values : sequence of float
        Every block's crossing functions, as last seen; None before the start.
    edits, stops : list
        What blocks have asked for, for the scheduler to take.
    fading : dict
        The crossings that have been coming ever sooner, with the time of the last and how long
        to watch for it to be lost.
    """

    def __init__(self, program: Program, log: list[Event | EventBatch]) -> None:
        self.program, self.log = program, log
        nodes = program.nodes.values()
        self.owners: list[tuple[Node, int]] = []
        self.directions: list[int] = []
        self.spans: dict[Node, range] = {}
        self.calls = [node.crossings for node in nodes if node.crossings]
        for call in self.calls:
            node, size = call.node, call.outs[0].size
            self.spans[node] = range(len(self.owners), len(self.owners) + size)
            self.owners += [(node, i) for i in range(size)]
            self.directions += _directions(node, size)
        self.settling = [node for node in nodes if node.settle]
        if len(self.settling) > 1:
            # Upstream first, so that no block latches a value which is about to be taken back.
            place = {call: i for i, group in enumerate(program.netlist.order) for call in group}
            self.settling.sort(
                key=lambda node: max(
                    (place[var.producer] for var in node.inputs.values() if var.producer), default=0
                )
            )
        self.active = bool(self.calls or self.settling)
        self.values: Values | None = None
        self.rates = Rates(program)
        self._history: dict[Flip, tuple[float, float, float, float, int]] = {}
        self.fading: dict[Flip, tuple[float, float]] = {}
        self._burst = (0.0, 0)
        self._flipped: list[Flip] = []
        self.edits: list[tuple[str, Edit]] = []
        self.stops: list[str] = []
        self.measure = self._compile()

    def _compile(self) -> Callable[[float, State], Values]:
        if not self.calls:
            return lambda t, X: ()
        source = self.program.function("crossings", (), self.calls)
        outs = [call.outs[0] for call in self.calls]
        parts = (f"*{v.name}.tolist()" if v.wide else ", ".join(names_of([v])) for v in outs)
        source.add(f"return ({', '.join(parts)},)")
        crossings = source.compile()
        if not self.rates.rates:
            return crossings

        def with_rates(t: float, X: State) -> Values:
            self.rates.store_rates(t, X)
            return crossings(t, X)

        return with_rates

    def adopt(self, old: Watch) -> None:
        """Carry on from the watch of the diagram as it was before an edit."""
        self.rates.time_scale = old.rates.time_scale
        if [(n.name, i) for n, i in old.owners] == [(n.name, i) for n, i in self.owners]:
            self.values, self._history, self._burst = old.values, old._history, old._burst
            self._flipped, self.fading = old._flipped, old.fading

    def resolve(
        self,
        t: float,
        X: State,
        due: tuple[bool, ...],
        evaluate: Callable[[State], State],
        located: list[Flip],
    ) -> State:
        """Evaluate the diagram and let its blocks react, until nothing changes any more.

        Blocks settle one after another. Crossings take effect all together. A request for edits
        ends this early, and the caller comes back when it has made them.
        """
        program, X = self.program, evaluate(X)
        if located:
            self._refuse_zeno(t, located)
        self._flipped += located
        settling = [node for node in self.settling if not node.dt or due[program.clock_of(node)]]
        culprit = ""
        for _ in range(MOST_ROUNDS):
            self.rates.store_rates(t, X)
            flips, self._flipped = sorted(self._flipped, key=lambda flip: flip[0]), []
            real = []
            for place, rising in flips:  # all see the same signals, but each its block's last state
                node, change = self.owners[place][0], self._cross(t, place, rising)
                if change is not None and self._differs(node, change, X):
                    before, X = X, apply_change(program, node, change, X)
                    if change.mode is None and self._is_turned_back(t, place, rising, before, X):
                        self._history.setdefault((place, rising), (t, 0, 0, 0, 0))
                        self.fading.setdefault((place, rising), (t, self.rates.time_scale / 10))
                    real.append((node, change))
            if real:
                X = evaluate(X)
                self._rebase(t, X, [node for node, change in real if change.mode is not None])
            changed = False
            for node in settling:
                if self.edits:
                    return X
                wish = _checked(node.settle, program.namespace)
                if wish is not None and self._differs(node, wish, X):
                    if node in self.spans and self.values is not None:
                        self._flipped += self._flips(self.measure(t, X), self.spans[node])
                    X, changed, culprit = (
                        evaluate(apply_change(program, node, wish, X)),
                        True,
                        node.name,
                    )
                    self._rebase(t, X, [node] if wish.mode is not None else [])
            if self.edits:
                return X
            if not changed:
                self._flipped += self._flips(self.measure(t, X), range(len(self.owners)))
                if not self._flipped:
                    return X
                culprit = self.owners[self._flipped[0][0]][0].name
        raise SimulationError(
            f"{culprit} keeps changing at this one instant: it chatters. "
            "Give it some hysteresis, or put a lag or a Sampler in its loop."
        )

    def _is_turned_back(
        self, t: float, place: int, rising: bool, before: State, after: State
    ) -> bool:
        """Tell whether a new state has left a signal at 0, but stopped it or turned it round."""
        program, h = self.program, 1e-7 * self.rates.time_scale
        if not program.n or program.has_mass or self.rates.rates:
            return False
        values, moves = [], []
        for X in (before, after):
            ahead = program.as_state(np.asarray(X) + h * np.asarray(program.rhs(t, X)))
            values.append(self.measure(t, X)[place])
            moves.append((self.measure(t + h, ahead)[place] - values[-1]) * (1 if rising else -1))
        return values[0] == values[1] and moves[1] < 1e-3 * moves[0] > 0

    def _flips(self, values: Values, places: range) -> list[Flip]:
        """Take new values for some crossings, and return those that have jumped across zero."""
        old = values if self.values is None else self.values
        self.values = (
            *old[: places.start],
            *values[places.start : places.stop],
            *old[places.stop :],
        )
        flips = [(i, values[i] > 0) for i in places if (values[i] > 0) != (old[i] > 0)]
        return [(i, rising) for i, rising in flips if self.directions[i] != (-1 if rising else 1)]

    def _rebase(self, t: float, X: State, nodes: list[Node]) -> None:
        """Let pass the jumps that blocks' own changes of mode have caused."""
        self.rates.store_rates(t, X)
        for node in nodes:
            if node in self.spans and self.values is not None:
                self._flips(self.measure(t, X), self.spans[node])
                if self.fading:  # in another mode, the signal means something else
                    self.fading = {
                        f: v for f, v in self.fading.items() if f[0] not in self.spans[node]
                    }

    def _cross(self, t: float, place: int, rising: bool) -> Change | None:
        node, index = self.owners[place]
        self.log.append(Event(t, node.name, index, rising))
        self.program.namespace.update(index=index, rising=rising)
        return _checked(node.on_crossing, self.program.namespace)

    def _differs(self, node: Node, change: Change, X: State) -> bool:
        """Note a change's requests, and say whether it changes the block's own state or mode."""
        self.edits += [(node.name, edit) for edit in change.edits]
        if change.stop:
            self.stops.append(node.name)
        mode = node.extras.get("mode")
        if (
            mode
            and change.mode is not None
            and _unequal(change.mode, mode.get(self.program.namespace))
        ):
            return True
        return change.x is not None and _unequal(change.x, self.program.state_of(node, X))

    def _refuse_zeno(self, t: float, flips: list[Flip]) -> None:
        """Raise if crossings are piling up, so that time would never get past some point."""
        name = self.owners[flips[0][0]][0].name
        last, count = self._burst
        self._burst = t, count + 1 if t - last < 1e-9 * max(t, self.rates.time_scale) else 0
        if self._burst[1] > MOST_ROUNDS:
            raise SimulationError(
                f"the crossings of {name} come without end (Zeno behaviour, or chattering). "
                "Give it some hysteresis or a state of rest, or put a Sampler in its loop."
            )
        for flip in flips:
            last, before, earlier, first, run = self._history.get(flip, (-math.inf, 0, 0, 0, 0))
            gap = t - last
            first, run = (first, run + 1) if gap < before < math.inf else (gap, 0)
            self._history[flip] = t, gap, before, first, run
            self.fading.pop(flip, None)
            if run < 2 or gap > 2e-4 * first or not self.owners[flip[0]][0].on_crossing:
                continue
            if run >= 3 and gap < 1e-7 * first:
                raise self._accumulation(flip, "here")
            if 0.5 * before**2 < gap * earlier < 2 * before**2:  # they shrink at a steady rate
                self.fading[flip] = t, first

    def refuse_lost(self, t: float, depth: float) -> None:
        """Raise if a signal that bounced ever lower has sunk through zero by more than ``depth``.

        Away from the origin, rounding swallows a bounce long before the gaps are alarming.
        """
        for flip, (last, patience) in list(self.fading.items()):
            place, rising = flip
            value = (self.values or ())[place]
            beyond = (value > 0) == rising
            if beyond and abs(value) > depth:
                if not 0 < self._history[flip][1] < math.inf:
                    raise SimulationError(
                        f"{self.owners[place][0].name} stopped its signal at zero "
                        f"at t = {last:.9g}, "
                        "but it has sunk through since. Give the model a state of rest."
                    )
                raise self._accumulation(flip, f"at t = {last:.9g}, and are then lost in rounding")
            if not beyond or t > last + patience:
                del self.fading[flip]

    def _accumulation(self, flip: Flip, where: str) -> SimulationError:
        return SimulationError(
            f"the crossings of {self.owners[flip[0]][0].name} accumulate {where} (Zeno behaviour): "
            f"the last two were {self._history[flip][1]:.1e} apart. "
            "Give the model a state of rest, or stop earlier."
        )


def apply_change(program: Program, node: Node, change: Change, X: State) -> State:
    """Set a block's own mode and state. Return the state vector."""
    if change.mode is not None and (var := node.extras.get("mode")):
        single = isinstance(change.mode, np.ndarray | np.generic) and change.mode.size == 1
        var.put(program.namespace, change.mode.item() if single else change.mode)
    try:
        return X if change.x is None else program.with_state(node, change.x, X)
    except (ShapeError, ValueError) as error:
        raise SimulationError(f"{node.name} asked for a new state, but {error}.") from None


def _checked(call: Call | None, namespace: dict[str, Any]) -> Change | None:
    change = call(namespace) if call else None
    if call and change is not None and not isinstance(change, Change):
        raise SimulationError(
            f"{call.node.name}'s {call.kind} gave {change!r:.60}. It must give a Change or None."
        )
    return change


def _unequal(new: object, old: object) -> bool:
    if new is old:
        return False
    if isinstance(new, float | int | str) and isinstance(old, float | int | str):
        return new != old
    try:
        return bool(np.any(np.asarray(new) != np.asarray(old)))
    except ValueError:
        return True


def _directions(node: Node, size: int) -> list[int]:
    given = getattr(node.block, "crossing_direction", None)
    directions = np.ravel(0 if given is None else given).tolist()
    if len(directions) not in (1, size) or not set(directions) <= {-1, 0, 1}:
        raise InputError(
            f"{node.name}'s crossing_direction must be -1, 0 or 1, or {size} of them: {given!r}."
        )
    return directions * (size // len(directions))
