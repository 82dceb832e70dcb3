"""The seven workloads: what each must give, and the data that all the simulators share."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

RTOL, ATOL = 1e-6, 1e-8


class Workload(NamedTuple):
    """The end time, the checked signal's true last value, and the error allowed in it."""

    end: float
    reference: float
    tolerance: float


WORKLOADS = {
    # A PID with a filtered derivative, a saturation and a second-order plant.
    "pid": Workload(100.0, 0.974412587943, 1e-6),
    # Van der Pol's oscillator with μ = 1000, without a Jacobian.
    "vanderpol": Workload(3000.0, -1.510606937, 1e-3),
    # An inverted pendulum under a controller that is sampled at 1 kHz.
    "pendulum": Workload(10.0, 0.098248577546, 1e-6),
    # Ten blocks of a saturating discrete loop, for 100,000 steps.
    "discrete": Workload(100.0, 0.659494422834, 1e-8),
    # 200 first-order lags in series.
    "lags": Workload(50.0, 0.509403418007, 1e-5),
    # An unstable heat flow of 4,489 states under dense state feedback.
    "heat": Workload(10.0, 0.01703309202, 1e-6),
    # A ball that bounces 13 times.
    "ball": Workload(20.0, 0.379393921403, 1e-5),
}


def _heat() -> tuple[Any, Any, Any, Any]:
    n, a, b = 67, 266.5472221814283, 8.077188550952375
    w, e = np.r_[0.5, np.ones(n - 2), 0.5], np.eye(n)[-1]
    W, P = sp.diags_array(w), sp.diags_array(e)
    L = sp.diags_array([np.ones(n - 1), -2 * w, np.ones(n - 1)], offsets=[-1, 0, 1])
    A = a * (sp.kron(W, L) + sp.kron(L, W)) - b * sp.kron(W, P) - 2 * b * sp.kron(P, W)
    A = A + 0.3825 * sp.eye_array(n * n)
    B = np.column_stack([-b * np.kron(w, e), -2 * b * np.kron(e, w)])
    mass = np.kron(w, w)
    c = mass / mass.sum()
    return sp.csr_array(sp.diags_array(1 / mass) @ A), B / mass[:, None], c, -10 * np.array([c, c])


# x' = A x + B u from x = 1, with u = −K x; the output is c·x.
A, B, c, K = _heat()
