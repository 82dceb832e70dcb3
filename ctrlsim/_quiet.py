"""Silence a library's warnings on this thread alone.

``warnings.catch_warnings`` swaps the filters of the whole process. Two threads that overlap in it
restore each other's lists, and all warnings may stay off for good.
"""

import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class _ThreadPattern(threading.local):
    """A filter's pattern, which matches nothing on the threads that have not set one."""

    match: object = re.compile("(?!)").match


@contextmanager
def quiet(category: type[Warning] = Warning, message: str = "") -> Iterator[None]:
    """Ignore this thread's warnings of a category, whose text starts with a regular expression."""
    if getattr(sys.flags, "context_aware_warnings", False):
        # Here (Python 3.14 and later, on request) each thread has filters of its own.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message, category)
            yield
        return
    pattern = _ThreadPattern()
    pattern.match = re.compile(message, re.IGNORECASE).match
    entry = ("ignore", pattern, category, None, 0)
    filters: list[object] = warnings.filters  # type: ignore[assignment]
    filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match  # Other code may have copied the list meanwhile.
        with suppress(ValueError):
            filters.remove(entry)
