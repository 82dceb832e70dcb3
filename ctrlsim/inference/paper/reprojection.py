"""Algorithm 3 of Werner and Peherstorfer (2025): fresh, well-conditioned data over a subspace."""

from __future__ import annotations

import math

from ctrlsim.inference.data.informativity import Finding
from ctrlsim.inference.paper.excitation import Excitation
from ctrlsim.inference.paper.triplet import Triplet
from ctrlsim.inference.protocol.session import Asking, BudgetSpent


def reproject(
    data: Triplet, excitation: Excitation, route: str, max_samples: int | None = None
) -> Asking[Finding]:
    """Overwrite the data with queries in the subspace, until they are informative.

    The first ``r`` queries are the basis vectors, under the session's gain if it has one. If that
    gain stabilises over the subspace, they are enough (Theorem 3). If not, up to one random state
    an input follows. These get random inputs, since more samples under the same gain could show
    nothing new (Remark 1).
    """
    session, r = data.session, data.dimension
    if min(session.remaining, (max_samples or math.inf) - session.samples) < r:
        # It could not finish, so spare the queries and the data.
        raise BudgetSpent
    data.clear()
    finding = Finding(False, "The re-projection is not complete.")
    for k in range(r + session.u_ss.size):
        direction = data.V[:, k] if k < r else data.V @ session.rng.standard_normal(r)
        x = excitation.state(data.lift(direction))
        informed = session.K is not None and k < r
        data.add((yield from session.query(x, None if informed else excitation.random_input())))
        session.log("reproject", r, distance=excitation.distance, projection_error=data.leak())
        if k + 1 >= r:
            finding = data.infer(route, excitation)
            if finding.informative or session.samples == max_samples:
                break
    return finding
