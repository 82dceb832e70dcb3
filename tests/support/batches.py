"""A method whose requests the tests control, and a Dask cluster on the loopback interface."""

import sys
import types
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pytest

from ctrlsim.inference.protocol import learner
from ctrlsim.inference.protocol.session import Request


@dataclass(frozen=True)
class Batches:
    """Asks three batches of four random queries, each batch scaled by the answers before it."""

    def learn(self, session):
        total = np.ones(session.x_ss.size)
        for _ in range(3):
            requests = [
                Request(
                    session.x_ss + total * session.rng.normal(size=total.size) / 10,
                    session.u_ss + session.rng.normal(size=session.u_ss.size) / 10,
                )
                for _ in range(4)
            ]
            for weight, sample in enumerate((yield from session.ask(requests)), 1):
                total = total + weight * sample.y / 10
        session.K = np.outer(np.ones(session.u_ss.size), total)


def install(monkeypatch, method=Batches):
    """Make ``method="batches"`` known."""
    module = types.SimpleNamespace(Batches=method)
    monkeypatch.setitem(sys.modules, "batches", module)
    monkeypatch.setitem(learner.METHODS, "batches", "batches:Batches")


@contextmanager
def dask_client(workers=2):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        # Without a dashboard the scheduler still serves a health page, so that needs a place.
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        worker_dashboard_address=None,
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client
