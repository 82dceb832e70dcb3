"""A state machine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from ctrlsim._checks import Array, as_number, suggest
from ctrlsim.blocks._expressions import Formula, margin, names_in, parsed, value
from ctrlsim.blocks._parameters import port_names, store
from ctrlsim.blocks.delays import Clocked
from ctrlsim.diagram import Change, Signal
from ctrlsim.diagram.block import RESERVED, Method
from ctrlsim.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class StateMachine(Clocked):
    """A state chart: ``state⁺`` is the target of the first transition whose guard is true.

    Guards, outputs and actions are formulas in the inputs, the variables, the constants and
    ``time``, the time since the state was entered. They may use ``+ - * /``, comparisons, ``and``,
    ``or``, ``not``, ``abs``, ``min`` and ``max``. The outputs are ``state``, which counts from 0,
    the states' own outputs, and the variables.

    Parameters
    ----------
    states : mapping or sequence of str
        The states; it starts in the first. A mapping gives each one's outputs, as
        ``{"on": {"power": 1}, "off": {"power": 0}}``.
    transitions : sequence of (source, target, guard)
        Such as ``("on", "off", "level > 2 and time > 5")``. The source ``"*"`` is any other state.
    inputs : sequence of str
        The inputs' names. Each is 1 wide.
    entry : mapping, optional
        For a state, what is done on entering it, as ``{"on": "starts = starts + 1"}``. Several
        actions are separated by ``;``. Those of the first state are not done at the start.
    variables, constants : mapping, optional
        Names and numbers. Actions change the variables.
    dt, offset : float
        With a ``dt``, it takes at most one transition a tick, and the outputs show it at once.
        Without, the solver stops where a guard becomes true, and transitions follow until none is.
    """

    states: Mapping[str, Mapping[str, float | str]] | Sequence[str]
    transitions: Sequence[tuple[str, str, str]]
    inputs: Sequence[str] = ()
    _: KW_ONLY
    entry: Mapping[str, str] | None = None
    variables: Mapping[str, float] | None = None
    constants: Mapping[str, float] | None = None
    dt: float = 0.0
    offset: float = 0.0
    _arrows: tuple[tuple[int, int, Formula], ...] = field(init=False, repr=False)
    _actions: tuple[tuple[tuple[int, Formula], ...], ...] = field(init=False, repr=False)
    _outputs: tuple[tuple[Formula, ...], ...] = field(init=False, repr=False)
    _ports: tuple[str, ...] = field(init=False, repr=False)
    _period: tuple[float, float] = field(init=False, repr=False)
    _start: Array = field(init=False, repr=False)

    crossing_direction = 1

    def __post_init__(self) -> None:
        self._check_clock(may_be_continuous=True)
        states, variables = list(self.states), dict(self.variables or {})
        if isinstance(self.states, str) or len(set(states)) < max(len(states), 1):
            raise InputError("StateMachine's states must be distinct names, at least one.")
        own = [
            dict(self.states[s] or {}) if isinstance(self.states, Mapping) else {} for s in states
        ]
        ports = list(dict.fromkeys(port for outputs in own for port in outputs))
        constants = {
            k: as_number(v, f"The constant {k}") for k, v in (self.constants or {}).items()
        }
        names = ["time", *variables, *self.input_ports]
        for name in (everything := [*names, *ports, *constants, "state"]):
            if everything.count(name) > 1 or (name in RESERVED and name in self.input_ports):
                raise InputError(
                    f"StateMachine cannot use the name {name!r} twice, or as an input."
                )

        def number(state: str) -> int:
            if state not in states:
                raise InputError(f"StateMachine has no state {state!r}. {suggest(state, states)}")
            return states.index(state)

        def action(text: str) -> tuple[int, Formula]:
            target, _, formula = map(str.strip, text.partition("="))
            if target not in variables:
                raise InputError(f"The action {text!r} must set one of the variables=.")
            return names.index(target), parsed(formula, names, constants)

        for state, outputs in zip(states, own, strict=True):
            for port in set(ports).difference(outputs):
                raise InputError(f"StateMachine's state {state!r} gives no value for {port!r}.")
        if any(isinstance(arrow, str) or len(arrow) != 3 for arrow in self.transitions):
            raise InputError("Each of StateMachine's transitions is (source, target, guard).")
        entry = {number(state): text for state, text in (self.entry or {}).items()}
        period = Fraction(self.dt).limit_denominator(10**12)
        store(
            self,
            _arrows=tuple(
                (source, number(to), parsed(guard, names, constants))
                for start, to, guard in self.transitions
                for source in (range(len(states)) if start == "*" else [number(start)])
                if start != "*" or source != number(to)
            ),
            _actions=tuple(
                tuple(action(text) for text in entry.get(i, "").split(";") if text.strip())
                for i in range(len(states))
            ),
            _outputs=tuple(tuple(parsed(o[port], names, constants) for port in ports) for o in own),
            _ports=("state", *ports, *variables),
            _period=(float(period.numerator), float(period.denominator)),
            _start=np.array(
                [0.0, *(as_number(v, f"The variable {k}") for k, v in variables.items())]
            ),
        )
        store(
            self, **dict.fromkeys(("derivative", "crossings", "settle") if self.dt else ("update",))
        )
        if not self._arrows:
            store(self, crossings=None)

    @property
    def input_ports(self) -> tuple[str, ...]:
        return port_names(self, "inputs", "u", at_least=0)

    @property
    def output_ports(self) -> tuple[str, ...]:
        return self._ports

    def port_widths(self) -> Mapping[str, int]:
        return dict.fromkeys((*self.input_ports, *self._ports), 1)

    def feedthrough(self, port: str) -> tuple[str, ...] | None:
        if self.dt:
            return None
        read = set().union(*(names_in(formula) for row in self._outputs for formula in row))
        return tuple(p for i, p in enumerate(self.input_ports, self._start.size) if i in read)

    def value_names(self) -> Mapping[str, tuple[str, ...]]:
        """Return what the output ``state`` stands for."""
        return {"state": tuple(self.states)}

    def draw(self, ax: Axes | None = None) -> Figure:
        """Draw the chart, and return the figure."""
        from ctrlsim.plot.chart import draw_chart

        shown = self.states if isinstance(self.states, Mapping) else {}
        notes = {
            state: [f"{k} = {v}" for k, v in (outputs or {}).items()]
            for state, outputs in shown.items()
        }
        for state, text in (self.entry or {}).items():
            notes.setdefault(state, []).append(f"entry: {text}")
        return draw_chart(list(self.states), self.transitions, notes, ax)

    # The state is the time in the present state, and the variables. If it is sampled, that time is
    # in ticks, and the state's number comes last; else that is the mode.

    def initial_state(self) -> Array:
        return np.append(self._start, 0.0) if self.dt else self._start

    def _taken(
        self, state: float, own: list[float], inputs: tuple[Signal, ...]
    ) -> tuple[float, list[float], bool]:
        """Return the state and its time and variables after one transition, if one is due."""
        for source, target, guard in self._arrows:
            if state == source and value(guard, [*own, *inputs]) > 0:
                own = [0.0, *own[1:]]
                for place, formula in self._actions[target]:
                    own[place] = value(formula, [*own, *inputs])
                return float(target), own, True
        return state, own, False

    def _shown(self, state: float, own: list[float], inputs: tuple[Signal, ...]) -> Signal:
        outputs = [value(formula, [*own, *inputs]) for formula in self._outputs[0]]
        for i in range(1, len(self._outputs)):
            for k, formula in enumerate(self._outputs[i]):
                outputs[k] = np.where(state == i, value(formula, [*own, *inputs]), outputs[k])
        return (1.0 * state, *outputs, *own[1:]) if len(self._ports) > 1 else 1.0 * state

    def _at_tick(self, x: Array, inputs: tuple[Signal, ...]) -> tuple[float, list[float], bool]:
        return self._taken(x[-1], [x[0] * self._period[0] / self._period[1], *x[1:-1]], inputs)

    def _sampled_output(self, x: Array, *inputs: Signal) -> Signal:
        state, own, _ = self._at_tick(x, inputs)
        return self._shown(state, own, inputs)

    def _output_in_mode(self, x: Array, mode: float, *inputs: Signal) -> Signal:
        return self._shown(mode, list(x), inputs)

    @property
    def output(self) -> Method:
        return self._sampled_output if self.dt else self._output_in_mode

    def update(self, x: Array, *inputs: Signal) -> list[float]:
        state, own, moved = self._at_tick(x, inputs)
        return [1.0 if moved else x[0] + 1.0, *own[1:], state]

    def derivative(self) -> list[float]:
        return [1.0] + [0.0] * (self._start.size - 1)

    def crossings(self, x: Array, mode: float, *inputs: Signal) -> list[Array]:
        values = [*x, *inputs]
        return [np.where(mode == at, margin(guard, values), -1.0) for at, _, guard in self._arrows]

    def settle(self, x: Array, mode: float, *inputs: Signal) -> Change | None:
        state, own, moved = self._taken(mode, list(x), inputs)
        return Change(x=np.array(own), mode=state) if moved else None
