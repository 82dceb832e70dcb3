"""Small ODEs, and the ways in which people wrap them. The truth is each ODE's own Jacobian."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import fsolve

import ctrlsim as cs

sin, cos, exp = np.sin, np.cos, np.exp
WING = np.sqrt(72)


def _cart(x, u):
    s, c = sin(x[2]), cos(x[2])
    a = (u[0] + 0.2 * s * (0.5 * x[3] ** 2 - 9.81 * c)) / (1 + 0.2 * s * s)
    return [x[1], a, x[3], (9.81 * s - a * c) / 0.5]


def _reactor(x, u):
    rate = 7.2e10 * exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + 209.2 * rate + 2.092 * (u[0] - x[1])]


def _spiral(growth, omega):
    A = np.array([[growth, omega], [-omega, growth]])
    return lambda x, u: A @ (x - 1) + [0, u[0]]


# name: (x' = g(x, u), a guess of the steady state, u_ss, a usual sampling time)
ODES = {
    "upright pendulum": (lambda x, u: [x[1], -9.81 * sin(x[0]) - 0.1 * x[1] + u[0]], [np.pi, 0], [0], 0.05),
    "hanging pendulum": (lambda x, u: [x[1], -9.81 * sin(x[0]) - 0.3 * x[1] + u[0]], [0.5, 0], [4.7], 0.05),
    "Lorenz": (lambda x, u: [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1] + u[0], x[0] * x[1] - 8 / 3 * x[2]], [WING, WING, 27], [0], 0.01),
    "Rössler": (lambda x, u: [-x[1] - x[2], x[0] + 0.2 * x[1] + u[0], 0.2 + x[2] * (x[0] - 5.7)], [0.007, -0.035, 0.035], [0], 0.1),
    "van der Pol": (lambda x, u: [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]], [0, 0], [0], 0.1),
    "Duffing": (lambda x, u: [x[1], x[0] - x[0] ** 3 - 0.2 * x[1] + u[0]], [0, 0], [0], 0.1),
    "cart and pole": (_cart, [0, 0, 0, 0], [0], 0.02),
    "stirred reactor": (_reactor, [0.5, 350], [300], 0.05),
    "Brusselator": (lambda x, u: [u[0] - 4 * x[0] + x[0] ** 2 * x[1], 3 * x[0] - x[0] ** 2 * x[1]], [1, 3], [1], 0.1),
    "FitzHugh–Nagumo": (lambda x, u: [x[0] - x[0] ** 3 / 3 - x[1] + u[0], 0.08 * (x[0] + 0.7 - 0.8 * x[1])], [-0.8, -0.13], [0.5], 0.5),
    "predator and prey": (lambda x, u: [x[0] * (1 - x[0] / 4) - x[0] * x[1] / (1 + x[0]) + u[0], x[1] * (x[0] / (1 + x[0]) - 0.5)], [1, 1.5], [0], 0.5),
    "levitated ball": (lambda x, u: [x[1], 9.81 - 9.81 * (0.02 * x[2] / x[0]) ** 2, 100 * (u[0] - x[2])], [0.02, 0, 1], [1], 0.005),
    "two tanks": (lambda x, u: [u[0] - 0.5 * x[0] ** 0.5, 0.5 * x[0] ** 0.5 - 0.4 * x[1] ** 0.5], [4, 6.25], [1], 1.0),
    "ball and beam": (lambda x, u: [x[1], 5 / 7 * (x[0] * x[3] ** 2 - 9.81 * sin(x[2])), x[3], u[0]], [0, 0, 0, 0], [0], 0.05),
    "compressor surge": (lambda x, u: [0.8 * (1.3 + 1.5 * (x[0] - 1) - 0.5 * (x[0] - 1) ** 3 - x[1]), (x[0] - u[0] * x[1] ** 0.5) / 0.8], [1, 1.3], [0.877], 0.1),
    "Chua's circuit": (lambda x, u: [10 * (x[1] + x[0] / 6 - x[0] ** 3 / 16) + u[0], x[0] - x[1] + x[2], -14.3 * x[1]], [1.63, 0, -1.63], [0], 0.05),
    "spinning body": (lambda x, u: [-x[1] * x[2] - 0.1 * x[0] + u[0], x[0] * x[2] - 0.1 * (x[1] - 2), -x[0] * x[1] / 3 - 0.1 * x[2]], [0, 2, 0], [0], 0.1),
    "generator": (lambda x, u: [x[1], 8 - 10 * x[2] * sin(x[0]) + 0.05 * x[1], (u[0] - 2 * x[2] + cos(x[0])) / 3], [0.93, 0, 1], [1.4], 0.05),
    "chemostat": (lambda x, u: [x[0] * (x[1] / (1 + x[1] + x[1] ** 2 / 4) - u[0]), u[0] * (10 - x[1]) - x[0] * x[1] / (1 + x[1] + x[1] ** 2 / 4)], [4.8, 5.2], [0.4], 0.5),
    "motor with drag": (lambda x, u: [50 * (u[0] - x[0] - 0.1 * x[1]), 20 * x[0] - 0.004 * x[1] ** 2], [2, 100], [12], 0.01),
    "growing spiral": (_spiral(0.5, 10), [1, 1], [0], 0.1),
    "fading spiral": (_spiral(-0.5, 30), [1, 1], [0], 0.1),
    "slowly growing spiral": (_spiral(0.01, 3), [1, 1], [0], 0.2),
    "two-input saddle": (lambda x, u: [x[0] - x[1] ** 2 + 4 + u[0], x[2] - x[1] + u[1] + 2, x[0] * x[1] - 3 * x[2] + u[0]], [0, 2, 0], [0, 0], 0.1),
}  # fmt: skip
METHODS = ("RK45", "RK23", "DOP853", "Radau", "BDF", "LSODA")
WRAPPERS = (
    *METHODS,
    *(f"{method}, tight" for method in METHODS),
    *("odeint", "inner iterations", "6-digit text", "12 bits", "16 bits", "float32", "noise"),
    *("mixed units", "leftovers", "memory"),
)


@dataclass
class Wrapped:
    plant: cs.Plant
    A: np.ndarray
    B: np.ndarray
    sizes: np.ndarray
    build: object

    def radius(self, K=None):
        K = np.zeros(self.B.T.shape) if K is None else K
        K = np.pad(K, ((0, 0), (0, len(self.A) - K.shape[1])))
        return max(abs(np.linalg.eigvals(self.A - self.B @ K)))

    def is_wrong(self, verdict, K):
        if verdict == "refuted":
            return K is None or self.radius(K) < 1 - 1e-9
        return verdict in ("verified", "marginal") and self.radius(K) >= 1

    def baseline(self):
        """LQR on central differences at a step of 3%, or None."""
        plant, n = self.build(), self.plant.n_states
        z = np.r_[plant.x_ss, plant.u_ss]
        try:
            pairs = [
                [plant(*np.split(z + s * h, [n])) for s in (1, -1)]
                for h in np.diag(0.03 * self.sizes)
            ]
            J = np.transpose([a - b for a, b in pairs]) / 0.06 / self.sizes[:n, None]
            A, B = J[:, :n], J[:, n:]
            P = scipy.linalg.solve_discrete_are(A, B, np.eye(n), np.eye(B.shape[1]))
        except (ValueError, np.linalg.LinAlgError):
            return None
        K = np.linalg.solve(np.eye(B.shape[1]) + B.T @ P @ B, B.T @ P @ A)
        return self.sizes[n:, None] * K / self.sizes[:n]


def runge_kutta(g, x, u, dt, steps=8):
    h = dt / steps
    for _ in range(steps):
        a = g(x, u)
        b = g(x + h / 2 * a, u)
        c = g(x + h / 2 * b, u)
        x = x + h / 6 * (a + 2 * b + 2 * c + g(x + h * c, u))
    return x


def slopes(g, x, u):
    """Exact, by complex steps."""
    z, n = np.r_[x, u].astype(complex), len(x)
    return np.transpose([g(*np.split(z + h, [n])).imag for h in 1e-30j * np.eye(len(z))]) * 1e30


def random_ode(number):
    """Return an entry like those of ODES: 2 to 8 states, from barely to plainly (un)stable."""
    rng = np.random.default_rng([7, number])
    n, p = rng.integers(2, 9), rng.integers(1, 3)
    A = rng.standard_normal((n, n)) / np.sqrt(n) - np.diag(10 ** rng.uniform(-1, 1, n))
    growth = rng.choice([-1, 1, 1]) * 10 ** rng.uniform(-2.5, 0)
    A += (growth - np.linalg.eigvals(A).real.max()) * np.eye(n)
    B, bend = rng.standard_normal((n, p)), 10 ** rng.uniform(-1, 0.5)
    P, Q, R = rng.standard_normal((3, n, n)) / np.sqrt(n)
    rest = rng.choice([0, 1], n) * 10 ** rng.uniform(-2, 3, n)
    size, u_ss = np.where(rest, rest, 1), rng.choice([0, 2.5], p)

    def rate(x, u):
        z, v = (x - rest) / size, u - u_ss
        curved = (P @ z) * sin(Q @ z) + np.tanh(R @ z) - R @ z
        return size * (A @ z + B @ np.tanh(v) * (1 + z / 2) + bend * curved)

    return rate, rest, u_ss, 10 ** rng.uniform(-2, -0.7)


def wrapped(name, wrapper, seed=0):
    """``name`` is one of ODES, or the number of a random ODE."""
    number = list(ODES).index(name) if name in ODES else name
    rng = np.random.default_rng([seed, number, WRAPPERS.index(wrapper)])
    rate, guess, u_ss, dt = ODES[name] if name in ODES else random_ode(name)
    u_ss, n, dt = np.array(u_ss, float), len(guess), dt * (rng.uniform(0.5, 2) if seed else 1)

    def g(x, u):
        return np.array(rate(x, u))

    x_ss = np.array(guess, float)
    if np.any(g(x_ss, u_ss)):
        x_ss = fsolve(lambda x: g(x, u_ss), x_ss, xtol=1e-14, full_output=True)[0]
        x_ss[abs(x_ss) < 1e-13] = 0
    p, J = len(u_ss), slopes(g, x_ss, u_ss)
    A, B = np.hsplit(scipy.linalg.expm(dt * np.vstack([J, np.zeros((p, n + p))]))[:n], [n])
    sizes = np.where(np.r_[x_ss, u_ss] != 0, abs(np.r_[x_ss, u_ss]), 1.0)
    units, level = np.ones(n), 10 ** rng.uniform(-8, -4)
    method, _, tight = wrapper.partition(", ")

    def exact(x, u):
        return runge_kutta(g, x, u, dt)

    def adaptive(x, u):
        options = {"rtol": 1e-9, "atol": 1e-12} if tight else {}
        return solve_ivp(lambda t, x: g(x, u), (0, dt), x, method=method, **options).y[:, -1]

    def swept(x, u):
        for _ in range(16):  # trapezoidal steps, each solved by sweeps to a tolerance
            start, z = x + dt / 32 * g(x, u), x
            for _ in range(100):
                following = start + dt / 32 * g(z, u)
                if np.linalg.norm(following - z) <= level / 16 * np.linalg.norm(sizes[:n]):
                    break
                z = following
            x = z
        return x

    def counted(bits):
        count = 4 * sizes[:n] / 2**bits
        return lambda x, u: np.round(exact(x, u) / count) * count

    def lagged():
        held = u_ss.copy()

        def f(x, u):
            held[:] = 0.5 * held + 0.5 * u
            return exact(x, held)

        return f

    if wrapper == "mixed units":
        units = 10.0 ** rng.integers(-6, 7, n)
        A, B, sizes = A * units[:, None] / units, B * units[:, None], sizes * np.r_[units, [1] * p]
    if wrapper == "leftovers":
        x_ss = x_ss + sizes[:n] * 10 ** rng.uniform(-16, -6) * rng.standard_normal(n)
    if wrapper == "memory":
        A, B = (
            np.block([[A, B / 2], [np.zeros((p, n)), np.eye(p) / 2]]),
            np.vstack([B, np.eye(p)]) / 2,
        )
    f = {
        "odeint": lambda x, u: odeint(lambda x, t: g(x, u), x, [0, dt])[-1],
        "inner iterations": swept,
        "6-digit text": lambda x, u: [float(f"{y:.6g}") for y in exact(x, u)],
        "12 bits": counted(12),
        "16 bits": counted(16),
        "float32": lambda x, u: exact(x.astype(np.float32), u.astype(np.float32)).astype(
            np.float32
        ),
        "noise": lambda x, u: exact(x, u) + level * sizes[:n] * rng.standard_normal(n),
        "mixed units": lambda x, u: units * exact(x / units, u),
        "leftovers": exact,
    }.get(wrapper, adaptive)

    def build():
        return cs.Plant(lagged() if wrapper == "memory" else f, units * x_ss, u_ss, dt)

    return Wrapped(build(), A, B, sizes, build)


def outcomes(name, wrapper, seed):
    """Return what happens to one plant, as words to count."""
    case = wrapped(name, wrapper, seed)
    design = cs.stabilize(case.plant, seed=seed)
    idle = cs.verify(case.build(), 0, seed=seed)
    found = ["runs", "runs", design.verdict]
    found += ["wrong"] * int(case.is_wrong(design.verdict, design.K))
    found += ["wrong"] * int(case.is_wrong(idle.verdict, 0 * case.B.T[:, : case.plant.n_states]))
    baseline, stable = case.baseline(), design.K is not None and case.radius(design.K) < 1
    if baseline is not None and case.radius(baseline) < 1:
        found += ["differences work", *["stabilize too"] * int(stable)]
    return found + ["stable"] * int(stable), design
