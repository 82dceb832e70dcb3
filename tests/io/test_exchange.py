from pathlib import Path

import numpy as np
import pytest
import scipy.io

from ctrlsim.io.exchange import write_query

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(("suffix", "load"), [(".npz", np.load), (".mat", scipy.io.loadmat)])
def test_a_query_still_has_the_entries_of_format_1(tmp_path, suffix, load):
    write_query(tmp_path / f"q{suffix}", 3, "run", np.array([1.0, -2.5]), np.array([0.25]), 0.5)
    with open(tmp_path / f"q{suffix}", "rb") as new, open(DATA / f"query-1{suffix}", "rb") as old:
        written, kept = dict(load(new)), dict(load(old))
    assert (kept["format"].item(), kept["x"].ravel().tolist()) == (1, [1.0, -2.5])
    for name in ("content", "format", "id", "kind", "duration", "x", "u"):
        np.testing.assert_array_equal(written[name], kept[name], strict=True)
