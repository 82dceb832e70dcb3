"""Run the ctrlsim command, and a small plant to run it on."""

import io
import json
import os
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import numpy as np

import ctrlsim
from ctrlsim.cli import main

A = np.array([[1.1, 0.4, 0.0], [0.0, 0.7, 0.3], [0.1, 0.0, 0.5]])
B = np.array([[0.0, 0.2], [1.0, 0.0], [0.0, 1.0]])
COMMAND = [sys.executable, "-m", "ctrlsim"]
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(ctrlsim.__file__).parent.parent)}
"""For a child process, so that it imports the ctrlsim that is under test."""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def command(*words):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        status = main([str(word) for word in words])
    return Outcome(status, out.getvalue(), err.getvalue())


def radius(K, A=A, B=B):
    return np.abs(np.linalg.eigvals(A - B @ K)).max()


def trajectory(samples=12, seed=0):
    """Return t, x and u of the small plant under random inputs."""
    rng = np.random.default_rng(seed)
    x, u = np.empty((3, samples)), rng.normal(size=(2, samples))
    x[:, 0] = rng.normal(size=3)
    for k in range(samples - 1):
        x[:, k + 1] = A @ x[:, k] + B @ u[:, k]
    return np.arange(samples) / 10, x, u
