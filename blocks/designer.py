"""A block that learns a gain inside a running diagram, and then wires it in."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ctrlsim._checks import Array, as_number, suggest
from ctrlsim.blocks.delays import Sampler
from ctrlsim.blocks.feedback import Controller, FeedbackGain
from ctrlsim.blocks.plant import PlantBlock
from ctrlsim.diagram import Block, Change, Connect, Diagram, ResetState, SetParameter, Signal
from ctrlsim.diagram.edits import Edit
from ctrlsim.errors import InputError, WiringError
from ctrlsim.inference.design import Design, with_plant
from ctrlsim.inference.protocol.driver import answer
from ctrlsim.inference.protocol.learner import is_checking
from ctrlsim.inference.protocol.session import Request
from ctrlsim.inference.stabilization import learner_for

B = TypeVar("B", bound=Block)
_ALONG_A_TRAJECTORY = ("ici", "continf")
_EXCITATION = 1e-5
"""For a continuous plant: well above the solver's absolute tolerance."""


class ICIDesigner(Block):
    """Learn a stabilising gain from the running plant, and leave a plain feedback loop.

    Its input is the plant's sampled state, and its output goes to the plant's input. Each tick is
    one query. The designer drives the plant itself where the method chooses the input, and connects
    the gain block in its own place where the method uses feedback. It sets each new gain before the
    plant's next step, and resets the plant's state where a query does not continue the trajectory.
    At the end it connects the gain block for good, and a plant that started away from its steady
    state is put back there. Without a gain, the designer stays connected and holds ``u_ss``.

    For a discrete plant, the result is that of `stabilize` with the same arguments. It is in
    ``result.designs`` under the block's name.

    With ``sensors=``, the method is ``"auto"`` and the gain block is a `Controller`, which gets
    its design at the end. It may be fed with the plant's state or, for ``sensors="outputs"``, with
    those outputs.

    A diagram does not show derivatives, so for a continuous plant the designer calls ``f`` itself;
    only those calls count as its queries. The trajectory of ``"ici"`` and ``"continf"`` is the
    diagram's own, with one sample a tick. ``"auto"`` and the check take no simulated time there.

    Parameters
    ----------
    plant, gain : str
        The names of a `PlantBlock` and of a `FeedbackGain` or `Controller`, in the same diagram.
    method, max_queries, verify, seed, **options
        As in `stabilize`, but for the defaults.
    dt : float, optional
        For a continuous plant, the time between ticks; by default that of the block which feeds
        the designer.
    """

    def __init__(
        self,
        plant: str = "plant",
        gain: str = "gain",
        *,
        method: str = "ici",
        max_queries: int | None = None,
        verify: bool = False,
        seed: int = 0,
        dt: float | None = None,
        **options: Any,
    ) -> None:
        for name, value in (("plant", plant), ("gain", gain)):
            if not isinstance(value, str):
                raise InputError(f"ICIDesigner's {name} is a block's name, not {value!r:.60}.")
        if options.get("sensors") is not None and method == "ici":
            method = "auto"
        self.plant, self.gain, self.method, self.options = plant, gain, method, options
        self.max_queries, self.verify, self.seed = max_queries, verify, seed
        self.period = None if dt is None else as_number(dt, "ICIDesigner's dt", above=0)

    dt = None

    def replace(self, **parameters: object) -> ICIDesigner:
        arguments: dict[str, Any] = {**self._arguments(), **parameters}
        return type(self)(**arguments)

    def sample_time(self, diagram: Diagram) -> float:
        name, plant = self._name(diagram), _block(diagram, self.plant, PlantBlock).plant
        source = diagram.wires.get(diagram.port(name, "input"))
        fed = source and getattr(diagram[source.block], "dt", None)
        period = plant.dt or self.period or fed
        if not period:
            raise WiringError(
                f"{self.plant} is continuous, so {name} needs a sampling time. "
                "Feed it from a Sampler, or give it dt."
            )
        for other in filter(None, (self.period, fed)):
            if not math.isclose(other, period):
                raise WiringError(
                    f"{name} must see the state of {self.plant} every {period:g}, not every "
                    f"{other:g}. Give the plant, the sampler and the designer the same dt."
                )
        return period

    def initial_state(self, diagram: Diagram) -> _Tick:
        experiment = _Experiment(self, diagram)
        return _Tick(experiment, -1, experiment.plant.u_ss)

    def output(self, x: _Tick) -> Array:
        return x.u

    def settle(self, tick: int, x: _Tick, u: Signal) -> Change | None:
        # The gain from this tick's sample must give this tick's input, so `update` is too late.
        if tick == x.number or x.experiment.finished:
            return None
        drive, edits = x.experiment.advance(np.atleast_1d(u))
        return Change(x=_Tick(x.experiment, tick, drive), edits=edits)

    def report(self, x: _Tick) -> Design | None:
        if x.experiment.finished and x.number < 0:
            return None
        return with_plant(x.experiment.learner.design(), x.experiment.plant)

    def _name(self, diagram: Diagram) -> str:
        return next(name for name, block in diagram.blocks.items() if block is self)

    def parameter_names(self) -> list[str]:
        return list(self._arguments())

    def _arguments(self) -> dict[str, Any]:
        shared = {name: getattr(self, name) for name in ("max_queries", "verify", "seed")}
        names = {"plant": self.plant, "gain": self.gain, "method": self.method}
        return names | shared | {"dt": self.period} | self.options

    def __repr__(self) -> str:
        given = (
            f"{key}={value!r}" for key, value in self._arguments().items() if value is not None
        )
        return f"ICIDesigner({', '.join(given)})"


