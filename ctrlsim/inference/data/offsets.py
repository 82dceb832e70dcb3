"""Take a log's steady state off, without assuming one that the data do not bear out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array
from ctrlsim.errors import InputError
from ctrlsim.inference.data.samples import Records, per_entry

_ESTIMATED = " The steady state is estimated from the data."


class Placed(NamedTuple):
    """Data without their steady state. If ``assumed``, that is 0 for want of another."""

    data: Records
    x_ss: Array
    u_ss: Array
    note: str = ""
    assumed: bool = False


def placed(records: Records, x_ss: ArrayLike | None, u_ss: ArrayLike | None) -> Placed:
    """Subtract the steady state if it is given, or if the data fit 0 exactly; else their means."""
    n, p = len(records.X), len(records.U)
    estimate = isinstance(x_ss, str)
    if estimate and x_ss != "estimate":
        raise InputError(f'x_ss must be a vector or "estimate", not {x_ss!r:.40}.')
    x = np.zeros(n) if estimate or x_ss is None else per_entry(x_ss, "x_ss", n)
    u = np.zeros(p) if u_ss is None else per_entry(u_ss, "u_ss", p)
    data, centred, held = (
        records.shifted(x, u),
        records.without_means(),
        None if u_ss is None else u,
    )
    if estimate:
        return Placed(centred, *records.steady_state(held), _ESTIMATED)
    guessed = x_ss is None or (u_ss is None and bool(x.any()))
    misfit, spare = data.misfit()
    if spare < 1 or not misfit.any():
        return Placed(data, x, u, assumed=guessed)
    offset = data.has_offset()
    if x_ss is not None:
        note = " The data have an offset from x_ss and u_ss: check those." * offset
        return Placed(centred if guessed or offset else data, x, u, note)
    if not offset and records.lies_about_zero():
        return Placed(centred, x, u)
    try:
        return Placed(centred, *records.steady_state(held), _ESTIMATED)
    except InputError:
        if offset and u_ss is not None:
            raise
        note = " The data fix no steady state, so x_ss and u_ss are their means."
        return Placed(centred, records.X.mean(axis=1), records.U.mean(axis=1), note)
