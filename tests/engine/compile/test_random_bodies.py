"""Random functions, traced for each back end, against the same functions called plainly."""

import math

import numpy as np
import pytest

import ctrlsim as cs
from ctrlsim import blocks as b

LEAVES = ["u[0]", "u[1]", "u[-1]", "u.sum()", "u.mean()", "(u @ u)", "u.max()", "0.5", "2", "-1.5"]
FORMS = [
    *(f"({{}} {sign} {{}})" for sign in "+-*"),
    *(f"{f}({{}})" for f in ("abs", "math.sin", "np.tanh", "np.sign", "math.floor", "np.round")),
    *(f"{f}({{}}, {{}})" for f in ("min", "max", "np.maximum", "math.hypot")),
    "({} / (1 + abs({})))",
    "({} % 0.7)",
    "({} // 0.3)",
    "({} ** 2)",
    "({} if {} > 0.1 else {})",
    "({} if {} > 0.1 and not {} < -0.2 else 1)",
    "(1.0 * ((u[0] > {}) + (u[1] > {})))",
    "np.where({} < 0.1, {}, {})",
    "np.clip({}, -0.3, 0.6)",
    "np.interp({}, [-1, 0, 2], [3, 1, 2])",
    "np.linalg.norm(u * {})",
    "(u[::-1] + {})[0]",
    "in_place(u, {})",
]


def in_place(u, factor):
    w = np.zeros(len(u))
    w[:] = u
    view = w[1:]
    view *= factor
    return w.sum()


def formula(rng, depth):
    if not depth:
        return rng.choice(LEAVES)
    form = rng.choice(FORMS)
    return form.format(*(formula(rng, rng.integers(depth)) for _ in range(form.count("{}"))))


@pytest.mark.parametrize("seed", range(60))
def test_a_trace_gives_the_function_s_own_values(seed):
    rng = np.random.default_rng(seed)
    text, width = f"{formula(rng, 4)} + {formula(rng, 3)}", rng.choice([2, 3, 12, 13, 30])
    f = eval(f"lambda u: {text}", {"np": np, "math": math, "in_place": in_place})
    d = cs.Diagram()
    d.connect(d.add("u", b.Noise(1, np.ones(width), seed=seed)), d.add("f", b.Function(f)))
    for backend in ("python", "native"):
        result = cs.simulate(d, 99, np.arange(100), backend=backend)
        expected = [f(u) for u in result["u"].T]
        np.testing.assert_allclose(result["f"], expected, 1e-11, 1e-11, err_msg=text)
