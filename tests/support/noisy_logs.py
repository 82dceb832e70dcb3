"""Seeded logs as a rig writes them: offset, noisy, and often recorded under feedback."""

import numpy as np
import scipy.linalg

import ctrlsim as cs


def noisy_log(seed):
    """Return A, B, the log, and whether it is long and well excited."""
    rng = np.random.default_rng([seed, 16])
    n, p = int(rng.integers(1, 5)), int(rng.integers(1, 3))
    A, B = np.eye(n) + 0.2 * rng.standard_normal((n, n)), rng.standard_normal((n, p))
    A *= rng.uniform(0.9, 1.2) / max(abs(np.linalg.eigvals(A)))
    length, radius = int(rng.choice([8, 15, 50, 300, 2000])), max(abs(np.linalg.eigvals(A)))
    K = np.zeros((p, n))
    if radius**length > 1e3 or rng.random() < 0.3:
        P = scipy.linalg.solve_discrete_are(A, B, np.eye(n), np.eye(p))
        K = np.linalg.solve(np.eye(p) + B.T @ P @ B, B.T @ P @ A)
    sensor, process = 10 ** rng.uniform(-3, 0, 2) * [1, rng.random() < 0.5]
    x, X, U = rng.standard_normal(n), [], []
    for k in range(length + 1):
        if k % (1 + 4 * (seed % 2)) == 0:
            excitation = rng.standard_normal(p)
        X.append(x + sensor * rng.standard_normal(n))
        U.append(excitation - K @ X[-1])
        x = A @ x + B @ U[-1] + process * rng.standard_normal(n)
    X = np.transpose(X) + rng.choice([0, 3, 300], (n, 1))
    U = np.transpose(U) + rng.choice([0, 50], (p, 1))
    return A, B, X, U, length >= 300 and max(sensor, process) < 0.1


def outcomes(seed):
    """Return what `infer` makes of one log, as words to count."""
    A, B, X, U, good = noisy_log(seed)
    found = cs.infer(X, U)
    stable = found.K is not None and max(abs(np.linalg.eigvals(A - B @ found.K))) < 1
    words = ["logs", *["with a gain"] * (found.K is not None)]
    if found.informative:
        words += ["informative", *["wrongly"] * (not stable)]
    if good:
        words += ["long and well excited", *["of those stabilised"] * int(stable)]
    return words
