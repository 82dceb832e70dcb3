"""Move a session from a guess to a steady state, by counted queries."""

from __future__ import annotations

from contextlib import closing

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.errors import PlantError
from ctrlsim.inference.protocol.session import Asking, Request, Session
from ctrlsim.numerics.rest import NEARLY, Search
from ctrlsim.numerics.scales import state_scales


def settle(session: Session, max_distance: float | None) -> Asking[None]:
    """Replace ``session.x_ss`` by the steady state that the input ``u_ss`` holds."""
    guess, free = session.x_ss, ~session.ignored

    def whole(w: Array) -> Array:
        x = guess.copy()
        x[free] = w
        return x

    scales = state_scales(guess, session.scale)[free]
    search = Search(guess[free], scales, scales, discrete=bool(session.dt))
    first = True
    with closing(search.run()) as points:
        w: Array | None = next(points)
        while w is not None and session.remaining > 1:
            x, residual = whole(w), None
            if max_distance is None or np.linalg.norm(x - guess) <= max_distance:
                (sample,) = yield from session.ask([Request(x, session.u_ss, optional=not first)])
                residual = None if sample.y is None else (sample.y - x * bool(session.dt))[free]
            first = False
            try:
                w = points.send(residual)
            except StopIteration:
                w = None
    session.x_ss = whole(search.best)
    session.baseline, session.samples = session.rest, 0
    session.log("trim", 0)
    if search.error > NEARLY:
        state = session.state_name(int(np.flatnonzero(free)[search.worst]))
        spent = "within max_queries" if w is not None else "near the guess"
        raise PlantError(
            f"No steady state was found {spent}: {state} still changes by "
            f"{search.residual[search.worst]:.3g}. Give a better guess, or another u_ss if this "
            "one cannot hold the plant; ctrlsim.trim with hold_x= finds that input. List states "
            "that may drift in ignore=."
        )
