import os

# Tests run side by side; BLAS threads on top of that only fight for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["CTRLSIM_OFFLINE"] = "1"
os.environ.setdefault("MPLBACKEND", "Agg")

from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_file():
    """Return the path of a published model file, or skip the test with the reason."""

    def find(name):
        folder = os.environ.get("CTRLSIM_DATA")
        if not folder:
            pytest.skip(f"needs the published file {name}: set CTRLSIM_DATA to its folder")
        if not (path := Path(folder) / name).is_file():
            pytest.skip(f"needs the published file {name}, which is not in {folder}")
        return path

    return find
