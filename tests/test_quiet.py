import threading
import warnings

import pytest

from ctrlsim._quiet import quiet


def test_only_the_named_warnings_of_this_thread_are_silenced():
    with pytest.warns(Warning) as seen, quiet(UserWarning, "lsoda"):  # noqa: PT030, PT031
        warnings.warn("LSODA failed", stacklevel=1)
        warnings.warn("another text", stacklevel=1)
        warnings.warn("lsoda, another kind", RuntimeWarning, stacklevel=1)
        other = threading.Thread(target=warnings.warn, args=["lsoda, another thread"])
        other.start()
        other.join()
    expected = ["another text", "lsoda, another kind", "lsoda, another thread"]
    assert [str(warning.message) for warning in seen] == expected


def test_uses_that_overlap_leave_the_filters_as_they_were():
    before, first, second = list(warnings.filters), quiet(), quiet()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    second.__exit__(None, None, None)
    assert warnings.filters == before
