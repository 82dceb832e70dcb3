"""Sparse systems whose eigenvalues and LQR a dense algorithm can also find."""

import numpy as np
import scipy.sparse as sp

from ctrlsim.analysis import Linearization

KINDS = ("diffusion", "convection", "oscillators", "scattered", "index1", "index2")


def model_of(A, B, E=None, dt=0.0):
    n, p = B.shape
    weights = np.ones(n) if E is None else 1.0 * (abs(E).sum(axis=0) > 0)
    if dt:  # backward Euler
        E = sp.eye_array(n) if E is None else E
        A, B, E = E, dt * B, E - dt * A
    E = None if E is None else sp.csr_array(E)
    C, D = np.zeros((0, n)), np.zeros((0, p))
    return Linearization(sp.csr_array(A), B, C, D, E, dt, np.zeros(n), np.zeros(p), weights)


def oscillators(damping, frequencies):
    return sp.block_diag([[[d, w], [-w, d]] for d, w in zip(damping, frequencies, strict=True)])


def random_model(kind, seed, dt=0.0, n=320):
    """Return an unstable system of about ``n`` states and two inputs."""
    rng = np.random.default_rng(seed)
    ones, E = np.ones(n), None
    laplacian = sp.diags_array([ones[1:], -2 * ones, ones[1:]], offsets=[-1, 0, 1]) * n**2 / 100
    if kind == "diffusion":
        A, E = laplacian + sp.diags_array(rng.random(n)), sp.diags_array(1 + rng.random(n))
    elif kind == "convection":
        slope = sp.diags_array([ones[1:], -ones[1:]], offsets=[-1, 1]) * n / 2
        A = laplacian + 0.1 * slope + sp.diags_array(1.2 * rng.random(n))
    elif kind == "oscillators":
        frequencies = 10 ** rng.uniform(-1, 2, n // 2)
        damping = -frequencies * rng.uniform(0.05, 0.7, n // 2)
        damping[0] = 0.02 * frequencies[0]
        A = oscillators(damping, frequencies) + 0.01 * sp.random_array(
            (n, n), density=2 / n, rng=rng
        )
    else:
        A = sp.random_array((n, n), density=3 / n, rng=rng, data_sampler=rng.standard_normal)
        A = A - sp.diags_array(np.r_[-0.5, -0.2, 10 ** rng.uniform(0, 2, n - 2)])
    B = rng.standard_normal((n, 2))
    if kind.startswith("index"):
        m = n // 8
        J = sp.eye_array(m, n, k=5) + sp.random_array((m, n), density=2 / n, rng=rng)
        corner = 5 * sp.eye_array(m) if kind == "index1" else None
        A = sp.block_array([[A, J.T], [J, corner]])
        E = sp.diags_array(np.r_[1 + rng.random(n), np.zeros(m)])
        B = np.vstack([B, rng.standard_normal((m, 2)) * (kind == "index1")])
    return model_of(A, B, E, dt)


def as_control(model):
    """Return python-control's form of a model and the map to all its states, by elimination."""
    import control
    import scipy.linalg as la

    A, B = model.A.toarray(), model.B
    E = np.eye(len(A)) if model.E is None else model.E.toarray()
    d, a = E.any(axis=0), ~E.any(axis=0)
    T = np.eye(len(A))[:, d]
    if a.any() and A[np.ix_(a, a)].any():
        solved = la.solve(A[np.ix_(a, a)], A[a])
        B = B - A[:, a] @ la.solve(A[np.ix_(a, a)], B[a])
        A = A - A[:, a] @ solved
    elif a.any():
        T = T @ la.null_space(A[np.ix_(a, d)])
    mass = T.T @ E @ T
    A, B = la.solve(mass, T.T @ A @ T), la.solve(mass, T.T @ B)
    return control.ss(A, B, np.eye(len(A)), 0, model.dt), T


def worst_first(values, dt):
    return values[np.lexsort((-values.imag, -(abs(values) if dt else values.real)))]
