"""The frequency response of a diagram, with its dead times exact."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_vector, dense, is_sparse
from ctrlsim.analysis.linear.diagrams import linearize_diagram
from ctrlsim.analysis.linear.linear_model import Linearization
from ctrlsim.analysis.linear.ports import Between, Names
from ctrlsim.analysis.point import OperatingPoint
from ctrlsim.diagram import Diagram
from ctrlsim.errors import InputError
from ctrlsim.numerics.lu import LU

if TYPE_CHECKING:
    import control


def frequency_response(
    diagram: Diagram,
    inputs: Names,
    outputs: Names,
    omega: ArrayLike,
    *,
    at: OperatingPoint | None = None,
    opened: Names = None,
) -> control.FrequencyResponseData:
    """Return a diagram's response between named ports. A dead time enters as ``exp(−i ω time)``.

    Parameters
    ----------
    diagram : Diagram
    inputs, outputs, at, opened
        As in `linearize`.
    omega : array_like
        The frequencies in radians per unit of time, increasing.

    Returns
    -------
    control.FrequencyResponseData
        For ``control.bode_plot``, ``control.margin`` and the like.

    Examples
    --------
    >>> import numpy as np
    >>> import ctrlsim as cs
    >>> d = cs.Diagram()
    >>> _ = d.add("pipe", cs.blocks.Delay(0.5))
    >>> np.angle(cs.frequency_response(d, "pipe", "pipe", [1, 2]).frdata).round(6)
    array([[[-0.5, -1. ]]])
    """
    import control

    if not isinstance(diagram, Diagram):
        raise InputError(f"Expected a Diagram, not {type(diagram).__name__}.")
    omega = as_vector(omega, "omega")
    if not omega.size or omega[0] < 0 or (np.diff(omega) <= 0).any():
        raise InputError("omega must be frequencies from 0 up, in increasing order.")
    system = Between(diagram, inputs, outputs, 0.0 if at is None else at.t)
    if at is not None:
        system.move(at.x, at._inputs_for(list(system.inputs.spans)))
    p, q = system.inputs.size, system.outputs.size
    if not (p and q):
        raise InputError("Name at least one port in inputs, and one in outputs.")
    times = system.cut_delays(opened)
    model = linearize_diagram(system, None)
    if model.dt:  # A tick sees what has come out of the delay by then.
        times = model.dt * np.ceil(times / model.dt - 1e-9)
    data = np.empty((q, p, omega.size), complex)
    for k, w in enumerate(omega):
        G, lags = _response(model, w), np.exp(-1j * w * times)[:, None]
        around = np.eye(times.size) - lags * G[q:, p:]
        data[..., k] = G[:q, :p] + G[:q, p:] @ np.linalg.solve(around, lags * G[q:, :p])
    names = (
        [name.replace(".", "_") for name in part]
        for part in (system.inputs.labels()[:p], system.outputs.labels()[:q])
    )
    ports = dict(zip(("inputs", "outputs"), names, strict=True))
    return control.FrequencyResponseData(
        data, omega, model.dt, smooth=omega.size > 3, name="diagram", **ports
    )


def _response(model: Linearization, omega: float) -> Array:
    import scipy.sparse as sp

    s, n = np.exp(1j * omega * model.dt) if model.dt else 1j * omega, model.x.size
    if not n:
        return dense(model.D)
    A = sp.csr_array(model.A if is_sparse(model.A) else model.A @ np.eye(n))
    try:
        factors = LU(s * (sp.eye_array(n) if model.E is None else sp.csr_array(model.E)) - A)
    except np.linalg.LinAlgError:
        raise InputError(
            f"The diagram has a pole at the frequency {omega:g}. Leave that out."
        ) from None
    states = np.column_stack([factors.solve(b.astype(complex)) for b in dense(model.B).T])
    return model.C @ states + dense(model.D)
