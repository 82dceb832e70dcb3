"""A whole diagram as a python-control system."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.analysis.linear.diagrams import linearize_diagram, timebase
from ctrlsim.analysis.linear.linear_model import control_labels
from ctrlsim.analysis.linear.ports import Between, Names
from ctrlsim.diagram import Diagram
from ctrlsim.engine.model import Model
from ctrlsim.errors import InputError
from ctrlsim.numerics.lu import LU, SingularError

if TYPE_CHECKING:
    import control


def to_control(
    diagram: Diagram, inputs: Names, outputs: Names, *, pade: int | None = None
) -> control.NonlinearIOSystem:
    """Return a diagram between named ports as a python-control system.

    A diagram of linear blocks gives a ``StateSpace``, which leaves out the sources' own signals.
    Any other gives a ``NonlinearIOSystem`` with the whole equations; for its frequency response,
    use ``linearize(...).to_control()``.

    Parameters
    ----------
    diagram : Diagram
    inputs, outputs : str or sequence of str
        The ports, as in `linearize`.
    pade : int, optional
        The order of the Padé approximation for dead time, which is otherwise refused.

    Returns
    -------
    control.StateSpace or control.NonlinearIOSystem

    Examples
    --------
    >>> import ctrlsim as cs
    >>> d = cs.Diagram()
    >>> _ = d.add("lag", cs.blocks.TransferFunction([1], [1, 2]))
    >>> cs.to_control(d, "lag.u", "lag.y").poles().real
    array([-2.])
    """
    import control

    if not isinstance(diagram, Diagram):
        raise InputError(
            f"Expected a Diagram, not {type(diagram).__name__}. For a plant, use "
            "linearize(plant).to_control()."
        )
    system = Between(diagram, inputs, outputs, 0.0)
    system.reshape(None, pade)
    model = system.model
    if _is_linear(model):
        return linearize_diagram(system, None).to_control()
    dt = timebase(model)
    for name, node in model.program.nodes.items():
        if node.on_crossing:
            raise InputError(
                f"{name} jumps at events, which python-control's systems cannot do. "
                "Use simulate, or linearize."
            )
    try:
        E = None if dt else model.jacobian(system.v)[1]
        mass = None if E is None else LU(E)
    except SingularError:
        raise InputError("python-control has no nonlinear DAEs. Use linearize.") from None

    def equations(t: float, x: Array, u: Array) -> Array:
        v = np.hstack([x, system.v[model.h], u])
        model.t = t
        model.settle(v)
        return model.evaluate(v)

    def update(t: float, x: Array, u: Array, params: object) -> Array:
        result = equations(t, x, u)[: model.h.start]
        return result if mass is None else mass.solve(result)

    return control.nlsys(
        update if model.h.start else None,
        lambda t, x, u, params: equations(t, x, u)[model.y],
        states=control_labels(system.states.labels()) or None,
        inputs=control_labels(system.inputs.labels()),
        outputs=control_labels(system.outputs.labels()),
        dt=dt,
    )


def _is_linear(model: Model) -> bool:
    program = model.program
    return all(
        not (node.crossings or node.settle)
        and all(
            program.inliner.slopes(call) for call in (*node.output_calls, node.dynamics) if call
        )
        for name, node in program.nodes.items()
        if node.inputs or name in model.states
    )
