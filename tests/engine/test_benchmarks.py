import importlib
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    "name", ["pid", "vanderpol", "pendulum", "discrete", "lags", "heat", "ball"]
)
def test_each_workload_meets_its_reference(name, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    end, reference, tolerance = importlib.import_module("workloads").WORKLOADS[name]
    found = getattr(importlib.import_module("with_ctrlsim"), name)(end)
    assert found == pytest.approx(reference, abs=tolerance)