@dataclass(frozen=True, eq=False)
class _Tick:
    """The designer's state: the last tick that it has acted on, and its output since."""

    experiment: _Experiment
    number: int
    u: Array


class _Experiment:
    """One run's learner, and what has been done to the diagram for it."""

    def __init__(self, designer: ICIDesigner, diagram: Diagram) -> None:
        self._designer, self._name = designer, designer._name(diagram)
        block = _block(diagram, designer.plant, PlantBlock)
        self.plant, self._start = block.plant, block.initial_state()
        self._period = designer.sample_time(diagram)
        self._sensed = designer.options.get("sensors") is not None
        self._gain = self._gain_block(diagram)
        feed = diagram.wires.get(diagram.port(designer.gain, "input"))
        if feed and isinstance(diagram[feed.block], Sampler):
            feed = diagram.wires.get(diagram.port(feed.block, "input"))
        self._from_state = str(feed) != f"{designer.plant}.y"
        if self._sensed and not (self._from_state or _reads_outputs(designer)):
            raise WiringError(
                f"{designer.gain} is fed with the outputs of {designer.plant}, which are not the "
                f"sensors of {self._name}. Feed it from its x, or use sensors='outputs'."
            )
        self._targets = [str(to) for to, by in diagram.wires.items() if by.block == self._name]
        if not self._targets and not self._is_closed(diagram):
            raise WiringError(f"{self._name} drives nothing. Connect it to {designer.plant}.u.")
        options, plant = designer.options, self.plant
        if options.get("trim"):
            raise InputError("ICIDesigner needs the steady state itself: call trim first.")
        if designer.method in _ALONG_A_TRAJECTORY and not plant.dt:
            options = {"interval": self._period, "excitation": _EXCITATION} | options
        self.learner = learner_for(
            plant,
            method=designer.method,
            max_queries=designer.max_queries,
            verify=designer.verify,
            seed=designer.seed,
            **options,
        )
        # A diagram that an earlier run has rewired is a plain loop already.
        self.finished = not self._targets
        self._waiting, self._driver = False, self._name
        self._K: Array | None = None

    def advance(self, x: Array) -> tuple[Array, list[Edit]]:
        """Take the plant's state at a tick. Return the designer's output, and the edits to make."""
        designer, plant = self._designer, self.plant
        if x.size != plant.n_states:
            raise WiringError(
                f"{self._name} needs all {plant.n_states} states of {designer.plant}, but its "
                f"input is {x.size} wide. Feed it from {designer.plant}.x."
            )
        if self._waiting:
            self.learner.tell(x, calls=0)
        request = self._next_for_the_diagram()
        self._waiting, self.finished = request is not None, request is None

        edits: list[Edit] = []
        if self._sensed:
            edits += self._hand_over() if request is None else []
            feedback = bool(edits)
        else:
            if (K := self.learner.K) is not None and K is not self._K:
                edits.append(SetParameter(designer.gain, _parameter(self._gain), K))
                self._K = K
            feedback = K is not None and (request is None or request.feedback)
        if (driver := designer.gain if feedback else self._name) != self._driver:
            edits += [Connect(driver, target) for target in self._targets]
            self._driver = driver
        if request is None:
            if not np.array_equal(self._start, plant.x_ss):
                edits.append(ResetState(designer.plant, self._start))
            return plant.u_ss, edits
        if not np.array_equal(request.x, x):
            edits.append(ResetState(designer.plant, request.x))
        return request.u, edits

    def _next_for_the_diagram(self) -> Request | None:
        """Return the next request that one tick can answer, and answer those before it here."""
        while (request := self.learner.ask()) is not None:
            if self.plant.dt and request.kind == "query":
                break
            # The check's verdict must not depend on the tolerance of the diagram's solver.
            sampling = self._designer.method in _ALONG_A_TRAJECTORY
            sampling &= not is_checking(self.learner)
            if sampling and request.kind == "run" and request.duration == self._period:
                break
            sample = answer(self.plant, request)
            self.learner.tell(sample.y, calls=sample.calls)
        return request

    def _hand_over(self) -> list[Edit]:
        """Return the edits that give the controller block its design, if one was found."""
        design, name = self.learner.design(), self._designer.gain
        settings = {"design": design, "from_state": self._from_state} if design.law else {}
        return [SetParameter(name, *setting) for setting in settings.items()]

    def _gain_block(self, diagram: Diagram) -> FeedbackGain | Controller:
        """Return the block that is to close the loop, if it can."""
        named = self._designer.gain
        is_controller = named in diagram and isinstance(diagram[named], Controller)
        gain: FeedbackGain | Controller
        if is_controller or self._sensed:
            gain = _block(diagram, named, Controller)
        else:
            gain = _block(diagram, named, FeedbackGain)
        for name in ("x_ss", "u_ss"):
            wanted, given = getattr(self.plant, name), getattr(gain, name)
            if given is None:
                given = getattr(getattr(gain, "design", None), name, None)
            if not np.array_equal(np.zeros_like(wanted) if given is None else given, wanted):
                raise WiringError(
                    f"{self._designer.gain} has another {name} than {self._designer.plant}. "
                    f"Build it as {type(gain).__name__}(x_ss=plant.x_ss, u_ss=plant.u_ss)."
                )
        return gain

    def _is_closed(self, diagram: Diagram) -> bool:
        gain = self._designer.gain
        drives = any(source.block == gain for source in diagram.wires.values())
        return drives and getattr(self._gain, _parameter(self._gain)) is not None


def _parameter(gain: FeedbackGain | Controller) -> str:
    return "design" if isinstance(gain, Controller) else "K"


def _reads_outputs(designer: ICIDesigner) -> bool:
    return isinstance(designer.options["sensors"], str)


def _block(diagram: Diagram, name: str, kind: type[B]) -> B:
    """Return the block that the designer names, if it is of the right kind."""
    if name in diagram and isinstance(found := diagram[name], kind):
        return found
    fitting = [other for other, block in diagram.blocks.items() if isinstance(block, kind)]
    raise WiringError(f"ICIDesigner needs a {kind.__name__} {name!r}. {suggest(name, fitting)}")
