"""Go on with a run in machine code, and hand it back whenever only Python can do what comes.

The kernel starts each batch from the run as Python has it. If it meets an error, an edit or a
stop, the batch is run again up to the step before, and Python takes that step itself.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ctrlsim.engine.backends.llvm import CallBack, Machine
from ctrlsim.engine.compile.variables import Var, number, vector, zero_like
from ctrlsim.engine.kernel.assembly import assembled, standing, variables
from ctrlsim.engine.kernel.equations import Unfit
from ctrlsim.engine.kernel.pipelines import unpack
from ctrlsim.engine.result import EventBatch
from ctrlsim.engine.run.clocks import Edges
from ctrlsim.engine.run.flow import Flow

MOST_STATES, MOST_LINES = 100, 12_000
"""Beyond these, compiling takes seconds, and NumPy does well enough."""
WORK_A_BATCH = 1.5e8
"""Lines of the kernel, times steps: some hundredths of a second, so that Ctrl-C is soon heard."""
_CONTROLS = ("until", "most", "done", "failed", "doubt", "filled", "logged", "position", "started")
_EXACT = 2**53


class Native:
    """A run's kernel, compiled. Raises `Unfit`."""

    def __init__(self, flow: Flow, edges: Edges, polish: bool) -> None:
        self.polished = polish
        self.flow, self.edges, program, recorder = flow, edges, flow.program, flow.recorder
        if program.n > MOST_STATES or len(program.nodes) > MOST_LINES // 10:
            raise Unfit("it is too large")
        if program.clocks.per_second * 2 * max(flow.span, 1) > _EXACT:
            raise Unfit("its clocks have no common unit of a usable size")
        lines = flow.delays.lines
        capacity = {
            v: 2 ** (4 * len(lines[v.label].pieces) + 4096).bit_length() for v in program.delayed
        }
        self._logged = [*recorder.narrow, *recorder.wide]
        self.code = code = assembled(flow, self._logged, capacity)
        size = sum(map(len, code.functions.values()))
        if size > MOST_LINES:
            raise Unfit("it is too large")
        self._variables = variables(code)
        names = [*standing(code, flow, edges)[0], *_CONTROLS]
        names += code.names(var for call in code.called for var in call.args + call.outs)
        self._machine = Machine(
            code.source(),
            "run",
            code.buffers,
            code.tracer.tables,
            list(dict.fromkeys(names)),
            polish,
        )
        self._most = int(WORK_A_BATCH / (size + 3000 * len(code.called)))
        self._callers = [self._caller(k) for k in range(len(code.called))]
        self._call_back = CallBack(lambda k: self._callers[k]())
        self._interrupt: BaseException | None = None

    def advance(self, until: float) -> tuple[int, bool]:
        """Do a batch. Return its steps, and whether Python must take the next."""
        numbers = self._run(until, self._most)
        failed = bool(numbers["failed"])
        if failed and numbers["done"]:
            numbers = self._run(until, int(numbers["done"]))
        if self.code.called and self.code.frozen.have_changed():
            raise Unfit("a value that it had traced was changed during the run")
        if numbers["failed"]:
            return 0, True
        self._take(numbers)
        return int(numbers["done"]), failed

    def _run(self, until: float, most: int) -> dict[str, float]:
        machine, recorder = self._machine, self.flow.recorder
        numbers, buffers = standing(self.code, self.flow, self.edges)
        machine.memory[list(machine.places.values())] = 0
        numbers |= {"until": until, "most": most, "started": 1}
        machine.memory[[machine.places[name] for name in numbers]] = list(numbers.values())
        if "flipped" in machine.buffers:
            machine.buffers["flipped"][:] = 0
        if recorder.grid is not None:
            buffers["grid"] = np.array(
                recorder.grid[recorder.position :][: len(machine.buffers["grid"])]
            )
        for name, values in buffers.items():
            if len(values) + 64 > len(machine.buffers[name]) and name.startswith(
                ("pieces", "breaks")
            ):
                raise Unfit("a delay line has outgrown its buffer")
            machine.buffers[name][: len(values)] = values
        machine(self._call_back)
        if self._interrupt is not None:
            interrupt, self._interrupt = self._interrupt, None
            raise interrupt
        return dict(
            zip(machine.places, machine.memory[list(machine.places.values())].tolist(), strict=True)
        )

    def _take(self, numbers: dict[str, float]) -> None:
        """Make the run what the kernel has left."""
        flow, code, edges, buffers = self.flow, self.code, self.edges, self._machine.buffers
        program, recorder, watch = flow.program, flow.recorder, flow.watch
        flow.t, flow.X = numbers["t"], program.as_state(np.array([numbers[x] for x in code.states]))
        for var in self._variables:
            values = [numbers[name] for name in code.names([var])]
            var.put(program.namespace, _like(var.get(program.namespace), values))
        if program.n and not flow.settings.step:
            flow.stepper.h = numbers["h"]
            flow.stepper.tolerance.floors[:] = [numbers[f"floor{i}"] for i in range(program.n)]
        program.clocks.coming = [
            int(numbers[f"coming{i}"]) for i in range(len(program.clocks.coming))
        ]
        edges.coming.update({node: numbers[call.outs[0].name] for node, call in code.edges.items()})
        edges.next_time = numbers["next_edge"]
        program.namespace.update({name: numbers[name] for name in ("piece_start", "piece_end")})
        for var in program.delayed:
            unpack(flow.delays.lines[var.label], var, numbers, buffers)
        if watch.calls:
            watch.values = tuple(buffers["seen"].tolist())
        if count := int(numbers["logged"]):
            owners = [(node.name, index) for node, index in watch.owners]
            watch.log.append(EventBatch(buffers["events"][:count].reshape(-1, 3).copy(), owners))
        rows = buffers["rows"][: int(numbers["filled"])].reshape(
            -1, 1 + sum(v.size for v in self._logged)
        )
        narrow, *wide = np.hsplit(
            rows, np.cumsum([recorder.rows.shape[1], *(v.size for v in recorder.wide)])[:-1]
        )
        recorder.pending.extend(narrow.tobytes())
        recorder.wide_rows.extend(zip(*(part.copy() for part in wide), strict=True))
        recorder.position += int(numbers["position"])

    def _caller(self, k: int) -> Callable[[], None]:
        """Return what the kernel calls for an equation that was not traced."""
        call, machine = list(self.code.called)[k], self._machine
        memory, cells, namespace = machine.memory, machine.memory.data, self.flow.program.namespace
        numeric = {*self._variables, *self.flow.program.layout}

        def places(var: Var) -> list[int]:
            return [machine.places[name] for name in self.code.names([var])]

        def reader(position: int, var: Var) -> Callable[[], object]:
            at = places(var)
            if position in call.zeroed:
                return partial(zero_like, var)
            if not var.opaque:
                one = partial(cells.__getitem__, at[0])
                return one if var.scalar else partial(memory.take, np.array(at))
            if var in numeric:
                return lambda: _like(var.get(namespace), memory[at].tolist())
            return lambda: var.get(namespace)

        # `Call.values` would do, but these calls are nearly all the time of such a run.
        readers = [reader(position, var) for position, var in enumerate(call.args)]
        outs = [np.array(places(var)) for var in call.outs]

        def evaluate() -> None:
            try:
                answer = call.fn(*[read() for read in readers])
                for at, value in zip(outs, answer if outs[1:] else [answer], strict=True):
                    memory[at] = vector(value, at.size) if at.size > 1 else number(value)
            except BaseException as error:  # Python meets it again, and says where.
                self._interrupt = self._interrupt if isinstance(error, Exception) else error
                memory[machine.places["failed"]] = 1.0

        return evaluate


def _like(old: object, values: list[float]) -> object:
    """Return numbers in the form that a variable has in Python, where a count is an ``int``."""
    if values[1:]:
        return np.array(values)
    return int(values[0]) if type(old) is int and values[0].is_integer() else values[0]
